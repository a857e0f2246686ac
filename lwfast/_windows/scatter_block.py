"""A block seen through its p x p matrices: the core's, plus the rows before and after it."""

from collections.abc import Iterator

import numpy as np

from lwfast._input.options import Options
from lwfast._kernels import windows
from lwfast._kernels.moments import SUM_COUNT, summarise
from lwfast._linear.weights import decay
from lwfast._typing import Array
from lwfast._windows.blend import Moments, Unshareable
from lwfast._windows.blocks import Block, row_weights, window_powers
from lwfast._windows.schedule import Schedule
from lwfast._windows.summary import Summary


def complete_windows(missing: Array, local: Schedule) -> Array:
    """(k, columns): where a window has none of the entries marked in `missing`."""
    before = np.zeros((len(missing) + 1, missing.shape[1]), dtype=np.int32)
    np.cumsum(missing, axis=0, out=before[1:])
    return np.asarray(before[local.stops] == before[local.starts])


def check_gaps(rows: Array, options: Options) -> None:
    """Of values that are not finite, a block handles NaN under "omit_columns" alone."""
    if np.isinf(rows).any() or (options.nan_policy != "omit_columns" and np.isnan(rows).any()):
        raise Unshareable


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
        weights = row_weights(range(done, stop), stop - 1, options)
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

    core: Summary

    def __init__(self, cores: Cores, schedule: Schedule, fourth: bool) -> None:
        self.values, self.options = cores.values, cores.options
        (first, start), (stop, last) = schedule.starts[[0, -1]], schedule.stops[[0, -1]]
        self.core = core = cores.summary(start, stop, fourth)
        # The last position is in no window. It keeps the arrays from being empty.
        positions = np.r_[first:start, stop:last, start]
        self.local = Schedule(schedule.starts - first, schedule.stops - stop + start - first)
        weights = row_weights(positions, stop - 1, self.options)
        self.powers = core.powers[:, None] + window_powers(weights, self.local, self.options)
        self.root = np.sqrt(weights)

        rows = self.values[positions]
        self.z = np.multiply(
            rows - core.anchor, self.root[:, None], out=windows.with_slack(*rows.shape)
        )
        self.active = np.broadcast_to(core.active, (len(schedule), len(core.active)))
        if not np.isfinite(rows).all():
            check_gaps(rows, self.options)
            missing = np.isnan(rows)
            self.active = self.active & complete_windows(missing, self.local)
            self.z[missing] = 0
        self.count = np.count_nonzero(self.active, axis=1)

    def _covariances(self, upper: bool) -> Iterator[tuple[slice, Array]]:
        """Each S, with zeros for inactive columns."""
        k = len(self.local)
        for part, matrices in self.matrices(np.ones(k), np.zeros(k), upper):
            window, column = np.nonzero(~self.active[part])
            matrices[window, column] = matrices[window, :, column] = 0
            yield part, matrices

    def moments(self) -> Moments:
        (k, p), core = self.active.shape, self.core
        sums, count = np.empty((k, SUM_COUNT)), self.count
        for part, matrices in self._covariances(upper=True):
            # An inactive column given the mean variance adds nothing to the distance.
            window, column = np.nonzero(~self.active[part])
            matrices[window, column, column] = (np.einsum("kii->k", matrices) / count[part])[window]
            summarise(matrices, sums[part])
        mean_variance = sums[:, 1] / p
        norm = sums[:, 3] - (p - count) * mean_variance**2

        centre = np.where(self.active, self.mean, 0) / np.sqrt(self.powers[0])[:, None]
        forms = core.norm_form(centre, self.active.astype(np.float64))
        norms = forms @ core.features(self.z, self.root).T
        norms[~self.local.contains(len(self.z))] = 0
        fourth = np.einsum("kf,kf->k", forms @ core.fourth, forms)
        fourth = (fourth + np.einsum("kt,kt->k", norms, norms)) / self.divisor**2
        return Moments(mean_variance * count, fourth, norm, sums[:, 4], np.isfinite(fourth))

    def variance(self, portfolios: Array) -> Array:
        result = np.empty(len(portfolios))
        for part, matrices in self._covariances(upper=False):
            w = portfolios[part]
            result[part] = (w[:, None] @ matrices @ w[:, :, None])[:, 0, 0]
        return np.maximum(result, 0)
