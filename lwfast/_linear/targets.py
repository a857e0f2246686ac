"""The targets P, and for each the two numbers whose ratio is the intensity.

`error` is the estimated error of S less the part that P shares with it, and `distance` is
||S - P||^2. A target that keeps S's diagonal works with off-diagonal sums throughout.
docs/estimators.md has the formulas entry by entry; here each is summed within rows first.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lwfast._kernels.assembly import compare
from lwfast._kernels.sums import pair_sums, row_sums
from lwfast._linear.coefficients import ROUNDING, Rule
from lwfast._linear.sample import Sample, pair_total
from lwfast._typing import Array, Numbers


class Shape(NamedTuple):
    """P has this diagonal, and weight loading_i loading_j pattern_ij off it."""

    diagonal: Array
    weight: Array
    loading: Array
    pattern: Array | None = None


class Terms(NamedTuple):
    error: Array
    distance: Array
    size: Array  # of the entries compared, squared: the scale of the rounding in `distance`


def ratio(above: Numbers, below: Array) -> Array:
    """above / below, and 0 where below is 0."""
    return np.asarray(above / np.where(below > 0, below, np.inf))


def _whole_terms(sample: Sample, shape: Shape, rule: Rule) -> Terms:
    """The terms of a target that shares no error with S."""
    _, trace, fourth, norm, distance = sample.sums.T
    if shape.weight.any() or shape.pattern is not None or not sample.live.all():
        distance = sample.off_distance(*shape[1:])
        distance = distance + ((sample.variances - shape.diagonal) ** 2).sum(axis=1)
    return Terms(rule.error(trace, fourth, norm), distance, trace * trace)


def _off_terms(sample: Sample, shape: Shape, rule: Rule) -> Terms:
    """The terms of a target that shares the errors of S's diagonal, and no others."""
    live = sample.live
    fourth = sample.total(lambda u: pair_sums(u, live, 2, live, 2).sum(axis=1))
    size = pair_total(sample.variances, sample.variances)
    error = rule.error(0, fourth, sample.off_norm) - rule.b * size
    distance = sample.off_distance(*shape[1:]) if shape.weight.any() else sample.off_norm
    return Terms(error, distance, size)


# In each shape, `variances` is S's diagonal, with whatever imputation has restored.


def _identity(sample: Sample, variances: Array) -> Shape:
    mean = ratio(variances.sum(axis=1), sample.live.sum(axis=1))
    return Shape(mean[:, None] * sample.live, np.zeros(len(mean)), sample.live)


def _diagonal(sample: Sample, variances: Array) -> Shape:
    return Shape(variances, np.zeros(len(variances)), sample.live)


def _common_covariance(sample: Sample, variances: Array) -> Shape:
    count = sample.live.sum(axis=1)
    mean = ratio(sample.off_form(sample.live), count * (count - 1))
    return _identity(sample, variances)._replace(weight=mean)


def _common_covariance_terms(sample: Sample, shape: Shape, rule: Rule) -> Terms:
    live, (g, a, b, _) = sample.live, rule
    _, trace, fourth, norm, _ = sample.sums.T
    count = live.sum(axis=1)
    pairs = count * (count - 1)
    squared_forms = sample.total(lambda u: (pair_sums(u, live, 1, live, 1) ** 2).sum(axis=1))
    across = sample.times(live)
    twice_through = across.sum(axis=1) ** 2 - 2 * (across * across).sum(axis=1) + norm
    of_diagonal = g * fourth - a * trace * trace - 2 * b * norm
    of_the_rest = g * squared_forms - a * (shape.weight * pairs) ** 2 - 2 * b * twice_through
    terms = _whole_terms(sample, shape, rule)
    shared = ratio(of_diagonal, count) + ratio(of_the_rest, pairs)
    return terms._replace(error=terms.error - shared)


def _constant_correlation(sample: Sample, variances: Array) -> Shape:
    """A constant column has no correlations, and is left out of their mean."""
    spread = np.sqrt(variances)
    count = np.count_nonzero(spread, axis=1)
    mean = ratio(sample.off_form(ratio(1, spread)), count * (count - 1))
    return Shape(variances, np.clip(mean, -ratio(1, count - 1), 1), spread)


def _constant_correlation_terms(sample: Sample, shape: Shape, rule: Rule) -> Terms:
    spread, inverse, (g, a, b, _) = shape.loading, ratio(1, shape.loading), rule
    skewed = sample.total(lambda u: pair_sums(u, inverse, 3, spread, 1).sum(axis=1))
    shared = shape.weight * (g * skewed - (a + 2 * b) * sample.off_form(spread))
    terms = _off_terms(sample, shape, rule)
    return terms._replace(error=terms.error - shared)


def _market(sample: Sample, variances: Array) -> tuple[Array, Array]:
    """The portfolio of equal weights and unit variance, and each column's covariance with it.

    If the columns' sum is constant there is no factor, and both are zero.
    """
    live, restored = sample.live, variances - sample.variances
    across = sample.times(live) + restored
    variance = sample.total(lambda u: (row_sums(u, live) ** 2).sum(axis=1)) + restored.sum(axis=1)
    noise = (ROUNDING * sample.eps) ** 2 * variances.sum(axis=1)
    weight = ratio(1, np.sqrt(variance * (variance > noise)))[:, None]
    return weight * live, weight * across


def _single_factor(sample: Sample, variances: Array) -> Shape:
    return Shape(variances, np.ones(len(variances)), _market(sample, variances)[1])


def _single_factor_terms(sample: Sample, shape: Shape, rule: Rule) -> Terms:
    live, variances, (g, a, b, _) = sample.live, sample.variances, rule
    portfolio, loading = _market(sample, variances)

    def within_rows(u: Array) -> Array:
        factor, form = row_sums(u, portfolio), pair_sums(u, loading, 1, loading, 1)
        fourth = factor * (2 * pair_sums(u, live, 2, loading, 1) - factor * form)
        return np.stack([fourth.sum(axis=1), form.sum(axis=1)])

    fourth, form = sample.total(within_rows)
    squares = loading * loading
    shared = g * fourth - (a + 2 * b) * form - 2 * b * pair_total(variances - squares, squares)
    terms = _off_terms(sample, shape, rule)
    return terms._replace(error=terms.error - shared)


def _given(sample: Sample, variances: Array, matrix: Array) -> Shape:
    """The multiple of the matrix that is nearest to S."""
    inner, norm, _ = compare(sample.held, np.ones(len(variances)), sample.live, matrix)
    diagonal = matrix.diagonal() * sample.live
    weight = ratio(
        np.maximum(inner + (variances * diagonal).sum(axis=1), 0),
        norm + (diagonal * diagonal).sum(axis=1),
    )
    return Shape(weight[:, None] * diagonal, weight, sample.live, matrix)


_NAMED: dict[str, tuple[Callable[[Sample, Array], Shape], Callable[[Sample, Shape, Rule], Terms]]]
_NAMED = {
    "identity": (_identity, _whole_terms),
    "diagonal": (_diagonal, _off_terms),
    "common_covariance": (_common_covariance, _common_covariance_terms),
    "constant_correlation": (_constant_correlation, _constant_correlation_terms),
    "single_factor": (_single_factor, _single_factor_terms),
}


def shape_of(target: str | Array, sample: Sample, variances: Array) -> Shape:
    if isinstance(target, str):
        return _NAMED[target][0](sample, variances)
    return _given(sample, variances, target)


def terms_of(target: str | Array, sample: Sample, shape: Shape, rule: Rule) -> Terms:
    return (_NAMED[target][1] if isinstance(target, str) else _whole_terms)(sample, shape, rule)
