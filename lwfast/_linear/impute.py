"""Filling gaps by ridge regression, with the penalty chosen by generalised cross-validation.

Columns with the same gaps share one reduction of the predictors' Gram matrix to tridiagonal form,
after which each penalty costs O(n) a column. That is several times faster than eigenvectors.
"""

import numpy as np
from scipy.linalg import lapack

from lwfast._kernels.moments import centre
from lwfast._kernels.product import cross_product
from lwfast._kernels.sums import column_sums
from lwfast._linear.numbers import ratio
from lwfast._threads import blas, checkpoint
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
        rest = lapack.dormqr(
            "L", side, self.reflectors, self.tau, vectors.T[1:], 64 * len(vectors) + 4160
        )[0]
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
    if not (x[:1].any() or x.any()):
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


def _standardised(values: Array, missing: Array, centred: bool) -> tuple[Array, Array, Array]:
    """Each column over its observed entries, with zeros in the gaps; and its centre and scale."""
    n, p = values.shape
    count, centre = n - np.count_nonzero(missing, axis=0), np.zeros(p)
    if not centred:
        centre += values[missing.argmin(axis=0), np.arange(p)]
    z = np.subtract(values, centre, order="C")
    z[missing] = 0
    largest = np.maximum(z.max(axis=0), -z.min(axis=0))
    z *= ratio(1, largest)
    if not centred:
        offset = z.sum(axis=0) / count
        centre += offset * largest
        z -= offset
        z[missing] = 0
    spread = np.sqrt(column_sums(z[None])[0] / count)
    z *= ratio(1, spread)
    return z, centre, largest * spread


def _predictors(z: Array, chosen: Array, gaps: Array, centred: bool) -> Array:
    """The chosen columns about their means on the observed rows, which come first."""
    order, m = np.argsort(gaps, kind="stable"), len(z) - np.count_nonzero(gaps)
    # Where they outnumber the rows, only their Gram matrix is used: zeros do as well as removal.
    if np.count_nonzero(chosen) < m:
        z, chosen = z[:, chosen], chosen[chosen]
    rows, columns = np.ascontiguousarray(z[order])[None], np.zeros((1, 3, len(chosen)))
    if chosen.any():
        columns[0, 0] = column_sums(rows[:, :m], np.full((1, m), (not centred) / m))
        columns[0, 2] = chosen
        centre(rows, np.ones(1), columns, rows)
    return np.asarray(rows[0])


def impute(values: Array, root: Array, centred: bool) -> tuple[Array, Array]:
    """The filled window, and for each column the standard deviation that predictions lack."""
    (n, p), missing, filled = values.shape, np.isnan(values), values.copy()
    z, location, scale = _standardised(values, missing, centred)
    row_weights = np.broadcast_to(root * root, n)
    incomplete = np.flatnonzero(missing.any(axis=0))
    absent = np.ascontiguousarray(missing[:, incomplete].T)
    patterns: dict[bytes, list[int]] = {}
    for j, gaps in zip(incomplete.tolist(), absent, strict=True):
        patterns.setdefault(gaps.tobytes(), []).append(j)

    restored, absent = np.zeros(p), absent.astype(np.float64)
    with blas():
        for members in patterns.values():
            checkpoint()
            gaps, coverage = missing[:, members[0]], np.ones(p)
            m = n - np.count_nonzero(gaps)
            coverage[incomplete] -= np.maximum(absent @ gaps / (n - m), absent @ ~gaps / m)
            chosen = (coverage > 0) & (coverage >= LEAST_COVERAGE * coverage.max())
            x = _predictors(z, chosen, gaps, centred)
            slopes, variance = ridge(x[:m].T, z[:, members][~gaps].T, int(not centred))
            filled[np.ix_(gaps, members)] = location[members] + scale[members] * (x[m:] @ slopes.T)
            restored[members] = scale[members] * np.sqrt(variance * row_weights[gaps].sum())
    return filled, restored
