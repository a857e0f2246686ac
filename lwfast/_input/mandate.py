"""From `constraints=` to the terms of a Request, whose values are then read as any others are."""

import math
from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from lwfast._input.arrays import is_number
from lwfast._input.constraint_kinds import Constraint, Exposure, Frozen, Groups, Turnover
from lwfast._input.convert import without_none
from lwfast._input.groups import Grouping, group_limits, read_grouping
from lwfast._input.labels import show
from lwfast._lib.typing import Array, Data

KINDS = Constraint.__subclasses__()


class Term(NamedTuple):
    """One constraint. A Request has its vector under `name`, and numbers under `low` and `high`."""

    kind: type[Constraint]
    name: str  # for messages
    relative: bool
    # For Groups alone:
    grouping: Grouping | None = None
    group_limits: Array | None = None  # (2, groups): the lows and the highs
    is_for_all: tuple[bool, bool] = (False, False)  # whether each side was one number

    @property
    def low(self) -> str:
        return f"the low limit of {self.name}"

    @property
    def high(self) -> str:
        return f"the high limit of {self.name}"

    @property
    def needs_holdings(self) -> bool:
        return self.kind in (Turnover, Frozen)


class Mandate(NamedTuple):
    terms: tuple[Term, ...]
    vectors: dict[str, Data]
    numbers: dict[str, Data]


def _as_list(constraints: Any) -> list[Constraint]:
    if constraints is None:
        return []
    listed = list(constraints) if isinstance(constraints, list | tuple) else [constraints]
    for each in listed:
        if not isinstance(each, Constraint):
            names = ", ".join(kind.__name__ for kind in KINDS)
            raise TypeError(f"constraints must each be one of {names}; got {each!r}")
    return listed


def _with_groups(term: Term, groups: Groups) -> Term:
    grouping = read_grouping(groups.labels, term.name)
    low = group_limits(groups.low, grouping.names, term.low, -math.inf)
    high = group_limits(groups.high, grouping.names, term.high, math.inf)
    for g in np.flatnonzero(low > high)[:1].tolist():
        raise ValueError(
            f"{term.low} for {show(grouping.names[g])}, {low[g]:g}, is above its high, {high[g]:g}"
        )
    is_for_all = is_number(groups.low), is_number(groups.high)
    return term._replace(
        grouping=grouping, group_limits=np.array([low, high]), is_for_all=is_for_all
    )


def _one_or_each(values: Data) -> Data:
    return float(values) if is_number(values) or isinstance(values, bool | np.bool_) else values


def read_mandate(constraints: Any, has_benchmark: bool) -> Mandate:
    listed = _as_list(constraints)
    kinds = [next(kind for kind in KINDS if isinstance(each, kind)) for each in listed]
    counts = Counter(kinds)
    terms = []
    vectors = {}
    numbers = {}
    for place, (each, kind) in enumerate(zip(listed, kinds, strict=True)):
        name = kind.__name__ + f" (constraints[{place}])" * (counts[kind] > 1)
        term = Term(kind, name, bool(each.relative))
        if each.relative and not has_benchmark:
            raise ValueError(f"{name} has relative=True, which needs benchmark=")
        if isinstance(each, Groups):
            term = _with_groups(term, each)
        elif isinstance(each, Frozen):
            vectors[name] = _one_or_each(each.where)
        else:
            numbers[term.low] = _one_or_each(without_none(each.low, -math.inf))
            numbers[term.high] = _one_or_each(without_none(each.high, math.inf))
        if isinstance(each, Exposure):
            if is_number(each.values) and not math.isfinite(each.values):
                raise ValueError(f"the values of {name} must be finite, got {each.values}")
            vectors[name] = _one_or_each(each.values)
        terms.append(term)
    return Mandate(tuple(terms), vectors, numbers)
