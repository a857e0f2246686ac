"""From a stack of windows to estimates: weights, missing values, moments, target."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from lwfast._input.missing import Unestimable, refuse_bad_values, select
from lwfast._input.options import Options
from lwfast._input.table import Table, window_name
from lwfast._kernels import moments
from lwfast._kernels.moments import SUM_COUNT
from lwfast._linear import plain
from lwfast._linear.estimate import Estimate, is_delicate, shrink_sample, unrepresentable
from lwfast._linear.impute import impute
from lwfast._linear.numbers import as_array
from lwfast._linear.sample import measure
from lwfast._linear.weights import Weighting, weigh
from lwfast._memory import allocate, is_direct
from lwfast._threads import run
from lwfast._typing import Array

#: A batch's matrices should still be in the cache when the intensities come back from Python.
BATCH_BYTES = 4 << 20


def batch_size(n: int, p: int, itemsize: int) -> int:
    return max(1, BATCH_BYTES // (itemsize * p * max(p, n // 4)))


def batches(values: Array, workers: int = 1) -> list[slice]:
    k, n, p = values.shape
    size = batch_size(n, p, values.itemsize)
    if workers != 1:
        size = min(size, max(1, k // (4 * max(workers, 2))))
    return [slice(first, min(first + size, k)) for first in range(0, k, size)]


def estimate_complete(
    values: Array,
    weighting: Weighting,
    options: Options,
    out: Array | None = None,
    active: Array | None = None,
    restored: Array | None = None,
) -> Estimate | None:
    """None if a value is not finite. S is put in `out`, if given, to be assembled there."""
    k, n, p = values.shape
    if out is None and options.target_name == "matrix":
        out = allocate((k, p, p), values.dtype)
    added = None
    if options.standardize:
        added = np.zeros(p) if restored is None else restored
    sample = measure(values, weighting.root, options.assume_centered, added, out)
    if sample is None:
        return None
    estimate = shrink_sample(sample, weighting.rule, options, n, active, restored)
    if values.itemsize == 8 or not is_delicate(sample, estimate, options):
        return estimate
    exact = estimate_complete(values.astype(np.float64), weighting, options, None, active, restored)
    assert exact is not None
    distance = exact.distance * (estimate.unit / exact.unit) ** 4
    return replace(
        estimate, intensity=exact.intensity, best_intensity=exact.best_intensity, distance=distance
    )


@dataclass
class Pipeline:
    """`options` are bound to the table."""

    table: Table
    options: Options

    def _weighted_rows(self) -> Array | None:
        weights = self.options.sample_weight
        return None if weights is None or weights.all() else np.flatnonzero(weights)

    def _with_gaps(self, k: int, out: Array | None) -> Estimate:
        table, options = self.table, self.options
        window, kept = table.values[k], self._weighted_rows()
        n, where = len(window), window_name(table.leading, k)
        window, kept = (window, np.arange(n)) if kept is None else (window[kept], kept)

        def place(row: int, column: int) -> str:
            labels = table.labels
            return f"{labels.row(kept[row])}, {labels.column(column)}{where}"

        refuse_bad_values(window, place, options.nan_policy != "raise")
        try:
            rows, active = select(window, options.nan_policy, options.min_observations)
            weighting = weigh(options, n, kept[rows])
        except Unestimable as error:
            worst = table.labels.column(int(np.isnan(window).sum(axis=0).argmax()))
            raise Unestimable(f"{error}{where}; {worst} has the most gaps") from None
        window = window if rows.all() else window[rows]
        window = window if active.all() else window.compress(active, axis=1)
        restored = None
        if options.nan_policy == "impute" and np.isnan(window).any():
            window, restored = impute(window, weighting.root, options.assume_centered)
        if out is not None and not active.all():
            out = allocate((1, window.shape[1], window.shape[1]), window.dtype)
        estimate = estimate_complete(window[None], weighting, options, out, active, restored)
        if estimate is None:
            raise unrepresentable("the spread of X", window.dtype)
        return estimate

    def _weighted(self, batch: slice) -> tuple[Array, Weighting]:
        """The batch without its rows of weight 0."""
        values, kept = self.table.values[batch], self._weighted_rows()
        weighting = weigh(self.options, values.shape[1], kept)
        return values if kept is None else values[:, kept], weighting

    def estimates(self, batch: slice, out: Array | None = None) -> list[Estimate]:
        """One Estimate for the whole batch if it is complete, and otherwise one a window."""
        values, weighting = self._weighted(batch)
        if values.shape[1] >= (self.options.min_observations or 0):
            estimate = estimate_complete(values, weighting, self.options, out)
            if estimate is not None:
                return [estimate]
        return [
            self._with_gaps(k, None if out is None else out[k - batch.start][None])
            for k in range(batch.start, batch.stop)
        ]

    def intensities(self, batch: slice) -> Array:
        if self.options.is_plain:
            found = plain.stack(self.table.values[batch], self.options.variant, None)
            if found is not None:
                return found
        return np.concatenate([as_array(e.intensity, len(e)) for e in self.estimates(batch)])

    def write(self, batch: slice, out: Array) -> None:
        """Put the batch's covariances in `out`, which has one matrix for each of its windows."""
        if not is_direct(out):
            self.write(batch, direct := allocate(out.shape, out.dtype))
            out[...] = direct
            return
        values, options = self.table.values[batch], self.options
        if options.is_plain and plain.stack(values, options.variant, out) is not None:
            return
        estimates = self.estimates(batch, out)
        for k, estimate in enumerate(estimates):
            estimate.write_covariance(out if len(estimates) == 1 else out[k : k + 1])

    def rehearse(self, batch: slice) -> None:
        """Raise whatever `write` would, so that a caller's `out` is never left half written."""
        (values, (root, _)), options = self._weighted(batch), self.options
        sums, centred = np.empty((len(values), SUM_COUNT)), options.assume_centered
        finite = moments.measure(values, root, centred, None, sums, None, None, None, False)
        if not (finite and (sums[:, 0] == 1).all()):
            for estimate in self.estimates(batch):
                estimate.unscaled_diagonal()

    def map(self, function: Callable[[slice], object]) -> list:
        workers = self.options.workers
        if len(self.table.values) == 1:
            return [function(slice(0, 1))]
        return run(function, batches(self.table.values, workers), workers)
