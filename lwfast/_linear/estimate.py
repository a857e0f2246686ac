"""The estimates for some windows, and the one way in which each question is answered from them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from math import inf
from typing import TYPE_CHECKING

import numpy as np

from lwfast._input.missing import Unestimable
from lwfast._input.options import Options
from lwfast._kernels.assembly import embed, is_representable
from lwfast._kernels.vectors import inner
from lwfast._lib.memory import allocate, is_direct
from lwfast._lib.typing import Array, Numbers
from lwfast._linear.coefficients import Rule, is_apart, mix, threshold
from lwfast._linear.likelihood import likeliest_intensity
from lwfast._linear.targets import make_target
from lwfast._moments.blend import Blend
from lwfast._moments.numbers import anywhere, as_array, column, in_range
from lwfast._moments.sums import Sums

if TYPE_CHECKING:
    from lwfast._linear.solver import Solver

#: Gives window k's Solver, which answers where the quick way has failed, or says why it cannot.
Solvers = Callable[[int], "Solver"]


def unrepresentable(what: str, dtype: np.dtype) -> Unestimable:
    return Unestimable(f"{what} is too large or too small for {dtype}: rescale X")


def check_representable(
    diagonal: Array, scale: Array, dtype: np.dtype, what: str = "the covariance"
) -> None:
    """For matrices with these diagonals (k, p) before they are scaled."""
    if not is_representable(diagonal, scale, dtype.itemsize):
        raise unrepresentable(what, dtype)


@dataclass(slots=True)
class Estimate:
    """For k windows: `blend` of the S in `sums`. Vectors and matrices span all of X's columns."""

    sums: Sums
    blend: Blend
    variant_scale: Numbers
    intensity: Numbers
    best_intensity: Numbers  # for the Frobenius error, even if another was used
    distance: Numbers  # from S to the target, squared
    doubt: str | None = None  # about the rule's choice

    # Between the columns of the sums and those of X

    @property
    def width(self) -> int:
        return self.sums.p if self.sums.columns is None else len(self.sums.columns)

    def active(self) -> Array:
        """(k, width), or (1, width) for all."""
        sums = self.sums
        return self.spread(np.ones((1, sums.p), bool) if sums.is_complete else sums.active, False)

    def gather(self, vectors: Array) -> Array:
        """Along the last axis, with zeros for inactive columns."""
        sums = self.sums
        if sums.columns is not None:
            vectors = vectors.compress(sums.columns, axis=-1)
        if sums.is_complete:
            return vectors
        return np.where(sums.active.reshape(vectors.shape), vectors, 0)

    def spread(self, vectors: Array, fill: float) -> Array:
        """The reverse, with `fill` for inactive columns."""
        sums = self.sums
        if not sums.is_complete:
            vectors = np.where(sums.active, vectors, fill)
        if sums.columns is None:
            return vectors
        result = np.full((len(vectors), len(sums.columns)), fill, vectors.dtype)
        result[:, sums.columns] = vectors
        return result

    # Matrices

    def check_range(self, dtype: np.dtype | None = None) -> None:
        """Raise if a covariance cannot be represented. Blocks leave such windows to others."""
        sums = self.sums
        if (sums.rescaled or dtype is not None) and not sums.shared:
            diagonal = self.blend.diagonal(sums.variances)
            check_representable(diagonal, sums.scale, dtype or sums.dtype)

    def write_covariance(self, out: Array, stream: bool = False) -> None:
        """Fill `out` (k, width, width). `stream` bypasses the cache."""
        sums = self.sums
        if sums.rescaled:
            self.check_range()
        if sums.columns is None and is_direct(out):
            sums.write(self.blend, out, stream)
            return
        for matrix, place in zip(sums.matrices(self.blend), out, strict=True):
            self._place(matrix, place)

    def covariances(self) -> Iterator[Array]:
        """Each window's matrix in turn, in memory of its own."""
        self.check_range()
        matrices, shape = self.sums.matrices(self.blend), (self.width, self.width)
        if self.sums.columns is None:
            return matrices
        return (self._place(matrix, allocate(shape, matrix.dtype)) for matrix in matrices)

    def _place(self, matrix: Array, out: Array) -> Array:
        if self.sums.columns is None:
            out[...] = matrix
        elif is_direct(out):
            embed(matrix, np.flatnonzero(self.sums.columns), out)
        else:
            out[...] = self._place(matrix, allocate(out.shape, out.dtype))
        return out

    # Vectors. If the sums are shared, a window that is in doubt gets NaN throughout.

    def _doubtful(self, sound: Numbers) -> list[int]:
        return np.flatnonzero(~as_array(sound, self.sums.k)).tolist()

    def solve(self, sides: Array, solvers: Solvers, skipped: Array) -> Array:
        """(k, width), for one side a window. NaN for inactive columns and `skipped` windows."""
        sums = self.sums
        solved = sums.solve(self.blend, self.gather(sides))
        doubtful = self._doubtful(in_range(solved, sums.dtype) | skipped)
        solved = self.spread(solved, np.nan)
        solved[skipped] = np.nan
        for k in doubtful:
            solved[k] = np.nan if sums.shared else solvers(k).solve(sides[k : k + 1])
        return solved

    def min_variance(self, solvers: Solvers) -> Array:
        """(k, width). 0 for inactive columns."""
        sums = self.sums
        solved = sums.solve(self.blend, sums.ones)
        total = inner(solved)
        sound = (total > 0) & (total < inf)
        if sound is True:
            solved /= total
            return self.spread(solved, 0)
        solved *= column(np.atleast_1d(1 / np.where(sound, total, np.nan)))
        weights = self.spread(solved, 0)
        for k in self._doubtful(sound):
            weights[k] = np.nan if sums.shared else solvers(k).min_variance()
        return weights

    def portfolio_variance(self, portfolios: Array) -> Array:
        """(k, m), for portfolios (k, m, width). NaN for one that holds an inactive column, where
        NaN counts as no holding."""
        sums = self.sums
        if not sums.p:
            return np.full(portfolios.shape[:2], np.nan)
        result = np.maximum(sums.variance(self.blend, self.gather(portfolios)), 0)
        representable = in_range(result, sums.dtype)
        if not (sums.shared or representable.all()):
            raise unrepresentable("the variance", sums.dtype)
        result[~representable] = np.nan
        result[self.holds_inactive(portfolios)] = np.nan
        return np.asarray(result)

    def holds_inactive(self, portfolios: Array) -> Array:
        inactive = ~self.active()[:, None]
        if not inactive.any():
            return np.zeros(portfolios.shape[:2], dtype=bool)
        return np.asarray(((np.abs(portfolios) > 0) & inactive).any(axis=2))


def blend_with(shape: Blend, variant_scale: Numbers, intensity: Numbers) -> Blend:
    """variant_scale ((1 - intensity) S + intensity P), for the target P of this shape."""
    alpha, on_target = mix(variant_scale, intensity)
    ridge = column(on_target) * shape.ridge
    return Blend(alpha, ridge, on_target * shape.weight, shape.loading, shape.pattern)


def shrink_sums(sums: Sums, rule: Rule, options: Options) -> Estimate:
    """Apply the target and the variant. `options.intensity` may have one value for each window."""
    target = make_target(options.target, sums, rule)
    apart = is_apart(target.distance, target.size, sums.eps)
    intensity = best = threshold(target.error, target.distance, apart)
    doubt = None
    if options.intensity is not None:
        intensity = options.intensity
    elif options.variant == "likelihood":
        wanted = apart & sums.is_exact(target.distance)
        intensity, doubt = likeliest_intensity(sums, target.shape, wanted)
    blend = blend_with(target.shape, rule.scale, intensity)
    return Estimate(sums, blend, rule.scale, intensity, best, target.distance, doubt)


def loses_digits(estimate: Estimate) -> bool:
    """Whether S is so near a target with a rank-one part that the intensity, a ratio of small
    differences, has lost three digits or more."""
    rank_one = estimate.blend.loading is not None and estimate.blend.pattern is None
    return rank_one and anywhere(estimate.distance < 1e-3 * estimate.sums.off_norm)
