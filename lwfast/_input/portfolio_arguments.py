"""What a portfolio is optimised for: the arguments of `min_variance` and `mean_variance`."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from lwfast._input.arrays import is_number
from lwfast._input.labels import Labels, is_instance, show
from lwfast._lib.typing import Array, Data
from lwfast._lib.warn import report

#: These arguments may be infinite.
LOW, HIGH = BOUNDS = "the low bound", "the high bound"
#: In these, one number may stand for all columns.
MAY_BE_ONE_NUMBER = (*BOUNDS, "expected", "costs", "previous")
_AS_DICT = "dict(zip(X.columns, pairs)), or for an array dict(enumerate(pairs))"


class Request(NamedTuple):
    """What an optimiser is asked for."""

    #: The arguments that have a value for each column, by name. They are as the caller gave them,
    #: until an estimate's owner aligns them and passes them on as arrays (k, p).
    vectors: dict[str, Data]
    risk_aversion: float = 1.0
    budget: float | None = 1.0

    @property
    def has_closed_form(self) -> bool:
        """Whether it plainly has neither bounds nor costs."""
        sides = (self.vectors[name] for name in BOUNDS if name in self.vectors)
        is_unbounded = all(type(side) is float and math.isinf(side) for side in sides)
        return is_unbounded and "costs" not in self.vectors

    def having(self, vectors: dict[str, Data]) -> "Request":
        return self._replace(vectors=vectors)

    def without(self, *names: str) -> "Request":
        return self.having({name: x for name, x in self.vectors.items() if name not in names})


LEAST_VARIANCE = Request({})


def read_request(
    expected: Data, risk_aversion: Any, bounds: Any, budget: Any, costs: Data, previous: Data
) -> Request:
    """From the arguments of `mean_variance`."""
    if not (is_number(risk_aversion) and 0 < risk_aversion < math.inf):
        raise ValueError(f"risk_aversion must be a positive number, got {risk_aversion!r}")
    if budget is not None and not (is_number(budget) and math.isfinite(budget)):
        raise ValueError(f"budget must be a finite number or None, got {budget!r}")
    vectors = read_bounds(bounds) | {"expected": _finite_if_one_number(expected, "expected")}
    if costs is not None:
        vectors |= {"costs": read_costs(costs), "previous": read_previous(previous)}
    elif previous is not None:
        raise ValueError("previous matters only where trading has a cost: pass costs= too")
    return Request(vectors, float(risk_aversion), None if budget is None else float(budget))


def _unwrapped(value: Data) -> Data:
    return value.item() if isinstance(value, np.ndarray) and not value.ndim else value


def _finite_if_one_number(value: Data, name: str) -> Data:
    """A float, or else as it was given."""
    value = _unwrapped(value)
    if is_number(value) and math.isfinite(value):
        return float(value)
    if np.isscalar(value):
        raise ValueError(f"{name} must be a finite number, or one for each column; got {value!r}")
    return value


def read_costs(costs: Data) -> Data:
    """A float, or else as it was given. None is no cost, for all columns or for one."""
    costs = _finite_if_one_number(_without_none(costs, 0.0), "costs")
    if type(costs) is float and costs < 0:
        raise ValueError(f"costs must not be negative, got {costs:g}")
    return costs


def read_previous(previous: Data) -> Data:
    return 0.0 if previous is None else _finite_if_one_number(previous, "previous")


def _without_none(values: Data, absent: float) -> Data:
    if values is None:
        return absent
    if isinstance(values, list | tuple):
        return [absent if entry is None else entry for entry in values]
    if isinstance(values, Mapping):
        return {label: absent if entry is None else entry for label, entry in values.items()}
    if is_instance(values, "pandas", "Series") and values.dtype == object:
        return values.map(lambda entry: absent if entry is None else entry)
    return values


def _read_side(side: Data, name: str, absent: float) -> Data:
    side = _without_none(_unwrapped(side), absent)
    if is_number(side):
        if math.isnan(side):
            raise ValueError(f"{name} is NaN: give a number, or None for no bound")
        return float(side)
    if np.isscalar(side):
        raise ValueError(f"{name} must be None, a number, or one for each column; got {side!r}")
    return side


def _is_pair(value: Any) -> bool:
    return _is_sequence(value) and len(value) == 2


def _is_sequence(value: Any) -> bool:
    return isinstance(value, tuple | list) or (type(value) is np.ndarray and value.ndim > 0)


def _from_pairs(pairs: Any) -> tuple[dict[Any, Any], dict[Any, Any]]:
    """The lows and the highs, from a pair or None for each column's label."""
    lows: dict[Any, Any] = {}
    highs: dict[Any, Any] = {}
    for label, pair in pairs.items():
        if pair is not None and not _is_pair(pair):
            raise ValueError(
                f"bounds must be (low, high), or a dict with such a pair for each column; but "
                f"{show(label)} has {pair!r}"
            )
        lows[label], highs[label] = (None, None) if pair is None else pair
    return lows, highs


def _may_be_pairs(bounds: Any) -> bool:
    """Whether ((a, b), (c, d)) would also make sense, and another, as one pair for each column."""
    if type(bounds) is not np.ndarray and any(type(side) is np.ndarray for side in bounds):
        return False
    if not all(map(_is_pair, bounds)):
        return False
    (a, b), (c, d) = bounds
    if not all(entry is None or is_number(entry) for entry in (a, b, c, d)):
        return False
    has_room = all(low is None or high is None or low < high for low, high in bounds)
    return has_room and (b is None or b != c)


def read_bounds(bounds: Any) -> dict[str, Data]:
    """The two sides by their names, each a float or else as it was given."""
    if bounds is None:
        return {LOW: -math.inf, HIGH: math.inf}
    if isinstance(bounds, Mapping) or is_instance(bounds, "pandas", "Series"):
        bounds = _from_pairs(bounds)
    elif not _is_pair(bounds):
        found = f"{len(bounds)} items" if _is_sequence(bounds) else type(bounds).__name__
        raise ValueError(
            "bounds must be (low, high), each None, a number, or one for each column; got "
            f"{found}. For a list of one pair for each column, pass {_AS_DICT}"
        )
    elif _may_be_pairs(bounds):
        report(
            f"bounds is a {type(bounds).__name__} of two pairs, and is read as (the lows, the "
            f"highs). A pair for each column cannot be misread in a dict: pass {_AS_DICT}"
        )
    low, high = _read_side(bounds[0], LOW, -math.inf), _read_side(bounds[1], HIGH, math.inf)
    if type(low) is type(high) is float and not _admit_a_weight(low, high):
        raise ValueError(f"no weight lies between the low bound, {low:g}, and the high, {high:g}")
    return {LOW: low, HIGH: high}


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
        bad = (np.isnan(values) if name in BOUNDS else ~np.isfinite(values)) & active
        if bad.any():
            what = "missing" if name in BOUNDS else "missing or infinite"
            message = f"{name} has a {what} value for {place(tuple(np.argwhere(bad)[0]))}"
            if name == "expected":
                message += ": fill it, as by fillna(0), or leave the column out with universe="
            raise ValueError(message)
    if "costs" in arguments and (bad := (arguments["costs"] < 0) & active).any():
        at = tuple(np.argwhere(bad)[0])
        raise ValueError(
            f"costs must not be negative, but is {arguments['costs'][at]:g} for {place(at)}"
        )
    if LOW not in arguments:
        return
    bad = ~_admit_a_weight(arguments[LOW], arguments[HIGH]) & active
    if bad.any():
        at = tuple(np.argwhere(bad)[0])
        message = (
            f"no weight of {place(at)} lies between its low bound, {arguments[LOW][at]:g}, and its "
            f"high, {arguments[HIGH][at]:g}"
        )
        if active.shape[-1] == 2:
            message += f". If you gave a pair for each column, pass {_AS_DICT}"
        raise ValueError(message)
