"""Optimal portfolios: those that maximise expected'w - (risk_aversion/2) w'Sigma w.

Each function takes vectors (k, width), over all of X's columns. docs/estimators.md has the method.
"""

from collections.abc import Iterator

import numpy as np

from lwfast._input.goal import Goal
from lwfast._kernels.bounded import minimise
from lwfast._lib.threads import blas
from lwfast._lib.typing import Array, Numbers
from lwfast._linear.estimate import Estimate
from lwfast._moments.blend import LEAST_RIDGE, pivot_tolerance
from lwfast._moments.forms import Form
from lwfast._moments.numbers import EPS, column, ratio
from lwfast._moments.woodbury import TargetPart

#: Bounds meet the budget if they miss it by no more than this share, as ten of 0.1 miss 1.
BUDGET_ROUNDING = 1e-13


def _unbounded(estimate: Estimate, expected: Array | None, goal: Goal) -> Array:
    active, (risk_aversion, budget) = estimate.active(), goal
    weights = np.zeros(active.shape)
    if expected is not None:
        expected = np.where(active, expected, 0)
        if budget is not None:  # what all columns share changes nothing, and would cancel
            expected -= ratio(expected.sum(axis=1), active.sum(axis=1))[:, None]
        weights = np.where(active, estimate.solve(expected), 0) / risk_aversion
    if budget is not None:
        weights += (budget - weights.sum(axis=1, keepdims=True)) * estimate.min_variance()
    return weights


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


def _surely_definite(form: Form, movable: Array, eps: float) -> Numbers:
    """Whether the target's part alone keeps each window's matrix from being singular."""
    blend, share = form.blend, max(LEAST_RIDGE, pivot_tolerance(eps, movable.shape[1]))
    definite = ~(blend.unshrunk(form.diagonals, share) & movable).any(axis=1)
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
        doubtful = failed | ~_surely_definite(
            form, low[part] < high[part], EPS[sums.dtype.itemsize]
        )
        for i in np.flatnonzero(doubtful & wanted[part]).tolist():
            k, tied = part.start + i, None if failed[i] else optima.tied[i]
            if not estimate.has_one_optimum(k, tied, goal.budget is not None) or failed[i]:
                weights[k] = np.nan
                estimate.refuse(k, "no optimum was found: is expected in the units of a row of X?")
    return weights


def optimal(
    goal: Goal, estimate: Estimate, low: Array, high: Array, expected: Array | None = None
) -> Array:
    """(k, width), with 0 for inactive columns. No `expected` gives the least variance."""
    if not estimate.sums.p:
        return np.full(low.shape, np.nan)
    low, high = (np.ascontiguousarray(estimate.gather(side)) for side in (low, high))
    if np.count_nonzero(np.isinf(low) & np.isinf(high)) == np.count_nonzero(estimate.active()):
        weights = _unbounded(estimate, expected, goal)
    else:
        gathered = np.zeros(low.shape) if expected is None else estimate.gather(expected)
        weights = estimate.spread(_bounded(estimate, gathered, low, high, goal), 0)
    weights[np.isnan(weights).any(axis=1)] = np.nan
    estimate.mark_unrepresentable(weights, "a weight")
    return weights
