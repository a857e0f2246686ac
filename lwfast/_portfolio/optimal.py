"""Optimal portfolios: those that maximise expected'w - (risk_aversion/2) w'Sigma w, less costs.

Vectors are (k, width), over all of X's columns. docs/estimators.md has the method.
"""

import numpy as np

from lwfast._estimate.estimate import Estimate
from lwfast._lib.typing import Array, Numbers
from lwfast._moments.numbers import EPS, column
from lwfast._portfolio.remarks import Remarks
from lwfast._portfolio.solving import Chain, Solver, has_decided_weights
from lwfast._problem.problem import LEAST_VARIANCE, Problem
from lwfast._problem.standing import QUIET

#: The sum of an answer may be uncertain by this share of the budget.
BUDGET_ERROR = 1e-6
HUGE_WEIGHTS = (
    "the weights are so large that rounding decides their sum. Some "
    "mix of the columns has a return but almost no risk, as two kinds of cash have, or cash with "
    "no budget: pass finite bounds, or leave one such column out with universe="
)


def _unbounded(
    estimate: Estimate, expected: Array | None, aversion: Numbers, budget: Numbers | None
) -> Array:
    """`aversion` and `budget` are floats, or (k, 1)."""
    active = estimate.active()
    if budget is None:
        assert expected is not None
        return np.asarray(
            np.where(active, estimate.solve(np.where(active, expected, 0)), 0) / aversion
        )
    least = estimate.min_variance()
    if expected is None:
        return np.asarray(budget * least)
    # What all columns share changes nothing. Left in, it would give a nearly riskless column a huge
    # weight that then cancels. That column's return is taken out first, which has no rounding.
    safest = np.nan_to_num(least).argmax(axis=1)[:, None]
    excess = np.where(active, expected - np.take_along_axis(expected, safest, axis=1), 0)
    excess -= np.nansum(least * excess, axis=1, keepdims=True)
    weights = np.where(active, estimate.solve(excess), 0) / aversion
    return np.asarray(weights + (budget - weights.sum(axis=1, keepdims=True)) * least)


def _closed_form(estimate: Estimate, problem: Problem) -> Array:
    """Against a benchmark, the difference from it is a portfolio with the rest of the budget."""
    expected, benchmark = problem.expected, problem.benchmark
    if type(expected) is float:
        expected = np.full((estimate.sums.k, estimate.width), expected)
    aversion = column(problem.risk_aversion)
    if benchmark is None:
        return _unbounded(estimate, expected, aversion, problem.budget)
    benchmark = np.where(estimate.active(), benchmark, 0)
    rest = None if problem.budget is None else problem.budget - benchmark.sum(axis=1, keepdims=True)
    return np.asarray(benchmark + _unbounded(estimate, expected, aversion, rest))


def _least_variance_over(estimate: Estimate, columns: Array) -> Array:
    """With weights in these columns (k, width) alone. It is NaN where the solver must do that."""
    sums = estimate.sums
    solved = sums.solve_over(estimate.blend, sums.ones, estimate.gather(columns) != 0)
    with np.errstate(all="ignore"):
        return estimate.expand_weights(solved / solved.sum(axis=1, keepdims=True))


def _riskless(estimate: Estimate) -> Array:
    """(k, p): the active columns that have no variance. With one the estimate cannot be inverted,
    though the budget may well leave one optimum."""
    sums = estimate.sums
    is_flat = estimate.blend.diagonal(sums.variances) * sums.ones == 0
    return np.asarray(is_flat if sums.inactive is None else is_flat & ~sums.inactive)


def _check_size(estimate: Estimate, weights: Array, problem: Problem, widening: Array) -> None:
    """Refuse weights so large that rounding decides their sum, or that miss the budget."""
    error = EPS[8] * np.abs(weights).sum(axis=1)
    if problem.budget is not None:
        error += np.maximum(np.abs(weights.sum(axis=1) - problem.budget) - widening, 0)
    unit = np.maximum(max(abs(problem.budget or 0), 1), 1 / problem.risk_aversion)
    for k in np.flatnonzero(error > BUDGET_ERROR * unit).tolist():
        estimate.refuse(k, HUGE_WEIGHTS)
        weights[k] = np.nan


def _is_unbounded(estimate: Estimate, problem: Problem) -> bool:
    """Whether there are no costs, no constraints, and no bounds on an active column."""
    if not problem.has_bounds_at_most:
        return False
    is_free = np.isinf(problem.low) & np.isinf(problem.high)
    return bool(is_free.all() or (is_free.ndim and (is_free | ~estimate.active()).all()))


def _by_formula_or_solver(
    estimate: Estimate, problem: Problem, remarks: Remarks, chain: Chain | None, wanted: Array
) -> Array:
    is_least_variance = problem.expected is problem.benchmark is None
    if _is_unbounded(estimate, problem):
        is_decided = has_decided_weights(estimate, problem)
        if not is_decided and (is_least_variance or not _riskless(estimate).any()):
            weights = _closed_form(estimate, problem)
            weights[np.isnan(weights).any(axis=1)] = np.nan
            return weights
        if is_least_variance and problem.standing is not None and len(wanted) > 1:
            # The formula refuses cash, so a window that has some must be judged on its own.
            has_cash = _riskless(estimate) & (estimate.gather(problem.standing) & QUIET == 0)
            for k in np.flatnonzero(has_cash.any(axis=1) & wanted).tolist():
                estimate.refuse(k, "a column has no variance")
                wanted[k] = False
            weights = _least_variance_over(estimate, problem.standing & QUIET == 0)
            weights[~wanted] = np.nan
            if np.isfinite(weights[wanted]).all():
                return weights
    return Solver(estimate, problem, chain).solve(wanted, remarks)


def _refuse_missing_numbers(estimate: Estimate, problem: Problem, wanted: Array) -> None:
    """Take out of `wanted` each window whose risk aversion or limit is NaN."""
    numbers = [("risk_aversion", problem.risk_aversion)]
    for band in problem.mandate.bands:
        if not band.groups:
            numbers.append((f"the low limit of {band.name}", band.low[:, 0]))
            numbers.append((f"the high limit of {band.name}", band.high[:, 0]))
    for name, values in numbers:
        if type(values) is not float:
            for k in np.flatnonzero(np.isnan(values) & wanted).tolist():
                estimate.refuse(k, f"{name} is NaN for it, or begins later")
                wanted[k] = False


def optimal(
    estimate: Estimate, problem: Problem, remarks: Remarks, chain: Chain | None = None
) -> Array:
    """The weights (k, width). If they depend on what is held, that comes from the `chain`, or
    without one from the problem's `previous`."""
    if problem is LEAST_VARIANCE:
        return estimate.min_variance()
    if not estimate.sums.p:
        return np.full((estimate.sums.k, estimate.width), np.nan)
    is_asked = np.ones(estimate.sums.k, bool) if chain is None else chain.wanted
    if problem.is_absent is not None:
        is_asked = is_asked & ~problem.is_absent
    wanted = is_asked & np.isfinite(estimate.blend.alpha)
    _refuse_missing_numbers(estimate, problem, wanted)
    weights = _by_formula_or_solver(estimate, problem, remarks, chain, wanted)
    is_spared = slice(0) if is_asked.all() else ~is_asked
    weights[is_spared] = 0  # a NaN in a window that was not asked for is no fault
    estimate.mark_unrepresentable(weights, "a weight")
    weights[is_spared] = np.nan
    if problem.expected is not None:
        _check_size(estimate, weights, problem, remarks.widening)
    return weights


def dtype_of_weights(dtype: np.dtype, previous: Array) -> np.dtype:
    """The dtype of X, unless it would round a weight that does not trade."""
    with np.errstate(over="ignore"):
        is_exact = np.array_equal(previous.astype(dtype), previous, equal_nan=True)
    return dtype if is_exact else np.dtype(np.float64)
