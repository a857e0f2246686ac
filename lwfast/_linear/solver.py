"""Factoring one window's estimate, in double precision, for any number of solves.

With no fewer rows than columns the matrix is factored. Otherwise it is a diagonal plus a few
rank-one terms, and Woodbury's identity needs only an n x n factor.
"""

from collections.abc import Callable

import numpy as np
from numpy.linalg import LinAlgError
from scipy.linalg.lapack import dpotri, dpotrs, dtrtrs

from lwfast._input.labels import Labels
from lwfast._input.missing import Names
from lwfast._kernels.assembly import assemble, embed
from lwfast._kernels.factor import cholesky
from lwfast._kernels.product import cross_product
from lwfast._lib.memory import allocate
from lwfast._lib.threads import blas
from lwfast._lib.typing import Array
from lwfast._linear.estimate import Estimate, check_representable, unrepresentable
from lwfast._moments.blend import pivot_tolerance
from lwfast._moments.numbers import in_range, of_window
from lwfast._moments.stored import Stored

#: Below this intensity, too little shrinkage is the likely reason for a singular estimate.
SLIGHT_INTENSITY = 0.01


class _Factor:
    """The Cholesky factor of a matrix, which it overwrites."""

    def __init__(
        self, matrix: Array, tolerance: float, refusal: Callable[[int], Exception]
    ) -> None:
        if (failed := cholesky(matrix, tolerance)) >= 0:
            raise refusal(failed)
        self.lower = matrix.T

    def logdet(self) -> float:
        return 2 * float(np.log(self.lower.diagonal()).sum())

    def solve(self, sides: Array) -> Array:
        """One side in each row."""
        return np.asarray(dpotrs(self.lower, sides.T, lower=1)[0].T) if len(sides) else sides

    def half_solve(self, rows: Array) -> Array:
        """W, with W'W = rows' A^-1 rows."""
        return np.asarray(dtrtrs(self.lower, rows, lower=1)[0])

    def inverse(self) -> Array:
        """Its upper triangle."""
        return np.asarray(dpotri(self.lower, lower=1)[0].T)


class _Woodbury:
    """The inverse of diag(ridge) + alpha U'U + A'A - B'B, for short and wide U, A and B.

    `rows` is U, and `gram` is the upper triangle of U diag(ridge)^-1 U'.
    """

    def __init__(
        self,
        ridge: Array,
        alpha: float,
        rows: Array,
        gram: Array,
        added: Array,
        removed: Array,
        tolerance: float,
        refusal: Callable[[int], Exception],
    ) -> None:
        self.ridge, self.rows, self.root_alpha, self.added = ridge, rows, alpha**0.5, added
        n, order = len(rows), len(rows) + len(added)
        small = np.empty((order, order))
        np.multiply(gram, alpha, out=small[:n, :n])
        small[:, n:] = self._times(added / ridge).T
        small.flat[:: order + 1] += 1
        self.factor = _Factor(small, 0, refusal)
        self.correction = None
        if len(removed):
            solved = self.solve(removed)
            correction = _Factor(np.eye(len(removed)) - solved @ removed.T, 0, refusal)
            if correction.lower.diagonal().min() ** 2 <= tolerance:
                raise refusal(0)
            self.correction = solved, correction

    def _times(self, vectors: Array) -> Array:
        """Each vector's products with the rows of alpha^1/2 U and of A."""
        return np.hstack([vectors @ self.rows.T * self.root_alpha, vectors @ self.added.T])

    def logdet(self) -> float:
        corrected = 0 if self.correction is None else self.correction[1].logdet()
        return float(np.log(self.ridge).sum()) + self.factor.logdet() + corrected

    def solve(self, sides: Array) -> Array:
        dual, n = self.factor.solve(self._times(sides / self.ridge)), len(self.rows)
        result = sides - dual[:, :n] * self.root_alpha @ self.rows - dual[:, n:] @ self.added
        result /= self.ridge
        if self.correction is not None:
            solved, correction = self.correction
            result += correction.solve(sides @ solved.T) @ solved
        return np.asarray(result)

    def inverse(self) -> Array:
        """Its upper triangle."""
        p, rows = len(self.ridge), np.concatenate([self.rows * self.root_alpha, self.added])
        result = allocate((p, p), np.float64)
        cross_product(self.factor.half_solve(rows / self.ridge), result)
        assemble(result, -1.0, 1 / self.ridge[None])
        if self.correction is not None:
            solved, correction = self.correction
            cross_product(correction.half_solve(solved), result, True)
        return result


def _representable(values: Array, what: str, dtype: np.dtype) -> Array:
    if not in_range(values, dtype).all():
        raise unrepresentable(what, dtype)
    return values.astype(dtype, copy=False)


class Solver:
    """For window k of an estimate whose S is stored. It takes and returns vectors over all of X's
    columns, one in each row. `where` names the window in errors."""

    def __init__(self, estimate: Estimate, k: int, labels: Labels, where: str = "") -> None:
        sums, blend = estimate.sums, estimate.blend
        assert isinstance(sums, Stored)
        if sums.k > 1:
            sums, blend = sums.window(k), blend.window(k)
        self.estimate, self.sums, self.scale, self.dtype = estimate, sums, sums.scale[0], sums.dtype
        self.place = Names(labels, None, sums.columns, where)
        self.intensity = of_window(estimate.intensity, k)
        n, p, weight = sums.n_samples, sums.p, blend.weight
        diagonal, tolerance = blend.diagonal(sums.variances), pivot_tolerance(self.dtype, p)
        if not (flat := diagonal[0] * sums.ones[0]).all():
            raise self._flat(int(flat.argmin()), bool(flat.any()))
        bare, rank = blend.thin(diagonal, tolerance)[0], sums.rank + (weight > 0)
        if bare.sum() > rank and (blend.pattern is None or weight == 0):
            raise self._singular(f"{n} rows cannot determine {p} columns without shrinkage")

        self.inverse: _Factor | _Woodbury
        with blas(min(n, p) ** 2 * p / 3):
            if sums.rows is None:
                self.inverse = _Factor(sums.dense(blend)[0], tolerance, self._dependent)
                return
            ridge, factor = (blend.ridge * sums.ones)[0], np.empty((0, p))
            if blend.loading is not None:
                factor = np.sqrt(abs(weight)) * blend.loading
            # A column with a thin ridge gets its whole variance added to that, and B removes it.
            thin = blend.thin(diagonal)[0]
            thin = np.flatnonzero(thin if thin.sum() <= rank else bare)
            lifts = np.zeros((len(thin), p))
            lifts[np.arange(len(thin)), thin] = np.sqrt(diagonal[0, thin])
            ridge, rows = (
                ridge + (lifts * lifts).sum(axis=0),
                sums.rows[0].astype(float, copy=False),
            )
            self.inverse = _Woodbury(
                ridge=ridge,
                alpha=blend.alpha,
                rows=rows,
                gram=sums.gram_for_solving(rows, ridge),
                added=factor[: int(weight > 0)],
                removed=np.concatenate([lifts, factor[: int(weight < 0)]]),
                tolerance=tolerance,
                refusal=lambda _: self._singular(
                    "some combination of the columns has no variance, to rounding"
                ),
            )

    def _flat(self, column: int, others_vary: bool) -> LinAlgError:
        advice = "It may be halted or cash: leave it out with universe="
        return LinAlgError(
            f"the estimate{self.place.window} is singular: {self.place.column(column)} has no "
            f"variance. {advice if others_vary else 'Nor has any other: X is constant'}"
        )

    def _dependent(self, column: int) -> LinAlgError:
        name = self.place.column(column)
        return self._singular(
            f"{name} is a combination of earlier columns, to rounding",
            "Leave out such columns with universe=. ",
        )

    def _singular(self, reason: str, advice: str = "") -> LinAlgError:
        if self.intensity < SLIGHT_INTENSITY:
            advice += f"The intensity is {self.intensity:.3g}: intensity=0.1"
            advice += " with target='diagonal' gives an estimate that can be inverted"
        else:
            advice += "The target is singular, or nearly so: use target='diagonal'"
        return LinAlgError(f"the estimate{self.place.window} is singular: {reason}. {advice}")

    def _apply(self, sides: Array, scale: Array) -> Array:
        with blas(), np.errstate(over="ignore", invalid="ignore"):
            return np.asarray(self.inverse.solve(sides / scale) / scale)

    def solve(self, sides: Array) -> Array:
        solved = self._apply(self.estimate.gather(sides), self.scale)
        return self.estimate.spread(_representable(solved, "the solution", self.dtype), np.nan)

    def min_variance(self) -> Array:
        solved = self._apply(np.ones((1, len(self.scale))), self.scale / self.scale.min())
        return np.asarray(self.estimate.spread(solved / solved.sum(), 0)[0])

    def logdet(self) -> float:
        return self.inverse.logdet() + 2 * float(np.log(self.scale).sum())

    def mahalanobis(self, points: Array) -> Array:
        offsets = (self.estimate.gather(points) - self.sums.location[0]) / self.scale
        distances = (offsets * self._apply(offsets, np.ones(1))).sum(axis=1)
        return _representable(np.maximum(distances, 0), "the distance", self.dtype)

    def write_precision(self, out: Array) -> None:
        """`out` is (width, width)."""
        with blas(), np.errstate(over="ignore"):
            inverse, scale = self.inverse.inverse(), 1 / self.scale[None]
        check_representable(inverse.diagonal()[None], scale, self.dtype, "the precision")
        assemble(inverse, 1.0, 0.0, scale=scale if self.sums.rescaled else None)
        if self.sums.columns is None:
            out[...] = inverse
        else:
            embed(inverse.astype(self.dtype, copy=False), np.flatnonzero(self.sums.columns), out)


class NoSolver(Solver):
    """For a window that could not be estimated: every answer is NaN."""

    def __init__(self, estimate: Estimate) -> None:
        self.nothing = np.full(estimate.width, np.nan, estimate.sums.dtype)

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
