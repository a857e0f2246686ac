"""The targets P, and for each the two numbers whose ratio is the intensity.

`error` is the estimated error of S less the part that P shares with it, and `distance` is
||S - P||^2. A target that keeps S's diagonal works with off-diagonal sums throughout.
docs/estimators.md has the formulas entry by entry; here each is summed within rows first.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lwfast._kernels.assembly import compare
from lwfast._kernels.sums import pair_sums, pair_totals, portfolio_sums
from lwfast._linear.coefficients import ROUNDING, Rule
from lwfast._linear.numbers import as_array, column, numbers, ratio
from lwfast._linear.sample import Sample
from lwfast._typing import Array, Numbers, Rows


class Shape(NamedTuple):
    """P has this diagonal, and weight loading_i loading_j pattern_ij off it."""

    diagonal: Array
    weight: Numbers
    loading: Array
    pattern: Array | None = None


class Terms(NamedTuple):
    error: Numbers
    distance: Numbers
    size: Numbers  # of the entries compared, squared: the scale of the rounding in `distance`


def _sum(values: Array) -> Numbers:
    return numbers(np.add.reduce(values, -1))


def _all_columns(sample: Sample, forms: bool) -> tuple[Array, Numbers]:
    """`portfolio_sums` for w = `live`: Sw, and apart from it the three sums."""
    totals = sample.total(lambda u: portfolio_sums(u, sample.live, forms))
    return totals[:, : sample.p], numbers(totals[:, sample.p :].T)


def _diagonal_distance(sample: Sample, shape: Shape) -> Numbers:
    return _sum((sample.variances - shape.diagonal) ** 2)


def _rank_one_distance(sample: Sample, shape: Shape, form: Numbers) -> Numbers:
    """Off the diagonal, given the sum over i != j of loading_i s_ij loading_j."""
    weight, squares = shape.weight, shape.loading * shape.loading
    norm = weight * weight * numbers(pair_totals(squares, squares))
    return sample.off_distance(weight * form, norm, *shape[1:])


def _cancelling(sample: Sample, terms: Terms) -> Terms:
    """For a rank-one target, `error` is a difference of terms the size of S's squared entries.
    A distance within their rounding determines no intensity, so S then counts as equal to P."""
    return terms._replace(size=terms.size + sample.off_norm / (ROUNDING * sample.eps))


def _whole_terms(sample: Sample, rule: Rule, distance: Numbers, shared: Numbers = 0) -> Terms:
    """The terms of a target whose diagonal is not S's."""
    error = rule.error(sample.trace, sample.fourth, sample.norm) - shared
    return Terms(error, distance, sample.trace * sample.trace)


def _off_fourth(sample: Sample) -> tuple[Array, int, Array, int]:
    """The term of `pair_sums` for u_i^2 u_j^2."""
    return sample.live, 2, sample.live, 2


def _off_terms(
    sample: Sample, rule: Rule, fourth: Numbers, distance: Numbers, shared: Numbers = 0
) -> Terms:
    """The terms of a target that shares the errors of S's diagonal, and `shared` besides.

    `fourth` is the sum over the rows of `_off_fourth`.
    """
    size = numbers(pair_totals(sample.variances, sample.variances))
    return Terms(rule.error(0, fourth, sample.off_norm) - rule.b * size - shared, distance, size)


# Each target gives its shape, and a function for its terms. `variances` is S's diagonal, or for
# the shape alone, that diagonal with what imputation has restored.
Target = tuple[Shape, Callable[[Rule], Terms]]


def _identity(sample: Sample, variances: Array) -> Target:
    mean = ratio(_sum(variances), sample.live_count)
    shape = Shape(column(mean) * sample.live, 0.0, sample.live)
    distance = sample.distance  # which counts every column
    if sample.standardised:
        distance = sample.off_norm + _diagonal_distance(sample, shape)
    return shape, lambda rule: _whole_terms(sample, rule, distance)


def _diagonal(sample: Sample, variances: Array) -> Target:
    squares = _off_fourth(sample)

    def terms(rule: Rule) -> Terms:
        (fourth,) = sample.row_total(lambda u: pair_sums(u, squares))
        return _off_terms(sample, rule, fourth, sample.off_norm)

    return Shape(variances, 0.0, sample.live), terms


def _common_covariance(sample: Sample, variances: Array) -> Target:
    count = sample.live_count
    pairs = count * (count - 1)
    across, (_, form, squared_forms) = _all_columns(sample, forms=True)
    shape = _identity(sample, variances)[0]._replace(weight=ratio(form, pairs))

    def terms(rule: Rule) -> Terms:
        (g, a, b, _), trace = rule, sample.trace
        twice_through = (form + trace) ** 2 - 2 * _sum(across * across) + sample.norm
        of_diagonal = g * sample.fourth - a * trace * trace - 2 * b * sample.norm
        of_the_rest = g * squared_forms - a * form * form - 2 * b * twice_through
        shared = ratio(of_diagonal, count) + ratio(of_the_rest, pairs)
        distance = _rank_one_distance(sample, shape, form) + _diagonal_distance(sample, shape)
        return _cancelling(sample, _whole_terms(sample, rule, distance, shared))

    return shape, terms


def _constant_correlation(sample: Sample, variances: Array) -> Target:
    """A constant column has no correlations, and is left out of their mean."""
    spread = np.sqrt(variances)
    inverse, count = ratio(1, spread), _sum(np.sign(spread))
    products = (inverse, 1, inverse, 1), (spread, 1, spread, 1), (inverse, 3, spread, 1)
    squares = _off_fourth(sample)
    correlations, form, skewed, fourth = sample.row_total(
        lambda u: pair_sums(u, *products, squares)
    )
    shape = Shape(variances, ratio(correlations, count * (count - 1)), spread)

    def terms(rule: Rule) -> Terms:
        shared = shape.weight * (rule.g * skewed - (rule.a + 2 * rule.b) * form)
        distance = _rank_one_distance(sample, shape, form)
        return _cancelling(sample, _off_terms(sample, rule, fourth, distance, shared))

    return shape, terms


def _single_factor(sample: Sample, variances: Array) -> Target:
    """The factor is the sum of the columns at unit variance; if that is constant, there is none."""
    live, restored = sample.live, variances - sample.variances
    across, (variance, _, _) = _all_columns(sample, forms=False)
    variance = variance + _sum(restored)
    exists = variance > (ROUNDING * sample.eps) ** 2 * sample.trace
    normaliser = column(ratio(exists, variance**0.5))
    portfolio, loading = normaliser * live, normaliser * (across + restored)
    shape = Shape(variances, 1.0, loading)
    wanted = (live, 2, loading, 1), (loading, 1, loading, 1), _off_fourth(sample)

    def within_rows(u: Rows) -> Array:
        sums = pair_sums(u, portfolio, *wanted)
        factor = sums[0]
        sums[1] = factor * (2 * sums[1] - factor * sums[2])
        return sums[1:]

    def terms(rule: Rule) -> Terms:
        (g, a, b, _), squares = rule, loading * loading
        with_factor, form, fourth = sample.row_total(within_rows)
        own = numbers(pair_totals(variances - squares, squares))
        shared = g * with_factor - (a + 2 * b) * form - 2 * b * own
        distance = _rank_one_distance(sample, shape, form)
        return _cancelling(sample, _off_terms(sample, rule, fourth, distance, shared))

    return shape, terms


def _given(sample: Sample, variances: Array, matrix: Array) -> Target:
    """The multiple of the matrix that is nearest to S."""
    inner, norm, _ = numbers(compare(sample.held, as_array(1.0, sample.k), sample.live, matrix))
    diagonal = matrix.diagonal() * sample.live
    whole = inner + _sum(variances * diagonal)
    weight = ratio(whole * (whole > 0), norm + _sum(diagonal * diagonal))
    shape = Shape(column(weight) * diagonal, weight, sample.live, matrix)

    def terms(rule: Rule) -> Terms:
        distance = sample.off_distance(weight * inner, weight * weight * norm, *shape[1:])
        return _whole_terms(sample, rule, distance + _diagonal_distance(sample, shape))

    return shape, terms


_NAMED = {
    "identity": _identity,
    "diagonal": _diagonal,
    "common_covariance": _common_covariance,
    "constant_correlation": _constant_correlation,
    "single_factor": _single_factor,
}


RANK_ONE = ("common_covariance", "constant_correlation", "single_factor")


def make_target(target: str | Array, sample: Sample, variances: Array) -> Target:
    if isinstance(target, str):
        return _NAMED[target](sample, variances)
    return _given(sample, variances, target)
