"""Tasks written straight into one layer of a Dask graph.

`dask.delayed` gives each task a layer and copies the graph beneath it, which is quadratic in the
number of chunks.
"""

from collections.abc import Callable
from typing import Any
from uuid import uuid4

import dask.array as da
import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph

#: Names a task's result. For a chunk it is the array's name and the chunk's place on each axis.
Key = tuple[Any, ...]
#: A function, then the keys, or lists of keys, whose results it takes. Dask would search any other
#: argument for keys, so those are bound to the function.
Task = tuple[Any, ...]


class Layer:
    """Tasks that read each other's results and the chunks of the Dask arrays `sources`."""

    def __init__(self, purpose: str, *sources: Any) -> None:
        token = uuid4().hex
        self._name = f"lwfast-{purpose}-{token}"
        self._step = f"lwfast-{purpose}-part-{token}"
        self._sources = sources
        self._tasks: dict[Key, Task] = {}

    def add(self, function: Callable[..., Any], *inputs: Key | list[Key]) -> Key:
        key = (self._step, len(self._tasks))
        self._tasks[key] = (function, *inputs)
        return key

    def _graph(self, results: dict[Key, Task]) -> Any:
        return HighLevelGraph.from_collections(self._name, self._tasks | results, self._sources)

    def delayed(self, key: Key) -> Any:
        """The result of one task."""
        return Delayed(key, self._graph({}), layer=self._name)

    def array(self, tasks: list[Task], chunks: tuple[tuple[int, ...], ...], dtype: Any) -> Any:
        """The results of `tasks`, joined along the first axis."""
        other_axes = (0,) * (len(chunks) - 1)
        results = {(self._name, place, *other_axes): task for place, task in enumerate(tasks)}
        meta = np.empty((0,) * len(chunks), dtype)
        return da.Array(self._graph(results), self._name, chunks, meta=meta)
