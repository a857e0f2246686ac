"""Estimates from a MomentSummary, for rows that are never all in memory: `Online` and Dask."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from lwfast._estimate.direct_estimate import DirectEstimate
from lwfast._input import mistakes
from lwfast._input.labels import Labels, Names, within
from lwfast._input.missing import Unestimable, unrepresentable
from lwfast._input.options import Options
from lwfast._kernels.sums.moments import summarise
from lwfast._lib.threads import blas
from lwfast._lib.typing import Array, Numbers
from lwfast._moments import row_weights
from lwfast._moments.numbers import ratio
from lwfast._moments.sample_sums import CovarianceSums, RowFunction
from lwfast._moments.stored_covariance import StoredCovariance
from lwfast._moments.summary import MomentSummary
from lwfast._rules.choice import choose
from lwfast._rules.coefficients import rule_for

#: These targets need nothing but S and the rows' norms.
SUMMARY_TARGETS = ("identity", "matrix")

#: `over_rows` for rows that are elsewhere. Its first arguments are the summary's active columns,
#: the divisor of S, and `Moments.columns`.
Revisit = Callable[..., list[Numbers]]


@dataclass(eq=False)
class SummarySums(CovarianceSums):
    """The sums of rows that are elsewhere, or gone."""

    revisit: Revisit | None  # without it, only the SUMMARY_TARGETS are served

    def over_rows(self, function: RowFunction, *arguments: Any) -> list[Numbers]:
        assert self.revisit is not None
        return self.revisit(function, *arguments)


def empty_summary(p: int, options: Options) -> MomentSummary:
    by_column = options.standardize or options.nan_policy == "omit_columns"
    return MomentSummary.empty(
        p, bool(options.assume_centered), "by_column" if by_column else "pooled"
    )


def outlier_in(estimate: DirectEstimate, summary: MomentSummary) -> str | None:
    """No rows are kept, so a bad tick can be named by its column alone. Only where the weights are
    spread over enough rows is a dominant one no fault of theirs."""
    sums = estimate.sums
    total, squares = summary.powers[:2]
    is_certain = estimate.choice.concentration > mistakes.CERTAIN
    if not is_certain or total**2 < mistakes.OUTLIER_ROWS * squares:
        return None
    name = estimate.names.column(int((np.sqrt(sums.variances) * sums.scale).argmax()))
    return mistakes.outlier("one row", f"over {mistakes.OUTLIER_SHARE:.0%}", name)


def estimate_from(
    summary: MomentSummary,
    options: Options,
    labels: Labels,
    dtype: np.dtype,
    revisit: Revisit | None,
) -> DirectEstimate:
    """The summary is of the columns in `options.universe`, if that is given."""
    known_mean = summary.known_mean
    active = summary.active
    total = summary.total_weight
    rule = rule_for(options, summary.count, summary.powers.tolist())
    if not active.any():
        raise Unestimable("no column is active: each has had a missing value, or is no member")
    assert summary.second is not None and summary.fourth is not None
    divisor = row_weights.divisor(summary.powers, known_mean)
    mean = summary.first / total * (not known_mean) * active
    scatter = summary.second - np.outer(mean * total, mean)
    if not np.isfinite(scatter.diagonal()[active]).all():
        raise unrepresentable("the spread of X", dtype)

    # `factor` takes a column of y to the units of S, and `scale` from there to the data's.
    spread = np.sqrt(np.maximum(scatter.diagonal(), 0) / divisor) * active
    if options.standardize:
        factor = ratio(1, spread)
        prescale = 1.0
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

    found = summarise(scatter)
    n = summary.count
    columns = within(options.universe, active)
    by_column = np.stack([summary.anchor, mean / summary.prescale, scale])[None]
    by_column = by_column.compress(active, axis=2)
    rank = n - (not known_mean)
    stored = StoredCovariance(
        scatter, None, by_column, columns, n, rank, found.trace, prescale, True
    )
    of_sample = fourth(factor)
    concentration = ratio(of_sample, found.trace * found.trace)
    if options.standardize:
        relative = ratio(scale, scale.max())
        concentration = ratio(fourth(factor * relative), (relative @ relative) ** 2)
    revisit = revisit and partial(revisit, active, divisor, by_column)
    sums = SummarySums(stored, found, of_sample, concentration, options.standardize, revisit)
    blend, choice = choose(sums, rule, options)
    return DirectEstimate(stored, blend, choice, Names(labels, None, columns))
