"""Optimal weights by the compiled solver, for problems that have no closed form."""

from typing import NamedTuple

import numpy as np

from lwfast._estimate.estimate import Estimate
from lwfast._kernels.portfolio.decisions import Decisions
from lwfast._kernels.portfolio.drift import Holdings, Trading
from lwfast._kernels.portfolio.minimise import Optima, Status, minimise
from lwfast._lib.memory import allocate
from lwfast._lib.threads import blas
from lwfast._lib.typing import Array
from lwfast._moments.forms import Form
from lwfast._moments.numbers import EPS, column, of_window, ratio
from lwfast._portfolio import verdicts
from lwfast._portfolio.mandate_rows import BUDGET, MandateRows
from lwfast._portfolio.remarks import Remarks
from lwfast._problem.problem import PerColumn, Problem
from lwfast._problem.standing import PAUSED, QUIET, has_any

#: Under constraints, a singular estimate is refused only if the gross exposure is so many times the
#: budget. The check of an answer is relative to its size, and then no longer shows that it is one.
MOST_LEVERAGE = 1e4
#: The columns from which an index counts as large.
LARGE_INDEX = 300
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


def has_decided_weights(estimate: Estimate, problem: Problem) -> bool:
    """Whether there may be more to do than to optimise the active columns, and give the others 0.
    _kernels/portfolio/decisions.pyx has the rules."""
    standing, benchmark = problem.standing, problem.benchmark
    if problem.needs_holdings and has_any(standing, PAUSED):
        return True
    if has_any(standing, QUIET) and has_any(standing * estimate.active(), QUIET):
        return True
    return benchmark is not None and bool((np.abs(benchmark[~estimate.active()]) > 0).any())


class Solver:
    """For the k windows of an estimate. Its vectors are (k, p), over the columns of the sums."""

    def __init__(self, estimate: Estimate, problem: Problem, chain: Chain | None) -> None:
        mask = estimate.sums.columns
        self.estimate = estimate
        self.problem = problem
        self.low = self._gathered(problem.low)
        self.high = self._gathered(problem.high)
        self.expected = self._gathered(0.0 if problem.expected is None else problem.expected)
        self.benchmark = None if problem.benchmark is None else self._gathered(problem.benchmark)
        self.costs = None
        if problem.needs_holdings:
            self.costs = self._gathered(0.0 if problem.costs is None else problem.costs)
        self.fees = None if problem.borrow is None else self._gathered(problem.borrow)
        self.chain = chain
        self.is_opening = chain is not None and chain.is_opening
        self.columns = np.arange(estimate.width) if mask is None else np.flatnonzero(mask)
        self.rows = None
        self.has_limits = bool(problem.mandate) or problem.borrow is not None
        if self.has_limits or self._tracks_a_large_index():
            self.rows = MandateRows(problem, estimate.active(), self.columns)
        self.decides = self.rows is not None or has_decided_weights(estimate, problem)

    def _tracks_a_large_index(self) -> bool:
        """In a backtest, where the solver for limits is the faster even with none."""
        is_backtest = self.problem.standing is not None and self.estimate.sums.k > 1
        return is_backtest and self.benchmark is not None and len(self.columns) >= LARGE_INDEX

    def _gathered(self, values: PerColumn) -> Array:
        """The values of the solver's columns, with 0 for those that a window leaves inactive."""
        sums = self.estimate.sums
        if type(values) is not float:
            return np.ascontiguousarray(self.estimate.gather(values))
        if sums.inactive is None:
            return np.full((sums.k, sums.p), values)
        return np.where(sums.inactive, 0.0, values)

    def solve(self, wanted: Array, remarks: Remarks) -> Array:
        """(k, width), for the windows that are `wanted`, and NaN for those without an answer."""
        estimate = self.estimate
        weights = np.full(self.low.shape, np.nan)
        outside = []
        for form in estimate.forms(self._is_mostly_free()):
            decisions = self._decisions(form)
            optima = self._minimise(form, decisions, wanted[form.part])
            weights[form.part] = optima.weights
            self._remark(optima, decisions, remarks.at(form.part))
            if decisions is not None:
                outside.append(decisions.outside)
            for i in np.flatnonzero(self._is_doubtful(form, optima) & wanted[form.part]).tolist():
                if not self._stands(form, optima, decisions, i):
                    weights[form.part.start + i] = np.nan
            del form  # before the next is made
        weights = estimate.expand_weights(weights)
        if outside:
            weights += np.concatenate(outside)
        return weights

    def _remark(self, optima: Optima, decisions: Decisions | None, remarks: Remarks) -> None:
        remarks.by_choice[:] = optima.by_choice
        if decisions is None:
            return
        remarks.extra_turnover[:] = optima.extra_turnover
        remarks.inactive_benchmark[:] = decisions.spread
        remarks.widening[:] = 0
        if optima.widenings.any() or optima.budget_change.any():
            amounts = np.column_stack([np.abs(optima.budget_change), optima.widenings])
            names = np.array([BUDGET, *(() if self.rows is None else self.rows.names())], object)
            remarks.widening[:] = amounts.max(axis=1)
            remarks.widened[:] = names[amounts.argmax(axis=1)]

    def _is_mostly_free(self) -> bool:
        p = len(self.columns)
        most_have_costs = self.costs is not None and 2 * np.count_nonzero(self.costs[0]) > p
        return bool((self.low[0] < 0).any()) and not most_have_costs

    def _in_solver_units(self, values: Array, form: Form) -> Array:
        """Returns or costs (k, p) for the windows `form.part`, divided by the square of `form.unit`
        and by the risk aversion."""
        unit = column(form.unit)
        aversion = column(of_window(self.problem.risk_aversion, form.part))
        is_unscaled = type(unit) is float and unit == 1
        own = values[form.part] if is_unscaled else ratio(values[form.part], unit)
        return np.ascontiguousarray(ratio(own, unit * aversion))

    def _trading(self, form: Form) -> Trading | None:
        if self.costs is None:
            return None
        costs = self._in_solver_units(self.costs, form)
        if self.chain is None:
            previous = np.zeros((len(costs), self.estimate.width))
            if self.problem.previous is not None:
                previous[:] = of_window(self.problem.previous, form.part)
                previous[~np.isfinite(previous)] = 0  # in an inactive column
            return Trading(costs, previous, self.columns)
        holdings, ends, _, _ = self.chain
        return Trading(costs, None, self.columns, holdings, ends[form.part], self.is_opening)

    def _decisions(self, form: Form) -> Decisions | None:
        if not self.decides:
            return None
        problem, part, stand_ins = self.problem, form.part, self.estimate.stand_ins
        return Decisions(
            columns=self.columns,
            active=np.ascontiguousarray(self.estimate.active()[part]),
            standing=of_window(problem.standing, part),
            frozen=of_window(problem.mandate.frozen, part),
            knows_holdings=self.chain is not None or problem.previous is not None,
            low=of_window(problem.low, part),
            high=of_window(problem.high, part),
            benchmark=of_window(problem.benchmark, part),
            is_dated=problem.is_dated,
            loadings=None if stand_ins is None else stand_ins.loadings[part] / column(form.unit),
        )

    def _minimise(self, form: Form, decisions: Decisions | None, wanted: Array) -> Optima:
        part = form.part
        limits = None
        if self.rows is not None and decisions is not None:
            limits = self.rows.limits(part, decisions)
        with blas(), np.errstate(all="ignore"):
            linear = self._in_solver_units(self.expected, form)
            linear[~wanted, 0] = np.nan
            optima = minimise(
                form.matrices,
                linear,
                self.low[part],
                self.high[part],
                self.problem.budget,
                self._trading(form),
                benchmark=of_window(self.benchmark, part),
                decisions=decisions,
                limits=limits,
                fees=None if self.fees is None else self._in_solver_units(self.fees, form),
                allocate=_room_for_factor,
            )
        self.is_opening &= not (optima.status == Status.SOLVED).any()
        return optima

    def _is_doubtful(self, form: Form, optima: Optima) -> Array:
        """For each window, whether it may have no optimum, or several."""
        movable = self.low[form.part] < self.high[form.part]
        eps = EPS[self.estimate.sums.dtype.itemsize]
        budget = self.problem.budget
        may_be_singular = ~verdicts.surely_definite(form, movable, eps, budget is not None)
        if self.has_limits:
            gross = np.abs(optima.weights).sum(axis=1)
            may_be_singular &= gross > MOST_LEVERAGE * max(abs(budget or 0), 1)
        return np.asarray((optima.status != Status.SOLVED) | may_be_singular)

    def _about_limits(self, optima: Optima, decisions: Decisions | None, i: int, k: int) -> str:
        """Why the limits leave window k, which is the form's i-th, without a portfolio; or ""."""
        if optima.status[i] == Status.OUT_OF_REACH:
            return verdicts.about_reach(optima.reach[i, 0], optima.reach[i, 1], self.problem.budget)
        if decisions is None:
            return ""
        if self.rows is not None and optima.status[i] == Status.INFEASIBLE:
            return self.rows.about_conflict(k, optima.conflict[i], decisions.outside[i])
        return verdicts.NO_BENCHMARK if decisions.spread[i] == 1 else ""

    def _stands(self, form: Form, optima: Optima, decisions: Decisions | None, i: int) -> bool:
        k = form.part.start + i
        status = Status(optima.status[i])
        if reason := self._about_limits(optima, decisions, i, k):
            self.estimate.refuse(k, reason)
            return False
        has_budget = self.problem.budget is not None
        tied = optima.tied[i]
        if self.costs is not None and self.rows is None:
            tied = verdicts.with_one_riskless(tied, form.diagonals[i], has_budget)
        return verdicts.stands(self.estimate, k, status, tied, has_budget)
