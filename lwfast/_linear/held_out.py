"""The variance to expect of weights that were optimised against an estimate.

Each row in turn leaves S, the free weights are optimised again with their sum kept, and the row is
scored. That multiplies the row's return by 1/(1 - h), for a leverage h that has a closed form:
see docs/estimators.md.
"""

from dataclasses import replace

import numpy as np

from lwfast._input.labels import Names
from lwfast._input.missing import Unestimable
from lwfast._kernels.product import cross_product
from lwfast._lib.threads import blas, checkpoint
from lwfast._lib.typing import Array
from lwfast._lib.warn import report
from lwfast._linear.solver import Solver
from lwfast._linear.stored_estimate import StoredEstimate
from lwfast._moments.numbers import of_window
from lwfast._moments.sample import Sample

#: A weight this near a bound is on it. One this far past it shows that the bounds are not its own.
ON_BOUND, PAST_BOUND = 1e-7, 1e-3
#: 1 - h is rounding where it is below this many times the data's precision.
LEAST_REMAINDER = 1000
#: No portfolio has more variance than if its holdings were perfectly correlated. A result so many
#: times that is made by a row that all but decides the weights.
MOST_EXCESS = 100


def _free(w: Array, low: Array, high: Array, names: Names) -> Array:
    if (outside := (w < low - PAST_BOUND) | (w > high + PAST_BOUND)).any():
        j = int(outside.argmax())
        raise ValueError(
            f"w is {w[j]:.4g} for {names.column(j)}{names.window}, outside its bounds, {low[j]:g} "
            f"and {high[j]:g}: pass the weights as they were optimised, and the bounds used then"
        )
    free: Array = (low + ON_BOUND < w) & (w < high - ON_BOUND)
    if w.any() and np.count_nonzero(np.abs(w[free]) <= ON_BOUND) > 1 + len(w) // 20:
        report(
            "many weights are 0 and at no bound, so the held-out variance takes them for free. If "
            "the portfolio is long-only, pass its bounds=; leave out other columns with universe="
        )
    return free


def _remainders(estimate: StoredEstimate, k: int, rows: Array, v: Array, free: Array) -> Array:
    """1 - h for each row of U. `v` is each row's share in the mean."""
    if free.sum() < 2:  # the budget leaves nothing to choose
        return np.ones(len(rows))
    sums, blend = estimate.sums.window(k), estimate.blend.window(k)
    if not free.all():
        sums, blend, rows = sums.over(free), blend.over(free), rows.compress(free, axis=1)
    if sums.rows is not None and sums.p <= len(rows):
        cross_product(rows, scatter := np.empty((1, sums.p, sums.p)))
        sums = replace(sums, scatter=scatter.astype(sums.dtype), rows=None)
    names = estimate.names.of_window(k)._replace(columns=sums.columns)
    solver = Solver(sums, blend, of_window(estimate.intensity, k), names)
    solved = solver.factored.solve(sums.budget)[0]
    for_budget = blend.alpha * (rows @ solved) ** 2 / (sums.budget[0] @ solved)
    unexplained = solver.factored.unexplained(rows, blend.alpha, np.sqrt(v))
    return np.asarray((unexplained + for_budget) / (1 - v))


def _of_window(estimate: StoredEstimate, sample: Sample, k: int, w: Array, free: Array) -> float:
    sums, rows, n = estimate.sums, sample.centred_rows(k).rows, estimate.sums.n_samples
    # Rows past the first n hold the covariance that imputed values lack, and are never left out.
    v = np.zeros(len(rows))
    if not sample.known_mean:
        v[:n] = np.square(sample.sqrt_weights)
        v /= v.sum()
    remainders, s2 = _remainders(estimate, k, rows, v, free)[:n], v @ v
    x = w * sums.scale[k]
    gains = rows @ x
    gains[:n] *= np.sqrt((1 - s2) / (1 - 2 * v[:n] + s2)) / remainders
    variance, worst = float(gains @ gains), int(remainders.argmin())
    spread = np.sqrt(estimate.blend.window(k).diagonal(sums.variances[k : k + 1]))
    most = float(spread[0] @ np.abs(x))
    if not remainders[worst] > LEAST_REMAINDER * sums.eps or variance > MOST_EXCESS * most * most:
        names = estimate.names.of_window(k)
        raise Unestimable(
            f"{names.row(worst)}{names.window} cannot be left out: the other {n - 1} rows do not "
            f"determine {free.sum()} free weights at an intensity of "
            f"{of_window(estimate.intensity, k):.3g}. Use more shrinkage or more rows, and weights "
            "that were optimised against this estimate"
        )
    return variance


def held_out(estimate: StoredEstimate, sample: Sample, low: Array, high: Array, w: Array) -> Array:
    """(k,), for vectors (k, width). NaN for a portfolio that holds an inactive column."""
    result = np.full((len(w), 1), np.nan)
    holds_inactive = estimate.holds_inactive(w[:, None])[:, 0]
    low, high, w = map(estimate.gather, (low, high, w))
    with blas(), np.errstate(all="ignore"):
        for k in np.flatnonzero(~holds_inactive).tolist():
            checkpoint()
            free = _free(w[k], low[k], high[k], estimate.names.of_window(k))
            result[k] = _of_window(estimate, sample, k, w[k], free)
    estimate.mark_unrepresentable(result[~holds_inactive], "the variance")
    return result[:, 0]
