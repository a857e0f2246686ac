"""Blocks of overlapping windows that share their cubic work.

The windows of a block have a core of rows in common, and the data is shifted by the core's mean.
That mean lies inside every window, so nothing looks ahead, and it is near enough to each window's
own mean that little cancels. No sum ever has a row taken out of it.
"""

from abc import abstractmethod
from collections.abc import Iterator

import numpy as np
from numpy.typing import DTypeLike

from lwfast._input.options import Options
from lwfast._kernels import windows
from lwfast._kernels.factor import solve_matrices
from lwfast._lazy import lazy
from lwfast._linear import coefficients
from lwfast._linear.solver import pivot_tolerance
from lwfast._linear.weights import decay
from lwfast._memory import allocate
from lwfast._typing import Array, Numbers
from lwfast._windows.blend import Blend, Measured
from lwfast._windows.schedule import Schedule
from lwfast._windows.summary import Summary

HELD_ENTRIES = 1 << 22


def group_size(p: int) -> int:
    """How many matrices to hold at once, where they are not the result itself."""
    return min(max(HELD_ENTRIES // (p * p), 2), windows.GROUP)


def row_weights(positions: Array | range, newest: int, options: Options) -> Array:
    if options.halflife is None:
        return np.ones(len(positions))
    return np.asarray(decay(newest - np.asarray(positions), options.halflife))


def window_powers(weights: Array, local: Schedule, options: Options) -> Numbers:
    """(5, k): the power sums of each window's weights."""
    if options.halflife is None:
        return [local.lengths * 1.0] * len(coefficients.POWERS)
    powers = np.ascontiguousarray(coefficients.powers_of(weights).T)
    return windows.window_sums(powers, np.ones(len(weights)), local.starts, local.stops).T


class Block(Measured):
    active: Array  # (k, p)
    z: Array  # rows, shifted and multiplied by `root`, with zeros in the gaps
    root: Array
    local: Schedule  # the windows within `z`
    core: Summary | None = None  # rows that every window holds besides

    @lazy
    def mean(self) -> Array:
        """Each window's weighted sum over the root of its total weight. NaN marks an inactive
        column, and spreads over its row and column of the matrix."""
        mean = windows.window_sums(self.z, self.root, self.local.starts, self.local.stops)
        if self.core is not None:
            mean += self.core.first
        mean *= (not self.options.assume_centered) / np.sqrt(self.powers[0])[:, None]
        if not self.active.all():
            mean[~self.active] = np.nan
        return mean

    @abstractmethod
    def variance(self, portfolios: Array) -> Array:
        """w'Sw, for (k, p) portfolios that are zero in inactive columns."""

    def write(
        self,
        keep: Array,
        ridge: Array,
        out: Array,
        first: int = 0,
        stream: bool = False,
        upper: bool = False,
    ) -> None:
        """keep S + ridge I for the windows from `first`, as many as `out` takes."""
        part = slice(first, first + len(out))
        windows.window_matrices(
            None if self.core is None else self.core.second,
            self.z,
            self.local.starts[part],
            self.local.stops[part],
            self.mean[part],
            keep[part] / self.divisor[part],
            ridge[part],
            out,
            stream,
            upper,
        )

    def matrices(
        self, keep: Array, ridge: Array, upper: bool, dtype: DTypeLike = np.float64
    ) -> Iterator[tuple[slice, Array]]:
        """`write` for a few windows at a time, into one buffer."""
        k, p = self.active.shape
        parts = -(-k // group_size(p))
        buffer = allocate((-(-k // parts), p, p), dtype)
        for first in range(0, k, len(buffer)):
            out = buffer[: k - first]
            self.write(keep, ridge, out, first, upper=upper)
            yield slice(first, first + len(out)), out

    def solve(self, blend: Blend, sides: Array) -> Array:
        """`sides` is (k, p), and zero in inactive columns. NaN where the solution is in doubt."""
        result = np.array(sides, order="C")
        tolerance = pivot_tolerance(self.values.dtype, sides.shape[1])
        for part, matrices in self.matrices(blend.keep, blend.ridge, upper=True):
            solve_matrices(matrices, result[part], tolerance)
        return result
