"""Correcting a strategy's predicted variances by how well the earlier ones came true."""

import math

import numpy as np

from lwfast._lib.typing import Array

#: A record counts from so many rows on.
FEWEST_ROWS = 21


def _running_means(values: Array, halflife: float) -> Array:
    """Exponentially weighted, over the values so far that are not NaN. A gap ages the others."""
    decay = 0.5 ** (1 / halflife)
    mean = 0.0
    weight = 0.0
    count = 0
    means = []
    for value in values.tolist():
        weight *= decay
        if not math.isnan(value):
            weight += 1
            mean += (value - mean) / weight
            count += 1
        means.append(mean if count >= FEWEST_ROWS else math.nan)
    return np.array(means)


def calibrate(
    predicted: Array, is_rebalance: Array, ends: Array, gross: Array, halflife: float
) -> Array:
    """(k,), from the variances predicted at the rows `ends`, and the strategy's return on each row
    after the first of those."""
    if not len(ends):
        return predicted
    rows = ends[0] + 1 + np.arange(len(gross))
    rebalances_before = np.searchsorted(ends[is_rebalance], rows)
    in_force = np.r_[np.nan, predicted[is_rebalance]][rebalances_before]
    in_force[in_force == 0] = np.nan
    record = np.r_[np.nan, _running_means(gross * gross / in_force, halflife)]
    return np.asarray(predicted * record[ends - ends[0]])
