"""The columns that the likelihood rule scores.

One intensity serves every column. A near copy of another column, or cash under a target that gives
it a stock's variance, is likeliest with no shrinkage, and would take it from all the others.
"""

import numpy as np

from lwfast._kernels.screens import correlated_columns
from lwfast._lib.typing import Array
from lwfast._moments.numbers import ratio

#: The distance between two columns is 1 - |correlation|. Near copies are within COPY_DISTANCE, and
#: ISOLATION times as near to each other as to any column beyond that.
COPY_DISTANCE = 0.01
ISOLATION = 10
#: In fewer rows than this, counted by their weights, such a correlation may be chance.
FEWEST_ROWS = 12
#: Columns compared at a time.
CHUNK = 128
#: A column is riskless below this share of the median variance, and of its own in the target.
RISKLESS_SHARE = 1e-5


def without_copies(rows: Array, variances: Array) -> Array:
    """A mask that keeps the first of each set of near copies."""
    kept = np.ones(len(variances), dtype=bool)
    rows = np.ascontiguousarray(rows)
    variances = np.ascontiguousarray(variances)
    suspects = np.flatnonzero(correlated_columns(rows, variances, 1 - COPY_DISTANCE))
    for first in range(0, len(suspects), CHUNK):
        some = suspects[first : first + CHUNK]
        factors = ratio(1, np.sqrt(variances))
        distances = 1 - np.abs((rows[:, some] * factors[some]).T @ rows) * factors
        for j, own in zip(some, distances, strict=True):
            nearest_other = own[own >= COPY_DISTANCE].min(initial=np.inf)
            # Along a spectrum or a yield curve, each column rightly shades into the next.
            if kept[j] and 2 * COPY_DISTANCE < nearest_other < np.inf:
                kept[j + 1 :] &= own[j + 1 :] >= min(COPY_DISTANCE, nearest_other / ISOLATION)
    return kept


def scored_columns(rows: Array, sqrt_weights: Array, variances: Array, in_target: Array) -> Array:
    """A mask, for centred rows (n, p), and each column's variance in S and in the target."""
    scored: Array = (in_target > 0) | (variances > 0)
    if variances.min() < RISKLESS_SHARE * variances.max():
        scored &= variances >= RISKLESS_SHARE * np.minimum(np.median(variances), in_target)
    weights = sqrt_weights * sqrt_weights
    if weights.sum() ** 2 >= FEWEST_ROWS * (weights @ weights):
        scored &= without_copies(rows, variances)
    return scored
