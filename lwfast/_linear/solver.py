"""Solving with one window's estimate, in double precision.

With no fewer rows than columns the matrix is factored. Otherwise it is a diagonal plus a few
rank-one terms, and Woodbury's identity needs only an n x n factor.
"""

from collections.abc import Callable

import numpy as np
from numpy.linalg import LinAlgError
from scipy.linalg.lapack import dpotrs

from lwfast._input.labels import Labels
from lwfast._kernels.assembly import assemble_identity, embed
from lwfast._kernels.factor import cholesky, solve_matrices
from lwfast._linear.coefficients import EPS
from lwfast._linear.estimate import Estimate, unrepresentable
from lwfast._linear.sample import gram
from lwfast._memory import allocate
from lwfast._threads import blas
from lwfast._typing import Array, Numbers

#: Woodbury's identity divides by the ridge, so one below this share of the variance is set apart.
THIN_RIDGE = 1e-7
INVERSE_ROWS = 256


def pivot_tolerance(dtype: np.dtype, p: Numbers) -> Numbers:
    """A column is dependent if no more than this share of its variance is its own."""
    return 32 * EPS[dtype.itemsize] * p**0.5


class _Factor:
    """The Cholesky factor of a matrix, which it overwrites."""

    def __init__(
        self, matrix: Array, tolerance: float, refusal: Callable[[int], Exception]
    ) -> None:
        if (failed := cholesky(matrix, tolerance)) >= 0:
            raise refusal(failed)
        self.lower = matrix.T
        self.logdet = 2 * float(np.log(matrix.diagonal()).sum())

    def solve(self, sides: Array) -> Array:
        """One side in each row."""
        return np.asarray(dpotrs(self.lower, sides.T, lower=1)[0].T) if len(sides) else sides


class _Woodbury:
    """The inverse of diag(ridge) + A'A - B'B, for short and wide A and B."""

    def __init__(
        self, ridge: Array, a: Array, b: Array, tolerance: float, refusal: LinAlgError
    ) -> None:
        self.root = np.sqrt(ridge)
        self.added = np.divide(a, self.root, out=a)
        small = gram(self.added[None])[0]
        small.flat[:: len(small) + 1] += 1
        self.factor = _Factor(small, 0, lambda _: refusal)
        self.logdet = float(np.log(ridge).sum()) + self.factor.logdet
        self.correction = None
        if len(b):
            solved = self.solve(b)
            correction = _Factor(np.eye(len(b)) - solved @ b.T, 0, lambda _: refusal)
            if correction.lower.diagonal().min() ** 2 <= tolerance:
                raise refusal
            self.correction = solved, correction
            self.logdet += correction.logdet

    def solve(self, sides: Array) -> Array:
        scaled = sides / self.root
        result = (scaled - self.factor.solve(scaled @ self.added.T) @ self.added) / self.root
        if self.correction is not None:
            solved, correction = self.correction
            result += correction.solve(sides @ solved.T) @ solved
        return np.asarray(result)


def _dense(estimate: Estimate) -> Array:
    k, p = estimate.diagonal.shape
    matrices = allocate((k, p, p), np.float64)
    estimate.assemble(matrices, np.ones((k, p)), estimate.diagonal)
    return matrices


def solve_each(estimate: Estimate, sides: Array) -> Array:
    """One side (k, p) for each window of a batch, in one compiled loop. NaN marks a window that
    needs a Solver, to answer or to say why not."""
    p = sides.shape[1]
    if estimate.scatter is None or estimate.n_samples <= p or not estimate.active.all():
        return np.full(sides.shape, np.nan)
    with blas(), np.errstate(all="ignore"):
        solved = np.ascontiguousarray(sides / estimate.scale)
        solve_matrices(_dense(estimate), solved, pivot_tolerance(estimate.dtype, p))
        solved /= estimate.scale
    solved[~(in_range(solved, estimate.dtype) & solved.any(axis=1))] = np.nan
    return solved


def holds_inactive(weights: Array, active: Array) -> Array:
    """For each portfolio. In an inactive column, NaN counts as no holding."""
    return np.asarray(((np.abs(weights) > 0) & ~active).any(axis=1))


def portfolio_variance(estimate: Estimate, weights: Array) -> Array:
    """For each row of `weights`. NaN for a portfolio that holds an inactive column."""
    if not estimate.active.any():
        return np.full(len(weights), np.nan, estimate.dtype)
    x = weights[:, estimate.active] * estimate.scale[0]
    with blas(), np.errstate(over="ignore", invalid="ignore"):
        if estimate.rows is None:
            result = ((x @ _dense(estimate)[0]) * x).sum(axis=1)
        else:
            result = (
                estimate.keep * ((x @ estimate.rows[0].T) ** 2).sum(axis=1)
                + estimate.weight * (x @ estimate.loading[0]) ** 2
                + (x * estimate.ridge[0] * x).sum(axis=1)
            )
    result = _representable(np.maximum(result, 0), "the variance", estimate.dtype)
    result[holds_inactive(weights, estimate.active)] = np.nan
    return result


def in_range(values: Array, dtype: np.dtype) -> Array:
    """For each row, whether it is zero or its largest entry is a normal number of this dtype."""
    largest, limits = np.abs(values).max(axis=-1, initial=0), np.finfo(dtype)
    return np.asarray((largest == 0) | ((limits.tiny <= largest) & (largest <= limits.max)))


def _representable(values: Array, what: str, dtype: np.dtype) -> Array:
    if not in_range(values, dtype).all():
        raise unrepresentable(what, dtype)
    return values.astype(dtype, copy=False)


class Solver:
    """Takes and returns vectors over all the columns, one in each row."""

    def __init__(self, estimate: Estimate, labels: Labels, where: str = "") -> None:
        self.active, self.scale, self.dtype = estimate.active, estimate.scale[0], estimate.dtype
        self.location = estimate.location[0]
        diagonal, ridge, weight = estimate.diagonal[0], estimate.ridge[0], estimate.weight
        p, n = len(diagonal), estimate.n_samples
        tolerance = pivot_tolerance(self.dtype, p)

        def singular(reason: str, column: int = 0) -> LinAlgError:
            name = labels.column(int(np.flatnonzero(self.active)[column]))
            return LinAlgError(
                f"the estimate{where} is singular: {reason.replace('{column}', name)}. "
                f"Its intensity is {estimate.intensity:.3g}; a larger one, with "
                "target='identity' and without standardize, is invertible unless X is constant"
            )

        if not diagonal.all():
            raise singular("{column} has no variance", int(diagonal.argmin()))
        bare = ridge <= tolerance * diagonal
        rank = n - (not estimate.centred) + (weight > 0)
        if bare.sum() > rank and (estimate.pattern is None or weight == 0):
            raise singular(f"{n} rows cannot determine {p} columns without shrinkage")

        self.inverse: _Factor | _Woodbury
        with blas(min(n, p) ** 2 * p / 3):
            if estimate.rows is None:
                reason = "{column} is a combination of earlier columns, to rounding"
                self.inverse = _Factor(
                    _dense(estimate)[0], tolerance, lambda j: singular(reason, j)
                )
                return
            thin = ridge <= THIN_RIDGE * diagonal
            thin = np.flatnonzero(thin if thin.sum() <= rank else bare)
            # Such a column borrows its whole variance as a ridge, and B takes the loan back.
            loans = np.zeros((len(thin), p))
            loans[np.arange(len(thin)), thin] = np.sqrt(diagonal[thin])
            factor = np.sqrt(abs(weight)) * estimate.loading
            self.inverse = _Woodbury(
                ridge + (loans * loans).sum(axis=0),
                np.concatenate(
                    [estimate.rows[0] * np.sqrt(estimate.keep), factor[: int(weight > 0)]]
                ),
                np.concatenate([loans, factor[: int(weight < 0)]]),
                tolerance,
                singular("some combination of the columns has no variance, to rounding"),
            )

    def _apply(self, sides: Array, scale: Array) -> Array:
        with blas(), np.errstate(over="ignore", invalid="ignore"):
            return np.asarray(self.inverse.solve(sides / scale) / scale)

    def _spread(self, values: Array, fill: float) -> Array:
        result = np.full((len(values), len(self.active)), fill, self.dtype)
        result[:, self.active] = values
        return result

    def solve(self, sides: Array) -> Array:
        solved = self._apply(sides[:, self.active], self.scale)
        return self._spread(_representable(solved, "the solution", self.dtype), np.nan)

    def min_variance(self) -> Array:
        solved = self._apply(np.ones((1, len(self.scale))), self.scale / self.scale.min())
        return np.asarray(self._spread(solved / solved.sum(), 0)[0])

    def logdet(self) -> float:
        return self.inverse.logdet + 2 * float(np.log(self.scale).sum())

    def mahalanobis(self, points: Array) -> Array:
        offsets = (points[:, self.active] - self.location) / self.scale
        distances = (offsets * self._apply(offsets, np.ones(1))).sum(axis=1)
        return _representable(np.maximum(distances, 0), "the distance", self.dtype)

    def write_precision(self, out: Array) -> None:
        """`out` is (1, p, p)."""
        p = len(self.scale)
        small = out if self.active.all() else allocate((1, p, p), self.dtype)
        for top in range(0, p, INVERSE_ROWS):
            solved = self._apply(np.eye(min(INVERSE_ROWS, p - top), p, top), self.scale)
            small[0, top : top + INVERSE_ROWS] = _representable(solved, "the precision", self.dtype)
        assemble_identity(small, np.ones(1), np.zeros(1))
        if small is not out:
            embed(small, np.flatnonzero(self.active), out)


class NoSolver:
    """A Solver for `no_estimate`."""

    def __init__(self, estimate: Estimate) -> None:
        self.nothing = np.full(len(estimate.active), np.nan, estimate.dtype)

    def solve(self, sides: Array) -> Array:
        return np.tile(self.nothing, (len(sides), 1))

    def min_variance(self) -> Array:
        return self.nothing

    def logdet(self) -> float:
        return np.nan

    def mahalanobis(self, points: Array) -> Array:
        return self.solve(points)[:, 0]

    def write_precision(self, out: Array) -> None:
        out[...] = np.nan
