"""The targets P, and for each the two numbers whose ratio is the intensity.

`error` is the estimated error of S less the part that P shares with it, and `distance` is
||S - P||^2. A target that keeps S's diagonal works with off-diagonal sums throughout.
docs/estimators.md has the formulas entry by entry; here each is summed within rows first.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lwfast._kernels.assembly import compare
from lwfast._kernels.sums import column_sums, pair_sums, pair_totals, row_sums
from lwfast._linear.coefficients import ROUNDING, Rule
from lwfast._linear.numbers import as_array, column, numbers, ratio
from lwfast._linear.sample import Sample
from lwfast._typing import Array, Numbers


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


def _whole_terms(sample: Sample, shape: Shape, rule: Rule, shared: Numbers = 0) -> Terms:
    """The terms of a target whose diagonal is not S's."""
    distance = sample.off_distance(*shape[1:]) + _sum((sample.variances - shape.diagonal) ** 2)
    return _identity_terms(sample, rule, distance, shared)


def _identity_terms(sample: Sample, rule: Rule, distance: Numbers, shared: Numbers = 0) -> Terms:
    error = rule.error(sample.trace, sample.fourth, sample.norm) - shared
    return Terms(error, distance, sample.trace * sample.trace)


def _off_terms(sample: Sample, rule: Rule, distance: Numbers, shared: Numbers = 0) -> Terms:
    """The terms of a target that shares the errors of S's diagonal, and `shared` besides."""
    live = sample.live
    fourth = sample.row_total(lambda u: pair_sums(u, live, 2, live, 2))
    size = numbers(pair_totals(sample.variances, sample.variances))
    return Terms(rule.error(0, fourth, sample.off_norm) - rule.b * size - shared, distance, size)


# Each target gives its shape, and a function for its terms. `variances` is S's diagonal, or for
# the shape alone, that diagonal with what imputation has restored.
Target = tuple[Shape, Callable[[Rule], Terms]]


def _identity(sample: Sample, variances: Array) -> Target:
    mean = ratio(_sum(variances), sample.live_count)
    shape = Shape(column(mean) * sample.live, 0.0, sample.live)
    if sample.standardised:
        return shape, lambda rule: _whole_terms(sample, shape, rule)
    return shape, lambda rule: _identity_terms(sample, rule, sample.distance)


def _diagonal(sample: Sample, variances: Array) -> Target:
    return Shape(variances, 0.0, sample.live), lambda rule: _off_terms(
        sample, rule, sample.off_norm
    )


def _common_covariance(sample: Sample, variances: Array) -> Target:
    live, count = sample.live, sample.live_count
    pairs = count * (count - 1)

    def within_rows(u: Array) -> Array:
        form = pair_sums(u, live, 1, live, 1)
        return np.array([form, form * form])

    form, squared_forms = sample.row_total(within_rows)
    shape = _identity(sample, variances)[0]._replace(weight=ratio(form, pairs))

    def terms(rule: Rule) -> Terms:
        (g, a, b, _), trace, across = rule, sample.trace, sample.times(live)
        twice_through = (form + trace) ** 2 - 2 * _sum(across * across) + sample.norm
        of_diagonal = g * sample.fourth - a * trace * trace - 2 * b * sample.norm
        of_the_rest = g * squared_forms - a * form * form - 2 * b * twice_through
        shared = ratio(of_diagonal, count) + ratio(of_the_rest, pairs)
        return _whole_terms(sample, shape, rule, shared)

    return shape, terms


def _constant_correlation(sample: Sample, variances: Array) -> Target:
    """A constant column has no correlations, and is left out of their mean."""
    spread = np.sqrt(variances)
    inverse, count = ratio(1, spread), _sum(np.sign(spread))
    shape = Shape(variances, ratio(sample.off_form(inverse), count * (count - 1)), spread)

    def terms(rule: Rule) -> Terms:
        skewed = sample.row_total(lambda u: pair_sums(u, inverse, 3, spread, 1))
        shared = shape.weight * (rule.g * skewed - (rule.a + 2 * rule.b) * sample.off_form(spread))
        return _off_terms(sample, rule, sample.off_distance(*shape[1:]), shared)

    return shape, terms


def _single_factor(sample: Sample, variances: Array) -> Target:
    """The factor is the sum of the columns at unit variance; if that is constant, there is none."""
    live, restored = sample.live, variances - sample.variances

    def with_sum(u: Array) -> Array:
        sums = row_sums(u, live)
        return np.concatenate([column_sums(u, sums), (sums * sums).sum(1, keepdims=True)], axis=1)

    products = sample.total(with_sum)
    variance = numbers(products[:, -1]) + _sum(restored)
    exists = variance > (ROUNDING * sample.eps) ** 2 * sample.trace
    normaliser = column(ratio(exists, variance**0.5))
    portfolio, loading = normaliser * live, normaliser * (products[:, :-1] + restored)
    shape = Shape(variances, 1.0, loading)

    def within_rows(u: Array) -> Array:
        factor, form = row_sums(u, portfolio), pair_sums(u, loading, 1, loading, 1)
        return np.array([factor * (2 * pair_sums(u, live, 2, loading, 1) - factor * form), form])

    def terms(rule: Rule) -> Terms:
        (g, a, b, _), squares = rule, loading * loading
        fourth, form = sample.row_total(within_rows)
        own = numbers(pair_totals(variances - squares, squares))
        shared = g * fourth - (a + 2 * b) * form - 2 * b * own
        return _off_terms(sample, rule, sample.off_distance(*shape[1:]), shared)

    return shape, terms


def _given(sample: Sample, variances: Array, matrix: Array) -> Target:
    """The multiple of the matrix that is nearest to S."""
    inner, norm, _ = numbers(compare(sample.held, as_array(1.0, sample.k), sample.live, matrix))
    diagonal = matrix.diagonal() * sample.live
    inner = inner + _sum(variances * diagonal)
    weight = ratio(inner * (inner > 0), norm + _sum(diagonal * diagonal))
    shape = Shape(column(weight) * diagonal, weight, sample.live, matrix)
    return shape, lambda rule: _whole_terms(sample, shape, rule)


_NAMED = {
    "identity": _identity,
    "diagonal": _diagonal,
    "common_covariance": _common_covariance,
    "constant_correlation": _constant_correlation,
    "single_factor": _single_factor,
}


def make_target(target: str | Array, sample: Sample, variances: Array) -> Target:
    if isinstance(target, str):
        return _NAMED[target](sample, variances)
    return _given(sample, variances, target)
