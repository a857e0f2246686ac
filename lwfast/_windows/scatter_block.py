"""A block seen through its p x p matrices: the core's, plus the rows before and after it."""

import numpy as np

from lwfast._input.options import Options
from lwfast._kernels import windows
from lwfast._kernels.factor import solve_matrices
from lwfast._kernels.moments import summarise
from lwfast._linear.solver import pivot_tolerance
from lwfast._linear.weights import decay
from lwfast._memory import allocate
from lwfast._typing import Array
from lwfast._windows.blocks import (
    Blend,
    Block,
    Moments,
    Unshareable,
    check_gaps,
    complete_windows,
    row_weights,
    window_powers,
)
from lwfast._windows.schedule import Schedule
from lwfast._windows.summary import Summary

PAD = 16  # LW_PAD in _kernels/vector/ops.h


class Cores:
    """Summaries of successive cores. One that only grows, as when windows expand, is extended."""

    def __init__(self, values: Array, options: Options) -> None:
        self.values, self.options = values, options
        self.last: tuple[int, int, Summary] | None = None

    def summary(self, start: int, stop: int, fourth: bool) -> Summary:
        options, squares = self.options, "none"
        if fourth:
            squares = "by_column" if options.nan_policy == "omit_columns" else "pooled"
        done = start
        summary = Summary.empty(self.values.shape[1], bool(options.assume_centered), squares)
        if self.last is not None:
            last_start, last_stop, last = self.last
            if last_start == start and last_stop <= stop and squares in ("none", last.squares):
                done, summary = last_stop, last
        if options.halflife is not None:
            summary = summary.decayed(float(decay(stop - done, options.halflife)))
        weights = row_weights(np.arange(done, stop), stop - 1, options)
        self.last = None  # frees its memory first
        summary = summary.plus(self.values[done:stop], weights)
        self.last = start, stop, summary
        if not (summary.active.all() and np.isfinite(summary.first).all()):
            check_gaps(self.values[done:stop], options)
        gaps_allowed = options.nan_policy == "omit_columns"
        usable = (summary.unit == 1) & np.isfinite(summary.first) & (summary.active | gaps_allowed)
        if not usable.all():
            raise Unshareable
        return summary


class ScatterBlock(Block):
    """`fourth` prepares for `moments`, which about doubles the cost of the core."""

    def __init__(self, cores: Cores, schedule: Schedule, fourth: bool = False) -> None:
        self.values, self.schedule, self.options = cores.values, schedule, cores.options
        (first, start), (stop, last) = schedule.starts[[0, -1]], schedule.stops[[0, -1]]
        self.core = core = cores.summary(start, stop, fourth)
        # The last position is in no window. It keeps the arrays from being empty.
        positions = np.r_[first:start, stop:last, start]
        self.split = int(start - first)
        self.local = local = Schedule(schedule.starts - first, schedule.stops - stop + self.split)
        weights = row_weights(positions, stop - 1, self.options)
        self.powers = core.powers[:, None] + window_powers(weights, local)
        self.root = np.sqrt(weights)

        rows, p = self.values[positions], len(core.anchor)
        self.z = np.zeros((len(positions), -(-p // PAD) * PAD))
        np.multiply(rows - core.anchor, self.root[:, None], out=self.z[:, :p])
        self.active = np.broadcast_to(core.active, (len(local), p))
        if not np.isfinite(rows).all():
            check_gaps(rows, self.options)
            missing = np.isnan(rows)
            self.active = self.active & complete_windows(missing, local)
            self.z[:, :p][missing] = 0
        # Each window's sum of rows over the root of its total weight. NaN marks an inactive
        # column, and spreads over its row and column of the matrix.
        self.mean = windows.window_sums(self.z, self.root, local.starts, local.stops)
        self.mean[:, :p] += core.first
        self.mean *= (not core.centred) / np.sqrt(self.powers[0])[:, None]
        self.mean[:, :p][~self.active] = np.nan

    def write(self, keep: Array, ridge: Array, out: Array, stream: bool = False) -> Array:
        """keep S + ridge I for each window."""
        assert self.core.second is not None
        windows.window_matrices(
            self.core.second,
            self.z,
            self.split,
            self.local.starts,
            self.local.stops,
            self.mean,
            keep / self.divisor,
            ridge,
            out,
            stream,
        )
        return out

    def _matrices(self, keep: Array, ridge: Array) -> Array:
        k, p = self.active.shape
        return self.write(keep, ridge, allocate((k, p, p), np.float64))

    def _covariances(self) -> Array:
        """Each S, with zeros for inactive columns."""
        k = len(self.local)
        matrices = self._matrices(np.ones(k), np.zeros(k))
        window, column = np.nonzero(~self.active)
        matrices[window, column] = matrices[window, :, column] = 0
        return matrices

    def moments(self) -> Moments:
        (k, p), core, matrices = self.active.shape, self.core, self._covariances()
        # An inactive column given the mean variance adds nothing to the distance.
        trace, count = np.einsum("kii->k", matrices), np.count_nonzero(self.active, axis=1)
        window, column = np.nonzero(~self.active)
        matrices[window, column, column] = (trace / count)[window]
        sums = np.empty((k, 5))
        summarise(matrices, p, sums)
        norm = sums[:, 3] - (p - count) * (trace / count) ** 2

        centre = np.where(self.active, self.mean[:, :p], 0) / np.sqrt(self.powers[0])[:, None]
        forms = core.norm_form(centre, self.active.astype(np.float64))
        inside = self.local.contains(len(self.z))
        norms = np.where(inside, forms @ core.features(self.z[:, :p], self.root).T, 0)
        fourth = np.einsum("kf,kf->k", forms @ core.fourth, forms) + np.einsum(
            "kt,kt->k", norms, norms
        )
        return Moments(trace, fourth / self.divisor**2, norm, sums[:, 4], np.isfinite(fourth))

    def solve(self, blend: Blend, sides: Array) -> Array:
        result = np.array(sides, order="C")
        tolerance = pivot_tolerance(self.values.dtype, sides.shape[1])
        solve_matrices(self._matrices(blend.keep, blend.ridge), result, tolerance)
        return result

    def variance(self, portfolios: Array) -> Array:
        products = (self._covariances() @ portfolios[:, :, None])[:, :, 0]
        return np.asarray(np.maximum(np.einsum("kj,kj->k", products, portfolios), 0))
