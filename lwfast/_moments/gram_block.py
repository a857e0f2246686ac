"""A block seen through the Gram matrix of its rows: O(n + p) a window after one product."""

import numpy as np

from lwfast._input.options import Options
from lwfast._kernels.block import padded_empty, window_inner
from lwfast._kernels.gram import Gram
from lwfast._kernels.gram_moments import gram_moments
from lwfast._kernels.gram_solves import gram_solve
from lwfast._kernels.moments import summarise
from lwfast._kernels.vectors import inner
from lwfast._lib.lazy import lazy
from lwfast._lib.typing import Array, Numbers
from lwfast._moments.blend import THIN_RIDGE, Blend, pivot_tolerance
from lwfast._moments.block import (
    SAMPLE_COVARIANCE,
    Shared,
    Unshareable,
    row_weights,
    window_powers,
)
from lwfast._moments.bounds import Bounds
from lwfast._moments.conjugate import solve_by_iteration
from lwfast._moments.row_block import RowBlock

#: A distance is a difference of terms. Below this share of them, it is not trusted.
LEAST_DISTANCE = 1e-4
#: Of a window's weight, for the core's mean to be near its own.
LEAST_CORE_SHARE = 1 / 32
#: Within this range, a column's fourth powers and its covariances are safe in either precision.
SAFE_SCALE = (1e-12, 1e12)


class GramSums(Shared):
    _terms_size: Array  # of the terms that cancel in a distance

    def measure(self, gram: Gram, bounds: Bounds, size: int, norms: Array | None = None) -> None:
        found = gram_moments(gram, bounds.starts, bounds.stops, size, norms)
        trace, square = found.trace / self.divisor, self.divisor * self.divisor
        self.count, norm = found.columns, found.norm / square
        self.take_moments(trace, found.fourth / square, norm, norm - trace * trace / self.count)
        shift = np.maximum(found.shifted / self.divisor - trace, 0)
        self._terms_size = (np.sqrt(np.abs(norm)) + shift) ** 2

    def is_exact(self, distance: Numbers | None) -> Array:
        if distance is not None:
            self.exact &= distance > LEAST_DISTANCE * self._terms_size
        return self.exact


class GramRun(GramSums):
    """Blocks of `size` windows, each laid out as the first, measured in one compiled call.

    It keeps no rows, so it has only the sums that the identity target's intensity needs.
    """

    def __init__(self, values: Array, bounds: Bounds, options: Options, size: int) -> None:
        whole = bounds.shifted(-bounds.starts[0])
        local = whole[:size]
        weights = row_weights(range(local.stops[-1]), local.stops[0] - 1, options)
        powers = window_powers(weights, local).take(np.arange(len(whole)) % size, axis=1)
        super().__init__(values.dtype, values.shape[1], options, powers)
        rows = values[bounds.span].astype(np.float64, copy=False)
        gaps_allowed = options.nan_policy == "omit_columns"
        self.measure(Gram(rows, np.sqrt(weights), self.known_mean, gaps_allowed), whole, size)


class GramBlock(GramSums, RowBlock):
    """One block, which keeps its rows and its Gram matrix.

    `members` is each window's universe (k, p), and `weights` has one for each row of `values`.
    """

    _norms: Array | None = None

    def __init__(
        self,
        values: Array,
        bounds: Bounds,
        options: Options,
        members: Array | None = None,
        weights: Array | None = None,
    ) -> None:
        rows, self.local = values[bounds.span], bounds.shifted(-bounds.starts[0])
        if members is not None:
            self.columns = np.asarray(members.any(axis=0))
            rows, members = (a.compress(self.columns, axis=1) for a in (rows, members))
        local, factors = self.local, row_weights(range(len(rows)), self.local.stops[0] - 1, options)
        if weights is not None:
            factors *= weights[bounds.span]
            factors /= factors[local.core].max()
            if not np.isfinite(rows[factors == 0]).all():  # gaps that no policy may see
                raise Unshareable
        super().__init__(values.dtype, rows.shape[1], options, window_powers(factors, local))
        self.exact &= factors[local.core].sum() > LEAST_CORE_SHARE * self.powers[0]
        self.sqrt_weights, gaps_allowed = np.sqrt(factors), options.nan_policy == "omit_columns"
        self.gram = Gram(
            rows.astype(np.float64, copy=False),
            self.sqrt_weights,
            self.known_mean,
            gaps_allowed or bool(options.standardize),
            members,
            multiplied=not options.standardize,
        )
        if options.standardize:
            usable = self.gram.load_block(local.starts, local.stops)
        else:
            if not options.needs_only_moments:
                self._norms = np.empty((self.k, len(rows)))
            self.measure(self.gram, local, self.k, self._norms)
            usable = not np.isnan(self.count[0])
        if not usable:
            raise Unshareable
        self.active = self.gram.active()
        if not gaps_allowed:
            self.exact &= (self.active == (True if members is None else members)).all(axis=1)
        if options.standardize:
            self._standardise()

    @lazy
    def z(self) -> Array:
        z = padded_empty(len(self.sqrt_weights), self.p)
        self.gram.write_z(z)
        return z

    def row_norms(self) -> Array:
        assert self._norms is not None
        return self._norms

    def _standardise(self) -> None:
        """Each window has its own scales, so ||S|| needs its p x p matrix and no Gram matrix."""
        variances, (low, high) = self.variances, SAFE_SCALE
        scale = np.sqrt(variances)
        self.exact &= (~self.active | ((low < scale) & (scale < high))).all(axis=1)
        inverse = np.divide(1, variances, out=np.zeros_like(variances), where=variances > 0)
        off_norm = np.empty(self.k)
        for part, matrices in self.working_matrices(SAMPLE_COVARIANCE, True, inactive=0):
            off_norm[part] = summarise(matrices, inverse[part]).off_norm
        plain, self._norms = self.row_sums(self.ones, 2), self.row_sums(inverse, 2)
        bounds, square = (self.local.starts, self.local.stops), self.divisor * self.divisor
        self.count = self.ones.sum(axis=1)
        fourth = window_inner(*bounds, self._norms, self._norms) / square
        self.take_moments(self.count, fourth, off_norm + self.count, off_norm)
        self.concentration = window_inner(*bounds, plain, plain) / square / inner(variances) ** 2
        self.rescaled, self.scale, self.inverse_scale = True, scale, np.sqrt(inverse)
        self.variances, self.off_norm, self._terms_size = self.ones, off_norm, self.norm

    def solve(self, blend: Blend, sides: Array) -> Array:
        """With p >= n, through systems of order n."""
        if self.count[0] < self.local.lengths.min():
            return super().solve(blend, sides)
        # A Solver sets apart or refuses a column whose ridge is thinner than this.
        share = max(THIN_RIDGE, pivot_tolerance(self.dtype, self.p))
        thin = blend.thin(blend.diagonal(self.variances), share) & self.active
        usable = self.exact & ~thin.any(axis=1)
        if self.rescaled or blend.loading is not None or np.shape(blend.ridge)[1] > 1:
            return solve_by_iteration(self, self.in_data_units(blend), sides, usable)
        return self._solve_with_one_ridge(blend, sides, usable)

    def _solve_with_one_ridge(self, blend: Blend, sides: Array, usable: Array) -> Array:
        """By Woodbury: (alpha Z'Z + ridge I)^-1 = (I - Z'(ZZ' + ridge/alpha I)^-1 Z) / ridge."""
        ridge, needed = blend.ridge[:, 0], usable & (blend.alpha > 0)
        dual = self.project(sides)
        shifts = np.where(needed, ridge * self.divisor / blend.alpha, np.nan)
        gram_solve(self.gram, shifts, dual, pivot_tolerance(dual.dtype, len(self.z)))
        dual[~needed] = 0
        result = dual @ self.z
        np.subtract(sides, result, out=result)
        result *= 1 / np.where(usable, ridge, np.nan)[:, None]
        if not self.is_complete:
            result[~self.active] = 0
        return np.asarray(result)
