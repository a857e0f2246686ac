"""`rolling` over chunks of time. Each task gets the rows of a few consecutive windows."""

import math
from dataclasses import replace
from functools import partial
from itertools import pairwise
from operator import itemgetter
from typing import Any

import dask.array as da
import numpy as np

from lwfast._distributed.layer import Layer, Task
from lwfast._input.labels import UNLABELLED
from lwfast._input.table import read_per_window
from lwfast._lib.lazy import lazy
from lwfast._lib.typing import Array, Data
from lwfast._rolling.backtest import Backtest
from lwfast._rolling.history import History
from lwfast._rolling.rolling import Rolling
from lwfast._rolling.schedule import Schedule

RESULT_BYTES = 128 << 20  # of one task
FEWEST_ROWS = 64  # that a task advances, however small the chunks


def _answer(
    template: History,
    schedule: Schedule,
    method: str,
    given: tuple[Any, ...],
    pieces: list[Array],
    *computed: Array,
) -> Any:
    """The method's argument, if any, is `given` with the task or `computed` by another."""
    history = replace(template, values=np.concatenate(pieces))
    return getattr(Rolling(history, schedule), method)(*given, *computed)


class LazyRolling(Backtest):
    """As the result of `lwfast.rolling`, but each method returns a Dask array."""

    __module__ = "lwfast.dask"

    @property
    def _X(self) -> Any:
        return self._history.values

    @lazy
    def _edges(self) -> Array:
        return np.cumsum([0, *self._X.chunks[0]])

    def __repr__(self) -> str:
        return f"LazyRolling(windows={len(self)}, p={self._p})"

    def __getitem__(self, k: int) -> Any:
        """A Delayed that computes to one window's Shrinkage."""
        k = self._position(k)
        layer = Layer("window", self._X)
        return layer.delayed(layer.add(*self._task(layer, slice(k, k + 1), "__getitem__", 0)))

    def _groups(self, limit: int) -> list[slice]:
        """Runs of at most `limit` windows that end in the same chunk."""
        chunk = np.searchsorted(self._edges, self.ends, side="right") - 1
        breaks = np.flatnonzero(np.diff(self._edges[chunk] // FEWEST_ROWS)) + 1
        return [
            slice(first, min(first + limit, stop))
            for start, stop in pairwise([0, *breaks.tolist(), len(self)])
            for first in range(start, stop, limit)
        ]

    def _task(self, layer: Layer, group: slice, method: str, *given: Any) -> Task:
        """A task for these windows. Those that cut out its rows are added to the layer."""
        schedule, edges = self._schedule[group], self._edges
        first, last = int(schedule.starts.min()), int(schedule.stops.max())
        pieces = []
        for chunk in range(edges.searchsorted(first, "right") - 1, edges.searchsorted(last)):
            rows = slice(max(first - edges[chunk], 0), last - edges[chunk])
            pieces.append(layer.add(itemgetter(rows), (self._X.name, chunk, 0)))
        options, weights = self._history.options, self._history.row_weights
        weights = None if weights is None else weights[first:last]
        template = History(np.empty(0), UNLABELLED.from_row(first), options, weights)
        return partial(_answer, template, schedule.compact().shifted(-first), method, given), pieces

    def _lazy(self, method: str, shape: tuple[int, ...], dtype: Any, vectors: Any = None) -> Any:
        if not len(self):
            return da.empty((0, *shape), dtype=dtype)
        groups = self._groups(max(1, RESULT_BYTES // (8 * math.prod(shape))))
        sizes = tuple(group.stop - group.start for group in groups)
        is_lazy = isinstance(vectors, da.Array)
        if is_lazy:
            vectors = vectors.rechunk(-1 if vectors.ndim == 1 else (sizes, -1))
        layer = Layer(method, self._X, vectors) if is_lazy else Layer(method, self._X)
        tasks = []
        for place, group in enumerate(groups):
            if vectors is None:
                task = self._task(layer, group, method)
            elif is_lazy:
                chunk = (vectors.name, 0) if vectors.ndim == 1 else (vectors.name, place, 0)
                task = (*self._task(layer, group, method), chunk)
            else:
                own = vectors if vectors.ndim == 1 else vectors[group]
                task = self._task(layer, group, method, own)
            tasks.append(task)
        return layer.array(tasks, (sizes, *((length,) for length in shape)), dtype)

    def _read(self, data: Data, name: str) -> Any:
        k, p = len(self), self._p
        if isinstance(data, da.Array) and data.shape in ((p,), (k, p)):
            return data
        values = read_per_window(data, name, UNLABELLED, self.ends, p)
        repeated = k and not values.strides[0]
        return np.array(values[0] if repeated else values)  # a copy, since it is read later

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
        return self._lazy("solve", self._X.shape[1:], self._X.dtype, self._read(b, "b"))

    def portfolio_variance(self, w: Data) -> Any:
        """(k,): the variance of `w`, which is (p,) or (k, p)."""
        return self._lazy("portfolio_variance", (), self._X.dtype, self._read(w, "w"))
