"""A block seen through the Gram matrix of its rows: O(n) a window after one product."""

import numpy as np

from lwfast._input.options import Options
from lwfast._kernels.gram import Gram
from lwfast._kernels.gram_moments import gram_moments
from lwfast._kernels.gram_solves import gram_solve
from lwfast._kernels.windows import with_slack
from lwfast._linear.solver import THIN_RIDGE, pivot_tolerance
from lwfast._typing import Array
from lwfast._windows.blocks import Blend, Block, Moments, Unshareable, row_weights, window_powers
from lwfast._windows.schedule import Schedule

#: The distance is a difference of terms. Below this share of them, it is not trusted.
LEAST_DISTANCE = 1e-4


class GramBlock(Block):
    """With `size`, the windows are a run of like blocks of so many, and give only their `blend`."""

    def __init__(
        self, values: Array, schedule: Schedule, options: Options, size: int | None = None
    ) -> None:
        self.values, self.options = values, options
        whole = schedule.shifted(-schedule.starts[0])
        self.local = local = whole[:size]
        weights = row_weights(range(local.stops[-1]), local.stops[0] - 1, options)
        self.root = np.sqrt(weights)
        powers = window_powers(weights, local, options)
        self.powers = (
            np.take(powers, np.arange(len(whole)) % len(local), axis=1) if size else powers
        )

        rows = values[schedule.starts[0] : schedule.stops[-1]].astype(np.float64, copy=False)
        gaps_allowed = options.nan_policy == "omit_columns"
        self.gram = Gram(rows, self.root, options.assume_centered, gaps_allowed)
        *self.sums, self.count = gram_moments(self.gram, whole.starts, whole.stops, len(local))
        if size is None:
            if np.isnan(self.count[0]):
                raise Unshareable
            self.active = self.gram.active()
            self.z = with_slack(len(weights), values.shape[1])
            self.gram.write_rows(self.z)

    def moments(self) -> Moments:
        trace, fourth, norm, shifted = self.sums
        distance = norm - trace * trace / self.count
        terms = (np.sqrt(np.abs(norm)) + np.maximum(shifted - trace, 0)) ** 2
        divisor, exact = self.divisor, distance > LEAST_DISTANCE * terms
        square = divisor * divisor
        return Moments(trace / divisor, fourth / square, norm / square, distance / square, exact)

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
        usable = blend.exact & (blend.ridge > THIN_RIDGE * blend.keep * blend.trace)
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
        inside = self.local.contains(len(self.z))
        direction = self.root * (not self.options.assume_centered)  # which centring removes
        gains = np.where(inside, self._project(portfolios), 0)
        gains -= (gains @ direction / self.powers[0])[:, None] * (inside * direction)
        return np.asarray(np.einsum("kt,kt->k", gains, gains) / self.divisor)
