"""The data matrix X, and the arguments that are aligned with it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lwfast._input.convert import to_floats
from lwfast._input.labels import Labels, positions
from lwfast._typing import Array, Data

LARGEST_BLAS_INTEGER = 2**31 - 1


@dataclass
class Table:
    """A stack of windows (k, n, p), with the shape that the caller gave the stack."""

    values: Array
    leading: tuple[int, ...]
    labels: Labels


def window_name(leading: tuple[int, ...], k: int) -> str:
    """A suffix for error messages about window k of a stack with this shape."""
    if not leading:
        return ""
    place = tuple(int(i) for i in np.unravel_index(k, leading))
    return f" in window {place[0] if len(place) == 1 else place}"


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


def read_table(X: Data) -> Table:
    values, labels = to_floats(X, "X")
    check_shape(values.shape)
    return Table(values.reshape(-1, *values.shape[-2:]), values.shape[:-2], labels)


def align(values: Array, own: Labels, name: str, axes: Sequence[Any], exact: bool = False) -> Array:
    """An argument in float64, reordered to the labels in `axes` wherever both sides have labels.

    `axes` is matched to the argument's last dimensions. With `exact`, a label on the last one
    that X lacks is an error.
    """
    sides = (own.index, own.columns)[: values.ndim]
    for axis, (have, want) in enumerate(zip(sides, axes[-len(sides) :], strict=False)):
        if have is not None and want is not None:
            last = axis == values.ndim - 1
            values = values[(slice(None),) * axis + (positions(have, want, name, exact and last),)]
    return values.astype(np.float64, copy=False)


def read_aligned(
    data: Data, name: str, axes: Sequence[Any], exact: bool = False
) -> tuple[Array, Labels]:
    """`align` for an argument as the caller gave it. Its own labels are returned too."""
    values, own = to_floats(data, name)
    return align(values, own, name, axes, exact), own
