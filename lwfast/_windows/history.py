"""A history of rows with its options, and the way from some of its windows to a Pipeline."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import as_strided

from lwfast._input.labels import Labels
from lwfast._input.options import Options
from lwfast._input.table import Table
from lwfast._linear.coefficients import fewest_rows
from lwfast._linear.pipeline import Pipeline
from lwfast._linear.weights import weigh
from lwfast._typing import Array
from lwfast._windows.schedule import Schedule


def bind_weights(
    options: Options, labels: Labels, n: int, p: int, window: int | None
) -> tuple[Options, Array | None]:
    """Options that suit every window, and apart from them any weights that belong to X's rows."""
    if window != n and np.shape(options.sample_weight) == (window,):
        labels = labels.without_rows()  # these weights go by position
    options = options.bind(labels, (n,) if window in (None, n) else (window, n), p)  # type: ignore[arg-type]
    weights = options.sample_weight
    if weights is not None and len(weights) != window:
        return options.having(sample_weight=None), weights
    if window is not None:
        weigh(options, int(window))  # weights that no window could use are a bad option
    return options, None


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
        latest = schedule.stops - fewest_rows(self.options.variant, self.options.assume_centered)
        return Schedule(np.clip(first, schedule.starts, latest), schedule.stops)

    def stacks(self, schedule: Schedule) -> Iterator[slice]:
        """Runs of windows that are one strided view of the rows, and share their weights."""
        first, lengths, steps = 0, schedule.lengths.tolist(), np.diff(schedule.starts).tolist()
        for k in range(1, len(schedule) + 1):
            if (
                k == len(schedule)
                or self.row_weights is not None
                or (lengths[k], steps[k - 1]) != (lengths[first], steps[first])
            ):
                yield slice(first, k)
                first = k

    def pipeline(self, stack: Schedule) -> Pipeline:
        """For one of the `stacks`. Its errors name the right row only if it is one window."""
        start, stop, k = int(stack.starts[0]), int(stack.stops[0]), len(stack)
        window, options = self.values[start:stop], self.options
        if k == 1:
            values = window[None]
        else:
            step = int(stack.starts[1] - start) * window.strides[0]
            values = as_strided(
                window, (k, *window.shape), (step, *window.strides), writeable=False
            )
        if self.row_weights is not None:
            options = options.having(sample_weight=self.row_weights[start:stop])
        elif options.sample_weight is not None:
            options = options.having(sample_weight=options.sample_weight[start - stop :])
        return Pipeline(Table(values, (), self.labels.from_row(start)), options)
