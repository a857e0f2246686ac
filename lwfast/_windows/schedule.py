"""Which rows each window holds."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lwfast._input.labels import Labels, is_instance, show
from lwfast._input.options import Options, check_count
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


def shortest_window(window: int | None, min_periods: int | None, options: Options) -> int:
    fewest = fewest_rows(options.variant, options.assume_centered)
    for name, value in (("window", window), ("min_periods", min_periods)):
        if value is not None:
            check_count(name, value, fewest)
    if window and min_periods and min_periods > window:
        raise ValueError(f"min_periods ({min_periods}) must not exceed window ({window})")
    return int(min_periods or window or fewest)


def _label_positions(at: Any, index: Any) -> Array:
    if index is None:
        raise ValueError("at must hold integer positions, since X has no index of labels")
    if not index.is_unique:
        raise ValueError("at must hold integer positions, since labels repeat in X's index")
    at = list(at)
    found = np.asarray(index.get_indexer(at))
    if (found < 0).any():
        raise ValueError(
            f"at has the label {show(at[found.argmin()])}, which is not in X's index. For month "
            "ends, take each month's last label from the index itself"
        )
    return found


def _positions(at: Any, n: int, index: Any) -> Array:
    given = np.asarray(at)
    if given.ndim != 1:
        raise ValueError(f"at must be a sequence of positions or labels, got {at!r}")
    if given.dtype.kind == "b":
        if len(given) != n:
            raise ValueError(f"at, as a mask, must have {n} entries, got {len(given)}")
        return np.flatnonzero(given)
    labelled = is_instance(at, "pandas", "Index") and index is not None and index.dtype.kind in "iu"
    if len(given) and (labelled or given.dtype.kind not in "iu"):
        return _label_positions(at, index)
    if (outside := (given < -n) | (given >= n)).any():
        raise ValueError(
            f"at has the position {given[outside][0]}, but X has {n} rows. "
            "Integer labels must be passed as a pandas Index"
        )
    return given.astype(np.intp) % n


def make_schedule(
    n: int, labels: Labels, window: int | None, shortest: int, step: int, at: Any
) -> Schedule:
    check_count("step", step, 1)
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
    return Schedule(np.maximum(ends + 1 - int(window or n), 0), ends + 1)
