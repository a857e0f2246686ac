"""Scoring rows under a Gaussian law."""

import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg import get_lapack_funcs
from scipy.linalg.lapack import dgeqrf, dorgqr

from lwfast._lib.threads import blas, numpy_guard
from lwfast._lib.typing import Array
from lwfast._moments.blend import pivot_tolerance
from lwfast._moments.numbers import EPS

#: Tall data is centred in blocks of about this many values, which stay in the cache.
BLOCK_VALUES = 1 << 15


def pseudo_inverse(covariance: Array) -> Array:
    """Moore and Penrose's. The rank is that of the correlations, so no column is too small."""
    result = np.zeros_like(covariance)
    varies = covariance.diagonal() > 0
    if not (p := int(np.count_nonzero(varies))):
        return result
    block = np.s_[:, :] if p == len(varies) else np.ix_(varies, varies)
    spread = np.sqrt(covariance.diagonal()[varies], dtype=np.float64)[:, None]
    with blas(10 * p**3):
        values, vectors = np.linalg.eigh(covariance[block] / spread / spread.T)
        noise = max(pivot_tolerance(EPS[covariance.itemsize], p), p * math.ulp(1) * values[-1])
        nulls = values.searchsorted(noise)
        vectors /= spread
        root = vectors[:, nulls:] / np.sqrt(values[nulls:])
        if nulls:
            null_space = dorgqr(*dgeqrf(vectors[:, :nulls], 64 * p)[:2], 64 * p)[0]  # Q of its QR
            root -= null_space @ (null_space.T @ root)
        result[block] = root @ root.T
    return result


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
    with numpy_guard((n + p) * p * p):
        distances = sum(
            float(np.einsum("ij,ij->i", y.T @ y, precision).sum())
            for y in _centred_blocks(rows, location)
        )
        return (_logdet(precision) - distances / n - p * math.log(2 * math.pi)) / 2


def squared_distances(rows: Array, location: Array, precision: Array) -> Array:
    """Of each row from the location, in float64."""
    location = location.astype(np.float64)
    precision = precision.astype(np.float64, copy=False)
    with numpy_guard(len(rows) * precision.size):
        blocks = _centred_blocks(rows, location)
        distances = [np.einsum("tj,tj->t", y @ precision, y) for y in blocks]
    return np.asarray(np.maximum(np.concatenate(distances), 0))


def by_gaps(
    values: Array, active: Array, location: Array, covariance: Array, precision: Callable[[], Array]
) -> Iterator[tuple[Array, Array, Array, Array]]:
    """For each pattern of gaps: which rows have it, and their values, the location and the
    precision over the active columns that they have."""
    present = active & ~np.isnan(values)
    packed = np.ascontiguousarray(np.packbits(present, axis=1))  # a row sorts as one value
    _, firsts, groups = np.unique(
        packed.view(f"V{packed.shape[1]}").ravel(), return_index=True, return_inverse=True
    )
    for group, seen in enumerate(present[firsts]):
        if seen.any():
            rows = groups == group
            block = np.ix_(seen, seen)
            is_whole = np.array_equal(seen, active)
            inverse = precision()[block] if is_whole else pseudo_inverse(covariance[block])
            yield rows, values[np.ix_(rows, seen)], location[seen], inverse
