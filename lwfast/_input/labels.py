"""Row and column labels: naming places in errors, aligning arguments, labelling results."""

import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from lwfast._typing import Array, Data


def is_instance(value: Any, library: str, *classes: str) -> bool:
    """`isinstance` that never imports the library."""
    module = sys.modules.get(library)
    return module is not None and isinstance(value, tuple(getattr(module, c) for c in classes))


def show(label: Any) -> str:
    label = label.item() if isinstance(label, np.generic) else label
    return repr(label) if isinstance(label, str) else str(label).removesuffix(" 00:00:00")


def positions(have: Any, want: Any, name: str, exact: bool = False) -> Any:
    """Where each wanted label lies among those of the argument called `name`."""
    have, want = list(have), list(want)
    if have == want:
        return slice(None)
    places = {label: i for i, label in enumerate(have)}
    if len(places) < len(have) or len(set(want)) < len(want):
        raise ValueError(f"{name} cannot be aligned with X, because labels repeat")
    if missing := [label for label in want if label not in places]:
        raise ValueError(f"{name} lacks the label {show(missing[0])} of X ({len(missing)} in all)")
    if exact and len(have) > len(want):
        known = set(want)
        extra = next(label for label in have if label not in known)
        raise ValueError(f"{name} has the label {show(extra)}, which X does not")
    return np.array([places[label] for label in want], dtype=np.intp)


@dataclass(frozen=True)
class Labels:
    library: str | None = None  # "pandas" or "polars"
    index: Any = None
    columns: Any = None
    first_row: int = 0  # the place in `index`, or in the history, of the row at position 0

    def row(self, position: int) -> str:
        position += self.first_row
        return f"row {position if self.index is None else show(self.index[position])}"

    def column(self, position: int) -> str:
        return f"column {position if self.columns is None else show(self.columns[position])}"

    def from_row(self, position: int) -> "Labels":
        return Labels(self.library, self.index, self.columns, self.first_row + position)

    def without_rows(self) -> "Labels":
        return Labels(self.library, None, self.columns)

    def vector(self, values: Array, index: Any = None) -> Data:
        """One value for each column, or for each label of `index`."""
        if self.library != "pandas":
            return values
        import pandas

        return pandas.Series(values, index=self.columns if index is None else index, copy=False)

    def table(self, values: Array, index: Any) -> Data:
        """Rows with one value for each column."""
        if self.library == "pandas":
            import pandas

            return pandas.DataFrame(values, index=index, columns=self.columns, copy=False)
        if self.library == "polars":
            import polars

            return polars.DataFrame(values, schema=list(self.columns), orient="row")
        return values

    def matrix(self, values: Array) -> Data:
        return self.table(values, self.columns)

    def matrices(self, values: Array, index: Any) -> Data:
        """A (k, p, p) array, laid out for pandas as by `DataFrame.rolling().cov()`."""
        if self.library != "pandas":
            return values
        import pandas

        k, p, _ = values.shape
        outer, inner = (
            side if side.nlevels > 1 else pandas.MultiIndex.from_arrays([side])
            for side in (index, self.columns)
        )
        rows = pandas.MultiIndex(
            levels=[*outer.levels, *inner.levels],
            codes=[*(c.repeat(p) for c in outer.codes), *(np.tile(c, k) for c in inner.codes)],
            names=[*outer.names, *inner.names],
            verify_integrity=False,
        )
        return self.table(values.reshape(k * p, p), rows)


UNLABELLED = Labels()
