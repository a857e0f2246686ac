"""The intensity under which each row, left out in turn, is likeliest.

docs/estimators.md has the definition and the closed form. The rows are whitened by the target
here; _kernels/leave_one_out.pyx gives the loss and its slope; and the search is here again.
"""

from itertools import pairwise

import numpy as np
from scipy.linalg import solve_triangular, svdvals

from lwfast._input.missing import Unestimable
from lwfast._kernels.block import subtract_outer
from lwfast._kernels.factor import cholesky
from lwfast._kernels.leave_one_out import LeaveOneOut
from lwfast._moments.blend import THIN_RIDGE, Blend, pivot_tolerance
from lwfast._moments.numbers import as_array
from lwfast._moments.sums import Centred, Sums
from lwfast._threads import blas, checkpoint
from lwfast._typing import Array, Numbers

LEAST = 1e-6
#: The slope is read at these intensities, and each minimum between two is then refined. Second
#: minima turn up in small windows, where the finer grid costs little.
COARSE_GRID = (LEAST, 1e-4, 3e-3, 0.03, 0.12, 0.3, 0.55, 0.8, 1.0)
FINE_GRID = (*np.geomspace(LEAST, 0.1, 26)[:-1].tolist(), *np.linspace(0.1, 1, 25).tolist())
FINE_ENTRIES = 2000
#: Of the trace. An eigenvalue below it makes us look for exactly dependent columns.
SMALL_EIGENVALUE = 1e-11


def _singular() -> Unestimable:
    return Unestimable(
        "variant='likelihood' needs a target that can be inverted, and this one is singular: some "
        "combination of the columns has no variance in it. Use target='identity' or 'diagonal'"
    )


def _whiten_densely(rows: Array, matrix: Array, tolerance: float) -> Array:
    if cholesky(matrix, tolerance) >= 0:
        raise _singular()
    return np.ascontiguousarray(solve_triangular(matrix, rows.T, "T", check_finite=False).T)


def _whiten(window: Centred, variances: Array, ones: Array, shape: Blend, dtype: np.dtype) -> Array:
    """Rows V with V'V similar to P^-1 S. A column with no variance in S or in P is left out."""
    rows, columns = window.rows, window.columns
    diagonal = (shape.diagonal(variances) * ones)[0, columns]
    counted = (diagonal > 0) | (variances[0, columns] > 0)
    if not counted.all():
        columns = np.arange(variances.shape[1])[columns][counted]
        rows, diagonal = rows.compress(counted, axis=1), diagonal[counted]
    ridge = np.broadcast_to(shape.ridge, variances.shape)[0, columns]
    if shape.loading is None or shape.weight == 0:
        if not (ridge > 0).all():
            raise _singular()
        return np.asarray(rows / np.sqrt(ridge))

    loading, tolerance = shape.loading[0, columns], pivot_tolerance(dtype, len(ridge))
    if shape.pattern is None and np.count_nonzero(ridge <= tolerance * diagonal) > 1:
        raise _singular()
    if shape.pattern is not None or (ridge <= THIN_RIDGE * diagonal).any():
        matrix = shape.weight * np.outer(loading, loading)
        if shape.pattern is not None:
            matrix *= shape.pattern[columns][:, columns]
        np.fill_diagonal(matrix, diagonal)
        return _whiten_densely(rows, matrix, tolerance)

    # P = D^1/2 (I + weight qq') D^1/2, and (I + weight qq')^-1/2 = I - gamma qq'.
    inverse = 1 / np.sqrt(ridge)
    q, rows = loading * inverse, rows * inverse
    stretch = 1 + shape.weight * (q @ q)
    if stretch <= tolerance * len(q) ** 0.5:
        raise _singular()
    gamma = shape.weight / (stretch + stretch**0.5)
    subtract_outer(rows, gamma * (rows @ q), q)
    return np.asarray(rows)


def _dimension(window: Centred, p: int, centred: bool, eps: float) -> int:
    """p; or the rank, if it is below both p and what the distinct rows could have."""
    weighed = window.sqrt_weights > 0
    rows = window.rows[weighed] / window.sqrt_weights[weighed, None]
    lengths = np.abs(rows).max(axis=0)
    rows = rows[:, lengths > 0] / lengths[lengths > 0]
    rounding = max(3e-7, 16 * eps)
    values = svdvals(rows, check_finite=False)
    rank = int(np.count_nonzero(values > rounding * values[0]))
    # Equal rows are next to each other along any direction, and others almost never are.
    along = np.sort(rows @ np.random.default_rng(0).normal(size=rows.shape[1]))
    distinct = 1 + int((np.diff(along) > 16 * eps * np.abs(along).max()).sum())
    if centred:  # a row of zeros spans nothing
        distinct -= not rows.any(axis=1).all()
    return rank if rank < min(p, distinct - (not centred)) else p


def _loss(rows: Array, sqrt_weights: Array, centred: bool) -> LeaveOneOut:
    direction = sqrt_weights / np.linalg.norm(sqrt_weights)
    w = direction * direction
    if centred:
        direction, c, d = 0 * w, np.ones(len(w)), np.ones(len(w))
    else:
        s2 = w @ w
        c, d = 1 / (1 - w), (1 - s2) / (1 - 2 * w + s2)  # d is w e, which is finite where w is 0
    return LeaveOneOut(rows, direction, w, c, d, 1 / (1 - (w * w) @ (c / d)))


def _lowest(loss: LeaveOneOut, grid: tuple[float, ...]) -> float:
    from scipy.optimize import brentq  # a slow import, which no other variant needs

    slopes = {delta: loss.slope(delta) for delta in grid}

    def slope(delta: float) -> float:
        """Times delta, which leaves the roots and makes it nearly straight."""
        return delta * (slopes[delta] if delta in slopes else loss.slope(delta))

    minima = [
        brentq(slope, low, high, xtol=1e-15, rtol=1e-13)
        for low, high in pairwise(grid)
        if slopes[low] < 0 <= slopes[high]
    ]
    minima += [LEAST] * (slopes[LEAST] >= 0) + [1.0] * (slopes[1.0] < 0)
    return float(minima[0] if len(minima) == 1 else min(minima, key=loss.value))


def _of_window(sums: Sums, k: int, shape: Blend) -> float:
    window, one = sums.centred_rows(k), slice(k, k + 1)
    rows = _whiten(window, sums.variances[one], sums.ones[one], shape, sums.dtype)
    loss = _loss(rows, window.sqrt_weights, sums.centred)
    if loss.count_small(SMALL_EIGENVALUE):
        loss.dimension = _dimension(window, rows.shape[1], sums.centred, sums.eps)
    return _lowest(loss, FINE_GRID if len(rows) * min(rows.shape) <= FINE_ENTRIES else COARSE_GRID)


def likeliest_intensity(sums: Sums, shape: Blend, wanted: Numbers) -> Numbers:
    """For each window; 0 where it is not `wanted`."""
    result = np.zeros(sums.k)
    with blas():
        for k in np.flatnonzero(as_array(wanted, sums.k)).tolist():
            checkpoint()
            result[k] = _of_window(sums, k, shape.window(k))
    return result if isinstance(wanted, np.ndarray) else result.item()
