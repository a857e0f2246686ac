"""Each column's share of a portfolio's variance, and the weights that give each its budget."""

import numpy as np

from lwfast._estimate.estimate import Estimate
from lwfast._kernels.portfolio.minimise import Status
from lwfast._kernels.portfolio.parity import risk_parity
from lwfast._lib.filling import rows_of_nan
from lwfast._lib.threads import blas
from lwfast._lib.typing import Array
from lwfast._moments.numbers import ratio
from lwfast._portfolio.betas import over_variance
from lwfast._problem.standing import QUIET, has_any

CAUSES = {
    Status.UNBOUNDED: (
        "risk parity has no answer, because some long-only portfolio has no variance, or almost "
        "none: shrink more, or give a budget of 0 to a column that hedges the others exactly"
    ),
    Status.NOT_CONVERGED: "the iteration reached its limit of steps without meeting the budgets",
}


def contributions(estimate: Estimate, w: Array) -> Array:
    """(k, width), as w is. A window is NaN if w holds a column whose risk is unknown."""
    holds_unknown = estimate.holds_unknown(w[:, None])[:, 0]
    # Such a window gets weights that cannot be refused, since its NaN is no failure.
    w = np.where(holds_unknown[:, None], estimate.active(), w)
    betas = over_variance(estimate, w, "the portfolio")
    shares = np.where(np.abs(w) > 0, w * betas, 0)
    shares[holds_unknown | rows_of_nan(betas)] = np.nan
    return shares


def parity(estimate: Estimate, budgets: Array, standing: Array | None) -> Array:
    """The weights (k, width) that meet these budgets, with 0 for inactive and quiet columns."""
    sums = estimate.sums
    if not sums.p:
        return np.full((sums.k, estimate.width), np.nan)
    if standing is not None and has_any(standing, QUIET):
        budgets = np.where(standing & QUIET, 0, budgets)
    budgets = estimate.gather(budgets)
    budgets = ratio(budgets, budgets.max(axis=1, keepdims=True))
    budgets = np.ascontiguousarray(ratio(budgets, budgets.sum(axis=1, keepdims=True)))
    weights = np.full(budgets.shape, np.nan)
    for form in estimate.forms(mostly_free=False):
        own = budgets[form.part]
        is_riskless = (own > 0) & ~(form.diagonals > 0)
        for i in np.flatnonzero(is_riskless.any(axis=1) | ~own.any(axis=1)).tolist():
            estimate.refuse(form.part.start + i, _about_no_risk(estimate, is_riskless[i]))
            own[i, 0] = np.nan
        with blas():
            found = risk_parity(form.matrices, own)
        weights[form.part] = found.weights
        for i in np.flatnonzero(np.isin(found.status, list(CAUSES))).tolist():
            estimate.refuse(form.part.start + i, CAUSES[Status(found.status[i])])
    return estimate.expand_weights(weights)


def _about_no_risk(estimate: Estimate, is_riskless: Array) -> str:
    if not is_riskless.any():
        return "no active column has a positive budget"
    return (
        f"{estimate.column_name(int(is_riskless.argmax()))} has no variance, so it cannot have a "
        "share of the risk: give it a budget of 0, or leave it out with universe="
    )
