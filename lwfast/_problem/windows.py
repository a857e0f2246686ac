"""The windows that a portfolio's arguments are aligned with, and checked against."""

from collections.abc import Callable, Iterable, Iterator
from datetime import date
from math import prod
from typing import Any, NamedTuple

import numpy as np

from lwfast._input.labels import Labels, Names
from lwfast._input.table import (
    read_dated_rows,
    read_number_per_window,
    read_one_each,
    read_per_window,
    taken,
)
from lwfast._lib.filling import forward_filled, latest_rows, rows_of_nan
from lwfast._lib.lazy import lazy
from lwfast._lib.memory import unrepeated
from lwfast._lib.typing import Array, Data, Numbers
from lwfast._lib.warn import report
from lwfast._problem.problem import PerColumn
from lwfast._problem.standing import has_any

#: So many windows are searched at a time, which bounds the memory.
SEARCHED_WINDOWS = 256


def _unknown() -> Array:
    return np.full(1, np.nan)


class Benchmark(NamedTuple):
    """As it was given for k windows."""

    weights: Array  # (k, p)
    is_dated: bool
    ages: Array | None = None  # (k,): how many rows of X older than its window each row is


class Windows:
    """k windows over the p columns of X.

    `find_active` gives the mask (k, p) of the columns that have an estimate. `find_moves` gives
    the root mean square of each column, as (p,) or (k, p). On a schedule, `find_standing` gives the
    flags of standing.py for a slice of the windows. Each is called only if it is needed.
    """

    #: Each window's last row, in a backtest.
    ends: Array | None = None

    def __init__(
        self,
        labels: Labels,
        count: int,
        p: int,
        find_active: Callable[[], Array],
        find_moves: Callable[[], Array] = _unknown,
        find_standing: Callable[[slice], Array] | None = None,
    ) -> None:
        self.labels = labels
        self.count = count
        self.p = p
        self.find_active = find_active
        self.find_moves = find_moves
        self.find_standing = find_standing

    @lazy
    def active(self) -> Array:
        return self.find_active()

    @lazy
    def moves(self) -> Array:
        return self.find_moves()

    def parts(self) -> Iterator[slice]:
        for first in range(0, self.count, SEARCHED_WINDOWS):
            yield slice(first, first + SEARCHED_WINDOWS)

    def has_standing(self, flags: np.uint8) -> bool:
        """Whether any column has one of these flags on any date."""
        find = self.find_standing
        return find is not None and any(has_any(find(part), flags) for part in self.parts())

    def where(self, k: int) -> str:
        """The words that name window k, with a space before them."""
        raise NotImplementedError

    def vectors(self, data: Data, name: str) -> Array:
        """Align an argument that has a value for each column. The result is (k, p)."""
        raise NotImplementedError

    def numbers(self, data: Data, name: str) -> Numbers:
        """Align an argument that has one value for each window. A float stays as it is."""
        raise NotImplementedError

    def benchmark(self, data: Data) -> Benchmark:
        raise NotImplementedError

    def lasting(self, data: Data, name: str) -> PerColumn:
        """`per_column`, where a column that lacks a value on one date has its last."""
        return self.per_column(data, name)

    def holdings(self, previous: Data, needed_by: str) -> PerColumn:
        """Align what is held before trading. A backtest also refuses windows that are out of order,
        with a message that names the argument `needed_by`."""
        return self.per_column(previous, "previous")

    def absent(self, vectors: Iterable[PerColumn]) -> Array | None:
        """(k,): the windows that give NaN because one of these has a row of NaN; or None."""
        return None

    def per_column(self, data: Data, name: str) -> PerColumn:
        """`vectors`, but a float stays as it is."""
        return data if type(data) is float else self.vectors(data, name)

    def broadcast(self, values: PerColumn) -> Array:
        """(k, p), also for a float."""
        return np.broadcast_to(values, (self.count, self.p))

    def first_active(self, bad: Any, is_absent: Array | None) -> tuple[int, int] | None:
        """The first window and column where a mask, of one row or k, is True for an active column.
        Inactive columns and absent windows may hold anything."""
        if not np.any(bad):
            return None
        bad = bad & self.active
        if is_absent is not None:
            bad &= ~is_absent[:, None]
        return divmod(int(bad.argmax()), self.p) if bad.any() else None

    def place(self, k: int, column: int) -> str:
        return self.labels.column(column) + self.where(k)


class Stack(Windows):
    """One estimate, or a stack of them with the shape `leading`."""

    #: The label of the last row, for one window of a backtest.
    label: Any = None

    def __init__(
        self, labels: Labels, leading: tuple[int, ...], p: int, *finders: Callable[..., Array]
    ) -> None:
        super().__init__(labels, prod(leading), p, *finders)
        self.leading = leading

    def where(self, k: int) -> str:
        return Names(self.labels, leading=self.leading, first=k).window

    def vectors(self, data: Data, name: str) -> Array:
        return read_one_each(data, name, self.labels, (*self.leading, self.p))

    def numbers(self, data: Data, name: str) -> Numbers:
        if type(data) is not float:
            kind = "a positive number" if name == "risk_aversion" else "a number"
            raise ValueError(f"{name} must be {kind}. Only a backtest takes one for each window")
        return data

    def benchmark(self, data: Data) -> Benchmark:
        """A row of a dated table keeps its date as its name."""
        name = getattr(data, "name", None)
        is_label = name is not None and str(name) == str(self.label)
        if isinstance(name, date) and isinstance(self.label, date):
            given, today = f"{name:%Y-%m-%d}", f"{self.label:%Y-%m-%d}"
            if given < today:
                raise ValueError(
                    f"the benchmark is of {given}, and the estimate of {today}, so its weights "
                    "have drifted since. Pass the whole frame to a slice of one date, such as "
                    "risk[-1:], which lets them drift. To use them as they are, pass .rename(None)"
                )
        return Benchmark(self.vectors(data, "benchmark"), is_label or isinstance(name, date))


class DatedWindows(Windows):
    """The windows of a backtest, which end at the rows `ends` of the `returns`."""

    ends: Array

    def __init__(
        self, labels: Labels, ends: Array, returns: Array, *finders: Callable[..., Array]
    ) -> None:
        super().__init__(labels, len(ends), returns.shape[1], *finders)
        self.ends = ends
        self.returns = returns
        self.n = len(returns)

    def where(self, k: int) -> str:
        return f" at {self.labels.row(int(self.ends[k]))}"

    def vectors(self, data: Data, name: str) -> Array:
        return read_per_window(data, name, self.labels, self.ends, self.p, no_extras=name != "b")

    def numbers(self, data: Data, name: str) -> Numbers:
        if type(data) is float:
            return data
        return read_number_per_window(data, name, self.labels, self.ends)

    def benchmark(self, data: Data) -> Benchmark:
        """Each window takes the last row at or before its date that is not all NaN, or else NaN."""
        table = read_dated_rows(data, "benchmark", self.labels, self.ends, self.p)
        if table is None:
            return Benchmark(self.vectors(data, "benchmark"), False)
        own = table.of_windows(self.ends)
        if (own < 0).any():
            report(
                f"the benchmark has no row yet{self.where(int(own.argmin()))}, so the results are "
                "NaN until it begins. Give it an earlier row, or slice the backtest by date"
            )
        used = np.append(latest_rows(~rows_of_nan(table.values)), -1)[own]
        weights = taken(table.values, used)
        if (used < 0).any():
            weights = np.where(used[:, None] < 0, np.nan, weights)
        ages = np.where(used < 0, 0, self.ends - table.rows[used])
        return Benchmark(weights, True, ages if ages.any() else None)

    def lasting(self, data: Data, name: str) -> PerColumn:
        values = self.per_column(data, name)
        if type(values) is float or not np.isnan(unrepeated(values)).any():
            return values
        table = read_dated_rows(data, name, self.labels, self.ends, self.p)
        if table is None:
            return values
        filled = forward_filled(table.values, ~np.isnan(table.values))[table.of_windows(self.ends)]
        filled[rows_of_nan(values)] = np.nan  # such a window stays absent
        return filled

    def holdings(self, previous: Data, needed_by: str) -> PerColumn:
        self.check_in_order(needed_by)
        if type(previous) is float:
            return previous
        return self.broadcast(read_one_each(previous, "previous", self.labels, (self.p,)))

    def absent(self, vectors: Iterable[PerColumn]) -> Array | None:
        is_absent = np.zeros(self.count, bool)
        for values in vectors:
            if type(values) is not float:
                is_absent |= rows_of_nan(unrepeated(values))
        return is_absent if is_absent.any() else None

    def check_in_order(self, needed_by: str) -> None:
        backwards = np.flatnonzero(np.diff(self.ends) < 0)
        if len(backwards):
            earlier, later = (self.labels.row(end) for end in self.ends[backwards[0] :][:2])
            raise ValueError(
                f"{needed_by} needs the windows in order of time, but the one that ends at {later} "
                f"follows the one at {earlier}: sort at=, or slice with a positive step"
            )
