"""What an `Online` keeps of its rows: a `Window` of them, or the moments of the whole `Stream`.

Both take rows that `Online` has checked, and answer the same three calls: `add`, `estimate` and
`saved`.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lwfast._input import mistakes
from lwfast._input.labels import Labels
from lwfast._input.options import Options
from lwfast._lib.saved import renamed
from lwfast._lib.typing import Array
from lwfast._lib.warn import report
from lwfast._linear.pipeline import Pipeline, stale_doubt
from lwfast._linear.shrinkage import Shrinkage, make_shrinkage
from lwfast._linear.streamed import empty_summary, estimate_from, outlier_in
from lwfast._moments.summary import Summary
from lwfast._moments.weights import decay
from lwfast._online.row_buffer import RowBuffer

#: Changing a summary costs O(p^2) however few the rows, so they wait until there are this many.
BATCH_ROWS = 64


class Window:
    """The last `length` rows."""

    def __init__(self, rows: Array, length: int) -> None:
        self._recent = RowBuffer(rows, length)

    def add(self, rows: Array, weights: Array | None, options: Options) -> None:
        self._recent.append(rows)

    def estimate(self, options: Options, labels: Labels, seen: int) -> Shrinkage:
        rows = self._recent.rows
        if options.sample_weight is not None:
            options = options.having(sample_weight=options.sample_weight[-len(rows) :])
        pipeline = Pipeline(rows[None], labels.from_row(seen - len(rows)), options)
        result = pipeline.shrinkage()
        report(pipeline.doubt)
        return result

    def saved(self) -> dict[str, Any]:
        return {"rows": self._recent.rows}


@dataclass(frozen=True)
class Past:
    """The rows of a stream that have been summarised."""

    summary: Summary
    heaviest: float = 0.0  # the largest weight given, to which the summary's are relative
    skipped: int = 0  # rows since the summary's last, whose decay is still to be applied

    def plus(self, rows: Array, weights: Array, options: Options) -> "Past":
        kept = np.flatnonzero(weights > 0)
        if options.nan_policy == "omit_rows":
            kept = kept[~np.isnan(rows[kept]).any(axis=1)]
        if not len(kept):
            return replace(self, skipped=self.skipped + len(rows))
        skipped = int(len(rows) - 1 - kept[-1])
        if len(kept) < len(rows):
            rows, weights = rows[kept], weights[kept]
        heaviest = max(self.heaviest, float(weights.max()))
        weights, fading = weights / heaviest, self.heaviest / heaviest
        if options.halflife is not None:
            weights *= decay(kept[-1] - kept, options.halflife)
            fading *= float(decay(self.skipped + kept[-1] + 1, options.halflife))
        return Past(self.summary.decayed(fading).plus(rows, weights), heaviest, skipped)


class Stream:
    """A summary of all but the newest rows, which wait with their weights. The last few are kept
    besides, to tell which columns are stale."""

    def __init__(
        self, past: Past, rows: Array, weights: Array, weighted: bool, tail: Array
    ) -> None:
        self._tail = RowBuffer(tail, mistakes.STALE_ROWS)
        self._past, self._weighted = past, weighted
        self._rows, self._weights = RowBuffer(rows, BATCH_ROWS), RowBuffer(weights, BATCH_ROWS)

    @classmethod
    def empty(cls, no_rows: Array, options: Options) -> "Stream":
        past = Past(empty_summary(no_rows.shape[1], options))
        return cls(past, no_rows, np.empty(0), options.halflife is not None, no_rows)

    def _caught_up(self, options: Options) -> Past:
        """With the waiting rows. They stay waiting, so that asking changes no later bit."""
        return self._past.plus(self._rows.rows, self._weights.rows, options)

    def add(self, rows: Array, weights: Array | None, options: Options) -> None:
        weighted, newest = self._weighted or weights is not None, rows
        weights = np.ones(len(rows)) if weights is None else weights
        if len(self._rows) + len(rows) < BATCH_ROWS:
            self._rows.append(rows)
            self._weights.append(weights)
        else:
            past, waiting = self._past, self._rows.rows
            if len(rows) < BATCH_ROWS:
                rows = np.concatenate([waiting, rows])
                weights = np.concatenate([self._weights.rows, weights])
            else:  # too many to be worth copying
                past = self._caught_up(options)
            self._past = past.plus(rows, weights, options)
            self._rows = RowBuffer(np.concatenate([waiting[:0], rows[:0]]), BATCH_ROWS)
            self._weights = RowBuffer(np.empty(0), BATCH_ROWS)
        self._weighted = weighted
        self._tail.append(newest)

    def estimate(self, options: Options, labels: Labels, seen: int) -> Shrinkage:
        summary = self._caught_up(options).summary
        if options.universe is not None:
            if options.nan_policy != "omit_columns":
                raise ValueError(
                    "universe= needs a window, or else nan_policy='omit_columns', which keeps "
                    "each column's moments apart"
                )
            summary = replace(summary, active=summary.active & options.universe)
        options = options.having(universe=None)
        estimate = estimate_from(summary, options, self._weighted, self._rows.rows.dtype)
        report(outlier_in(estimate, summary, labels))
        stale = stale_doubt(estimate, self._tail.rows[None], labels)
        return make_shrinkage([estimate], (), labels, options.variant, stale)

    def saved(self) -> dict[str, Any]:
        return {
            "rows": self._rows.rows,
            "weights": self._weights.rows,
            "tail": self._tail.rows,
            "weighted": self._weighted,
            "summary": renamed(vars(self._past.summary), "known_mean", "centred"),
            "heaviest": self._past.heaviest,
            "skipped": self._past.skipped,
        }

    @classmethod
    def restored(cls, state: dict[str, Any]) -> "Stream":
        summary = Summary(**renamed(state["summary"], "centred", "known_mean"))
        past = Past(summary, state["heaviest"], state["skipped"])
        return cls(past, state["rows"], state["weights"], state["weighted"], state["tail"])
