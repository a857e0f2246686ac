"""Which rows each window holds."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lwfast._input.labels import Labels, is_instance, positions, show
from lwfast._input.options import Options, read_count
from lwfast._linear.coefficients import fewest_rows
from lwfast._typing import Array


@dataclass(frozen=True)
class Schedule:
    """Window k is rows starts[k] to stops[k], the latter excluded."""

    starts: Array
    stops: Array

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, which: slice | Array) -> "Schedule":
        return Schedule(self.starts[which], self.stops[which])

    def shifted(self, rows: int) -> "Schedule":
        return Schedule(self.starts + rows, self.stops + rows)

    def covered(self) -> list[slice]:
        """The runs of rows that some window holds."""
        order = np.argsort(self.stops)
        starts, stops = self.starts[order], self.stops[order]
        breaks = np.flatnonzero(starts[1:] > stops[:-1])
        firsts, lasts = np.r_[starts[:1], starts[breaks + 1]], np.r_[stops[breaks], stops[-1:]]
        return [slice(*run) for run in zip(firsts, lasts, strict=True)]

    def contains(self, rows: int) -> Array:
        """(k, rows): which rows each window holds."""
        positions = np.arange(rows)
        return (self.starts[:, None] <= positions) & (positions < self.stops[:, None])

    @property
    def lengths(self) -> Array:
        return np.asarray(self.stops - self.starts)


def read_window(window: Any, min_periods: Any, options: Options) -> tuple[int | None, int | None]:
    fewest = fewest_rows(options.variant, options.assume_centered)
    window = None if window is None else read_count("window", window, fewest)
    min_periods = None if min_periods is None else read_count("min_periods", min_periods, fewest)
    if window and min_periods and min_periods > window:
        raise ValueError(f"min_periods ({min_periods}) must not exceed window ({window})")
    return window, min_periods


def _label_positions(at: Any, index: Any) -> Array:
    if index is None:
        raise ValueError("at must hold integer positions, since X has no index of labels")
    if not index.is_unique:
        raise ValueError("at must hold integer positions, since labels repeat in X's index")
    at = list(at)
    found = np.asarray(index.get_indexer(at))
    if (found < 0).any():
        raise ValueError(
            f"at has the label {show(at[found.argmin()])}, which is not in X's index. Take labels, "
            "such as each month's last, from the index itself, so that days and time zones match"
        )
    return found


def _positions(at: Any, n: int, index: Any) -> Array:
    if index is not None and index.nlevels > 1 and np.ndim(at) == 2:
        return _label_positions(map(tuple, at), index)
    given = np.asarray(at)
    if given.ndim != 1:
        raise ValueError(f"at must be a sequence of positions or labels, got {at!r}")
    if given.dtype.kind == "b":
        if index is not None and is_instance(at, "pandas", "Series"):
            given = given[positions(at.index, index, "at")]
        if len(given) != n:
            raise ValueError(f"at, as a mask, must have {n} entries, got {len(given)}")
        return np.flatnonzero(given)
    labelled = is_instance(at, "pandas", "Index") and index is not None and index.dtype.kind in "iu"
    if len(given) and (labelled or given.dtype.kind not in "iu"):
        return _label_positions(at, index)
    given = given.astype(np.intp)
    if (outside := (given < -n) | (given >= n)).any():
        raise ValueError(
            f"at has the position {given[outside][0]}, but X has {n} rows. "
            "Integer labels must be passed as a pandas Index"
        )
    return given % n


def make_schedule(
    n: int, labels: Labels, options: Options, window: Any, min_periods: Any, step: Any, at: Any
) -> Schedule:
    (window, min_periods), step = (
        read_window(window, min_periods, options),
        read_count("step", step, 1),
    )
    shortest = min_periods or window or fewest_rows(options.variant, options.assume_centered)
    if shortest > n:
        raise ValueError(f"the first window needs {shortest} rows, but X has {n}")
    if at is None:
        ends = np.arange(shortest - 1, n, step, dtype=np.intp)
    elif step != 1:
        raise ValueError("at and step both choose the windows: pass one of them")
    else:
        ends = _positions(at, n, labels.index).astype(np.intp)
        if (early := ends < shortest - 1).any():
            raise ValueError(
                f"at names {labels.row(ends[early][0])}, but the first window of {shortest} rows "
                f"ends at {labels.row(shortest - 1)}"
            )
    return Schedule(np.maximum(ends + 1 - (window or n), 0), ends + 1)
