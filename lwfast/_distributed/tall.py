"""One estimate from rows in many chunks: summarise each, and merge the summaries in a tree."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from itertools import pairwise
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from lwfast._distributed.layer import Key, Layer
from lwfast._input.labels import UNLABELLED, UNNAMED, Names
from lwfast._input.missing import counted, refuse_bad_values, selected
from lwfast._input.mistakes import about_code
from lwfast._input.options import Options
from lwfast._lib.memory import allocate
from lwfast._lib.typing import Array, Numbers
from lwfast._lib.warn import report
from lwfast._moments.row_weights import decay
from lwfast._moments.summary import DecayingSummary
from lwfast._online.summary_estimate import (
    SUMMARY_TARGETS,
    Revisit,
    empty_summary,
    estimate_from,
    outlier_in,
)

BRANCHES = 4


class Chunk(NamedTuple):
    """A chunk's place in the array."""

    first: int
    weights: Array | None  # its part of sample_weight, relative to the largest of all


def _usable(rows: Array, chunk: Chunk, options: Options) -> tuple[Array, Array, Numbers]:
    """The rows that count, with their positions and sample weights."""
    names = Names(UNLABELLED.from_row(chunk.first))
    kept = np.arange(len(rows))
    rows, names = counted(rows, names, chunk.weights, options.universe)
    advice = "Pass nan_policy='omit_rows' or 'omit_columns' to leave out what is missing"
    refuse_bad_values(rows, names, options.nan_policy != "raise", advice)
    if options.nan_policy == "omit_rows":
        rows, names = selected(rows, names, "omit_rows")
    kept = kept if names.rows is None else names.rows
    return rows, chunk.first + kept, 1.0 if chunk.weights is None else chunk.weights[kept]


def _summarise(values: Array, chunk: Chunk, options: Options) -> DecayingSummary:
    rows, positions, weights = _usable(values, chunk, options)
    names = Names(UNLABELLED, positions, options.universe)
    report(about_code(rows, names))
    empty = DecayingSummary(empty_summary(rows.shape[1], options), 0)
    return empty.plus(rows, positions, weights, options.halflife)


def _over_chunks(
    layer: Layer,
    chunks: list[tuple[Key, Chunk]],
    each: Callable[..., Any],
    combine: Callable[[Any, Any], Any],
) -> Key:
    """Add tasks that call `each` on every chunk's values, and combine the results in a tree."""
    keys = [layer.add(partial(each, chunk=chunk), key) for key, chunk in chunks]
    while len(keys) > 1:
        groups = (keys[i : i + BRANCHES] for i in range(0, len(keys), BRANCHES))
        keys = [layer.add(partial(reduce, combine), group) for group in groups]
    return keys[0]


def _covariance(
    whole: DecayingSummary, options: Options, dtype: np.dtype, revisit: Revisit | None = None
) -> Array:
    estimate = estimate_from(whole.summary, options, UNLABELLED, np.dtype(np.float64), revisit)
    estimate.check_range(dtype)
    report(outlier_in(estimate, whole.summary))
    out = allocate((1, estimate.width, estimate.width), np.float64)
    estimate.write_covariance(out)
    return np.asarray(out[0], dtype)


def _add_terms(a: list[Any] | None, b: list[Any] | None) -> list[Any] | None:
    return [x + y for x, y in zip(a, b, strict=True)] if a and b else a or b


def _revisit(
    X: Any, chunks: list[tuple[Key, Chunk]], options: Options, newest: int, *asked: Any
) -> Any:
    """A Revisit, once its first four arguments are bound."""
    active, divisor, by_column, function, *arguments = asked

    def terms(values: Array, chunk: Chunk) -> Any:
        rows, positions, weights = _usable(values, chunk, options)
        if not len(rows):
            return None
        sqrt_weights = np.sqrt(weights * decay(newest - positions, options.halflife) / divisor)
        values = rows[None, :, active].astype(np.float64)
        return function((values, sqrt_weights, by_column), *arguments)

    layer = Layer("total", X)
    return layer.delayed(_over_chunks(layer, chunks, terms, _add_terms)).compute()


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
    counted(np.empty((0, X.shape[1])), UNNAMED, None, options.universe)  # refuses now
    weights = options.sample_weight
    p = X.shape[1]
    weights = None if weights is None else weights / weights.max()
    options = replace(options, sample_weight=None)
    bounds = pairwise(np.cumsum([0, *X.chunks[0]]).tolist())
    chunks = [
        ((X.name, chunk, 0), Chunk(first, None if weights is None else weights[first:last]))
        for chunk, (first, last) in enumerate(bounds)
    ]
    layer = Layer("shrink", X)
    merge = partial(DecayingSummary.merged, halflife=options.halflife)
    merged = _over_chunks(layer, chunks, partial(_summarise, options=options), merge)
    finish = partial(_covariance, options=options, dtype=X.dtype)
    if options.target_name in SUMMARY_TARGETS:
        return layer.array([(finish, merged)], ((p,), (p,)), X.dtype)
    # What these targets sum over the rows depends on the pass before, so they cannot be lazy.
    whole = layer.delayed(merged).compute()
    result = finish(whole, revisit=partial(_revisit, X, chunks, options, whole.newest))
    return da.from_array(result, chunks=-1)
