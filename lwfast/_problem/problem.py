"""What an optimiser is asked for, in k windows of p columns.

reader.py makes a Problem, and whatever receives one may rely on it: its values are in the order of
X's columns and of the windows, and are valid wherever a column is active. A value that is the same
in every window is one number, or a view of one row.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from lwfast._lib.memory import unrepeated
from lwfast._lib.typing import Array, Numbers

#: One number for every window and column, or an array (k, p).
PerColumn: TypeAlias = Any
#: The group of a column that has none. The others are numbered from 0.
NO_GROUP = -1.0

Change = Callable[[Any], Any]


def _changed(values: Any, change: Change) -> Any:
    return values if values is None or type(values) is float else change(values)


@dataclass(frozen=True)
class Band:
    """The limits that one constraint puts on one sum of the weights, or on each group's sum."""

    name: str  # for messages
    low: Array  # (k, sums); NaN leaves a window without an answer
    high: Array
    values: PerColumn = 1.0  # what multiplies each weight, or the number of each column's group
    is_relative: bool = False  # whether the weights less the benchmark are summed
    groups: Sequence[Any] = ()  # their names

    def map(self, change: Change) -> "Band":
        low, high, values = (_changed(x, change) for x in (self.low, self.high, self.values))
        return Band(self.name, low, high, values, self.is_relative, self.groups)


@dataclass(frozen=True)
class Freeze:
    name: str
    where: PerColumn  # 1 for each column that may not be traded

    def map(self, change: Change) -> "Freeze":
        return Freeze(self.name, _changed(self.where, change))


@dataclass(frozen=True)
class Mandate:
    """Constraints, sorted by the kinds of row that the solver has. Mandates add up."""

    exposures: tuple[Band, ...] = ()
    groups: tuple[Band, ...] = ()
    gross: tuple[Band, ...] = ()
    turnover: tuple[Band, ...] = ()
    freezes: tuple[Freeze, ...] = ()

    def __add__(self, other: "Mandate") -> "Mandate":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Mandate(*(mine + theirs for mine, theirs in pairs))

    def __bool__(self) -> bool:
        return any(vars(self).values())

    @property
    def bands(self) -> tuple[Band, ...]:
        return self.exposures + self.groups + self.gross + self.turnover

    @property
    def about_holdings(self) -> tuple[Band | Freeze, ...]:
        """The constraints that depend on what is held."""
        return self.turnover + self.freezes

    @property
    def frozen(self) -> PerColumn:
        """1 for each column that may not be traded."""
        frozen: PerColumn = 0.0
        for freeze in self.freezes:
            frozen = np.fmax(frozen, freeze.where)
        return frozen

    def map(self, change: Change) -> "Mandate":
        if not self:
            return self
        return Mandate(*(tuple(each.map(change) for each in kind) for kind in vars(self).values()))


NO_MANDATE = Mandate()


@dataclass(frozen=True)
class Problem:
    """The weights w lie between `low` and `high`, sum to `budget`, meet the `mandate`, and maximise

    expected'w - (risk_aversion/2) (w - benchmark)'Sigma(w - benchmark) - costs'|w - previous|
               - borrow'max(-w, 0).
    """

    low: PerColumn = -math.inf
    high: PerColumn = math.inf
    budget: float | None = 1.0
    expected: PerColumn | None = None  # None asks for the least variance
    risk_aversion: Numbers = 1.0
    benchmark: Array | None = None
    costs: PerColumn | None = None  # None if trading is free
    #: None if the caller gave none, or it plays no part. In a backtest every row is what is held
    #: before the first window.
    previous: PerColumn | None = None
    mandate: Mandate = NO_MANDATE
    borrow: PerColumn | None = None  # None if no weight can be short at a fee
    is_dated: bool = False  # whether the benchmark is that of each window's own date
    #: (k,): the rows by which the benchmark must still drift, until `check_problem` has done that.
    benchmark_ages: Array | None = None
    #: (k, p), of the flags in standing.py. None if the windows have no schedule, as from `fit`.
    standing: Array | None = None
    #: Gives the `standing` of some windows. On a schedule, only the result of `at` has the flags.
    find_standing: Callable[[slice], Array] | None = None
    #: (k,): the windows of a backtest in which some argument has a row of NaN. None if none has.
    is_absent: Array | None = None

    @property
    def needs_holdings(self) -> bool:
        """Whether the answer depends on what is held."""
        is_given = self.costs is not None or self.previous is not None
        return is_given or bool(self.mandate.about_holdings)

    @property
    def has_bounds_at_most(self) -> bool:
        """Whether it has no costs or constraints."""
        return not (self.needs_holdings or self.mandate or self.borrow is not None)

    @property
    def has_closed_form(self) -> bool:
        """Whether it has no bounds, costs or constraints."""
        if not self.has_bounds_at_most:
            return False
        sides = (self.low, self.high)
        return all(
            math.isinf(x) if type(x) is float else np.isinf(unrepeated(x)).all() for x in sides
        )

    @property
    def vectors(self) -> list[PerColumn]:
        """The arguments that may have a row for each window."""
        mandate = self.mandate
        found = [self.low, self.high, self.expected, self.benchmark, self.costs, self.borrow]
        found += [band.values for band in mandate.exposures]
        found += [freeze.where for freeze in mandate.freezes]
        return [values for values in found if values is not None]

    def map(self, change: Change) -> "Problem":
        """Apply a function to each array, all of which have an entry or a row for each window."""
        changed = {
            name: change(values) for name, values in vars(self).items() if hasattr(values, "shape")
        }
        if not (changed or self.mandate):
            return self
        return replace(self, mandate=self.mandate.map(change), **changed)

    def at(self, windows: slice) -> "Problem":
        """The problem of some windows. Ones stand in for the rows of one that is absent."""
        is_absent = None if self.is_absent is None else self.is_absent[windows]
        own = self.map(lambda values: rows_of(values, windows, is_absent))
        if self.find_standing is None:
            return own
        standing = rows_of(self.find_standing(windows), slice(None), is_absent)
        return replace(own, standing=standing, find_standing=None)


def rows_of(values: Array, windows: slice, is_absent: Array | None) -> Array:
    """Some windows' part of an array, with rows of ones for those of them that are absent."""
    if is_absent is None or values.ndim == 1 or not is_absent.any():
        return values[windows]
    return np.where(is_absent[:, None], 1, values[windows])


LEAST_VARIANCE = Problem()
