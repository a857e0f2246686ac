"""Optimal portfolios: those that maximise expected'w - (risk_aversion/2) w'Sigma w.

Each function takes vectors (k, width), over all of X's columns. docs/estimators.md has the method.
"""

from collections.abc import Iterator

import numpy as np

from lwfast._estimate.estimate import Estimate
from lwfast._input.portfolio_arguments import HIGH, LOW, Request
from lwfast._kernels.bounded import minimise
from lwfast._lib.threads import blas
from lwfast._lib.typing import Array, Numbers
from lwfast._moments.blend import LEAST_RIDGE, pivot_tolerance
from lwfast._moments.forms import Form
from lwfast._moments.numbers import EPS, column, ratio
from lwfast._moments.woodbury import TargetPart

#: Bounds meet the budget if they miss it by no more than this share, as ten of 0.1 miss 1.
BUDGET_ROUNDING = 1e-13
#: The sum of an answer may be uncertain by this share of the budget.
BUDGET_ERROR = 1e-6
HUGE_WEIGHTS = (
    "the weights are so large that rounding decides their sum, and they may miss the budget. Some "
    "mix of the columns has a return but almost no risk, as two kinds of cash have, or cash with "
    "no budget: pass finite bounds, or leave one such column out with universe="
)


def _unbounded(estimate: Estimate, expected: Array | None, request: Request) -> Array:
    active = estimate.active()
    if request.budget is None:
        assert expected is not None
        return (
            np.where(active, estimate.solve(np.where(active, expected, 0)), 0)
            / request.risk_aversion
        )
    least = estimate.min_variance()
    if expected is None:
        return request.budget * least
    # What all columns share changes nothing. Left in, it would give a nearly riskless column a huge
    # weight that then cancels. That column's return is taken out first, which has no rounding.
    safest = np.nan_to_num(least).argmax(axis=1)[:, None]
    excess = np.where(active, expected - np.take_along_axis(expected, safest, axis=1), 0)
    excess -= np.nansum(least * excess, axis=1, keepdims=True)
    weights = np.where(active, estimate.solve(excess), 0) / request.risk_aversion
    return np.asarray(weights + (request.budget - weights.sum(axis=1, keepdims=True)) * least)


def _has_riskless_column(estimate: Estimate) -> bool:
    """Whether an active column has no variance. The estimate then cannot be inverted, though the
    budget may well leave one optimum."""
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
    blend = form.blend
    share = max(LEAST_RIDGE, pivot_tolerance(eps, movable.shape[1]))
    unshrunk = blend.unshrunk(form.diagonals, share) & movable
    riskless = unshrunk & (form.diagonals == 0)
    definite = ~(unshrunk & ~riskless).any(axis=1) & (riskless.sum(axis=1) <= has_budget)
    if blend.pattern is None and (blend.weight < 0).any():
        definite &= TargetPart(blend.ridge * movable, blend.weight, blend.loading).stretch > share
    return definite


def _bounded(
    estimate: Estimate, expected: Array, low: Array, high: Array, request: Request
) -> Array:
    """Over the columns of the sums."""
    sums = estimate.sums
    weights = np.full(low.shape, np.nan)
    wanted = np.isfinite(estimate.blend.alpha) * np.ones(sums.k, dtype=bool)
    for k, reason in _out_of_reach(low, high, request.budget):
        wanted[k] = False
        estimate.refuse(k, reason)
    for form in sums.forms(estimate.blend, mostly_free=bool((low[0] < 0).any())):
        part = form.part
        unit = column(form.unit)
        with blas(), np.errstate(all="ignore"):
            linear = np.ascontiguousarray(
                ratio(ratio(expected[part], unit), unit * request.risk_aversion)
            )
            linear[~wanted[part], 0] = np.nan
            optima = minimise(form.matrices, linear, low[part], high[part], request.budget)
        weights[part] = optima.weights
        failed = np.isnan(optima.weights[:, 0])
        movable = low[part] < high[part]
        eps = EPS[sums.dtype.itemsize]
        doubtful = failed | ~_surely_definite(form, movable, eps, request.budget is not None)
        for i in np.flatnonzero(doubtful & wanted[part]).tolist():
            k = part.start + i
            tied = None if failed[i] else optima.tied[i]
            if not estimate.has_one_optimum(k, tied, request.budget is not None) or failed[i]:
                weights[k] = np.nan
                estimate.refuse(k, "no optimum was found: is expected in the units of a row of X?")
    return weights


def _check_size(estimate: Estimate, weights: Array, request: Request) -> None:
    """Warn of weights so large that rounding decides their sum, or that miss the budget."""
    error = EPS[8] * np.abs(weights).sum(axis=1)
    if request.budget is not None:
        error += np.abs(weights.sum(axis=1) - request.budget)
    unit = max(abs(request.budget or 0), 1, 1 / request.risk_aversion)
    for k in np.flatnonzero(error > BUDGET_ERROR * unit).tolist():
        if not estimate.warn(k, HUGE_WEIGHTS):
            weights[k] = np.nan


def optimal(estimate: Estimate, request: Request) -> Array:
    """(k, width), with 0 for inactive columns. Without "expected", it gives the least variance."""
    vectors = request.vectors
    if not vectors:
        return estimate.min_variance()
    if not estimate.sums.p:
        return np.full(vectors[LOW].shape, np.nan)
    expected = vectors.get("expected")
    low = np.ascontiguousarray(estimate.gather(vectors[LOW]))
    high = np.ascontiguousarray(estimate.gather(vectors[HIGH]))
    without_bounds = np.count_nonzero(np.isinf(low) & np.isinf(high))
    is_unbounded = without_bounds > 0 and without_bounds == np.count_nonzero(estimate.active())
    if is_unbounded and (expected is None or not _has_riskless_column(estimate)):
        weights = _unbounded(estimate, expected, request)
    else:
        gathered = np.zeros(low.shape) if expected is None else estimate.gather(expected)
        weights = estimate.expand(_bounded(estimate, gathered, low, high, request), 0)
    weights[np.isnan(weights).any(axis=1)] = np.nan
    estimate.mark_unrepresentable(weights, "a weight")
    if expected is not None:
        _check_size(estimate, weights, request)
    return weights
