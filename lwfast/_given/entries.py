"""One argument of a given risk model, which is one value for all dates or a value for each."""

from typing import Any, NamedTuple

import numpy as np

from lwfast._input.convert import to_floats
from lwfast._input.labels import Labels, is_instance, show
from lwfast._input.rows import rows_in_force
from lwfast._lib.filling import latest_rows
from lwfast._lib.typing import Array, Data


class Entry(NamedTuple):
    """One date's vector or matrix."""

    values: Array
    index: Any
    columns: Any
    name: str  # for messages, with its date

    def equals(self, other: "Entry") -> bool:
        if not (self.index is other.index or self.index.equals(other.index)):
            return False
        # Most entries that differ do so in the first row, which is quick to compare.
        pairs = [(self.values[:1], other.values[:1]), (self.values, other.values)]
        return all(np.array_equal(*pair, equal_nan=True) for pair in pairs)


class Entries(NamedTuple):
    """The values are not copied. They lie along the first axis; or, in a frame indexed by date and
    label, entry i is the rows `order[edges[i] : edges[i + 1]]`."""

    name: str
    values: Array
    index: Any
    columns: Any
    is_dated: bool = False
    dates: Any = None  # None if there is an entry for each row of the returns
    edges: Array | None = None
    order: Array | None = None  # None if each date's rows are together

    @property
    def size(self) -> int:
        return len(self.values) if self.edges is None else len(self.edges) - 1

    def _rows(self, i: int) -> Any:
        if self.edges is None:
            return i
        rows = slice(self.edges[i], self.edges[i + 1])
        return rows if self.order is None else self.order[rows]

    def entry(self, i: int) -> Entry:
        rows = self._rows(i)
        index = self.index if self.edges is None else self.index[rows].droplevel(0)
        name = self.name
        if self.is_dated:
            name += f" of row {i}" if self.dates is None else f" of {show(self.dates[i])}"
        return Entry(self.values[rows], index, self.columns, name)

    def in_force(self, labels: Labels, n: int) -> Array:
        """(n,): for each row of the returns, the last entry that is not all NaN; or -1."""
        each = (self.values[self._rows(i)] for i in range(self.size))
        is_given = np.array([x.flat[0] == x.flat[0] or not np.isnan(x).all() for x in each], bool)
        if not self.is_dated:
            return np.full(n, 0 if is_given[0] else -1)
        if self.dates is not None and labels.index is not None:
            given = Labels("pandas", self.dates[is_given])
            places = rows_in_force(given, labels, np.arange(n), self.name, n)
            return np.asarray(np.append(np.flatnonzero(is_given), -1)[places])
        if self.size != n or not (self.dates is None or self.dates.is_monotonic_increasing):
            raise ValueError(
                f"{self.name} goes by position, so it needs an entry for each of the {n} rows of "
                f"returns, in their order; it has {self.size}. To give it on some dates only, pass "
                "both as DataFrames with dates"
            )
        return latest_rows(is_given)


def _by_date_and_label(name: str, values: Array, own: Labels) -> Entries:
    codes, dates = own.index.codes[0], own.index.levels[0]
    if (codes < 0).any():
        raise ValueError(f"{name} has a row without a date: drop it")
    order = None
    edges = np.flatnonzero(codes[1:] != codes[:-1]) + 1
    if len(edges) + 1 != len(np.unique(codes[np.r_[0, edges]])):
        order = np.argsort(codes, kind="stable")
        codes = codes[order]
        edges = np.flatnonzero(codes[1:] != codes[:-1]) + 1
    edges = np.r_[0, edges, len(codes)]
    return Entries(
        name, values, own.index, own.columns, True, dates[codes[edges[:-1]]], edges, order
    )


def read_entries(data: Data, name: str, ndim: int, assets: Any = None) -> Entries:
    """For an argument whose value on one date has `ndim` axes. `assets` are the labels that its
    rows must be like; by default those of its own columns."""
    if isinstance(data, dict) and any(np.ndim(value) == ndim for value in data.values()):
        joined = f"pandas.concat({name})" if ndim == 2 else f"pandas.DataFrame({name}).T"
        raise TypeError(f"{name} is a dict with a value for each date: pass {joined}")
    values, own = to_floats(data, name)
    if not values.size:
        raise ValueError(f"{name} is empty")
    if ndim == 1 and values.shape[1:] == (1,) and not _is_among(own.columns, assets):
        values, own = values[:, 0], Labels(own.library, own.index)
    like = own.columns if assets is None and ndim == 2 else assets
    has_levels = own.library == "pandas" and own.index.nlevels > getattr(like, "nlevels", 1)
    if values.ndim == ndim and has_levels:
        return _by_date_and_label(name, values, own)
    if values.ndim == ndim:
        return Entries(name, values[None], own.index, own.columns)
    if values.ndim != ndim + 1:
        kind = "a vector" if ndim == 1 else "a matrix"
        raise ValueError(f"{name} must be {kind}, or one for each date; got shape {values.shape}")
    if ndim == 1:
        return Entries(name, values, own.columns, None, True, own.index)
    dates = data.indexes.get(data.dims[0]) if is_instance(data, "xarray", "DataArray") else None
    return Entries(name, values, own.index, own.columns, True, dates)


def _is_among(labels: Any, assets: Any) -> bool:
    return labels is not None and assets is not None and labels[0] in assets
