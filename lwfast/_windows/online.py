"""`Online`: an estimate that follows rows as they arrive."""

from dataclasses import fields, replace
from typing import Any

import numpy as np

from lwfast._input.convert import to_floats
from lwfast._input.labels import UNLABELLED, Labels, positions
from lwfast._input.missing import Unestimable, refuse_bad_values
from lwfast._input.options import Options, read_weights
from lwfast._input.table import check_shape
from lwfast._linear.coefficients import fewest_rows
from lwfast._linear.shrinkage import Shrinkage, make_shrinkage
from lwfast._linear.weights import decay, weigh
from lwfast._saved import check_format
from lwfast._typing import Array, Data
from lwfast._windows.history import History
from lwfast._windows.schedule import Schedule, read_window
from lwfast._windows.streaming import SUMMARY_TARGETS, empty_summary, estimate_from
from lwfast._windows.summary import Summary

FORMAT = 1


def needs_rows(options: Options) -> str | None:
    """The option, if any, that cannot work from a Summary."""
    if options.target_name not in SUMMARY_TARGETS:
        return f"target={options.target!r}"
    return "nan_policy='impute'" if options.nan_policy == "impute" else None


class Online:
    """Feed it rows with `update`; `estimate` then equals `fit` on the rows so far.

    It can be pickled, and carries on exactly. It is not safe to update from several threads.

    Parameters
    ----------
    window : int, optional
        Use the last so many rows, which are kept. Without a window every row counts, decayed by
        `halflife` if that is given; the state is then O(p^2) and holds no rows, which allows the
        identity or a matrix as the target, and any `nan_policy` but "impute".
    min_periods : int, optional
        `estimate` refuses until this many rows have come. By default it answers as soon as the
        variant can, even if the window is not yet full.
    sample_weight : array-like of shape (window,), optional
        Weights by position in the window. Without a window, pass weights to `update`.
    variant, and the other options
        As for `fit`.
    """

    __module__ = "lwfast"

    def __init__(
        self,
        window: int | None = None,
        variant: str = "u",
        *,
        min_periods: int | None = None,
        target: str | Data = "identity",
        sample_weight: Data | None = None,
        halflife: float | None = None,
        intensity: float | None = None,
        assume_centered: bool = False,
        standardize: bool = False,
        nan_policy: str = "raise",
        min_observations: int | None = None,
        workers: int = 1,
    ) -> None:
        options = Options(
            variant,
            target,
            sample_weight,
            halflife,
            intensity,
            assume_centered,
            standardize,
            nan_policy,
            min_observations,
            workers,
        )
        window, min_periods = read_window(window, min_periods, options)
        if window is None:
            if option := needs_rows(options):
                raise ValueError(f"{option} needs the rows themselves: give Online a window")
            if sample_weight is not None:
                raise ValueError("without a window, pass sample_weight to update with its rows")
        else:
            if sample_weight is not None:
                weights = read_weights(sample_weight, None, (window,))
                options = replace(options, sample_weight=weights)
            weigh(options, window)
        self._window, self._min_periods, self._options = window, min_periods, options
        self._seen = 0
        self._labels = UNLABELLED
        self._rows: Array | None = None  # the window; without one, no rows but their dtype
        self._summary: Summary | None = None
        self._heaviest = 0.0  # the largest weight given, to which the summary's are relative
        self._skipped = 0  # rows since the summary's last, whose decay is still to be applied
        self._weighted = halflife is not None

    @property
    def n_seen(self) -> int:
        """The number of rows accepted so far."""
        return self._seen

    def __repr__(self) -> str:
        return (
            f"Online(window={self._window}, variant={self._options.variant!r}, n_seen={self._seen})"
        )

    def _read(self, rows: Data) -> tuple[Array, Labels]:
        """The rows, with their columns in the order of the first labelled update."""
        values, labels = to_floats(rows, "rows")
        if values.ndim == 1:
            name = getattr(rows, "name", None) if labels.library == "pandas" else None
            values = values[None]
            labels = Labels(labels.library, None if name is None else [name], labels.index)
        if values.ndim != 2:
            raise ValueError(f"rows must be one row or a 2-D block, got shape {values.shape}")
        check_shape((1, values.shape[1]))
        if labels.index is None:
            labels = replace(labels, index=range(self._seen, self._seen + len(values)))
        if self._rows is None:
            return values, labels
        if labels.columns is not None and self._labels.columns is not None:
            values = values[:, positions(labels.columns, self._labels.columns, "rows", exact=True)]
        if values.shape[1] != self._rows.shape[1]:
            raise ValueError(f"rows must have {self._rows.shape[1]} columns, got {values.shape[1]}")
        known = labels if self._labels.columns is None else self._labels
        return values, replace(known, index=labels.index)

    def _summarised(self, values: Array, weights: Array, kept: Array) -> dict[str, Any]:
        """The state after the rows at positions `kept`."""
        options = self._options
        summary = self._summary or empty_summary(values.shape[1], options)
        if options.nan_policy == "omit_rows":
            kept = kept[~np.isnan(values[kept]).any(axis=1)]
        if not len(kept):
            return {"_summary": summary, "_skipped": self._skipped + len(values)}
        heaviest = max(self._heaviest, float(weights[kept].max()))
        weights, fading = weights[kept] / heaviest, self._heaviest / heaviest
        if options.halflife is not None:
            weights = weights * decay(kept[-1] - kept, options.halflife)
            fading *= float(decay(self._skipped + kept[-1] + 1, options.halflife))
        rows = values if len(kept) == len(values) else values[kept]
        return {
            "_summary": summary.decayed(fading).plus(rows, weights),
            "_heaviest": heaviest,
            "_skipped": int(len(values) - 1 - kept[-1]),
        }

    def update(self, rows: Data, sample_weight: Data | None = None) -> "Online":
        """Add one row (p,) or several (m, p), oldest first. If they are refused, nothing changes.

        Labelled rows are aligned with the first labels seen. `sample_weight`, one for each
        row, is for an Online without a window. Returns this object.
        """
        values, labels = self._read(rows)
        (m, p), options = values.shape, self._options
        if not m:
            return self
        weights = np.ones(m)
        if sample_weight is not None:
            if self._window is not None:
                raise ValueError("with a window, sample_weight is an option of Online itself")
            replace(options, sample_weight=sample_weight)  # refuses a variant without weights
            weights = read_weights(sample_weight, labels.index, (m,), zeros_allowed=True)
        kept = np.flatnonzero(weights)
        refuse_bad_values(
            values if len(kept) == m else values[kept],
            lambda row, column: f"{labels.row(kept[row])}, {labels.column(column)}",
            options.nan_policy != "raise",
            "These rows were refused. To accept gaps, give Online a nan_policy",
        )

        state: dict[str, Any] = {"_seen": self._seen + m, "_labels": labels.without_rows()}
        if self._rows is None:
            state["_options"] = options.bind(labels.without_rows(), (self._window or 0,), p)
        held = values[:0] if self._rows is None else self._rows
        if self._window is None:
            state |= self._summarised(values, weights, kept)
            state["_weighted"] = self._weighted or sample_weight is not None
            state["_rows"] = np.concatenate([held, values[:0]])
        else:
            leaving = max(0, len(held) + m - self._window)
            state["_rows"] = np.concatenate([held[leaving:], values[-self._window :]])
        self.__dict__.update(state)
        return self

    def estimate(self) -> Shrinkage:
        """The estimate from the rows so far. Later updates do not change it."""
        options = self._options
        needed = self._min_periods or fewest_rows(options.variant, options.assume_centered)
        if self._rows is None or self._seen < needed:
            raise Unestimable(f"an estimate needs at least {needed} rows, got {self._seen}")
        if self._summary is None:
            whole = Schedule(np.array([0]), np.array([len(self._rows)]))
            pipeline = History(self._rows, self._labels, options).pipeline(whole)
            estimates = pipeline.estimates(slice(0, 1))
        else:
            estimates = [estimate_from(self._summary, options, self._weighted, self._rows.dtype)]
        return make_shrinkage(estimates, (), self._labels, options.variant)

    def __getstate__(self) -> dict[str, Any]:
        """Built-in types, arrays and labels alone: a pickle names no private class."""
        state = {name.removeprefix("_"): value for name, value in self.__dict__.items()}
        for name in ("options", "labels", "summary"):
            if (record := state[name]) is not None:
                state[name] = {field.name: getattr(record, field.name) for field in fields(record)}
        return state | {"format": FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(state, FORMAT, "Online")
        self.__dict__.update({f"_{name}": v for name, v in state.items() if name != "format"})
        self._options, self._labels = Options(**state["options"]), Labels(**state["labels"])
        self._summary = state["summary"] and Summary(**state["summary"])
