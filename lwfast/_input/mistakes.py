"""Input that is valid but very likely a mistake. Each check returns its message, or None."""

from typing import NamedTuple

import numpy as np

from lwfast._input.dates import disorder, long_form
from lwfast._input.labels import Labels, Names, show
from lwfast._kernels.vectors import ends_negative, find_stale
from lwfast._lib.typing import Array

#: A column that has not moved for so many rows is stale.
STALE_ROWS = 21
#: A row among so many or more, with this share of the total variance, is a bad tick.
OUTLIER_ROWS, OUTLIER_SHARE = 60, 0.95
#: `Totals.concentration` is at least this wherever a row has that share.
SUSPECT = OUTLIER_SHARE**2
#: And above this a row must have it, even if all the rest lies in one other.
CERTAIN = SUSPECT + (1 - OUTLIER_SHARE) ** 2


def about_labels(values: Array, labels: Labels, ordered: bool) -> list[str | None]:
    """For a frame with these values (n, p)."""
    index, columns = labels.index, labels.columns
    if labels.library != "pandas" or columns is None:
        return [disorder(index)] if ordered else []
    panel = long_form(index, len(columns)) if hasattr(index, "nlevels") else None
    found = [panel or (disorder(index) if ordered else None)]
    if not columns.is_unique:
        label = show(columns[columns.duplicated()][0])
        found.append(f"the column label {label} repeats: drop or rename one of its columns")
    if 1 < len(values) == values.shape[1] and index is not None and columns.equals(index):
        with np.errstate(all="ignore"):
            if np.allclose(values, values.T, rtol=1e-5, atol=0, equal_nan=True):
                found.append(
                    "X is symmetric and its index equals its columns, from "
                    f"{show(columns[0])} on: pass the returns, not their covariance"
                )
    return found


class HoldingWarning(NamedTuple):
    message: str
    columns: list[int] | None = None  # if given, it applies only to a portfolio that holds one


def about_portfolios(values: Array, names: Names) -> HoldingWarning | None:
    """For the windows (k, n, p) of portfolios that may hold the columns in `names`."""
    columns = names.columns
    if warning := about_prices(values[0], columns):
        return HoldingWarning(warning)
    held = None if columns is None else np.broadcast_to(columns * 1.0, (len(values), len(columns)))
    if found := find_stale(values, STALE_ROWS, None, held):
        message = stale(found[1], names.labels, names.of_window(found[0]).window)
        return HoldingWarning(message, None if names.leading else found[1])
    return None


def stale(columns: list[int], labels: Labels, where: str) -> str:
    others = f", and {len(columns) - 1} more like it" if len(columns) > 1 else ""
    return (
        f"the portfolio{where} holds {labels.column(columns[0])}, whose last {STALE_ROWS} rows or "
        f"more are all missing or all the same{others}. It may be delisted, halted or cash: leave "
        "it out with universe="
    )


def about_prices(values: Array, columns: Array | None) -> str | None:
    """For the window (n, p) of a portfolio, and the mask of the columns that it uses."""
    recent = values if columns is None else values[-3 * STALE_ROWS :, columns]
    if len(recent) < STALE_ROWS or ends_negative(recent, 3 * STALE_ROWS):
        return None
    recent = recent[-3 * STALE_ROWS :]
    with np.errstate(all="ignore"):
        moves = np.nansum(np.diff(recent, axis=0) ** 2, axis=0)
        means = np.nansum(recent, axis=0) / np.isfinite(recent).sum(axis=0)
        squares = np.nansum((recent - means) ** 2, axis=0)
    # Independent rows move by twice their variance, and a random walk by 6/n times it.
    if 2 * np.count_nonzero((moves > 0) & (moves < 0.7 * squares)) <= np.count_nonzero(moves):
        return None
    return (
        "X looks like prices: its last rows are never negative, and each is near the one before. "
        "A portfolio needs returns, such as X.pct_change().iloc[1:]"
    )


def outlier(row: str, share: str, column: str) -> str:
    return (
        f"{row} holds {share} of the total variance: check its largest entry, in {column}. Under "
        "the identity target a bad value spoils every column"
    )


def about_outlier(values: Array, names: Names, known_mean: bool) -> str | None:
    """For a window that may have gaps."""
    if len(values) < OUTLIER_ROWS:
        return None
    seen = ~np.isnan(values)
    squares = np.where(seen, values, 0).astype(np.float64, copy=False)
    squares /= max(squares.max(), -squares.min()) or 1
    if not known_mean:
        squares -= squares.sum(axis=0) / np.maximum(seen.sum(axis=0), 1)
    squares *= squares * seen
    norms = squares.sum(axis=1)
    row = int(norms.argmax())
    if not norms[row] > OUTLIER_SHARE * norms.sum():
        return None
    share, column = f"{norms[row] / norms.sum():.1%}", int(squares[row].argmax())
    return outlier(names.row(row) + names.window, share, names.column(column))
