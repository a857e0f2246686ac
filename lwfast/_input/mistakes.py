"""Input that is valid but very likely a mistake. Each check returns its message, or None."""

from typing import NamedTuple

import numpy as np

from lwfast._input.labels import Labels, Names, show
from lwfast._input.not_returns import about_covariance, about_impossible_in_stack, about_levels
from lwfast._input.row_order import disorder, long_form
from lwfast._kernels.screens import find_stale, reaches
from lwfast._lib.typing import Array, Numbers
from lwfast._lib.warn import refuse

#: A column that has not moved for so many rows is stale.
STALE_ROWS = 21
#: A row among so many or more, with this share of the total variance, is a bad tick.
OUTLIER_ROWS = 60
OUTLIER_SHARE = 0.95
#: `Totals.concentration` is at least this wherever a row has that share.
SUSPECT = OUTLIER_SHARE**2
#: And above this a row must have it, even if all the rest lies in one other.
CERTAIN = SUSPECT + (1 - OUTLIER_SHARE) ** 2
#: What data vendors and statistics programs write for a missing value.
CODES = [-66, -77, -88, -99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -99999, -999999]
CODES += [999, 999.9, 999.99, 9999, 99999, 999999]
SMALLEST_CODE = 66
#: Such a value is taken for a code if it is so many times the root mean square of the others.
CODE_EXCESS = 10
#: `row_size` is above this wherever a code holds half of the total variance.
SUSPECT_ROW_SIZE = 1000


def check_frame(values: Array, labels: Labels, ordered: bool) -> str | None:
    """Refuse labelled values (n, p) that are not observations by variables or, if they must be
    `ordered`, not oldest first. Returns any warning."""
    index = labels.index
    columns = labels.columns
    if labels.library == "pandas" and hasattr(index, "nlevels"):
        refuse(long_form(index, values.shape[1]))
    if labels.library is not None:
        refuse(about_covariance(values))
    if ordered:
        refuse(disorder(index))
    if labels.library != "pandas" or columns is None or columns.is_unique:
        return None
    label = show(columns[columns.duplicated()][0])
    return f"the column label {label} repeats: drop or rename one of its columns"


class HoldingWarning(NamedTuple):
    message: str
    columns: list[int] | None = None  # if given, it applies only to a portfolio that holds one
    is_refusal: bool = False  # the rows are surely no returns, so no portfolio has an answer


def about_portfolios(values: Array, names: Names) -> HoldingWarning | None:
    """For the windows (k, n, p) of portfolios that may hold the columns in `names`."""
    columns = names.columns
    if message := about_covariance(values[0]):
        return HoldingWarning(message, is_refusal=True)
    if levels := about_levels(values[0], columns):
        return HoldingWarning(levels.message, is_refusal=levels.is_certain)
    if message := about_impossible_in_stack(values, names):
        return HoldingWarning(message)
    held = None if columns is None else np.broadcast_to(columns * 1.0, (len(values), len(columns)))
    if found := find_stale(values, STALE_ROWS, None, held):
        message = stale(found[1], names.labels, names.of_window(found[0]).window)
        return HoldingWarning(message, None if names.leading else found[1])
    return None


def stale(columns: list[int], labels: Labels, where: str) -> str:
    others = f", and {len(columns) - 1} more like it" if len(columns) > 1 else ""
    return (
        f"the portfolio{where} holds {labels.column(columns[0])}, whose last {STALE_ROWS} rows or "
        f"more are all missing or all the same{others}. That is right for cash. If it is "
        "delisted or halted, or not yet listed, leave it out with universe=, a mask that is True "
        "where a column may be held"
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
    share = f"{norms[row] / norms.sum():.1%}"
    column = int(squares[row].argmax())
    return outlier(names.row(row) + names.window, share, names.column(column))


def row_size(concentration: Numbers, trace: Numbers, n: Numbers) -> Numbers:
    """The squared length of the rows that hold the variance, in a window of n. It costs nothing,
    and spares nearly all data the search for a code."""
    return concentration * trace * n


def may_hold_missing_code(values: Array) -> bool:
    return reaches(values, SMALLEST_CODE)


def about_code(values: Array, names: Names) -> str | None:
    """For rows (n, p) that may have gaps."""
    if not may_hold_missing_code(values):
        return None
    extremes = np.array([np.fmin.reduce(values, None), np.fmax.reduce(values, None)])
    codes = np.array(CODES, values.dtype)
    if not np.isin(extremes, codes).any():
        return None
    is_code = np.isin(values, codes)
    row, column = np.unravel_index(np.argmax(np.where(is_code, np.abs(values), 0)), values.shape)
    code = float(values[row, column])
    others = values[~is_code & np.isfinite(values)]
    if not len(others) or abs(code) * len(others) ** 0.5 < CODE_EXCESS * np.hypot.reduce(others):
        return None
    return (
        f"X has {code:g} at {names.row(int(row))}, {names.column(int(column))}{names.window}, far "
        "from its other values. If that is a code for a missing value, replace it with NaN, as by "
        f"X.replace({code:g}, numpy.nan), and choose a nan_policy"
    )


def about_inactive(column: str, where: str) -> str:
    return (
        f"the portfolio{where} holds {column}, which is inactive, so its variance is NaN. Give "
        "that column a weight of 0, also in any benchmark that was subtracted, or keep it active "
        "by universe, min_observations or nan_policy. A given risk model must cover it"
    )
