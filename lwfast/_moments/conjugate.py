"""Solving for a block's wide windows when the ridge differs from column to column.

A window's matrix is alpha Y'Y + T, with Y its centred rows and T a diagonal plus rank one. By
Woodbury, x = T^-1 (b - Z'y), where y is orthogonal to the direction that centring removes, and

    (I + alpha Z T^-1 Z') y = alpha Z T^-1 b        up to a multiple of that direction.

Forming that matrix for each window would cost as much as `fit`. But T changes slowly, so one such
matrix, for the first window's T, preconditions conjugate gradients for a whole group of windows,
and a step for all of them is a few matrix products. No window's steps depend on a later row.

The matrix above is at least I, so the plain length of a residual bounds the window's error in its
own scale, however unlike the first window it is. That residual is only updated, and can drift, so
each answer is finally multiplied by its own matrix.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg.lapack import dpotri

from lwfast._kernels.assembly import assemble
from lwfast._kernels.factor import DiagonalBlocks, cholesky
from lwfast._kernels.product import even_share, scaled_gram
from lwfast._kernels.vectors import add_multiples, inner
from lwfast._lib.threads import checkpoint
from lwfast._lib.typing import Array
from lwfast._moments.blend import Blend
from lwfast._moments.block import Block
from lwfast._moments.bounds import Bounds
from lwfast._moments.numbers import ratio

#: The iteration stops at this bound on the error of x, relative to x, in the norm of T's diagonal.
TOLERANCE = 4e-12
#: An answer is kept if its true residual is this small, in the same terms. A residual exceeds its
#: error by up to the condition number, which is in the thousands for ordinary returns.
MOST_RESIDUAL = 3e-9
MOST_STEPS = 60
#: Once a group has FEWEST_WINDOWS, at most MOST_CHANGES columns enter or leave: each costs a step.
FEWEST_WINDOWS, MOST_CHANGES = 16, 8
#: A negative rank-one term must leave T this much of its diagonal's determinant.
LEAST_DETERMINANT = 1e-3


def most_advance(n: int, p: int) -> float:
    """The rows by which a group's windows advance. More columns average out the changes in T."""
    return n / 8 if p < 4 * n else n / 4


class _Targets:
    """T for each window of a group. T^-1 = diag(inverse) - shrinking g g'."""

    def __init__(self, blend: Blend, part: slice, active: Array) -> None:
        self.diagonal = np.ascontiguousarray(blend.ridge[part])
        self.inverse = np.divide(1, self.diagonal, out=np.zeros(active.shape), where=active)
        self.g = None
        if blend.loading is not None:
            self.loading, self.weight = loading, weight = blend.loading[part], blend.weight[part]
            self.g = loading * self.inverse
            determinant = 1 + weight * inner(self.g, loading)
            self.shrinking = np.where(determinant > LEAST_DETERMINANT, weight / determinant, np.nan)

    def times(self, vectors: Array) -> Array:
        result = vectors * self.diagonal
        if self.g is not None:
            add_multiples(result, self.weight * inner(self.loading, vectors), self.loading)
        return result

    def solve(self, vectors: Array) -> Array:
        """In place."""
        if self.g is None:
            vectors *= self.inverse
            return vectors
        along = inner(self.g, vectors) * self.shrinking
        vectors *= self.inverse
        add_multiples(vectors, -along, self.g)
        return vectors

    def dual_matrix(self, k: int, alpha: float, z: Array) -> Array:
        """I + alpha Z T^-1 Z', with window k's T."""
        matrix = np.empty((len(z), len(z)))
        scaled_gram(z, np.sqrt(self.inverse[k : k + 1]), matrix)
        if self.g is None:
            assemble(matrix, alpha, 1.0)
        else:
            assemble(matrix, alpha, 1.0, -alpha * self.shrinking[k], self.g[k : k + 1] @ z.T)
        return matrix


class _Preconditioner:
    """Solves with each window's square of one matrix, by eliminating the core that they share."""

    def __init__(self, matrix: Array, bounds: Bounds) -> None:
        self.core, (self.outer, within) = bounds.core, bounds.without_core()
        factor = matrix[self.core, self.core].copy()
        if cholesky(factor, 0) >= 0:
            factor.fill(np.nan)
        self.inverse = np.ascontiguousarray(dpotri(factor.T, lower=1, overwrite_c=1)[0].T)
        assemble(self.inverse, 1.0, 0.0)
        across = matrix[self.outer, self.core]
        self.regression = across @ self.inverse
        schur = matrix[self.outer][:, self.outer] - self.regression @ across.T
        self.factors = DiagonalBlocks(np.ascontiguousarray(schur), within.starts, within.stops)

    def solve(self, sides: Array) -> Array:
        core, result = sides[:, self.core], np.empty_like(sides)
        outer = sides.take(self.outer, axis=1)
        outer -= core @ self.regression.T
        self.factors.solve(outer)
        np.subtract(core @ self.inverse, outer @ self.regression, out=result[:, self.core])
        result[:, : self.core.start] = outer[:, : self.core.start]
        result[:, self.core.stop :] = outer[:, self.core.start :]
        return result


def _solve_group(block: Block, blend: Blend, part: slice, sides: Array, usable: Array) -> Array:
    span = block.local[part].span
    z, bounds = block.z[span], block.local[part].shifted(-span.start)
    targets, alpha = _Targets(blend, part, block.active[part]), blend.alpha[part]
    # Weights grow towards the later windows whatever the data, so the middle window's serve best.
    first, divisor = int(usable.argmax()), block.divisor[part]
    typical = alpha[first] * divisor[first] / divisor[len(divisor) // 2]
    preconditioner = _Preconditioner(targets.dual_matrix(first, typical, z), bounds)
    inside = bounds.contains(len(z))
    factors = inside * alpha[:, None]
    removed = inside * (block.sqrt_weights[span] * (not block.known_mean))
    measuring = preconditioner.solve(removed)
    measuring *= np.reshape(ratio(1, inner(measuring, removed)), (-1, 1))

    x = targets.solve(np.array(sides, order="C"))
    residual, direction = x @ z.T * factors, np.zeros((len(x), len(z)))
    last, running = np.zeros(len(x)), usable.copy()
    for _ in range(MOST_STEPS):
        add_multiples(residual, -inner(measuring, residual), removed)
        size = inner(x, x, targets.diagonal)
        running &= inner(residual, residual) > TOLERANCE**2 * alpha * size
        if not running.any():
            break
        preconditioned = preconditioner.solve(residual)
        error = np.reshape(inner(residual, preconditioned), -1)
        add_multiples(preconditioned, ratio(error, last * running), direction)
        direction, last = preconditioned, error
        change = targets.solve(direction @ z)
        product = change @ z.T
        product *= factors
        product += direction
        step = np.where(running, error / inner(direction, product), 0)
        add_multiples(x, -step, change)
        add_multiples(residual, -step, product)

    gains = x @ z.T * factors
    add_multiples(gains, -ratio(inner(gains, removed), inner(removed, removed)), removed)
    missed = gains @ z
    missed += targets.times(x)
    missed -= sides
    solved = inner(missed, missed, targets.inverse) <= MOST_RESIDUAL**2 * size
    x[~(solved & usable & ~running)] = np.nan
    return x


def _groups(block: Block) -> Iterator[slice]:
    starts, stops, first = block.local.starts, block.local.stops, 0
    changes = np.r_[0, np.count_nonzero(block.active[1:] != block.active[:-1], axis=1).cumsum()]
    while first < block.k:
        reach = most_advance(stops[first] - starts[first], block.p)
        near = np.maximum(starts[first:] - starts[first], stops[first:] - stops[first]) <= reach
        size = even_share(block.k - first, int(near.sum()))
        alike = int((changes[first:] - changes[first] <= MOST_CHANGES).sum())
        size = min(size, max(alike, FEWEST_WINDOWS))
        yield slice(first, first + size)
        first += size


def solve_by_iteration(block: Block, blend: Blend, sides: Array, usable: Array) -> Array:
    """(k, p). `blend` is in the data's units. NaN for a window that is not `usable`, or whose
    answer fails its check."""
    result = np.full(sides.shape, np.nan)
    for part in _groups(block):
        checkpoint()
        if usable[part].any():
            result[part] = _solve_group(block, blend, part, sides[part], usable[part])
    return result
