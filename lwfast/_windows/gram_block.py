"""A block seen through the Gram matrix of its rows: O(n) a window after one product."""

import numpy as np

from lwfast._input.options import Options
from lwfast._kernels.gram import Gram
from lwfast._kernels.gram_moments import gram_moments
from lwfast._kernels.gram_solves import gram_solve
from lwfast._kernels.windows import with_slack
from lwfast._linear.solver import THIN_RIDGE, pivot_tolerance
from lwfast._typing import Array
from lwfast._windows.blend import Blend, Measured, Moments, Unshareable
from lwfast._windows.blocks import Block, row_weights, window_powers
from lwfast._windows.schedule import Schedule

#: The distance is a difference of terms. Below this share of them, it is not trusted.
LEAST_DISTANCE = 1e-4


class GramRun(Measured):
    """Blocks of `size` windows, each laid out as the first, measured in one compiled call."""

    def __init__(self, values: Array, schedule: Schedule, options: Options, size: int) -> None:
        self.values, self.options = values, options
        whole = schedule.shifted(-schedule.starts[0])
        self.local = local = whole[:size]
        weights = row_weights(range(local.stops[-1]), local.stops[0] - 1, options)
        self.root = np.sqrt(weights)
        self.powers = np.take(
            window_powers(weights, local, options), np.arange(len(whole)) % size, axis=1
        )
        rows = values[schedule.starts[0] : schedule.stops[-1]].astype(np.float64, copy=False)
        gaps_allowed = options.nan_policy == "omit_columns"
        self.gram = Gram(rows, self.root, options.assume_centered, gaps_allowed)
        *self.sums, self.count = gram_moments(self.gram, whole.starts, whole.stops, size)

    def moments(self) -> Moments:
        trace, fourth, norm, shifted = self.sums
        distance = norm - trace * trace / self.count
        terms = (np.sqrt(np.abs(norm)) + np.maximum(shifted - trace, 0)) ** 2
        divisor, exact = self.divisor, distance > LEAST_DISTANCE * terms
        square = divisor * divisor
        return Moments(trace / divisor, fourth / square, norm / square, distance / square, exact)


class GramBlock(GramRun, Block):
    """A run of one block, which keeps its rows and its Gram matrix."""

    def __init__(self, values: Array, schedule: Schedule, options: Options) -> None:
        super().__init__(values, schedule, options, len(schedule))
        if np.isnan(self.count[0]):
            raise Unshareable
        self.active, self.z = self.gram.active(), with_slack(len(self.root), values.shape[1])
        self.gram.write_z(self.z)

    def _clear_of_singular(self, blend: Blend) -> Array:
        """Where a Solver would neither refuse the window nor set a column apart."""
        n, total = self.local.lengths, blend.keep * blend.trace
        # With more columns than rows, it refuses only if n of them dwarf the ridge.
        largest = total / np.where(self.count > n, n - 1, 1) + blend.ridge
        tolerance = pivot_tolerance(self.values.dtype, self.count)
        return np.asarray(blend.ridge > np.maximum(THIN_RIDGE * total, tolerance * largest))

    def _project(self, vectors: Array) -> Array:
        """(k, m): each vector's products with the rows. What all vectors share is done once."""
        varies = (vectors != vectors[0]).any(axis=0)
        if 4 * np.count_nonzero(varies) > len(vectors[0]):
            return np.asarray(vectors @ self.z.T)
        shared = self.z @ np.where(varies, 0, vectors[0])
        return np.asarray(vectors[:, varies] @ self.z[:, varies].T + shared)

    def solve(self, blend: Blend, sides: Array) -> Array:
        """By Woodbury: (keep Z'Z + ridge I)^-1 = (I - Z'(ZZ' + ridge/keep I)^-1 Z) / ridge."""
        if sides.shape[1] < self.local.lengths.min():
            return super().solve(blend, sides)
        usable = blend.exact & self._clear_of_singular(blend)
        needed = usable & (blend.keep > 0)
        ridge = np.where(needed, blend.ridge * self.divisor / blend.keep, np.nan)
        dual = self._project(sides)
        gram_solve(self.gram, ridge, dual, pivot_tolerance(dual.dtype, len(self.z)))
        dual[~needed] = 0
        result = dual @ self.z
        np.subtract(sides, result, out=result)
        result *= 1 / np.where(usable, blend.ridge, np.nan)[:, None]
        if not self.active.all():
            result[~self.active] = 0
        return np.asarray(result)

    def variance(self, portfolios: Array) -> Array:
        inside, direction = self.local.contains(len(self.z)), np.asarray(self.gram.direction)
        gains = np.where(inside, self._project(portfolios), 0)
        gains -= (gains @ direction / self.powers[0])[:, None] * (inside * direction)
        return np.asarray(np.einsum("kt,kt->k", gains, gains) / self.divisor)
