"""A block seen through the Gram matrix of its rows: O(n) a window after one product."""

import numpy as np

from lwfast._input.options import Options
from lwfast._kernels import windows
from lwfast._kernels.sums import column_sums
from lwfast._linear.sample import centred_rows
from lwfast._linear.solver import THIN_RIDGE, pivot_tolerance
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
        self.values, self.schedule, self.options = values, schedule, options
        self.local = local = schedule.shifted(-schedule.starts[0])
        rows = values[schedule.starts[0] : schedule.stops[-1]].astype(np.float64, copy=False)
        (m, p), core = rows.shape, slice(local.starts[-1], local.stops[0])
        weights = row_weights(np.arange(m), core.stop - 1, options)
        self.powers, root = window_powers(weights, local), np.sqrt(weights)
        self.root = np.zeros(m) if options.assume_centered else root

        shift = np.zeros((1, 3, p))
        shift[0, 2] = 1
        if not options.assume_centered:
            shift[0, 0] = rows[core.stop - 1]
            offsets = centred_rows(rows[None, core], weights[core] / weights[core].sum(), shift)
            shift[0, 0] += offsets[0].sum(axis=0)
        self.z = z = centred_rows(rows[None], root, shift)[0]

        self.active = np.ones((len(local), p), dtype=bool)
        self.places = np.flatnonzero(~np.isfinite(column_sums(z[None], np.ones((1, m)))[0]))
        self.fleeting = np.empty((0, m))
        if len(self.places):
            gapped = rows[:, self.places]
            check_gaps(gapped, options)
            missing = np.isnan(gapped)
            self.active[:, self.places] = complete = complete_windows(missing, local)
            used = complete.any(axis=0)
            self.fleeting = np.where(missing[:, used], 0, z[:, self.places[used]]).T.copy()
            z[:, self.places] = 0
            self.places = self.places[used]
        self.gram = np.empty((m, m + len(self.places)))
        self.gram[:, m:] = self.fleeting.T
        windows.block_gram(z, int(local.lengths.max()), self.gram)
        self.arguments = (
            self.gram,
            self.root,
            self.fleeting,
            self.active[:, self.places].view(np.uint8),
            local.starts,
            local.stops,
        )

    def moments(self) -> Moments:
        trace, fourth, norm, shifted = windows.gram_moments(*self.arguments)
        distance = norm - trace * trace / np.count_nonzero(self.active, axis=1)
        terms = (np.sqrt(np.abs(norm)) + np.maximum(shifted - trace, 0)) ** 2
        divisor, exact = self.divisor, distance > LEAST_DISTANCE * terms
        return Moments(trace / divisor, *(x / divisor**2 for x in (fourth, norm, distance)), exact)

    def _project(self, vectors: Array) -> Array:
        """(k, m): each vector's products with the rows. Only those in its window mean anything."""
        products = vectors @ self.z.T
        if len(self.places):
            products += vectors[:, self.places] @ self.fleeting
        return np.asarray(products)

    def solve(self, blend: Blend, sides: Array) -> Array:
        """By Woodbury: (keep Z'Z + ridge I)^-1 = (I - Z'(ZZ' + ridge/keep I)^-1 Z) / ridge."""
        usable = blend.exact & (blend.ridge > THIN_RIDGE * blend.keep * blend.trace)
        needed = usable & (blend.keep > 0)
        ridge = np.where(needed, blend.ridge * self.divisor / blend.keep, np.nan)
        dual = self._project(sides)
        windows.gram_solve(*self.arguments, ridge, dual, pivot_tolerance(dual.dtype, len(self.z)))
        dual[~needed] = 0
        result = dual @ self.z
        if len(self.places):
            result[:, self.places] = (dual @ self.fleeting.T) * self.active[:, self.places]
        np.subtract(sides, result, out=result)
        result /= np.where(usable, blend.ridge, np.nan)[:, None]
        return np.asarray(result)

    def variance(self, portfolios: Array) -> Array:
        inside = self.local.contains(len(self.z))
        gains = np.where(inside, self._project(portfolios), 0)
        gains -= (gains @ self.root / self.powers[0])[:, None] * (inside * self.root)
        return np.asarray(np.einsum("kt,kt->k", gains, gains) / self.divisor)
