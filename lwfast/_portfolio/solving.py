"""Optimal weights by the compiled solver, for requests that have no closed form."""

from typing import NamedTuple

import numpy as np

from lwfast._estimate.estimate import Estimate
from lwfast._input.portfolio_arguments import HIGH, LOW, Request
from lwfast._kernels.portfolio.drift import Holdings, Trading
from lwfast._kernels.portfolio.minimise import Optima, Status, minimise
from lwfast._lib.memory import allocate
from lwfast._lib.threads import blas
from lwfast._lib.typing import Array
from lwfast._moments.forms import Form
from lwfast._moments.numbers import EPS, column, of_window, ratio
from lwfast._portfolio import verdicts
from lwfast._portfolio.mandate_rows import MandateRows
from lwfast._portfolio.remarks import Remarks

#: The vectors that the solver takes over the columns of the sums.
GATHERED = (LOW, HIGH, "expected", "costs", "benchmark")
#: Under constraints, a singular estimate is refused only if the gross exposure is so many times the
#: budget. The check of an answer is relative to its size, and then no longer shows that it is one.
MOST_LEVERAGE = 1e4
FEWER_FREE = (
    "Under constraints the solver needs such a matrix over the columns that are at no bound: pass "
    "fewer columns, or bounds that keep most of them at 0"
)


class Chain(NamedTuple):
    """An estimate's windows in a backtest in which each starts from the one before."""

    holdings: Holdings  # before the first that is wanted; they are changed
    ends: Array  # (k,): each window's last row
    wanted: Array  # (k,): the others make no trade, and get NaN
    is_opening: bool  # whether the first trade opens the book


def _room_for_factor(order: int) -> Array:
    return allocate((order, order), np.float64, FEWER_FREE)


class Solver:
    """For an aligned Request, and those of its vectors that are `gathered`."""

    def __init__(
        self, estimate: Estimate, request: Request, gathered: dict[str, Array], chain: Chain | None
    ) -> None:
        mask = estimate.sums.columns
        self.estimate = estimate
        self.request = request
        self.vectors = {name: np.ascontiguousarray(values) for name, values in gathered.items()}
        self.chain = chain
        self.is_opening = chain is not None and chain.is_opening
        self.columns = np.arange(estimate.width) if mask is None else np.flatnonzero(mask)
        self.rows = MandateRows(request, estimate.active(), self.columns) if request.terms else None

    def solve(self, wanted: Array, remarks: Remarks) -> Array:
        """(k, width), for the windows that are `wanted`, and NaN for those without an answer."""
        estimate = self.estimate
        low, high = self.vectors[LOW], self.vectors[HIGH]
        if not self.request.needs_holdings:  # a frozen column may be beyond its bounds
            for k, reason in verdicts.out_of_reach(low, high, self.request.budget):
                if wanted[k]:
                    wanted[k] = False
                    estimate.refuse(k, reason)
        weights = np.full(low.shape, np.nan)
        kept = []
        for form in estimate.forms(self._is_mostly_free()):
            optima, own_kept = self._minimise(form, wanted[form.part])
            weights[form.part] = optima.weights
            remarks.by_choice[form.part] = optima.by_choice
            remarks.extra_turnover[form.part] = optima.extra_turnover
            kept.append(own_kept)
            for i in np.flatnonzero(self._is_doubtful(form, optima) & wanted[form.part]).tolist():
                if not self._stands(form, optima, own_kept, i):
                    weights[form.part.start + i] = np.nan
            del form  # before the next is made
        weights = estimate.expand_weights(weights)
        if self.request.needs_holdings:
            weights += np.concatenate(kept)
        return weights

    def _is_mostly_free(self) -> bool:
        vectors = self.vectors
        has_costs = "costs" in vectors and 2 * np.count_nonzero(vectors["costs"][0]) > len(
            self.columns
        )
        is_mostly_free = bool((vectors[LOW][0] < 0).any()) and not has_costs
        if is_mostly_free and self.rows is not None:
            _room_for_factor(len(self.columns) // 2)  # refuses now what would be refused later
        return is_mostly_free

    def _in_solver_units(self, name: str, form: Form) -> Array:
        """For the windows of a form, from a return or a cost for each column."""
        if name not in self.vectors:
            return np.zeros(form.diagonals.shape)
        unit = column(form.unit)
        aversion = column(of_window(self.request.risk_aversion, form.part))
        return np.ascontiguousarray(
            ratio(ratio(self.vectors[name][form.part], unit), unit * aversion)
        )

    def _trading(self, form: Form) -> Trading | None:
        if "costs" not in self.vectors:
            return None
        costs = self._in_solver_units("costs", form)
        if self.chain is None:
            previous = np.ascontiguousarray(self.request.vectors["previous"][form.part])
            return Trading(costs, previous, self.columns)
        holdings, ends, _, _ = self.chain
        return Trading(costs, None, self.columns, holdings, ends[form.part], self.is_opening)

    def _minimise(self, form: Form, wanted: Array) -> tuple[Optima, Array]:
        """And the weights (k, width) of frozen columns that are inactive, if there can be any."""
        part = form.part
        limits = None if self.rows is None else self.rows.limits(part)
        with blas(), np.errstate(all="ignore"):
            linear = self._in_solver_units("expected", form)
            linear[~wanted, 0] = np.nan
            optima = minimise(
                form.matrices,
                linear,
                self.vectors[LOW][part],
                self.vectors[HIGH][part],
                self.request.budget,
                self._trading(form),
                benchmark=of_window(self.vectors.get("benchmark"), part),
                limits=limits,
                allocate=_room_for_factor,
            )
        self.is_opening &= not (optima.status == Status.SOLVED).any()
        return optima, np.empty(0) if limits is None else limits.kept

    def _is_doubtful(self, form: Form, optima: Optima) -> Array:
        """For each window, whether it may have no optimum, or several."""
        movable = self.vectors[LOW][form.part] < self.vectors[HIGH][form.part]
        eps = EPS[self.estimate.sums.dtype.itemsize]
        budget = self.request.budget
        may_be_singular = ~verdicts.surely_definite(form, movable, eps, budget is not None)
        if self.rows is not None:
            gross = np.abs(optima.weights).sum(axis=1)
            may_be_singular &= gross > MOST_LEVERAGE * max(abs(budget or 0), 1)
        return np.asarray((optima.status != Status.SOLVED) | may_be_singular)

    def _stands(self, form: Form, optima: Optima, kept: Array, i: int) -> bool:
        k = form.part.start + i
        status = Status(optima.status[i])
        if self.rows is not None and status is Status.INFEASIBLE:
            self.estimate.refuse(k, self.rows.about_conflict(k, optima.conflict[i], kept[i]))
            return False
        has_budget = self.request.budget is not None
        tied = optima.tied[i]
        if "costs" in self.vectors and self.rows is None:
            tied = verdicts.with_one_riskless(tied, form.diagonals[i], has_budget)
        return verdicts.stands(self.estimate, k, status, tied, has_budget)
