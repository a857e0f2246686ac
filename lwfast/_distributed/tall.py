"""One estimate from rows in many chunks: summarise each, and merge the summaries in a tree."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from itertools import pairwise
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from lwfast._distributed.layer import Key, Layer
from lwfast._input.labels import UNLABELLED
from lwfast._input.missing import Names, refuse_bad_values
from lwfast._input.options import Options
from lwfast._lib.memory import allocate
from lwfast._lib.typing import Array
from lwfast._lib.warn import report
from lwfast._linear.streamed import (
    SUMMARY_TARGETS,
    Revisit,
    empty_summary,
    estimate_from,
    outlier_in,
)
from lwfast._moments.sample import RowFunction
from lwfast._moments.summary import Summary
from lwfast._moments.weights import decay

BRANCHES = 4


class Span(NamedTuple):
    """A chunk's place in the array."""

    first: int
    weights: Array | None  # its part of sample_weight, relative to the largest of all


class Part(NamedTuple):
    """Consecutive rows, whose weights have decayed up to the row `newest`."""

    summary: Summary
    newest: int


def _usable(rows: Array, span: Span, options: Options) -> tuple[Array, Array, Array]:
    """The rows that count, with their positions and sample weights."""
    weights = np.ones(len(rows)) if span.weights is None else span.weights
    kept = np.flatnonzero(weights)
    rows = rows if len(kept) == len(rows) else rows[kept]
    if options.universe is not None:
        rows = rows.compress(options.universe, axis=1)
    refuse_bad_values(
        rows,
        Names(UNLABELLED, span.first + kept, options.universe),
        options.nan_policy != "raise",
        "Pass nan_policy='omit_rows' or 'omit_columns' to leave out what is missing",
    )
    if options.nan_policy == "omit_rows":
        complete = ~np.isnan(rows).any(axis=1)
        rows, kept = rows[complete], kept[complete]
    return rows, span.first + kept, weights[kept]


def _faded(ages: Any, options: Options) -> Any:
    return 1.0 if options.halflife is None else decay(ages, options.halflife)


def _summarise(chunk: Array, span: Span, options: Options) -> Part:
    rows, positions, weights = _usable(chunk, span, options)
    newest = int(positions.max(initial=0))
    summary = empty_summary(rows.shape[1], options)
    return Part(summary.plus(rows, weights * _faded(newest - positions, options)), newest)


def _merge(options: Options, a: Part, b: Part) -> Part:
    newest = max(a.newest, b.newest)
    left, right = (part.summary.decayed(_faded(newest - part.newest, options)) for part in (a, b))
    return Part(left.merged(right), newest)


def _over_chunks(
    layer: Layer,
    pieces: list[tuple[Key, Span]],
    each: Callable[..., Any],
    combine: Callable[[Any, Any], Any],
) -> Key:
    """Add tasks that call `each` on every chunk and its span, and combine the results in a tree."""
    keys = [layer.add(partial(each, span=span), chunk) for chunk, span in pieces]
    while len(keys) > 1:
        groups = (keys[i : i + BRANCHES] for i in range(0, len(keys), BRANCHES))
        keys = [layer.add(partial(reduce, combine), group) for group in groups]
    return keys[0]


def _covariance(
    whole: Part, options: Options, weighted: bool, dtype: np.dtype, revisit: Revisit | None = None
) -> Array:
    estimate = estimate_from(whole.summary, options, weighted, np.dtype(np.float64), revisit)
    estimate.check_range(dtype)
    report(outlier_in(estimate, whole.summary, UNLABELLED))
    out = allocate((1, estimate.width, estimate.width), np.float64)
    estimate.write_covariance(out)
    return np.asarray(out[0], dtype)


def _add_terms(a: list[Any] | None, b: list[Any] | None) -> list[Any] | None:
    return [x + y for x, y in zip(a, b, strict=True)] if a and b else a or b


def _revisit(
    X: Any,
    pieces: list[tuple[Key, Span]],
    options: Options,
    newest: int,
    active: Array,
    divisor: float,
    by_column: Array,
    function: RowFunction,
    *arguments: Any,
) -> Any:
    def terms(chunk: Array, span: Span) -> Any:
        rows, positions, weights = _usable(chunk, span, options)
        if not len(rows):
            return None
        sqrt_weights = np.sqrt(weights * _faded(newest - positions, options) / divisor)
        values = rows[None, :, active].astype(np.float64)
        return function((values, sqrt_weights, by_column), *arguments)

    layer = Layer("total", X)
    return layer.delayed(_over_chunks(layer, pieces, terms, _add_terms)).compute()


def shrink_tall(X: Any, options: Options) -> Any:
    """`X` is float, with whole rows in each chunk; `options` are bound."""
    if options.nan_policy == "impute":
        raise ValueError(
            "nan_policy='impute' regresses whole columns, so it cannot run on rows in chunks: "
            "use 'omit_rows' or 'omit_columns', or lwfast.shrink"
        )
    if options.variant == "likelihood":
        raise ValueError(
            "variant='likelihood' leaves out each row in turn, so it cannot run on rows in chunks: "
            "use lwfast.shrink, or pass what lwfast.intensity finds on some rows as intensity="
        )
    if options.universe is not None and not options.universe.any():
        raise ValueError("no column is active: the universe has no members")
    weights, weighted, p = options.sample_weight, options.is_weighted, X.shape[1]
    weights = None if weights is None else weights / weights.max()
    options = replace(options, sample_weight=None)
    bounds = pairwise(np.cumsum([0, *X.chunks[0]]).tolist())
    pieces = [
        ((X.name, chunk, 0), Span(first, None if weights is None else weights[first:last]))
        for chunk, (first, last) in enumerate(bounds)
    ]
    layer = Layer("shrink", X)
    merged = _over_chunks(
        layer, pieces, partial(_summarise, options=options), partial(_merge, options)
    )
    finish = partial(_covariance, options=options, weighted=weighted, dtype=X.dtype)
    if options.target_name in SUMMARY_TARGETS:
        return layer.array([(finish, merged)], ((p,), (p,)), X.dtype)
    # What these targets sum over the rows depends on the pass before, so they cannot be lazy.
    whole = layer.delayed(merged).compute()
    result = finish(whole, revisit=partial(_revisit, X, pieces, options, whole.newest))
    return da.from_array(result, chunks=-1)
