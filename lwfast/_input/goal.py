"""What a portfolio is optimised for: the arguments of `min_variance` and `mean_variance`."""

import math
from typing import Any, NamedTuple

import numpy as np

from lwfast._input.arrays import is_number
from lwfast._input.labels import Labels
from lwfast._lib.typing import Array, Data
from lwfast._lib.warn import report

#: These arguments may be infinite, and one number may stand for all columns.
LOW, HIGH = BOUNDS = "the low bound", "the high bound"


class Goal(NamedTuple):
    """The numbers that are the same for all windows and columns."""

    risk_aversion: float = 1.0
    budget: float | None = 1.0


def read_goal(risk_aversion: Any, budget: Any) -> Goal:
    if not (is_number(risk_aversion) and 0 < risk_aversion < math.inf):
        raise ValueError(f"risk_aversion must be a positive number, got {risk_aversion!r}")
    if budget is not None and not (is_number(budget) and math.isfinite(budget)):
        raise ValueError(f"budget must be a finite number or None, got {budget!r}")
    return Goal(float(risk_aversion), None if budget is None else float(budget))


def _read_side(side: Data, name: str, absent: float) -> Data:
    if isinstance(side, np.ndarray) and not side.ndim:
        side = side.item()
    if side is None or is_number(side):
        if side is not None and math.isnan(side):
            raise ValueError(f"{name} is NaN: give a number, or None for no bound")
        return absent if side is None else float(side)
    if np.isscalar(side):
        raise ValueError(f"{name} must be None, a number, or one for each column; got {side!r}")
    if isinstance(side, list | tuple):
        return [absent if entry is None else entry for entry in side]
    return side


def read_bounds(bounds: Any) -> dict[str, Data]:
    """The two sides by their names, each a float or else as it was given."""
    bounds = (None, None) if bounds is None else bounds
    is_sequence = isinstance(bounds, tuple | list) or (type(bounds) is np.ndarray and bounds.ndim)
    if not is_sequence or len(bounds) != 2:
        found = f"{len(bounds)} items" if is_sequence else type(bounds).__name__
        raise ValueError(
            "bounds must be (low, high), each None, a number, or one for each column; got "
            f"{found}. For a list of one pair for each column, pass tuple(zip(*pairs))"
        )
    if isinstance(bounds, list) and all(type(side) is tuple and len(side) == 2 for side in bounds):
        report(
            "bounds is a list of two pairs, and is read as (the lows, the highs). If each pair is "
            "one column's, pass tuple(zip(*pairs))"
        )
    low, high = _read_side(bounds[0], LOW, -math.inf), _read_side(bounds[1], HIGH, math.inf)
    if type(low) is type(high) is float and not _admit_a_weight(low, high):
        raise ValueError(f"no weight lies between the low bound, {low:g}, and the high, {high:g}")
    return {LOW: low, HIGH: high}


def are_bounded(arguments: dict[str, Data]) -> bool:
    sides = arguments[LOW], arguments[HIGH]
    return any(type(side) is not float or math.isfinite(side) for side in sides)


def _admit_a_weight(low: Any, high: Any) -> Any:
    return (low <= high) & (low < math.inf) & (high > -math.inf)


def check_arguments(
    arguments: dict[str, Array], active: Array, labels: Labels, ends: Array | None = None
) -> None:
    """Each has a column for each of X's, and with `ends` a row for each window that ends there.
    Inactive columns may hold anything."""

    def place(at: tuple[int, ...]) -> str:
        return labels.column(at[-1]) + ("" if ends is None else f" at {labels.row(ends[at[0]])}")

    for name, values in arguments.items():
        if (bad := (np.isnan(values) if name in BOUNDS else ~np.isfinite(values)) & active).any():
            what = "missing" if name in BOUNDS else "missing or infinite"
            advice = ": fill it, as by fillna(0), or leave the column out with universe="
            raise ValueError(
                f"{name} has a {what} value for {place(tuple(np.argwhere(bad)[0]))}"
                f"{advice if name == 'expected' else ''}"
            )
    if (
        LOW in arguments
        and (bad := ~_admit_a_weight(arguments[LOW], arguments[HIGH]) & active).any()
    ):
        at = tuple(np.argwhere(bad)[0])
        raise ValueError(
            f"no weight of {place(at)} lies between its low bound, "
            f"{arguments[LOW][at]:g}, and its high, {arguments[HIGH][at]:g}"
        )
