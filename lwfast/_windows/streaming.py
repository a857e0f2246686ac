"""Estimates from a Summary, for rows that are never all in one place: `Online` and Dask."""

from collections.abc import Callable

import numpy as np

from lwfast._input.missing import Unestimable
from lwfast._input.options import Options
from lwfast._kernels.moments import SUM_COUNT, summarise
from lwfast._linear import coefficients
from lwfast._linear.estimate import Estimate, shrink_sample, unrepresentable
from lwfast._linear.numbers import ratio
from lwfast._linear.sample import Sample, Total
from lwfast._threads import blas
from lwfast._typing import Array
from lwfast._windows.summary import Summary

#: These targets need nothing but S and the rows' norms.
SUMMARY_TARGETS = ("identity", "matrix")

#: Makes a Sample's `total` from the active columns, the divisor of S, and the kernels' `columns`.
Revisit = Callable[[Array, float, Array], Total]


def empty_summary(p: int, options: Options) -> Summary:
    by_column = options.standardize or options.nan_policy == "omit_columns"
    return Summary.empty(p, bool(options.assume_centered), "by_column" if by_column else "pooled")


def _never(function: Callable[[Array], Array]) -> Array:
    raise AssertionError("this target needs the rows, which a summary does not keep")


def estimate_from(
    summary: Summary,
    options: Options,
    weighted: bool,
    dtype: np.dtype,
    revisit: Revisit | None = None,
) -> Estimate:
    centred, active, total = summary.centred, summary.active, summary.powers[0]
    coefficients.check_rows(summary.count, options.variant, centred)
    if not active.any():
        raise Unestimable("no column is active: every column has had a missing value")
    if weighted:
        rule = coefficients.weighted(summary.powers.tolist(), centred)
    else:
        rule = coefficients.unweighted(options.variant, summary.count, centred)
    assert summary.second is not None and summary.fourth is not None
    divisor = coefficients.divisor(summary.powers, centred)
    mean = summary.first / total * (not centred) * active
    scatter = summary.second - np.outer(mean * total, mean)
    if not np.isfinite(scatter.diagonal()[active]).all():
        raise unrepresentable("the spread of X", dtype)

    # `factor` takes a column of y to the Sample's units, and `scale` from there to the data's.
    spread = np.sqrt(np.maximum(scatter.diagonal(), 0) / divisor) * active
    if options.standardize:
        factor, unit = ratio(1, spread), 1.0
        scale = spread / summary.unit
    else:
        largest = (spread / summary.unit).max()
        unit = float(np.ldexp(1.0, min(20 - np.frexp(largest)[1], 1000)))
        factor = unit * ((spread > 0) | (summary.squares == "pooled")) / summary.unit
        scale = np.full(len(active), 1 / unit)
    scatter = (scatter * (factor / divisor) * factor[:, None])[np.ix_(active, active)]
    scatter = np.ascontiguousarray(scatter, dtype)[None]
    form = summary.norm_form(mean, factor * factor)
    sums = np.empty((1, SUM_COUNT))
    with blas():
        sums[0, :3] = unit, 0, form @ summary.fourth @ form / divisor**2
    summarise(scatter, sums)

    columns = np.stack([summary.anchor, mean / summary.unit, scale]).compress(active, axis=1)
    sample = Sample(
        sums,
        columns[:1] + columns[1:2],
        columns[2:],
        bool(options.standardize),
        scatter,
        None,
        _never if revisit is None else revisit(active, divisor, columns[None]),
    )
    return shrink_sample(sample, rule, options, summary.count, active)
