"""From `sample_weight` and `halflife` to the factor on each row, and the variant's rule."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from lwfast._input.options import Options
from lwfast._input.row_counts import check_rows
from lwfast._lib.typing import Array, Numbers
from lwfast._moments.row_weights import decay, divisor, equal_sqrt_weight, power_sums
from lwfast._rules.coefficients import Rule, rule_for, unweighted

REMEMBERED_ROWS = 10_000


class Weighting(NamedTuple):
    sqrt_weights: Numbers  # multiply the centred rows so that S = U'U; a float stands for all
    rule: Rule


def weigh(options: Options, n: int, kept: Array | None = None) -> Weighting:
    """The weighting of the rows at positions `kept`, or all, in a window of n."""
    count = n if kept is None else len(kept)
    known_mean = options.assume_centered
    if count < 4:
        check_rows(count, options)
    if options.sample_weight is None:
        if options.halflife is None:
            return equal_weighting(count, options.variant, known_mean)
        if count == n <= REMEMBERED_ROWS:
            return _exponential(n, options.halflife, known_mean)
    kept = np.arange(n) if kept is None else kept
    given = 1.0 if options.sample_weight is None else options.sample_weight[kept]
    return _from_weights(given * decay(kept[-1] - kept, options.halflife), options)


def _from_weights(weights: Array, options: Options) -> Weighting:
    weights = weights / weights.max()
    sums = power_sums(weights).tolist()
    rule = rule_for(options, len(weights), sums)
    return Weighting(np.sqrt(weights / divisor(sums, options.assume_centered)), rule)


@lru_cache(maxsize=1024)
def equal_weighting(n: int, variant: str, known_mean: bool) -> Weighting:
    return Weighting(equal_sqrt_weight(n, known_mean), unweighted(variant, n, known_mean))


@lru_cache(maxsize=16)
def _exponential(n: int, halflife: float, known_mean: bool) -> Weighting:
    return _from_weights(decay(np.arange(n)[::-1], halflife), Options(assume_centered=known_mean))
