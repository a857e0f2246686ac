"""Filling gaps by ridge regression, with the penalty chosen by generalised cross-validation.

Columns with the same gaps share one reduction of the predictors' Gram matrix to tridiagonal form,
after which each penalty costs O(n) a column. That is several times faster than eigenvectors.
"""

import numpy as np
from scipy.linalg import lapack

from lwfast._kernels.product import cross_product
from lwfast._threads import blas
from lwfast._typing import Array

#: Candidate penalties, as multiples of the Gram matrix's mean eigenvalue.
PENALTIES = np.logspace(-5, 4, 19)
#: A predictor must be observed on this share of the rows that the best one is.
LEAST_COVERAGE = 0.75


class _Shifted:
    """Solves (K + penalty I) x = b for every candidate penalty, through K = Q T Q'."""

    def __init__(self, upper: Array) -> None:
        self.order = order = len(upper)
        self.penalties = PENALTIES * upper.trace() / order
        reduced, diagonal, beside, self.tau, _ = lapack.dsytrd(
            upper.T, lower=1, lwork=32 * order, overwrite_a=1
        )
        self.reflectors = np.asfortranarray(reduced[1:, :-1])
        # All the shifted copies of T, as the blocks of one tridiagonal matrix.
        diagonals = (diagonal + self.penalties[:, None]).ravel()
        besides = np.tile(np.append(beside[: order - 1], 0), len(PENALTIES))[:-1]
        self.pivots, self.multipliers, _ = lapack.dpttrf(diagonals, besides)
        from_below = lapack.dpttrf(diagonals[::-1], besides[::-1])[0][::-1]
        inverse_diagonal = 1 / (self.pivots + from_below - diagonals)
        self.inverse_traces = inverse_diagonal.reshape(-1, order).sum(axis=1)

    def rotate(self, vectors: Array, transposed: bool) -> Array:
        """Q or Q' times each row."""
        if self.order == 1:
            return vectors
        side = "T" if transposed else "N"
        rest = lapack.dormqr("L", side, self.reflectors, self.tau, vectors.T[1:], len(vectors))[0]
        return np.concatenate([vectors[:, :1], rest.T], axis=1)

    def solve(self, rotated: Array) -> Array:
        """(side, penalty, order), still rotated."""
        sides = np.tile(rotated, len(PENALTIES))
        solved = lapack.dpttrs(self.pivots, self.multipliers, sides.T, overwrite_b=1)[0]
        return np.asarray(solved.T.reshape(len(rotated), -1, self.order))


def ridge(x: Array, y: Array, spent: int) -> tuple[Array, Array]:
    """Coefficients, and cross-validated residual variance, for each row of `y` on the rows of `x`.

    Each row is one variable. `spent` is 1 if they were centred, and 0 otherwise.
    """
    q, m = x.shape
    if not x.any():
        return np.zeros((len(y), q)), (y * y).sum(axis=1) / (m - spent)
    wide = q >= m - spent
    upper = np.zeros((m, m) if wide else (q, q))
    cross_product(x if wide else x.T, upper)
    system = _Shifted(upper)
    sides = system.rotate(y if wide else y @ x.T, transposed=True)
    solved, penalties = system.solve(sides), system.penalties
    lengths = np.einsum("ijk,ijk->ij", solved, solved)
    if wide:
        residuals = penalties**2 * lengths
    else:
        explained = np.einsum("ijk,ik->ij", solved, sides) + penalties * lengths
        residuals = np.maximum((y * y).sum(axis=1)[:, None] - explained, 0)
    freedom = m - spent - system.order + penalties * system.inverse_traces
    scores = m * residuals / freedom**2
    best = (np.arange(len(y)), scores.argmin(axis=1))
    chosen = system.rotate(solved[best], transposed=False)
    return chosen @ x.T if wide else chosen, scores[best]


def _standardised(series: Array, missing: Array, centred: bool) -> tuple[Array, Array, Array]:
    """Each row over its observed entries, with zeros in the gaps; and its centre and scale."""
    count = (~missing).sum(axis=1, keepdims=True)
    centre = np.zeros((len(series), 1))
    if not centred:
        centre += np.take_along_axis(series, missing.argmin(axis=1)[:, None], axis=1)
    z = series - centre
    z[missing] = 0
    if not centred:
        offset = z.sum(axis=1, keepdims=True) / count
        centre += offset
        z -= offset
        z[missing] = 0
    largest = np.maximum(z.max(axis=1), -z.min(axis=1))[:, None]
    z /= np.where(largest > 0, largest, 1)
    spread = np.sqrt(np.einsum("ij,ij->i", z, z)[:, None] / count)
    z /= np.where(spread > 0, spread, 1)
    return z, centre, largest * spread


def impute(values: Array, root: Array, centred: bool) -> tuple[Array, Array]:
    """The filled window, and for each column the standard deviation that predictions lack."""
    series = np.array(values.T, dtype=np.float64, order="C")
    missing = np.isnan(series)
    p, n = series.shape
    z, centre, scale = _standardised(series, missing, centred)
    row_weights = np.broadcast_to(root * root, n)
    incomplete = np.flatnonzero(missing.any(axis=1))
    patterns: dict[bytes, list[int]] = {}
    for j in incomplete.tolist():
        patterns.setdefault(missing[j].tobytes(), []).append(j)

    restored = np.zeros(p)
    with blas():
        absent = missing[incomplete].astype(np.float64)
        for members in patterns.values():
            gaps = missing[members[0]]
            coverage = np.ones(p)
            coverage[incomplete] -= np.maximum(
                absent @ gaps / gaps.sum(), absent @ ~gaps / (n - gaps.sum())
            )
            predictors = z[(coverage > 0) & (coverage >= LEAST_COVERAGE * coverage.max())]
            seen, unseen = predictors.compress(~gaps, axis=1), predictors.compress(gaps, axis=1)
            if not centred:
                mean = seen.mean(axis=1, keepdims=True)
                seen -= mean
                unseen -= mean
            slopes, variance = ridge(seen, z[members].compress(~gaps, axis=1), int(not centred))
            series[np.ix_(members, gaps)] = centre[members] + scale[members] * (slopes @ unseen)
            restored[members] = scale[members, 0] * np.sqrt(variance * row_weights[gaps].sum())
    return series.T.astype(values.dtype, copy=False), restored
