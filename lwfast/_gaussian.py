"""Complete rows under a Gaussian law with a given location and precision matrix."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.linalg import get_lapack_funcs

from lwfast._typing import Array

#: Tall data is centred in blocks of about this many values, which stay in the cache.
BLOCK_VALUES = 1 << 15


def _centred_blocks(rows: Array, location: Array) -> Iterator[Array]:
    n, p = rows.shape
    step = max(BLOCK_VALUES // p, 4 * p)
    if n <= step:
        yield rows - location
        return
    locations = np.empty_like(rows[:step], location.dtype)  # short rows broadcast slowly
    locations[:] = location
    for top in range(0, n, step):
        yield rows[top : top + step] - locations[: n - top]


def _logdet(precision: Array) -> float:
    """Minus infinity unless the determinant is positive, as in scikit-learn."""
    factor, failed = get_lapack_funcs("potrf", [precision])(precision.T, lower=True, clean=False)
    if not failed:
        pivots = factor.diagonal() ** 2
        if (pivots > math.sqrt(np.finfo(pivots.dtype).eps) * precision.diagonal()).all():
            return float(np.log(pivots).sum())
    # Near a singular matrix rounding decides the answer, so it is found as scikit-learn finds it.
    sign, logdet = np.linalg.slogdet(precision)
    return float(logdet) if sign > 0 else -math.inf


def mean_log_likelihood(rows: Array, location: Array, precision: Array) -> float:
    n, p = rows.shape
    distances = sum(
        float(np.einsum("ij,ij->i", y.T @ y, precision).sum())
        for y in _centred_blocks(rows, location)
    )
    return (_logdet(precision) - distances / n - p * math.log(2 * math.pi)) / 2


def squared_distances(rows: Array, location: Array, precision: Array) -> Array:
    """Of each row from the location, in float64."""
    location, precision = location.astype(np.float64), precision.astype(np.float64, copy=False)
    distances = [np.einsum("tj,tj->t", y @ precision, y) for y in _centred_blocks(rows, location)]
    return np.asarray(np.maximum(np.concatenate(distances), 0))
