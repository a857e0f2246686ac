"""Arguments that have a value for each column: their checks, and those that are no Problem's."""

import math
from typing import NamedTuple

import numpy as np

from lwfast._input.arrays import is_number
from lwfast._input.convert import without_none
from lwfast._lib.memory import unrepeated
from lwfast._lib.typing import Array, Data
from lwfast._problem.problem import PerColumn, rows_of
from lwfast._problem.windows import Windows

HELD_OR_NOT = ": value a halted holding at its last price, and give 0 where nothing is held"


def unwrapped(value: Data) -> Data:
    """The number in an array of no dimensions. Anything else is as it was."""
    return value.item() if isinstance(value, np.ndarray) and not value.ndim else value


def finite_if_one_number(value: Data, name: str) -> Data:
    """A float, or else the argument as it was given."""
    value = unwrapped(value)
    if is_number(value) and math.isfinite(value):
        return float(value)
    if np.isscalar(value):
        raise ValueError(f"{name} must be a finite number, or one for each column; got {value!r}")
    return value


def zero_if_none(value: Data, name: str) -> Data:
    """`finite_if_one_number`, with 0 in place of None, as the whole or as an entry."""
    return finite_if_one_number(without_none(value, 0.0), name)


def check_finite(
    values: PerColumn, name: str, windows: Windows, is_absent: Array | None, remedy: str = ""
) -> None:
    if type(values) is float:
        return
    if at := windows.first_active(~np.isfinite(unrepeated(values)), is_absent):
        raise ValueError(f"{name} has a missing or infinite value for {windows.place(*at)}{remedy}")


def check_not_negative(
    values: PerColumn, name: str, windows: Windows, is_absent: Array | None
) -> None:
    if type(values) is float:
        if values < 0:
            raise ValueError(f"{name} must not be negative, got {values:g}")
    elif at := windows.first_active(unrepeated(values) < 0, is_absent):
        raise ValueError(
            f"{name} must not be negative, but is {values[at]:g} for {windows.place(*at)}"
        )


def check_holdings(
    holdings: PerColumn, name: str, windows: Windows, counted: Array | bool = True
) -> None:
    """What is held may drift, be sold or be frozen, so here inactive columns count too. Shares
    times today's prices are NaN for a halted holding, which must not pass for 0."""
    if type(holdings) is float:
        return
    if (is_bad := ~np.isfinite(unrepeated(holdings)) & counted).any():
        column = windows.labels.column(int(is_bad.any(axis=0).argmax()))
        raise ValueError(f"{name} has a missing or infinite value for {column}{HELD_OR_NOT}")


class Vectors(NamedTuple):
    """Arguments of shape (k, p) that are aligned and checked, for anything but an optimiser."""

    arrays: tuple[Array, ...]
    is_absent: Array | None  # as in a Problem

    def at(self, windows: slice) -> list[Array]:
        is_absent = None if self.is_absent is None else self.is_absent[windows]
        return [rows_of(values, windows, is_absent) for values in self.arrays]


def read_finite(data: Data, name: str, windows: Windows) -> Vectors:
    values = windows.vectors(data, name)
    is_absent = windows.absent([values])
    check_finite(values, name, windows, is_absent)
    return Vectors((values,), is_absent)


def read_budgets(budgets: Data, windows: Windows) -> Vectors:
    """The argument of `risk_parity`. They are equal by default."""
    given = 1.0 if budgets is None else zero_if_none(budgets, "budgets")
    found = read_finite(given, "budgets", windows)
    check_not_negative(found.arrays[0], "budgets", windows, found.is_absent)
    return found
