"""The targets P, and for each the two numbers whose ratio is the intensity.

Each is one function of the sums (_moments/protocols.py) and the variant's rule, so it serves one
window, a stack, a block of `rolling` and Dask alike. A target that keeps S's diagonal works with
off-diagonal sums throughout. docs/estimators.md has the formulas entry by entry; here each is
summed within rows first.

To add a target:

1. Write a function of (sums, rule); `diagonal` is the shortest example. It gives the target as a
   Blend, its distance from S, and `shared`, the ρ of the formulas. Return `_with_sample_diagonal`
   if it keeps S's diagonal, and otherwise `_with_own_diagonal`. `_rank_one_distance` and
   `_diagonal_distance` give the distance. Wrap a rank-one target in `_cancelling`.
2. Ask `sums` only for what TargetSums lists, and multiply constants by `sums.ones`. A number is a
   float for one window and an array for several, so never branch on one. Use `column` and `ratio`
   from _moments/numbers.py, and `inner` from _kernels/linalg/vectors.pyx.
3. Add it to NAMED, and its name to TARGETS in _input/options.py. It now works in every entry point
   but `Online` without a window.
4. In tests/reference.py, add it to TARGETS, `target_matrix` and `_shared_error`, and to RANK_ONE if
   it is. Every test over targets then covers it. Add it to TARGETS in benchmarks/suite/races.py
   too, and describe it in _lib/docstrings.py, docs/choosing.md and docs/estimators.md.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lwfast._kernels.linalg.vectors import inner, pair_total
from lwfast._lib.typing import Array, Numbers
from lwfast._moments.blend import Blend
from lwfast._moments.numbers import ROUNDING, at_least_zero, column, ratio
from lwfast._moments.protocols import MatrixSums, Pairs, TargetSums, Totals
from lwfast._rules.coefficients import Rule


@dataclass(slots=True)
class Target:
    terms: Blend  # P itself, as a blend with none of S
    error: Numbers  # the estimated error of S, less the part that P shares with it
    distance: Numbers  # ||S - P||^2
    size: Numbers  # of the entries compared, squared: the scale of the rounding in `distance`


def _with_own_diagonal(
    sums: Totals, rule: Rule, terms: Blend, distance: Numbers, shared: Numbers = 0.0
) -> Target:
    """A target whose diagonal is not S's."""
    trace = sums.trace
    return Target(
        terms, rule.error(trace, sums.fourth, sums.norm) - shared, distance, trace * trace
    )


def _off_fourth(sums: TargetSums) -> Pairs:
    """The part of `fourth` that lies off the diagonal."""
    return Pairs(sums.ones, 2, sums.ones, 2)


def _with_sample_diagonal(
    sums: TargetSums,
    rule: Rule,
    terms: Blend,
    fourth: Numbers,
    distance: Numbers,
    shared: Numbers = 0.0,
) -> Target:
    """A target that shares the errors of S's diagonal, and `shared` besides.

    `fourth` is the sum of `_off_fourth`.
    """
    size = pair_total(sums.variances, sums.variances)
    error = rule.error(0.0, fourth, sums.off_norm) - rule.b * size - shared
    return Target(terms, error, distance, size)


def _off_distance(sums: TargetSums, terms: Blend, with_sample: Numbers, norm: Numbers) -> Numbers:
    """Off the diagonal, given the sums of s_ij R_ij and R_ij^2 there, where P = weight R."""
    distance = sums.off_norm - 2 * (terms.weight * with_sample) + terms.weight**2 * norm
    return sums.off_distance(at_least_zero(distance), terms)


def _rank_one_distance(sums: TargetSums, terms: Blend, squares: Array, form: Numbers) -> Numbers:
    """Off the diagonal, given loading^2 and the sum over i != j of loading_i s_ij loading_j."""
    return _off_distance(sums, terms, form, pair_total(squares, squares))


def _diagonal_distance(sums: TargetSums, diagonal: Array) -> Numbers:
    apart = sums.variances - diagonal
    return inner(apart, apart)


def _cancelling(sums: TargetSums, target: Target) -> Target:
    """For a rank-one target, `error` is a difference of terms the size of S's squared entries.
    A distance within their rounding determines no intensity, so S then counts as equal to P."""
    target.size = target.size + sums.off_norm / (ROUNDING * sums.eps)
    return target


def identity(sums: Totals, rule: Rule) -> Target:
    terms = Blend(0.0, column(ratio(sums.trace, sums.count)))
    return _with_own_diagonal(sums, rule, terms, sums.distance)


def diagonal(sums: TargetSums, rule: Rule) -> Target:
    (fourth,) = sums.pairs(_off_fourth(sums))
    return _with_sample_diagonal(sums, rule, Blend(0.0, sums.variances), fourth, sums.off_norm)


def common_covariance(sums: TargetSums, rule: Rule) -> Target:
    g, a, b, _ = rule
    count = sums.count
    trace = sums.trace
    market = sums.market(with_pairs=True)
    pairs = count * (count - 1)
    variance = ratio(trace, count)
    covariance = ratio(market.pairs, pairs)
    terms = Blend(0.0, column(variance - covariance), covariance, sums.ones)

    across = market.covariances
    twice_through = (market.pairs + trace) ** 2 - 2 * inner(across, across) + sums.norm
    of_diagonal = g * sums.fourth - a * trace * trace - 2 * b * sums.norm
    of_the_rest = g * market.squared_pairs - a * market.pairs**2 - 2 * b * twice_through
    shared = ratio(of_diagonal, count) + ratio(of_the_rest, pairs)
    distance = _rank_one_distance(sums, terms, sums.ones, market.pairs)
    distance += _diagonal_distance(sums, column(variance) * sums.ones)
    return _cancelling(sums, _with_own_diagonal(sums, rule, terms, distance, shared))


def constant_correlation(sums: TargetSums, rule: Rule) -> Target:
    """A constant column has no correlations, and is left out of their mean."""
    variances = sums.variances
    spread = np.sqrt(sums.variances)
    inverse = ratio(1, spread)
    count = inner(np.sign(spread))
    correlations, form, skewed, fourth = sums.pairs(
        Pairs(inverse, 1, inverse, 1),
        Pairs(spread, 1, spread, 1),
        Pairs(inverse, 3, spread, 1),
        _off_fourth(sums),
    )
    mean = ratio(correlations, count * (count - 1))
    terms = Blend(0.0, column(1 - mean) * variances, mean, spread)
    shared = mean * (rule.g * skewed - (rule.a + 2 * rule.b) * form)
    distance = _rank_one_distance(sums, terms, variances, form)
    return _cancelling(sums, _with_sample_diagonal(sums, rule, terms, fourth, distance, shared))


def single_factor(sums: TargetSums, rule: Rule) -> Target:
    """The factor is the sum of the columns at unit variance; if that is constant, there is none."""
    g, a, b, _ = rule
    market = sums.market()
    exists = market.variance > (ROUNDING * sums.eps) ** 2 * sums.trace
    market_scale = ratio(exists, market.variance**0.5)
    loading = column(market_scale) * market.covariances
    squares = loading * loading
    terms = Blend(0.0, sums.variances - squares, 1.0, loading)

    with_loading, form, with_factor, fourth = sums.pairs(
        Pairs(sums.ones, 2, loading, 1, market_power=1),
        Pairs(loading, 1, loading, 1),
        Pairs(loading, 1, loading, 1, market_power=2),
        _off_fourth(sums),
        market_scale=market_scale,
    )
    residual = pair_total(terms.ridge, squares)
    shared = g * (2 * with_loading - with_factor) - (a + 2 * b) * form - 2 * b * residual
    distance = _rank_one_distance(sums, terms, squares, form)
    return _cancelling(sums, _with_sample_diagonal(sums, rule, terms, fourth, distance, shared))


def given(sums: MatrixSums, rule: Rule, matrix: Array) -> Target:
    """The multiple of the matrix that is nearest to S."""
    matrix, off_inner, off_norm = sums.compare(matrix)
    diagonal = matrix.diagonal() * sums.ones
    whole = off_inner + inner(sums.variances, diagonal)
    weight = ratio(at_least_zero(whole), off_norm + inner(diagonal, diagonal))
    terms = Blend(0.0, 0.0, weight, sums.ones, matrix)
    distance = _off_distance(sums, terms, off_inner, off_norm)
    distance += _diagonal_distance(sums, column(weight) * diagonal)
    return _with_own_diagonal(sums, rule, terms, distance)


#: For each name in TARGETS of _input/options.py.
NAMED: dict[str, Callable[[TargetSums, Rule], Target]] = {
    "identity": identity,
    "diagonal": diagonal,
    "common_covariance": common_covariance,
    "constant_correlation": constant_correlation,
    "single_factor": single_factor,
}


def make_target(target: str | Array, sums: MatrixSums, rule: Rule) -> Target:
    return NAMED[target](sums, rule) if isinstance(target, str) else given(sums, rule, target)


def loses_digits(sums: TargetSums, target: Target) -> Numbers:
    """Where S is so near a rank-one target that the intensity, a ratio of small differences, has
    lost three digits or more."""
    is_rank_one = target.terms.loading is not None and target.terms.pattern is None
    return is_rank_one and target.distance < 1e-3 * sums.off_norm
