"""`rolling` over chunks of time. Each task gets the rows of a few consecutive windows."""

import math
from dataclasses import replace
from functools import partial
from itertools import pairwise
from operator import getitem, index
from typing import Any

import dask.array as da
import numpy as np
from dask import delayed

from lwfast._input.labels import UNLABELLED
from lwfast._input.options import Options
from lwfast._typing import Array, Data
from lwfast._windows.history import History
from lwfast._windows.rolling import Rolling, read_vectors
from lwfast._windows.schedule import Schedule

RESULT_BYTES = 128 << 20  # of one task
FEWEST_ROWS = 64  # that a task advances, however small the chunks


def _answer(
    template: History, schedule: Schedule, method: str, pieces: list[Array], *vectors: Array
) -> Any:
    history = replace(template, values=np.concatenate(pieces))
    return getattr(Rolling(history, schedule), method)(*vectors)


class LazyRolling:
    """As the result of `lwfast.rolling`, but each method returns a Dask array."""

    def __init__(
        self, X: Any, schedule: Schedule, options: Options, row_weights: Array | None
    ) -> None:
        self._X, self._schedule, self._options, self._row_weights = (
            X,
            schedule,
            options,
            row_weights,
        )
        self._edges = np.cumsum([0, *X.chunks[0]])
        self._chunks = X.to_delayed().ravel()

    @property
    def ends(self) -> Array:
        """The position of each window's last row."""
        return self._schedule.stops - 1

    def __len__(self) -> int:
        return len(self._schedule)

    def __repr__(self) -> str:
        return f"LazyRolling(windows={len(self)}, p={self._X.shape[1]})"

    def __getitem__(self, k: int) -> Any:
        """A Delayed that computes to one window's Shrinkage."""
        k = range(len(self))[index(k)]
        return self._task(slice(k, k + 1), "__getitem__", 0)

    def _groups(self, limit: int) -> list[slice]:
        """Runs of at most `limit` windows that end in the same chunk."""
        chunk = np.searchsorted(self._edges, self.ends, side="right") - 1
        breaks = np.flatnonzero(np.diff(self._edges[chunk] // FEWEST_ROWS)) + 1
        return [
            slice(first, min(first + limit, stop))
            for start, stop in pairwise([0, *breaks.tolist(), len(self)])
            for first in range(start, stop, limit)
        ]

    def _task(self, group: slice, method: str, *arguments: Any) -> Any:
        schedule, edges = self._schedule[group], self._edges
        first, last = int(schedule.starts.min()), int(schedule.stops.max())
        touched = range(np.searchsorted(edges, first, "right") - 1, np.searchsorted(edges, last))
        pieces = [
            delayed(getitem)(self._chunks[c], slice(max(first - edges[c], 0), last - edges[c]))
            for c in touched
        ]
        weights = None if self._row_weights is None else self._row_weights[first:last]
        template = History(np.empty(0), UNLABELLED.from_row(first), self._options, weights)
        return delayed(partial(_answer, template, schedule.shifted(-first), method))(
            pieces, *arguments
        )

    def _lazy(self, method: str, shape: tuple[int, ...], dtype: Any, vectors: Any = None) -> Any:
        parts = []
        for group in self._groups(max(1, RESULT_BYTES // (8 * math.prod(shape)))):
            arguments = (
                () if vectors is None else (vectors if vectors.ndim == 1 else vectors[group],)
            )
            task = self._task(group, method, *arguments)
            parts.append(da.from_delayed(task, (group.stop - group.start, *shape), dtype))
        return da.concatenate(parts) if parts else da.empty((0, *shape), dtype=dtype)

    def _vectors(self, data: Data, name: str) -> Any:
        k, p = len(self), self._X.shape[1]
        if isinstance(data, da.Array) and data.shape in ((p,), (k, p)):
            return data
        values = read_vectors(data, name, k, p, [None, None])
        return values[0] if k and np.ndim(data) == 1 else values

    def intensity(self) -> Any:
        """(k,): the weight on the target."""
        return self._lazy("intensity", (), np.float64)

    def covariance(self) -> Any:
        """(k, p, p): the estimates. To put them in a memmap, use `dask.array.store`."""
        return self._lazy("covariance", self._X.shape[1:] * 2, self._X.dtype)

    def min_variance(self) -> Any:
        """(k, p): the fully invested portfolios of least variance."""
        return self._lazy("min_variance", self._X.shape[1:], self._X.dtype)

    def solve(self, b: Data) -> Any:
        """(k, p): the inverse of each estimate times `b`, which is (p,) or (k, p)."""
        return self._lazy("solve", self._X.shape[1:], self._X.dtype, self._vectors(b, "b"))

    def portfolio_variance(self, w: Data) -> Any:
        """(k,): the variance of `w`, which is (p,) or (k, p)."""
        return self._lazy("portfolio_variance", (), self._X.dtype, self._vectors(w, "w"))
