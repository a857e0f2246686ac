"""`rolling` over chunks of time. Each task gets the rows of a few consecutive windows."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise
from operator import itemgetter
from typing import Any, NamedTuple, NoReturn

import dask.array as da
import numpy as np

from lwfast._distributed.layer import Key, Layer, Task
from lwfast._input.labels import UNLABELLED
from lwfast._input.portfolio_arguments import Request
from lwfast._input.table import read_per_window
from lwfast._input.windowed import for_windows
from lwfast._lib.lazy import lazy
from lwfast._lib.typing import Array, Data
from lwfast._lib.warn import OneWarning, report
from lwfast._portfolio.betas import ByColumn
from lwfast._rolling.base import RollingBase
from lwfast._rolling.history import History
from lwfast._rolling.refit import NOTHING_CHOSEN, Chosen, Refit, choose_when_due
from lwfast._rolling.result import Rolling
from lwfast._rolling.schedule import Schedule

RESULT_BYTES = 128 << 20  # of one task
FEWEST_ROWS = 64  # that a task advances, however small the chunks
IN_ORDER = "each window starts from the one before: use lwfast.rolling on the computed rows"


#: Takes a Rolling, and the arguments that have a vector for each window.
Call = Callable[[Rolling, dict[str, Any]], Any]


def _method(name: str, roll: Rolling, arguments: dict[str, Any]) -> Any:
    return getattr(roll, name)(*arguments.values())


def _optimal(request: Request, roll: Rolling, arguments: dict[str, Any]) -> Any:
    """The numbers that differ by window come among the arguments, as tables of one column."""
    numbers = {
        name: arguments.pop(name)[:, 0] for name in request.numbers.keys() & arguments.keys()
    }
    return roll._weights(request._replace(vectors=arguments, numbers=request.numbers | numbers))


def _with_function(
    method: str, function: ByColumn, roll: Rolling, arguments: dict[str, Any]
) -> Any:
    return getattr(roll, method)(function, arguments)


def _first(roll: Rolling, arguments: dict[str, Any]) -> Any:
    return roll[0]


class TaskRows(NamedTuple):
    """A task's windows, within rows that other tasks give it."""

    template: History
    schedule: Schedule

    def history(self, pieces: list[Array]) -> History:
        return replace(self.template, values=np.concatenate(pieces))


def _answer(
    call: Call,
    rows: TaskRows,
    places: Array,
    arguments: dict[str, Any],
    pieces: list[Array],
    computed: list[Array],
    choices: list[Chosen],
) -> Any:
    """The `arguments` that are None are `computed`. The windows are at these `places` among those
    of `choices`, if there are any."""
    schedule = rows.schedule
    others = iter(computed)
    arguments = {name: next(others) if x is None else x for name, x in arguments.items()}
    with OneWarning():
        if choices:
            report(choices[-1].warning)
            intensities = np.concatenate([chosen.intensities for chosen in choices])
            schedule = replace(schedule, intensities=intensities[places])
        return call(Rolling(rows.history(pieces), schedule, None), arguments)


def _choose(rows: TaskRows, due: Array, pieces: list[Array]) -> Chosen:
    """As if no choice were pending, so that groups of windows need not wait for each other."""
    return choose_when_due(rows.history(pieces), rows.schedule, due, Chosen(np.empty(0), False))


def _carry_on(
    rows: TaskRows, due: Array, pieces: list[Array], own: Chosen, *earlier: Chosen
) -> Chosen:
    """What `_choose` found, corrected by the group before, if there is one."""
    before = earlier[0] if earlier else NOTHING_CHOSEN
    if before.is_pending:
        return choose_when_due(rows.history(pieces), rows.schedule, due, before)
    intensities = np.where(np.isnan(own.intensities), before.intensities[-1], own.intensities)
    return Chosen(intensities, own.is_pending, before.warning or own.warning)


class LazyRolling(RollingBase):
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

    def __getattr__(self, name: str) -> NoReturn:
        if name in ("realised", "calibrated_variance"):
            raise AttributeError(f"{name} is not available with Dask, since {IN_ORDER}")
        raise AttributeError(f"'LazyRolling' object has no attribute {name!r}")

    def __getitem__(self, k: int) -> Any:
        """A Delayed that computes to one window's Shrinkage."""
        k = self._position(k)
        layer = Layer("window", self._X)
        (task,) = self._tasks(layer, _first, [slice(k, k + 1)], {})
        return layer.delayed(layer.add(*task))

    def _groups(self, schedule: Schedule, limit: int) -> list[slice]:
        """Runs of at most `limit` windows that end in the same chunk."""
        chunk = np.searchsorted(self._edges, schedule.stops - 1, side="right") - 1
        breaks = np.flatnonzero(np.diff(self._edges[chunk] // FEWEST_ROWS)) + 1
        return [
            slice(first, min(first + limit, stop))
            for start, stop in pairwise([0, *breaks.tolist(), len(schedule)])
            for first in range(start, stop, limit)
        ]

    def _rows(self, layer: Layer, schedule: Schedule) -> tuple[TaskRows, list[Key]]:
        """For these windows. The tasks that cut out their rows are added to the layer."""
        first = int(schedule.starts.min())
        last = int(schedule.stops.max())
        edges = self._edges
        pieces = []
        for chunk in range(edges.searchsorted(first, "right") - 1, edges.searchsorted(last)):
            rows = slice(max(first - edges[chunk], 0), last - edges[chunk])
            pieces.append(layer.add(itemgetter(rows), (self._X.name, chunk, 0)))
        options = self._history.options
        weights = self._history.row_weights
        weights = None if weights is None else weights[first:last]
        template = History(np.empty(0), UNLABELLED.from_row(first), options, weights)
        return TaskRows(template, schedule.compact().shifted(-first)), pieces

    def _choices(self, layer: Layer, refit: Refit) -> tuple[list[Key], Array]:
        """Tasks that give a Chosen for each group of windows, and each group's first window."""
        groups = self._groups(refit.schedule, len(self))
        keys = list[Key]()
        for group in groups:
            rows, pieces = self._rows(layer, refit.schedule[group])
            due = refit.due[group]
            own = layer.add(partial(_choose, rows, due), pieces)
            keys.append(layer.add(partial(_carry_on, rows, due), pieces, own, *keys[-1:]))
        return keys, np.array([group.start for group in groups])

    def _tasks(
        self, layer: Layer, call: Call, groups: list[slice], arguments: dict[str, Any]
    ) -> Iterator[Task]:
        """One for each group. A Dask argument must have a chunk for each, or one for all."""
        refit = self._refit if isinstance(self._refit, Refit) else None
        places = np.empty(0)
        choices = list[Key]()
        keys, firsts = self._choices(layer, refit) if refit else ([], places)
        for number, group in enumerate(groups):
            schedule = self._schedule[group]
            given = {}
            computed = list[Key]()
            for name, x in arguments.items():
                is_lazy = isinstance(x, da.Array)
                is_table = np.ndim(x) == 2
                given[name] = None if is_lazy else x[group] if is_table else x
                if is_lazy:
                    computed.append((x.name, number, 0) if is_table else (x.name, 0))
            if refit:
                places = refit.places(schedule)
                low, high = firsts.searchsorted([places.min(), places.max()], "right")
                places = places - firsts[low - 1]
                choices = keys[low - 1 : high]
            rows, pieces = self._rows(layer, schedule)
            yield partial(_answer, call, rows, places, given), pieces, computed, choices

    def _lazy(
        self,
        call: Call | str,
        shape: tuple[int, ...],
        dtype: Any,
        arguments: Any = (),
        numbers: Any = (),
    ) -> Any:
        """`call` may be the name of a method of Rolling. `shape` is one window's. The `arguments`
        have a vector for each window, and the `numbers` are tables (k, 1)."""
        arguments = {name: self._read(data, name) for name, data in dict(arguments).items()}
        if not len(self):
            return da.empty((0, *shape), dtype=dtype)
        groups = self._groups(self._schedule, max(1, RESULT_BYTES // (8 * math.prod(shape))))
        sizes = tuple(group.stop - group.start for group in groups)
        lazy_ones = {
            name: x.rechunk(-1 if x.ndim == 1 else (sizes, -1))
            for name, x in arguments.items()
            if isinstance(x, da.Array)
        }
        layer = Layer(call if isinstance(call, str) else "portfolio", self._X, *lazy_ones.values())
        call = partial(_method, call) if isinstance(call, str) else call
        tasks = list(self._tasks(layer, call, groups, arguments | lazy_ones | dict(numbers)))
        return layer.array(tasks, (sizes, *((length,) for length in shape)), dtype)

    def _read(self, data: Data, name: str) -> Any:
        k = len(self)
        p = self._p
        if isinstance(data, da.Array) and data.shape in ((p,), (k, p)):
            return data
        values = read_per_window(data, name, UNLABELLED, self.ends, p)
        if type(data) is float:
            return data
        repeated = k and not values.strides[0]
        return np.array(values[0] if repeated else values)  # a copy, since it is read later

    def intensity(self) -> Any:
        """(k,): the weight on the target."""
        return self._lazy("intensity", (), np.float64)

    def covariance(self) -> Any:
        """(k, p, p): the estimates. To put them in a memmap, use `dask.array.store`."""
        return self._lazy("covariance", (self._p, self._p), self._dtype)

    def _optimal(self, request: Request) -> Any:
        """Its vectors may be Dask arrays. Each task gets its own windows' part of them."""
        if "costs" in request.vectors:
            name = (*request.needs_holdings, "costs")[0]
            raise ValueError(f"{name} is not available with Dask, since {IN_ORDER}")
        request = for_windows(request, UNLABELLED, self._X.shape, self.ends)
        numbers = {name: x[:, None] for name, x in request.numbers.items() if type(x) is not float}
        call = partial(_optimal, request.having({}))
        return self._lazy(call, (self._p,), self._dtype, request.vectors, numbers)

    def _by_column(self, function: ByColumn, vectors: dict[str, Data]) -> Any:
        call = partial(_with_function, "_by_column", function)
        return self._lazy(call, (self._p,), self._dtype, vectors)

    def _holdings(self, function: ByColumn, vectors: dict[str, Data]) -> Any:
        call = partial(_with_function, "_holdings", function)
        return self._lazy(call, (self._p,), self._dtype, vectors)

    def solve(self, b: Data) -> Any:
        """(k, p): the inverse of each estimate times `b`, which is (p,) or (k, p)."""
        return self._lazy("solve", (self._p,), self._dtype, {"b": b})

    def portfolio_variance(self, w: Data) -> Any:
        """(k,): the variance of `w`, which is (p,) or (k, p)."""
        return self._lazy("portfolio_variance", (), self._dtype, {"w": w})

    def risk_contributions(self, w: Data) -> Any:
        """(k, p): each column's share of the variance of `w`, which is (p,) or (k, p)."""
        return self._lazy("risk_contributions", (self._p,), self._dtype, {"w": w})

    def _held_out(self, vectors: dict[str, Data]) -> Any:
        return self._lazy(Rolling._held_out, (), self._dtype, vectors)
