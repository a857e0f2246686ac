"""A history of rows with its options, and the way from some of its windows to a Pipeline."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from lwfast._input.convert import to_floats
from lwfast._input.dates import readings
from lwfast._input.labels import Labels
from lwfast._input.missing import Unestimable
from lwfast._input.options import Options, is_integer, read_options
from lwfast._input.rows import is_numbering, rows_at
from lwfast._lib.typing import Array, Data
from lwfast._lib.warn import report
from lwfast._linear.coefficients import fewest_rows
from lwfast._linear.pipeline import Pipeline
from lwfast._linear.weights import weigh
from lwfast._rolling.schedule import Schedule, make_schedule, with_intensities, with_universe


class Backtest(NamedTuple):
    schedule: Schedule
    options: Options  # that suit every window
    row_weights: Array | None  # `sample_weight`, if it belongs to X's rows


def _varies(intensity: Any) -> bool:
    return hasattr(intensity, "__len__") and not isinstance(intensity, str)


def read_shared_options(arguments: dict[str, Any]) -> Options:
    """The options among `rolling`'s arguments, with stand-ins for those that each window has."""
    stand_ins = {"universe": None} | ({"intensity": 0.0} if _varies(arguments["intensity"]) else {})
    return read_options(arguments | stand_ins)


def _weights_by_label(
    weights: Data, labels: Labels, schedule: Schedule, window: int | None, n: int
) -> tuple[Array, bool]:
    """`sample_weight`, and whether its labels have tied it to X's rows."""
    values, own = to_floats(weights, "sample_weight")
    if values.ndim != 1:
        return values, False
    fits_window = len(values) == window and own.library is not None and own.index is not None
    if fits_window and window != n and is_numbering(own.index):
        return values, False
    sizes = (n, window or n) if own.library else ()  # a dict must have X's labels
    try:
        rows = rows_at(own, labels, slice(None), "sample_weight", sizes)
    except ValueError:
        if not fits_window or window == n:
            raise
        if readings(own.index):
            report(
                "sample_weight lacks some of the dates of X, so it goes by position in the window. "
                "Give it every date, or pass an array if position is what you mean"
            )
        return values, False
    if rows is None:
        return values, False
    if fits_window and is_numbering(own.index):
        if (schedule.lengths < n).any():
            report(
                "sample_weight is as long as both the window and X, and goes by position in the "
                "window. Pass an array if you mean that, or else window=None"
            )
        return values[rows], False
    return values[rows], True


def read_backtest(
    arguments: dict[str, Any], options: Options, labels: Labels, n: int, p: int
) -> Backtest:
    """The rest of `rolling`'s arguments, for a history of this shape."""
    timing = {name: arguments[name] for name in ("window", "min_periods", "step", "at")}
    schedule = make_schedule(n, labels, options, **timing)
    schedule = with_universe(schedule, arguments["universe"], labels, n, p)
    if _varies(arguments["intensity"]):
        schedule = with_intensities(schedule, arguments["intensity"], labels)

    window = int(timing["window"]) if is_integer(timing["window"]) else None
    tied = False
    if options.sample_weight is not None:
        weights, tied = _weights_by_label(options.sample_weight, labels, schedule, window, n)
        options = options.having(sample_weight=weights)
    lengths = (n,) if window is None or window == n else (window, n)
    options = options.bind(labels, lengths, p)
    if options.sample_weight is not None and (tied or len(options.sample_weight) != window):
        return Backtest(schedule, options.having(sample_weight=None), options.sample_weight)
    if window is not None:
        weigh(options, window)  # weights that no window could use are a bad option
    return Backtest(schedule, options, None)


@dataclass(frozen=True)
class History:
    values: Array
    labels: Labels
    options: Options  # its sample_weight goes by position in the window
    row_weights: Array | None = None

    def trimmed(self, schedule: Schedule) -> Schedule:
        """Without the empty rows that begin the history, if the policy would drop them. One such
        row, as pct_change() leaves, would otherwise keep expanding windows from sharing work."""
        if self.options.nan_policy not in ("omit_rows", "impute"):
            return schedule
        first = next((t for t, row in enumerate(self.values) if not np.isnan(row).all()), 0)
        fewest = fewest_rows(self.options.variant, self.options.assume_centered)
        latest = schedule.stops - max(fewest, schedule.min_periods)
        return replace(schedule, starts=np.maximum(schedule.starts, np.minimum(first, latest)))

    def stacks(self, schedule: Schedule) -> Iterator[slice]:
        """Runs of windows that are one strided view of the rows, and share all their options."""
        first, steps = 0, np.diff(schedule.starts).tolist()
        traits = (schedule.lengths, schedule.universe_rows, schedule.intensities)
        kinds = list(zip(*(trait.tolist() for trait in traits if trait is not None), strict=True))
        for k in range(1, len(schedule) + 1):
            if (
                k == len(schedule)
                or self.row_weights is not None
                or (kinds[k], steps[k - 1]) != (kinds[first], steps[first])
            ):
                yield slice(first, k)
                first = k

    def options_for(self, stack: Schedule) -> Options:
        """For one of the `stacks`."""
        start, stop, own = int(stack.starts[0]), int(stack.stops[0]), dict[str, Any]()
        if stop - start < stack.min_periods:
            raise Unestimable(f"min_periods is {stack.min_periods}, but it has {stop - start} rows")
        if self.row_weights is not None:
            own["sample_weight"] = self.row_weights[start:stop]
        elif self.options.sample_weight is not None:
            own["sample_weight"] = self.options.sample_weight[start - stop :]
        if stack.universes is not None:
            own["universe"] = stack.members(0)
        if stack.intensities is not None:
            own["intensity"] = float(stack.intensities[0])
            if np.isnan(own["intensity"]):
                raise Unestimable("the intensity given for it is NaN, or begins later")
        return self.options.having(**own) if own else self.options

    def windows(self, stack: Schedule) -> Array:
        """(k, n, p), for one of the `stacks`."""
        window = self.values[int(stack.starts[0]) : int(stack.stops[0])]
        if len(stack) == 1:
            return window[None]
        step = int(stack.starts[1] - stack.starts[0]) * window.strides[0]
        shape, strides = (len(stack), *window.shape), (step, *window.strides)
        return as_strided(window, shape, strides, writeable=False)

    def pipeline(self, stack: Schedule) -> Pipeline:
        """For one of the `stacks`. Its messages name the right row only if it is one window."""
        labels = self.labels.from_row(int(stack.starts[0]))
        return Pipeline(self.windows(stack), labels, self.options_for(stack))
