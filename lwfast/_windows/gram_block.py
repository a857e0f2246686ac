"""A block seen through the Gram matrix of its rows: O(n) a window after one product."""

import numpy as np

from lwfast._input.options import Options
from lwfast._kernels import windows
from lwfast._kernels.sums import column_sums
from lwfast._kernels.window_solves import gram_solve
from lwfast._linear.solver import THIN_RIDGE, pivot_tolerance
from lwfast._memory import allocate
from lwfast._typing import Array
from lwfast._windows.blocks import (
    Blend,
    Block,
    Moments,
    check_gaps,
    complete_windows,
    row_weights,
    window_powers,
)
from lwfast._windows.schedule import Schedule

#: The distance is a difference of terms. Below this share of them, it is not trusted.
LEAST_DISTANCE = 1e-4


class GramBlock(Block):
    """A column with gaps in the core is in no window. One with gaps elsewhere is "fleeting": it
    stays out of the Gram matrix, and the kernels add it to the windows that have it whole."""

    def __init__(self, values: Array, schedule: Schedule, options: Options) -> None:
        self.values, self.options = values, options
        self.local = local = schedule.shifted(-schedule.starts[0])
        rows = values[schedule.starts[0] : schedule.stops[-1]].astype(np.float64, copy=False)
        (m, p), first, last = rows.shape, local.starts[-1], local.stops[0]
        weights = row_weights(range(m), last - 1, options)
        self.powers, self.root = window_powers(weights, local, options), np.sqrt(weights)
        self.direction = self.root * (not options.assume_centered)  # which centring removes
        self.z = z = windows.with_slack(m, p)
        finite = windows.shift_rows(rows, self.root, first, last, options.assume_centered, z)

        self.active, self.count = np.ones((len(local), p), dtype=bool), p
        fleeting, chosen = np.empty((0, m)), self.active[:, :0]
        if not finite:
            gapped = np.flatnonzero(~np.isfinite(column_sums(z[None])[0]))
            columns, shifted = windows.lift_columns(rows, z, gapped)
            check_gaps(columns, options)
            missing = np.isnan(columns)
            used = np.flatnonzero(~missing[first:last].any(axis=0))
            places, missing = gapped[used], missing[:, used]
            self.active[:, gapped] = False
            self.active[:, places] = chosen = complete_windows(missing, local)
            self.count = p - len(gapped) + chosen.sum(axis=1)
            fleeting = np.where(missing, 0, shifted[:, used]).T.copy()
        gram = allocate((m, m + len(fleeting)), np.float64)
        windows.block_gram(z, local.lengths.max(), gram)
        if not finite:
            gram[:, m:] = z[:, places] = fleeting.T
        self.arguments = (
            gram,
            self.direction,
            fleeting,
            chosen.view(np.uint8),
            local.starts,
            local.stops,
        )

    def moments(self) -> Moments:
        trace, fourth, norm, shifted = windows.gram_moments(*self.arguments)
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
        gram_solve(*self.arguments, ridge, dual, pivot_tolerance(dual.dtype, len(self.z)))
        dual[~needed] = 0
        result = dual @ self.z
        np.subtract(sides, result, out=result)
        result *= 1 / np.where(usable, blend.ridge, np.nan)[:, None]
        if not self.active.all():
            result[~self.active] = 0
        return np.asarray(result)

    def variance(self, portfolios: Array) -> Array:
        inside, direction = self.local.contains(len(self.z)), self.direction
        gains = np.where(inside, self._project(portfolios), 0)
        gains -= (gains @ direction / self.powers[0])[:, None] * (inside * direction)
        return np.asarray(np.einsum("kt,kt->k", gains, gains) / self.divisor)
