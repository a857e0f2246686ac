"""A queue of rows in one array, to which a row is added in O(p) on average."""

import numpy as np

from lwfast._lib.typing import Array

FEWEST_SPARE = 8


class RowBuffer:
    """The newest `limit` rows. They are float32 until a float64 row comes.

    Only spare room is ever written to, and the array that it starts from has none. So `rows` can
    be handed to an estimate, or start another buffer, without a copy.
    """

    def __init__(self, rows: Array, limit: int) -> None:
        self._array = rows
        self._stop = len(rows)
        self._limit = limit

    def __len__(self) -> int:
        return min(self._stop, self._limit)

    @property
    def rows(self) -> Array:
        return self._array[self._stop - len(self) : self._stop]

    def append(self, rows: Array) -> None:
        array = self._array
        stop = self._stop + len(rows)
        if stop <= len(array) and rows.itemsize <= array.itemsize:
            array[self._stop : stop] = rows
        else:
            new = rows[-self._limit :]
            old = self.rows[max(0, len(self) + len(new) - self._limit) :]
            stop = len(old) + len(new)
            room = stop + max(stop // 2, FEWEST_SPARE)
            array = np.empty((room, *rows.shape[1:]), np.result_type(old, new))
            np.concatenate([old, new], out=array[:stop])
        self._array = array
        self._stop = stop
