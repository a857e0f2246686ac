"""The data matrix X, and the arguments that are aligned with it."""

from collections.abc import Sequence
from functools import partial
from math import prod
from typing import Any, NamedTuple

import numpy as np

from lwfast._input import advice
from lwfast._input.convert import to_floats, to_vector
from lwfast._input.labels import UNLABELLED, UNNAMED, Labels, Names, covers, match_columns
from lwfast._input.rows import place_rows, rows_at, rows_in_force
from lwfast._lib.typing import Array, Data

LARGEST_BLAS_INTEGER = 2**31 - 1
#: In any other argument, one number may stand for all columns.
NEVER_ONE_NUMBER = ("w", "b")


def check_shape(shape: tuple[int, ...]) -> None:
    if len(shape) < 2:
        raise ValueError(
            f"X must be 2-D, observations by variables, got shape {shape}. "
            "For a single variable pass X.reshape(-1, 1)"
        )
    if 0 in shape[-2:]:
        raise ValueError(
            f"X has no {'rows' if shape[-2] == 0 else 'columns'} (shape {shape}); "
            "pass observations by variables"
        )
    if shape[-1] > LARGEST_BLAS_INTEGER:
        raise ValueError(
            f"X has {shape[-1]:,} columns, past the {LARGEST_BLAS_INTEGER:,} that BLAS can index; "
            "call fit on fewer columns"
        )


def read_table(X: Data) -> tuple[Array, Names]:
    """A stack of windows (k, n, p); and its labels, with the shape that the caller gave it."""
    values, labels = to_floats(X, "X")
    if values.ndim == 2 and 0 < values.size <= LARGEST_BLAS_INTEGER:
        return values[None], UNNAMED if labels is UNLABELLED else Names(labels)
    check_shape(values.shape)
    return values.reshape(-1, *values.shape[-2:]), Names(labels, leading=values.shape[:-2])


def _square_sides(own: Labels, want: Any) -> tuple[Any, Any]:
    """A symmetric xarray matrix often has labels on one dimension alone. They serve for both."""
    sides = own.index, own.columns
    fitting = [side for side in sides if side is not None and covers(side, want)]
    return (fitting[0], fitting[0]) if len(fitting) == 1 else sides


def align(
    values: Array, own: Labels, name: str, axes: Sequence[Any], no_extras: bool = False
) -> Array:
    """An argument in float64, reordered to the labels in `axes` wherever both sides have labels.

    `axes` is matched to the argument's last dimensions. With `no_extras`, a label on the last one
    that X lacks is an error.
    """
    sides = (own.index, own.columns)[: values.ndim]
    if own.library == "xarray" and len(sides) == len(axes) == 2:
        symmetric = axes[0] is axes[1] and values.shape[-2] == values.shape[-1]
        if symmetric and axes[0] is not None:
            sides = _square_sides(own, axes[0])
    first = values.ndim - len(sides)
    for axis, (have, want) in enumerate(zip(sides, axes[-len(sides) :], strict=False), first):
        if want is None and own.library is None and have and set(have) == set(range(len(have))):
            want = range(len(have))  # a dict whose keys are positions
        if have is not None and want is not None:
            last = axis == values.ndim - 1
            advise = partial(advice.for_columns, have, want, name)
            places = match_columns(have, want, name, no_extras and last, advise)
            values = values[(slice(None),) * axis + (places,)]
    return values.astype(np.float64, copy=False)


def _read_rows(data: Data, name: str, labels: Labels, p: int) -> tuple[Array, Labels]:
    """A vector over X's p columns, or rows of them. A table of one column is a vector, unless that
    column is the only one of X."""
    if p == 1:
        values, own = to_floats(data, name)
        if own.columns is None or labels.columns is None or covers(own.columns, labels.columns):
            return values, own
    values, own = to_vector(data, name)
    advice.refuse_transposed(own, labels, name)
    return values, own


def aligned(
    values: Array, own: Labels, name: str, axes: Sequence[Any], no_extras: bool = False
) -> tuple[Array, Labels]:
    """`align`, and the labels that the argument lends to a result."""
    if own.library != "xarray":
        return align(values, own, name, axes, no_extras), own
    if values.ndim > 1 and len(axes) == 2 and axes[0] is not None and axes[1] is None:
        p = len(axes[0])
        if values.shape[-2] != p == values.shape[-1]:  # not (p, m), but a vector for each window
            axes = axes[::-1]
    return align(values, own, name, axes, no_extras), UNLABELLED


def read_per_window(
    data: Data, name: str, labels: Labels, ends: Array, p: int, no_extras: bool = False
) -> Array:
    """An argument of shape (p,) or (k, p), as (k, p), for the windows that end at X's rows `ends`.

    A labelled table gives each window the row with its last label, and may have more rows.
    """
    k = len(ends)
    if type(data) is float and name not in NEVER_ONE_NUMBER:
        return np.broadcast_to(data, (k, p))
    values, own = _read_rows(data, name, labels, p)
    rows = rows_at(own, labels, ends, name) if values.ndim == 2 else None
    if rows is not None:
        values = values[rows] if isinstance(rows, slice) else taken(values, rows)
    values = align(values, own, name, [None, labels.columns], no_extras)
    if values.shape not in ((p,), (k, p)):
        raise ValueError(f"{name} must have shape ({p},) or ({k}, {p}), got {values.shape}")
    return np.broadcast_to(values, (k, p))


class DatedRows(NamedTuple):
    """A table over X's columns, with its r rows in order of time."""

    values: Array  # (r, p)
    rows: Array  # (r,): the last row of X at or before each one's date, or -1
    is_exact: Array  # (r,): whether that row has the very date
    dates: Any = None  # the labels, unless the table has just a row for each window
    order: Array | None = None  # or else the windows, in order of time

    def in_force(self, rows: Array) -> Array:
        """For each of these rows of X, the table's last row at or before its date; or -1."""
        return np.searchsorted(self.rows + ~self.is_exact, rows, "right") - 1

    def of_windows(self, ends: Array) -> Array:
        """`in_force` for the windows that it was read for, two of which may share a date."""
        return self.in_force(ends) if self.order is None else self.order.argsort()


def taken(values: Array, rows: Array) -> Array:
    """`values[rows]`, without a copy if the rows are consecutive."""
    if len(rows) and rows[0] >= 0 and (np.diff(rows) == 1).all():
        return values[rows[0] : rows[-1] + 1]
    return np.asarray(values[rows])


def read_dated_rows(data: Data, name: str, labels: Labels, ends: Array, p: int) -> DatedRows | None:
    """An argument that may have rows on any dates, or None if it is one vector. Without dates, it
    must have a row for each of the windows that end at X's rows `ends`."""
    if type(data) is float:
        return None
    values, own = _read_rows(data, name, labels, p)
    if values.ndim != 2:
        return None
    placed = place_rows(own, labels, name)
    if placed is not None:
        values = align(values, own, name, [None, labels.columns], no_extras=True)
    if placed is None or values.shape[1] != p:
        order = np.argsort(ends, kind="stable")
        values = taken(read_per_window(data, name, labels, ends, p, no_extras=True), order)
        return DatedRows(values, ends[order], np.ones(len(ends), bool), order=order)
    order = placed.order
    dates = own.index[order] if hasattr(own.index, "take") else [own.index[i] for i in order]
    return DatedRows(taken(values, order), placed.rows, placed.is_exact, dates)


def read_number_per_window(data: Data, name: str, labels: Labels, ends: Array) -> Array:
    """(k,), from a number for each window, or from a Series, whose last entry at or before a
    window's end serves it. Before its first there is NaN."""
    values, own = to_vector(data, name)
    values = values.astype(np.float64)
    k = len(ends)
    rows = rows_in_force(own if values.ndim == 1 else UNLABELLED, labels, ends, name, k)
    if rows is None and values.shape != (k,):
        raise ValueError(
            f"{name} must be a number, or have one for each of the {k} windows; got shape "
            f"{values.shape}. To give it on some dates only, pass a Series, and X as a DataFrame"
        )
    return values if rows is None else np.append(values, np.nan)[rows]


def read_vectors(
    data: Data, name: str, labels: Labels, shape: tuple[int, ...], by_columns: bool = False
) -> tuple[Array, bool, Labels]:
    """An argument for a stack whose `shape` ends in p: as (window, vector, p), whether it was one
    vector a window, and its own labels. With `by_columns`, several vectors come as (p, m)."""
    leading = shape[:-1]
    p = shape[-1]
    values, own = to_floats(data, name) if by_columns else _read_rows(data, name, labels, p)
    axes = [labels.columns, None] if by_columns and values.ndim != 1 else [None, labels.columns]
    values, own = aligned(values, own, name, axes, no_extras=name == "w")
    given = values.shape
    if single := values.ndim == 1 or given == shape:
        values = values[..., None, :]
    elif by_columns and values.ndim:
        values = values.swapaxes(-1, -2)
    if values.ndim < 2 or values.shape[-1] != p or values.shape[:-2] not in ((), leading):
        matrix = f"({p}, m)" if by_columns else f"(m, {p})"
        stacked = f", or either after the stack's shape {leading}" if leading else ""
        raise ValueError(f"{name} must have shape ({p},) or {matrix}{stacked}; got {given}")
    values = np.broadcast_to(values, leading + values.shape[-2:])
    return values.reshape(prod(leading), *values.shape[-2:]), single, own


def read_one_each(data: Data, name: str, labels: Labels, shape: tuple[int, ...]) -> Array:
    """`read_vectors` for an argument that is one vector a window, as (k, p)."""
    if type(data) is float and name not in NEVER_ONE_NUMBER:
        return np.full((prod(shape[:-1]), shape[-1]), data)
    values, own = _read_rows(data, name, labels, shape[-1])
    values, _ = aligned(values, own, name, [None, labels.columns], no_extras=True)
    if values.shape not in (shape[-1:], shape):
        stacked = f" or {shape}" if len(shape) > 1 else ""
        is_history = not stacked and values.shape[1:] == shape
        advice = ". One estimate takes one row, such as the last" if is_history else ""
        if advice and name == "benchmark":
            advice = ". One estimate takes one row. A slice, such as risk[-1:], takes them all"
        raise ValueError(
            f"{name} must have shape {shape[-1:]}{stacked}, got {values.shape}{advice}"
        )
    return np.broadcast_to(values, shape).reshape(-1, shape[-1])
