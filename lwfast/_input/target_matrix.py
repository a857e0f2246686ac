"""A matrix given as the target."""

from typing import Any

import numpy as np

from lwfast._input.convert import to_floats
from lwfast._input.labels import Labels
from lwfast._input.table import align
from lwfast._kernels.factor import cholesky
from lwfast._kernels.runtime import same_bits
from lwfast._threads import blas
from lwfast._typing import Array, Data

REMEMBERED_ENTRIES = 2048**2

# A backtest passes the same target again and again, and proving it semi-definite costs as much as
# the estimate. So the last one is kept.
_remembered: list[Array] = []


def check_semi_definite(values: Array, name: str, eps: float) -> None:
    if not np.isfinite(values).all():
        raise ValueError(f"{name} must be a finite matrix, but it has a missing or infinite entry")
    if not values.any():
        raise ValueError(f"{name} must be a positive semi-definite matrix other than zero")
    p = len(values)
    matrix = values / np.abs(values).max()
    # Judged as correlations, so that a small column's entries count as much as a large one's.
    spread = np.sqrt(np.abs(matrix.diagonal()))
    spread[spread == 0] = np.finfo(np.float64).eps
    relative = matrix / spread / spread[:, None]
    tolerance = 64 * eps * np.sqrt(p)
    if (asymmetry := np.abs(relative - relative.T)).max() > tolerance:
        i, j = np.unravel_index(asymmetry.argmax(), asymmetry.shape)
        raise ValueError(
            f"{name} must be a symmetric matrix, but entries ({i}, {j}) and ({j}, {i}) "
            f"differ by {abs(values[i, j] - values[j, i]):.3g}"
        )
    relative = np.ascontiguousarray(relative)
    relative.flat[:: p + 1] += tolerance
    with blas(p**3 / 3):
        if cholesky(relative, 0) >= 0:
            raise ValueError(
                f"{name} must be a positive semi-definite matrix, but it has a negative eigenvalue"
            )


def align_square(values: Array, own: Labels, name: str, columns: Any) -> Array:
    if own.library == "polars" and values.shape[0] == values.shape[1]:
        own = Labels("pandas", own.columns, own.columns)  # its rows follow its columns
    return align(values, own, name, [columns, columns])


def read_target(target: Data, labels: Labels, p: int) -> Array:
    """A private copy at a safe scale. The kernels read its upper triangle."""
    values, own = to_floats(target, "target")
    eps = float(np.finfo(values.dtype).eps)
    values = align_square(values, own, "target", labels.columns)
    if values.shape != (p, p):
        raise ValueError(f"target must be a name or a {p} x {p} matrix, got shape {values.shape}")
    # A frame's values lie column by column. For a symmetric matrix, either order will do.
    values = values.T if values.flags.f_contiguous else np.ascontiguousarray(values)
    for matrix in _remembered[:1]:
        if same_bits(matrix, values):
            return matrix
    check_semi_definite(values, "target", eps)
    largest = values.max()
    matrix = values.copy() if 1e-30 < largest < 1e30 else values / largest
    if values.size <= REMEMBERED_ENTRIES:
        _remembered[:] = [matrix]
    return matrix
