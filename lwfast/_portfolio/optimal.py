"""Optimal portfolios: those that maximise expected'w - (risk_aversion/2) w'Sigma w, less costs.

Each function takes vectors (k, width), over all of X's columns. docs/estimators.md has the method.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lwfast._estimate.estimate import Estimate
from lwfast._input.portfolio_arguments import HIGH, LOW, Request
from lwfast._kernels.bounded import minimise
from lwfast._kernels.drift import Holdings, Trading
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


class Chain(NamedTuple):
    """An estimate's windows in a backtest with costs, where each starts from the one before."""

    holdings: Holdings  # before the first that is wanted; they are changed
    ends: Array  # (k,): each window's last row
    wanted: Array  # (k,): the others make no trade, and get NaN
    by_choice: Array  # (k,): it receives whether each window trades more than it must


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
            yield k, f"the active columns' bounds cannot meet the budget of {budget:.15g}: {sums}"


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


def _in_solver_units(returns: Array, form: Form, request: Request) -> Array:
    """For the windows of a form, from a return or a cost for each column."""
    unit = column(form.unit)
    return np.ascontiguousarray(
        ratio(ratio(returns[form.part], unit), unit * request.risk_aversion)
    )


def _trading(
    estimate: Estimate, form: Form, request: Request, chain: Chain | None
) -> Trading | None:
    if "costs" not in request.vectors:
        return None
    costs = _in_solver_units(request.vectors["costs"], form, request)
    if chain is None:
        return Trading(costs, np.array(request.vectors["previous"][form.part], order="C"))
    mask = estimate.sums.columns
    columns = np.arange(estimate.width) if mask is None else np.flatnonzero(mask)
    return Trading(costs, np.empty_like(costs), chain.holdings, chain.ends[form.part], columns)


def _bounded(estimate: Estimate, request: Request, chain: Chain | None) -> Array:
    """By the compiled solver. The vectors and the result are over the columns of the sums."""
    sums = estimate.sums
    vectors = request.vectors
    low = np.ascontiguousarray(vectors[LOW])
    high = np.ascontiguousarray(vectors[HIGH])
    expected = vectors["expected"] if "expected" in vectors else np.zeros(low.shape)
    weights = np.full(low.shape, np.nan)
    wanted = np.isfinite(estimate.blend.alpha) * np.ones(sums.k, dtype=bool)
    if chain is not None:
        wanted &= chain.wanted
    for k, reason in _out_of_reach(low, high, request.budget):
        if wanted[k]:
            wanted[k] = False
            estimate.refuse(k, reason)
    few_trade = "costs" in vectors and 2 * np.count_nonzero(vectors["costs"][0]) > sums.p
    for form in sums.forms(estimate.blend, mostly_free=bool((low[0] < 0).any()) and not few_trade):
        part = form.part
        with blas(), np.errstate(all="ignore"):
            linear = _in_solver_units(expected, form, request)
            linear[~wanted[part], 0] = np.nan
            trading = _trading(estimate, form, request, chain)
            optima = minimise(form.matrices, linear, low[part], high[part], request.budget, trading)
        if chain is not None:
            chain.by_choice[part] = optima.by_choice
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


def _has_closed_form(estimate: Estimate, vectors: dict[str, Array]) -> bool:
    """For vectors over the columns of the sums."""
    if "costs" in vectors:
        return False
    without_bounds = np.count_nonzero(np.isinf(vectors[LOW]) & np.isinf(vectors[HIGH]))
    if not without_bounds or without_bounds != np.count_nonzero(estimate.active()):
        return False
    return "expected" not in vectors or not _has_riskless_column(estimate)


def optimal(estimate: Estimate, request: Request, chain: Chain | None = None) -> Array:
    """(k, width), with 0 for inactive columns. Without "expected", it gives the least variance.
    With "costs", each window starts from its "previous", or else from the `chain`."""
    vectors = request.vectors
    if not vectors:
        return estimate.min_variance()
    if not estimate.sums.p:
        return np.full(vectors[LOW].shape, np.nan)
    gathered = {name: estimate.gather(values) for name, values in vectors.items()}
    if _has_closed_form(estimate, gathered):
        weights = _unbounded(estimate, vectors.get("expected"), request)
    else:
        weights = estimate.expand(_bounded(estimate, request.having(gathered), chain), 0)
    weights[np.isnan(weights).any(axis=1)] = np.nan
    unwanted = slice(0) if chain is None else ~chain.wanted
    weights[unwanted] = 0  # their NaN is no fault
    estimate.mark_unrepresentable(weights, "a weight")
    weights[unwanted] = np.nan
    if "expected" in vectors:
        _check_size(estimate, weights, request)
    return weights
