"""Estimates from a Summary, for rows that are never all in one place: `Online` and Dask."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from lwfast._input import mistakes
from lwfast._input.labels import Labels
from lwfast._input.missing import Names, Unestimable
from lwfast._input.options import Options
from lwfast._input.universe import within
from lwfast._kernels.moments import summarise
from lwfast._lib.threads import blas
from lwfast._lib.typing import Array
from lwfast._linear import coefficients
from lwfast._linear.estimate import Estimate, shrink_sums, unrepresentable
from lwfast._moments import weights
from lwfast._moments.numbers import ratio
from lwfast._moments.sample import Sample
from lwfast._moments.summary import Summary

#: These targets need nothing but S and the rows' norms.
SUMMARY_TARGETS = ("identity", "matrix")

#: `Sample.over_rows` for rows that are elsewhere. Its first arguments are the summary's active
#: columns, the divisor of S, and `Moments.columns`.
Revisit = Callable[..., Any]


def empty_summary(p: int, options: Options) -> Summary:
    by_column = options.standardize or options.nan_policy == "omit_columns"
    return Summary.empty(p, bool(options.assume_centered), "by_column" if by_column else "pooled")


def outlier_in(estimate: Estimate, summary: Summary, labels: Labels) -> str | None:
    """No rows are kept, so a bad tick can be named by its column alone. Only where the weights are
    spread over enough rows is a dominant one no fault of theirs."""
    sums, (total, squares) = estimate.sums, summary.powers[:2]
    if sums.concentration <= mistakes.CERTAIN or total**2 < mistakes.OUTLIER_ROWS * squares:
        return None
    column = int((np.sqrt(sums.variances) * sums.scale).argmax())
    name = Names(labels, None, sums.columns).column(column)
    return mistakes.outlier("one row", f"over {doubts.OUTLIER_SHARE:.0%}", name)


def estimate_from(
    summary: Summary,
    options: Options,
    weighted: bool,
    dtype: np.dtype,
    revisit: Revisit | None = None,
) -> Estimate:
    """The summary is of the columns in `options.universe`, if that is given."""
    known_mean, active, total = summary.known_mean, summary.active, summary.powers[0]
    coefficients.check_rows(summary.count, options)
    if not active.any():
        raise Unestimable("no column is active: each has had a missing value, or is no member")
    if weighted:
        rule = coefficients.weighted(summary.powers.tolist(), known_mean)
    else:
        rule = coefficients.unweighted(options.variant, summary.count, known_mean)
    assert summary.second is not None and summary.fourth is not None
    divisor = weights.divisor(summary.powers, known_mean)
    mean = summary.first / total * (not known_mean) * active
    scatter = summary.second - np.outer(mean * total, mean)
    if not np.isfinite(scatter.diagonal()[active]).all():
        raise unrepresentable("the spread of X", dtype)

    # `factor` takes a column of y to the Sample's units, and `scale` from there to the data's.
    spread = np.sqrt(np.maximum(scatter.diagonal(), 0) / divisor) * active
    if options.standardize:
        factor, prescale = ratio(1, spread), 1.0
        scale = spread / summary.prescale
    else:
        largest = (spread / summary.prescale).max()
        prescale = float(np.ldexp(1.0, min(20 - np.frexp(largest)[1], 1000)))
        factor = prescale * ((spread > 0) | (summary.squares == "pooled")) / summary.prescale
        scale = np.full(len(active), 1 / prescale)
    scatter = (scatter * (factor / divisor) * factor[:, None])[np.ix_(active, active)]
    scatter = np.ascontiguousarray(scatter, dtype)[None]

    def fourth(factor: Array) -> float:
        form = summary.norm_form(mean, factor * factor)
        with blas():
            return float(form @ summary.fourth @ form / divisor**2)

    shape = (1, summary.count, scatter.shape[1])
    sample = Sample(summarise(scatter), shape, dtype, known_mean, scatter)
    by_column = np.stack([summary.anchor, mean / summary.prescale, scale]).compress(active, axis=1)
    sample.by_column, sample.prescale, sample.rescaled = by_column[None], prescale, True
    sample.fourth = fourth(factor)
    sample.concentration = ratio(sample.fourth, sample.trace * sample.trace)
    sample.columns = within(options.universe, active)
    if options.standardize:
        sample.mark_standardised()
        relative = ratio(scale, scale.max())
        sample.concentration = ratio(fourth(factor * relative), (relative @ relative) ** 2)
    if revisit is not None:
        sample.over_rows = partial(revisit, active, divisor, by_column[None])  # type: ignore[method-assign]
    return shrink_sums(sample, rule, options)
