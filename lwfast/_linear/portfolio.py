"""Optimal portfolios: those that maximise expected'w - (risk_aversion/2) w'Sigma w.

Each function takes vectors (k, width), over all of X's columns. docs/estimators.md has the method.
"""

from collections.abc import Iterator

import numpy as np

from lwfast._input.goal import Goal
from lwfast._input.labels import Labels
from lwfast._kernels.bounded import minimise
from lwfast._kernels.screens import has_calm
from lwfast._lib.threads import blas
from lwfast._lib.typing import Array, Numbers
from lwfast._linear.estimate import Estimate
from lwfast._moments.blend import LEAST_RIDGE, pivot_tolerance
from lwfast._moments.forms import Form
from lwfast._moments.numbers import EPS, column, ratio
from lwfast._moments.woodbury import TargetPart

#: Bounds meet the budget if they miss it by no more than this share, as ten of 0.1 miss 1.
BUDGET_ROUNDING = 1e-13
#: Of the budget, what the sum of an answer may be uncertain by.
BUDGET_ERROR = 1e-6
HUGE_WEIGHTS = (
    "the weights are so large that rounding decides their sum, and they may miss the budget. Some "
    "mix of the columns has a return but almost no risk, as two kinds of cash have, or cash with "
    "no budget: pass finite bounds, or leave one such column out with universe="
)
#: A column is calm below this share of the mean variance. The calmest stocks stay above it, and in
#: windows of fewer than SURE_ROWS above a proportionally smaller one.
CALM_SHARE, SURE_ROWS = 1e-3, 100
#: The factor on a calm column's variance from which the estimate misleads.
MOST_INFLATION = 4


def _unbounded(estimate: Estimate, expected: Array | None, goal: Goal) -> Array:
    active = estimate.active()
    if goal.budget is None:
        assert expected is not None
        return (
            np.where(active, estimate.solve(np.where(active, expected, 0)), 0) / goal.risk_aversion
        )
    least = estimate.min_variance()
    if expected is None:
        return goal.budget * least
    # What all columns share changes nothing. Left in, it would give a nearly riskless column a huge
    # weight that then cancels. That column's return is taken out first, which has no rounding.
    safest = np.nan_to_num(least).argmax(axis=1)[:, None]
    excess = np.where(active, expected - np.take_along_axis(expected, safest, axis=1), 0)
    excess -= np.nansum(least * excess, axis=1, keepdims=True)
    weights = np.where(active, estimate.solve(excess), 0) / goal.risk_aversion
    return np.asarray(weights + (goal.budget - weights.sum(axis=1, keepdims=True)) * least)


def _has_riskless_column(estimate: Estimate) -> bool:
    """Then the estimate cannot be inverted, though the budget may well leave one optimum."""
    sums = estimate.sums
    is_flat = estimate.blend.diagonal(sums.variances) * sums.ones == 0
    return bool((is_flat if sums.inactive is None else is_flat & ~sums.inactive).any())


def _out_of_reach(low: Array, high: Array, budget: float | None) -> Iterator[tuple[int, str]]:
    """The windows whose bounds cannot meet the budget."""
    if budget is None:
        return
    lows, highs = low.sum(axis=1), high.sum(axis=1)
    for k in np.flatnonzero((lows > budget) | (highs < budget)).tolist():
        side = low[k] if lows[k] > budget else high[k]
        if abs(side.sum() - budget) > BUDGET_ROUNDING * np.abs(side).sum():
            sums = f"the low bounds sum to {lows[k]:.15g}, and the high to {highs[k]:.15g}"
            yield k, f"the bounds cannot meet the budget of {budget:.15g}: {sums}"


def _surely_definite(form: Form, movable: Array, eps: float, has_budget: bool) -> Numbers:
    """Whether the target's part alone gives some variance to every move of the weights. Under a
    budget one column, such as cash, may lack it: that column cannot move alone."""
    blend, share = form.blend, max(LEAST_RIDGE, pivot_tolerance(eps, movable.shape[1]))
    unshrunk = blend.unshrunk(form.diagonals, share) & movable
    riskless = unshrunk & (form.diagonals == 0)
    definite = ~(unshrunk & ~riskless).any(axis=1) & (riskless.sum(axis=1) <= has_budget)
    if blend.pattern is None and (blend.weight < 0).any():
        definite &= TargetPart(blend.ridge * movable, blend.weight, blend.loading).stretch > share
    return definite


def _bounded(estimate: Estimate, expected: Array, low: Array, high: Array, goal: Goal) -> Array:
    """Over the columns of the sums."""
    sums, weights = estimate.sums, np.full(low.shape, np.nan)
    wanted = np.isfinite(estimate.blend.alpha) * np.ones(sums.k, dtype=bool)
    for k, reason in _out_of_reach(low, high, goal.budget):
        wanted[k] = False
        estimate.refuse(k, reason)
    for form in sums.forms(estimate.blend, mostly_free=bool((low[0] < 0).any())):
        part, unit = form.part, column(form.unit)
        with blas(), np.errstate(all="ignore"):
            linear = np.ascontiguousarray(
                ratio(ratio(expected[part], unit), unit * goal.risk_aversion)
            )
            linear[~wanted[part], 0] = np.nan
            optima = minimise(form.matrices, linear, low[part], high[part], goal.budget)
        weights[part] = optima.weights
        failed = np.isnan(optima.weights[:, 0])
        movable, eps = low[part] < high[part], EPS[sums.dtype.itemsize]
        doubtful = failed | ~_surely_definite(form, movable, eps, goal.budget is not None)
        for i in np.flatnonzero(doubtful & wanted[part]).tolist():
            k, tied = part.start + i, None if failed[i] else optima.tied[i]
            if not estimate.has_one_optimum(k, tied, goal.budget is not None) or failed[i]:
                weights[k] = np.nan
                estimate.refuse(k, "no optimum was found: is expected in the units of a row of X?")
    return weights


def _check_size(estimate: Estimate, weights: Array, goal: Goal) -> None:
    """Of weights so large that rounding decides their sum, or that miss the budget."""
    error = EPS[8] * np.abs(weights).sum(axis=1)
    if goal.budget is not None:
        error += np.abs(weights.sum(axis=1) - goal.budget)
    unit = max(abs(goal.budget or 0), 1, 1 / goal.risk_aversion)
    for k in np.flatnonzero(error > BUDGET_ERROR * unit).tolist():
        if not estimate.warn(k, HUGE_WEIGHTS):
            weights[k] = np.nan


def optimal(
    goal: Goal, estimate: Estimate, low: Array, high: Array, expected: Array | None = None
) -> Array:
    """(k, width), with 0 for inactive columns. No `expected` gives the least variance."""
    if not estimate.sums.p:
        return np.full(low.shape, np.nan)
    low, high = (np.ascontiguousarray(estimate.gather(side)) for side in (low, high))
    unlimited = np.count_nonzero(np.isinf(low) & np.isinf(high))
    is_unbounded = unlimited == np.count_nonzero(estimate.active())
    if is_unbounded and (expected is None or not _has_riskless_column(estimate)):
        weights = _unbounded(estimate, expected, goal)
    else:
        gathered = np.zeros(low.shape) if expected is None else estimate.gather(expected)
        weights = estimate.spread(_bounded(estimate, gathered, low, high, goal), 0)
    weights[np.isnan(weights).any(axis=1)] = np.nan
    estimate.mark_unrepresentable(weights, "a weight")
    _check_size(estimate, weights, goal)
    return weights


def about_calm_column(estimate: Estimate, rows: int, labels: Labels) -> str | None:
    """For windows of so many rows: a column that is nearly riskless, but not in the estimate."""
    sums, share = estimate.sums, CALM_SHARE * min(rows / SURE_ROWS, 1)
    if not sums.p or not has_calm(sums.variances, sums.ones, share):
        return None
    variances = sums.variances
    mean = ratio(variances.sum(axis=1), sums.ones.sum(axis=1))[:, None]
    is_inflated = estimate.blend.diagonal(variances) * sums.ones > MOST_INFLATION * variances
    found = estimate.spread(is_inflated & (variances < share * mean), False)
    if not found.any():
        return None
    return (
        f"{labels.column(int(found.any(axis=0).argmax()))} hardly moves, like cash or a Treasury "
        "bill, but this target pulls its variance up towards the other columns'. To keep each "
        "column's variance, pass target='single_factor' or 'diagonal'"
    )
