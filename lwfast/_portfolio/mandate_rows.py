"""A Request's constraints as the solver's rows, and a conflict among them in the caller's words."""

from math import inf
from typing import NamedTuple

import numpy as np

from lwfast._input.constraint_kinds import Exposure, Frozen, Gross, Groups, Turnover
from lwfast._input.labels import show
from lwfast._input.mandate import Term
from lwfast._input.portfolio_arguments import Request
from lwfast._kernels.portfolio.limits import Limits
from lwfast._lib.typing import Array, Numbers
from lwfast._moments.numbers import of_window

#: A message names so many groups of one constraint.
MOST_NAMED = 12


class Band(NamedTuple):
    """Consecutive rows that have one source."""

    term: Term | None  # None for the budget, and for a limit that is not asked for
    low: Array  # (k, rows)
    high: Array


def _one_row(term: Term | None, low: Numbers, high: Numbers, k: int) -> Band:
    return Band(term, *(np.broadcast_to(np.reshape(x, (-1, 1)), (k, 1)) for x in (low, high)))


def _tightest(request: Request, kind: type, k: int) -> Band:
    """Limits on the gross exposure share one row, and so do those on turnover."""
    terms = [term for term in request.terms if term.kind is kind]
    high: Numbers = inf
    for term in terms:
        high = np.minimum(high, request.numbers[term.high])
    return _one_row(terms[0]._replace(name=kind.__name__) if terms else None, -inf, high, k)


def _of_groups(term: Term, numbers: Array) -> Band:
    """One number for all groups holds for those that some column is in, on each window's date."""
    assert term.group_limits is not None
    k, groups = len(numbers), term.group_limits.shape[1]
    is_present = np.zeros((k, groups + 1), bool)  # the last is for no group
    rows = np.arange(k)[:, None] if numbers.strides[0] else slice(None)
    is_present[rows, (numbers if numbers.strides[0] else numbers[0]).astype(np.intp)] = True
    sides = zip(term.group_limits, term.is_for_all, (-inf, inf), strict=True)
    return Band(
        term, *(np.where(is_present[:, :-1] | (not for_all), x, none) for x, for_all, none in sides)
    )


class MandateRows:
    """For an aligned Request of k windows, whose vectors are over all of X's columns."""

    def __init__(self, request: Request, active: Array, columns: Array) -> None:
        k = len(active)
        vectors = request.vectors
        self.request = request
        self.active = active
        self.columns = columns
        # The order is that of the kernel's rows: its two of signs, then dense ones, then groups.
        self.bands = [_tightest(request, Gross, k), _tightest(request, Turnover, k)]
        self.exposures: list[Numbers] = []
        self.groupings: list[Array] = []
        self.frozen: Numbers = 0.0
        if request.budget is not None:
            self.bands.append(_one_row(None, request.budget, request.budget, k))
            self.exposures.append(1.0)
        for term in request.terms:
            if term.kind is Exposure:
                limits = request.numbers[term.low], request.numbers[term.high]
                self.bands.append(_one_row(term, *limits, k))
                self.exposures.append(vectors[term.name])
            elif term.kind is Frozen:
                self.frozen = np.fmax(self.frozen, vectors[term.name])
            elif term.kind not in (Gross, Turnover, Groups):
                raise NotImplementedError(f"{term.name} has no rows")
        for term in request.terms:
            if term.grouping is not None:
                self.bands.append(_of_groups(term, vectors[term.name]))
                self.groupings.append(vectors[term.name])

    def limits(self, part: slice) -> Limits:
        counts = [band.low.shape[1] for band in self.bands]
        relative = [band.term is not None and band.term.relative for band in self.bands]
        return Limits(
            columns=self.columns,
            active=np.ascontiguousarray(self.active[part]),
            exposures=[of_window(values, part) for values in self.exposures],
            groupings=[numbers[part] for numbers in self.groupings],
            group_counts=counts[len(counts) - len(self.groupings) :],
            low=np.ascontiguousarray(np.hstack([band.low[part] for band in self.bands])),
            high=np.ascontiguousarray(np.hstack([band.high[part] for band in self.bands])),
            is_relative=np.repeat(relative, counts),
            frozen=of_window(self.frozen, part),
        )

    def about_conflict(self, k: int, sides: Array, kept: Array) -> str:
        """For window k, given its row of Optima's `conflict`, and of Limits' `kept`."""
        p = len(self.columns)
        names = []
        hint = ""
        first = p
        for band in self.bands:
            own = sides[first : first + band.low.shape[1]]
            first += len(own)
            if own.any():
                names.append(_named(band, k, own))
                hint = hint or self._about_relative(band, k, own)
        is_frozen = np.broadcast_to(self.frozen, self.active.shape)[k, self.columns] == 1
        is_stuck = (sides[:p] != 0) & self.active[k, self.columns]
        if (is_stuck & ~is_frozen).any():
            names.append("the bounds")
        if (is_stuck & is_frozen).any() or kept.any():
            names.append("Frozen")
        if len(names) == 1:
            return f"no portfolio of the active columns meets {names[0]}{hint}"
        return f"no portfolio meets all of {', '.join(names[:-1])} and {names[-1]}{hint}"

    def _about_relative(self, band: Band, k: int, sides: Array) -> str:
        """Limits on both sides of 0 are usually a band around a benchmark."""
        if band.term is None or band.term.relative or band.term.kind in (Gross, Turnover):
            return ""
        low, high = band.low[k, sides != 0], band.high[k, sides != 0]
        has_benchmark = "benchmark" in self.request.vectors
        is_around_0 = (low <= 0) & (high >= 0)
        if not (is_around_0 & (has_benchmark | (-inf < low) & bool(self.request.budget))).any():
            return ""
        also = ""
        if not has_benchmark:
            also = ", and pass benchmark=. For a book that is as much short as long, pass budget=0"
        name = band.term.name
        return f". If {name} limits the difference from a benchmark, give it relative=True{also}"


def _named(band: Band, k: int, sides: Array) -> str:
    """Such as "Groups ('Energy' at least 0.1)"."""
    if band.term is None:
        return f"the budget of {band.low[k, 0]:.15g}"
    parts = []
    rows = np.flatnonzero(sides)
    for row in rows[:MOST_NAMED].tolist():
        low, high = band.low[k, row], band.high[k, row]
        limit = f"at most {high:g}" if sides[row] > 0 else f"at least {low:g}"
        group = f"{show(band.term.grouping.names[row])} " if band.term.grouping else ""
        parts.append(group + (f"equal to {low:g}" if low == high else limit))
    more = f", and {len(rows) - MOST_NAMED} more" * (len(rows) > MOST_NAMED)
    relative = ", relative to the benchmark" * band.term.relative
    return f"{band.term.name} ({', '.join(parts)}{more}{relative})"
