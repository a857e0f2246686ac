"""Finding values that are not finite, and choosing the rows and columns that a policy keeps."""

from collections.abc import Callable

import numpy as np

from lwfast._typing import Array, Numbers

DEFAULT_MIN_OBSERVATIONS = 20
SCAN_ENTRIES = 1 << 20

#: Names the entry at a row and column, for an error message.
Place = Callable[[int, int], str]


class Unestimable(ValueError):
    """The input is valid, but this window gives no estimate."""


def _first_bad(values: Array, missing_allowed: bool) -> tuple[int, int] | None:
    step = max(1, SCAN_ENTRIES // values.shape[1])
    for top in range(0, len(values), step):
        part = values[top : top + step]
        bad = np.isinf(part) if missing_allowed else ~np.isfinite(part)
        if bad.any():
            row, column = np.unravel_index(bad.argmax(), bad.shape)
            return top + int(row), int(column)
    return None


def has_bad_values(values: Array, missing_allowed: bool) -> bool:
    return _first_bad(values, missing_allowed) is not None


def _advice(values: Array, row: int, column: int) -> str:
    if np.isnan(values[row]).all():
        cause = ", as pct_change() and diff() leave the first" if row == 0 else ""
        advice = f"The whole row is missing{cause}: drop it, or pass nan_policy='omit_rows'"
        if np.isnan(values[row + 1 : row + 21]).any(axis=1).all():
            advice += ". The rows after it have gaps too; 'impute' handles both kinds"
        return advice
    if row == 0 or np.isnan(values[row:, column]).all():
        return (
            "For a column that starts late or ends early, pass nan_policy='omit_columns' to leave "
            "it out, or nan_policy='impute' to estimate it from the others"
        )
    return (
        "For scattered gaps, pass nan_policy='impute' to fill them, or nan_policy='omit_rows' or "
        "'omit_columns' to leave them out"
    )


def refuse_bad_values(
    values: Array, place: Place, missing_allowed: bool, advice: str | None = None
) -> None:
    """Raise at the first infinity, or the first missing value unless those are allowed."""
    found = _first_bad(values, missing_allowed)
    if found is None:
        return
    if np.isinf(values[found]):
        raise ValueError(
            f"X has an infinite value at {place(*found)}. No nan_policy accepts infinity: "
            "correct it, or replace it with NaN"
        )
    raise ValueError(
        f"X has a missing value at {place(*found)} (NaN). {advice or _advice(values, *found)}"
    )


def select(values: Array, policy: str, min_observations: int | None) -> tuple[Array, Array]:
    """Masks of the rows and the columns to estimate from."""
    missing = np.isnan(values)
    n, p = values.shape
    rows: Numbers
    columns: Numbers
    rows, columns = np.ones(n, dtype=bool), np.ones(p, dtype=bool)
    if policy == "omit_rows":
        return np.asarray(~missing.any(axis=1)), columns
    if policy == "omit_columns":
        columns, reason = ~missing.any(axis=0), "every column has a missing value"
    else:
        # A row with nothing in it has nothing to predict from.
        rows = ~missing.all(axis=1)
        needed = min_observations or max(2, min(DEFAULT_MIN_OBSERVATIONS, int(rows.sum())))
        columns = n - missing.sum(axis=0) >= needed
        rows = ~missing[:, columns].all(axis=1)
        reason = f"every column has fewer than min_observations={needed} values"
    if not columns.any():
        raise Unestimable(f"no column is active under nan_policy={policy!r}: {reason}")
    return rows, columns
