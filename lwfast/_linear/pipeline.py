"""From a stack of windows to estimates: universe, weights, missing values, sums, target."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from lwfast._input import mistakes
from lwfast._input.labels import Labels
from lwfast._input.missing import Names, Unestimable, never_together, refuse_bad_values, select
from lwfast._input.options import Options
from lwfast._input.table import window_name
from lwfast._input.universe import within
from lwfast._kernels import moments
from lwfast._kernels.vectors import find_stale
from lwfast._lib.memory import allocate, is_direct
from lwfast._lib.threads import over_triangle, run
from lwfast._lib.typing import Array
from lwfast._linear.estimate import (
    Estimate,
    blend_with,
    loses_digits,
    shrink_sums,
    unrepresentable,
)
from lwfast._linear.impute import impute, well_observed
from lwfast._linear.shrinkage import Shrinkage, make_shrinkage
from lwfast._linear.targets import make_target
from lwfast._linear.weights import Weighting, weigh
from lwfast._moments.numbers import as_array
from lwfast._moments.sample import Sample, measure

Result = TypeVar("Result")

#: A batch's matrices should still be in the cache when the intensities come back from Python.
BATCH_BYTES = 4 << 20
#: Operations in one window's product from which it is worth starting `workers` threads.
SPLIT_WORK = 3e7


def batch_size(n: int, p: int, itemsize: int) -> int:
    return max(1, BATCH_BYTES // (itemsize * p * max(p, n // 4)))


def batches(values: Array, workers: int = 1) -> list[slice]:
    k, n, p = values.shape
    size = batch_size(n, p, values.itemsize)
    if workers != 1:
        size = min(size, max(1, k // (4 * max(workers, 2))))
    return [slice(first, min(first + size, k)) for first in range(0, k, size)]


def stale_doubt(
    estimate: Estimate, values: Array, labels: Labels, leading: tuple[int, ...] = (), first: int = 0
) -> str | None:
    """What `min_variance` will warn of, given the last rows (k, n, p) of the estimate's windows."""
    columns = estimate.sums.columns
    if warning := mistakes.about_prices(values[0], columns):
        return warning
    held = None if columns is None else np.broadcast_to(columns * 1.0, (len(values), len(columns)))
    if found := find_stale(values, mistakes.STALE_ROWS, None, held):
        return mistakes.stale(found[1], labels, window_name(leading, first + found[0]))
    return None


class Pipeline:
    """For windows (k, n, p) and options that are bound to them.

    They are those from `first` of a stack of the shape `leading`, which is how messages name them.
    """

    __slots__ = ("doubt", "first", "labels", "leading", "options", "stored", "values")

    def __init__(
        self,
        values: Array,
        labels: Labels,
        options: Options,
        leading: tuple[int, ...] = (),
        first: int = 0,
    ) -> None:
        self.values, self.labels, self.options = values, labels, options
        self.leading, self.first = leading, first
        self.doubt: str | None = None  # about the values, once they have been estimated
        self.stored = True  # whether the estimates need S

    def map(self, function: Callable[["Pipeline"], Result]) -> list[Result]:
        """The function of a Pipeline for each batch of the windows, in the `workers`."""
        if len(self.values) == 1:
            return [function(self)]
        options, workers = self.options.having(workers=1), self.options.workers
        parts = [
            Pipeline(self.values[batch], self.labels, options, self.leading, batch.start)
            for batch in batches(self.values, workers)
        ]
        results = run(function, parts, workers)
        self.doubt = next((part.doubt for part in parts if part.doubt), None)
        return results

    # Choosing rows and columns

    def _considered(self, values: Array) -> tuple[Array, Array | None]:
        """The windows without rows of weight 0 or columns outside the universe; and those rows'
        positions, if any were dropped."""
        weights, universe, kept = self.options.sample_weight, self.options.universe, None
        if universe is not None:
            if not universe.any():
                raise Unestimable("no column is active: the universe has no members")
            values = values.compress(universe, axis=-1)
        if weights is not None and not weights.all():
            kept = np.flatnonzero(weights)
            values = values[:, kept]
        return values, kept

    def _window(self, k: int) -> tuple[Array, Names]:
        values, kept = self._considered(self.values[k : k + 1])
        where = window_name(self.leading, self.first + k)
        return values[0], Names(self.labels, kept, self.options.universe, where)

    def _selected(self, window: Array, place: Names) -> tuple[Array, Names]:
        """What the `nan_policy` keeps of a window."""
        options = self.options
        rows, active = select(window, options.nan_policy, options.min_observations)
        kept = np.flatnonzero(rows) if place.rows is None else place.rows[rows]
        window = window if active.all() else window.compress(active, axis=1)
        columns = within(place.columns, active)
        return window if rows.all() else window[rows], place._replace(rows=kept, columns=columns)

    # Estimating

    def _complete(
        self,
        values: Array,
        weighting: Weighting,
        columns: Array | None,
        scatter: Array | None,
        added: Array | None = None,
        decline_rescaling: bool = False,
    ) -> Estimate | None:
        """For windows without gaps. None where `measure` declines, whose arguments these are."""
        options, (k, n, p), in_threads = self.options, values.shape, None
        if scatter is None and not isinstance(options.target, str):
            scatter = allocate((k, p, p), values.dtype)
        if added is None and options.standardize:
            added = np.zeros((1, p))
        if options.workers != 1 and n * p * p > SPLIT_WORK:
            in_threads = partial(over_triangle, workers=options.workers)
        sqrt_weights, rule = weighting
        sample = measure(
            values,
            sqrt_weights,
            options.assume_centered,
            added,
            scatter,
            decline_rescaling,
            in_threads,
            self.stored,
        )
        if sample is None:
            return None
        sample.columns, sample.in_threads = columns, in_threads
        estimate = shrink_sums(sample, rule, options)
        if estimate.blend.loading is None or values.itemsize == 8 or not loses_digits(estimate):
            return estimate
        exact = self._complete(values.astype(np.float64), weighting, columns, None, added)
        assert exact is not None and isinstance(exact.sums, Sample)
        exact.distance *= (sample.prescale / exact.sums.prescale) ** 4
        return self._with_intensity_of(exact, sample, weighting)

    def _with_intensity_of(self, other: Estimate, sample: Sample, weighting: Weighting) -> Estimate:
        scale = other.variant_scale
        shape = make_target(self.options.target, sample, weighting.rule).shape
        blend = blend_with(shape, scale, other.intensity)
        return replace(other, sums=sample, blend=blend)

    def _likeliest_beside_gaps(self, filled: Array, missing: Array, kept: Names) -> Estimate | None:
        """The estimate of the part of an imputed window that the likelihood rule can score: filled
        values are easy to predict. None if that is all of it, or too little to choose from."""
        options, n = self.options, self.values.shape[1]
        assert kept.rows is not None
        rows, columns = well_observed(missing, weigh(options, n, kept.rows).sqrt_weights)
        if rows.all() and columns.all():
            return None
        with suppress(Unestimable):
            part, weighting = filled[np.ix_(rows, columns)], weigh(options, n, kept.rows[rows])
            estimate = self._complete(part[None], weighting, within(kept.columns, columns), None)
            return estimate if estimate is not None and estimate.intensity > 0 else None
        return None

    def _with_gaps(self, k: int, out: Array | None, spare_out: bool) -> Estimate:
        """For window k, which may have any. The other arguments are those of `estimates`."""
        options, (whole, place) = self.options, self._window(k)
        refuse_bad_values(whole, place, options.nan_policy != "raise")
        try:
            window, kept = self._selected(whole, place)
            weighting = weigh(options, self.values.shape[1], kept.rows)
        except Unestimable as error:
            worst = place.column(int(np.isnan(whole).sum(axis=0).argmax()))
            raise Unestimable(f"{error}{place.window}; {worst} has the most gaps") from None
        p, unexplained, added, scored = window.shape[1], None, None, None
        if options.nan_policy == "impute" and (missing := np.isnan(window)).any():
            if pair := never_together(missing):
                self.doubt = self.doubt or mistakes.no_overlap(*map(kept.column, pair))
            window, unexplained = impute(window, weighting.sqrt_weights, options.assume_centered)
            added = np.hypot.reduce(unexplained, initial=0)[None] if options.standardize else None
            if options.variant == "likelihood":
                scored = self._likeliest_beside_gaps(window, missing, kept)
        room = None
        if out is not None and kept.columns is None and not spare_out:
            room = out[k : k + 1]
        elif out is not None or not isinstance(options.target, str):
            room = allocate((1, p, p), window.dtype)
        if scored is not None:
            self.options = options.having(intensity=scored.intensity)
        try:
            estimate = self._complete(window[None], weighting, kept.columns, room, added)
        finally:
            self.options = options
        if estimate is None:
            raise unrepresentable("the spread of X", window.dtype)
        if scored is not None:
            estimate.doubt = scored.doubt
        if unexplained is not None and len(unexplained):
            # What the predictions lack joins S and the target once the intensity has been chosen.
            filled = estimate.sums
            assert isinstance(filled, Sample)
            restored = filled.with_rows(unexplained, room)
            estimate.distance *= (restored.prescale / filled.prescale) ** 4
            estimate = self._with_intensity_of(estimate, restored, weighting)
        return estimate

    def estimates(self, out: Array | None = None, spare_out: bool = False) -> list[Estimate]:
        """One Estimate for all the windows if they are complete, and otherwise one a window.

        `out` (k, p, p) says that they will only be written there, so S may be formed in it. With
        `spare_out`, that happens only if nothing can be refused afterwards.
        """
        options, values, kept, scatter = self.options, self.values, None, out
        n = values.shape[1]
        if options.has_arrays:
            values, kept = self._considered(values)
        refuses_late = spare_out and (options.standardize or options.variant == "likelihood")
        if out is not None and (refuses_late or options.universe is not None):
            scatter = allocate((len(out), values.shape[2], values.shape[2]), out.dtype)
        weighting, estimate = weigh(options, n, kept), None
        if options.min_observations is None or values.shape[1] >= options.min_observations:
            cautious = spare_out and scatter is out
            estimate = self._complete(values, weighting, options.universe, scatter, None, cautious)
        if estimate is not None:
            estimates = [estimate]
        else:
            estimates = [self._with_gaps(k, out, spare_out) for k in range(len(values))]
        for first, estimate in enumerate(estimates):
            sums: Sample = estimate.sums  # type: ignore[assignment]
            sums.disposable = out is not None
            if (suspect := sums.concentration > mistakes.SUSPECT) is not False and np.any(suspect):
                self.look_for_outlier(first + int(np.argmax(sums.concentration)))
            self.doubt = self.doubt or estimate.doubt
        return estimates

    def look_for_outlier(self, k: int) -> None:
        """Weights can make an ordinary row dominate, so a suspect is judged without them."""
        if self.doubt is None:
            window, place = self._selected(*self._window(k))
            if found := mistakes.dominant_row(window, self.options.assume_centered):
                row, share, column = found
                name = place.row(row) + place.window
                self.doubt = mistakes.outlier(name, f"{share:.1%}", place.column(column))

    # The three results

    def intensities(self) -> Array:
        self.stored = not self.options.needs_only_moments or self.options.nan_policy == "impute"
        estimates = self.estimates()
        if len(estimates) == 1:
            return as_array(estimates[0].intensity, len(self.values))
        return np.array([estimate.intensity for estimate in estimates])

    def write(self, out: Array, spare_out: bool = False) -> None:
        """Put the covariances in `out` (k, p, p). With `spare_out`, a refusal of the only window
        leaves it as it was."""
        if not is_direct(out):
            self.write(direct := allocate(out.shape, out.dtype))
            out[...] = direct
            return
        estimates = self.estimates(out, spare_out)
        if len(estimates) == 1:
            estimates[0].write_covariance(out)
            return
        for k, estimate in enumerate(estimates):
            estimate.write_covariance(out[k : k + 1])

    def check(self) -> None:
        """Raise whatever `write` would, so that a caller's `out` is never left half written."""
        (values, kept), options = self._considered(self.values), self.options
        sqrt_weights = weigh(options, self.values.shape[1], kept).sqrt_weights
        found = moments.measure(values, sqrt_weights, options.assume_centered, multiplied=False)
        too_few = values.shape[1] < (options.min_observations or 0)
        if found is None or found.rescaled or too_few or options.variant == "likelihood":
            for estimate in self.estimates():
                estimate.check_range()

    def _detached(self) -> tuple[list[Estimate], str | None]:
        """Estimates that outlive the values, and what `min_variance` will warn of."""
        estimates, stale = self.estimates(), None
        for k, estimate in enumerate(estimates):
            estimate.sums.detach()  # type: ignore[attr-defined]
            own = self.values if len(estimates) == 1 else self.values[k : k + 1]
            stale = stale or stale_doubt(estimate, own, self.labels, self.leading, self.first + k)
        return estimates, stale

    def shrinkage(self) -> Shrinkage:
        if len(self.values) == 1:
            estimates, stale = self._detached()
        else:
            parts = self.map(Pipeline._detached)
            estimates = [estimate for part, _ in parts for estimate in part]
            stale = next((stale for _, stale in parts if stale), None)
        return make_shrinkage(estimates, self.leading, self.labels, self.options.variant, stale)
