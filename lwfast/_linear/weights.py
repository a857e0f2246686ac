"""From `sample_weight` and `halflife` to the factor on each row, and the variant's rule."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from lwfast._input.options import Options
from lwfast._linear import coefficients
from lwfast._linear.coefficients import Rule
from lwfast._typing import Array, Numbers

REMEMBERED_ROWS = 10_000


class Weighting(NamedTuple):
    root: Array  # multiplies each centred row so that S = U'U; one entry stands for all rows
    rule: Rule


def decay(ages: Numbers, halflife: float) -> Numbers:
    return np.exp2(-ages / float(halflife))


def equal_root(n: int, centred: bool) -> Array:
    return np.array([(1 / (n if centred else n - 1)) ** 0.5])


def weigh(options: Options, n: int, kept: Array | None = None) -> Weighting:
    """The weighting of the rows at positions `kept`, or all, in a window of n."""
    centred = options.assume_centered
    count = n if kept is None else len(kept)
    coefficients.check_rows(count, options.variant, centred)
    if not options.is_weighted:
        rule = coefficients.unweighted(options.variant, count, centred)
        return Weighting(equal_root(count, centred), rule)
    if kept is None and options.sample_weight is None and n <= REMEMBERED_ROWS:
        return _exponential(n, options.halflife, centred)
    kept = np.arange(n) if kept is None else kept
    weights = 1.0 if options.sample_weight is None else options.sample_weight[kept]
    if options.halflife is not None:
        weights = weights * decay(kept[-1] - kept, options.halflife)
    return _from_weights(np.asarray(weights), centred)


def _from_weights(weights: Array, centred: bool) -> Weighting:
    weights = weights / weights.max()
    sums = coefficients.power_sums(weights).tolist()
    rule = coefficients.weighted(sums, centred)
    return Weighting(np.sqrt(weights / coefficients.divisor(sums, centred)), rule)


@lru_cache(maxsize=16)
def _exponential(n: int, halflife: float, centred: bool) -> Weighting:
    return _from_weights(decay(np.arange(n)[::-1], halflife), centred)
