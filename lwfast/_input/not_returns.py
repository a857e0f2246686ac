"""Rows that are taken for returns, but cannot be. Each check returns its message, or None."""

from collections.abc import Callable

import numpy as np

from lwfast._input.labels import Labels, Names
from lwfast._kernels.screens import ends_negative, find_extreme_fractions
from lwfast._lib.typing import Array

#: The last rows that are searched for prices, and the fewest that can tell.
RECENT_ROWS = 63
FEWEST_ROWS = 21
#: Returns are taken for fractions if most are smaller than this. In per cent, most are larger.
SMALL_FRACTION = 0.1
#: A loss of this much is rare enough to be looked at.
NEAR_TOTAL_LOSS = -0.985
#: Codes for a missing value, after they were divided by 100 with the returns.
DIVIDED_CODES = [-0.9999, -0.999]
#: No crash has moved most of so many stocks by so much in one row.
LARGEST_CRASH = 0.3
FEWEST_COLUMNS = 4

#: Takes arrays of rows and of columns, and says which of those entries the caller uses.
IsUsed = Callable[[Array, Array], Array]


def about_levels(values: Array, columns: Array | None) -> str | None:
    """Prices, or 1 plus the returns. For rows (n, p), and the mask of the columns that are used."""
    recent = values if columns is None else values[-RECENT_ROWS:, columns]
    if len(recent) < FEWEST_ROWS or ends_negative(recent, RECENT_ROWS):
        return None
    recent = recent[-RECENT_ROWS:]
    with np.errstate(all="ignore"):
        moves = np.nansum(np.diff(recent, axis=0) ** 2, axis=0)
        means = np.nansum(recent, axis=0) / np.isfinite(recent).sum(axis=0)
        squares = np.nansum((recent - means) ** 2, axis=0)
    moving = moves > 0
    # Independent rows move by twice their variance, and a random walk by 6/n times it.
    if 2 * np.count_nonzero(moving & (moves < 0.7 * squares)) > np.count_nonzero(moving):
        return (
            "X looks like prices: its last rows are never negative, and each is near the one "
            "before. A portfolio needs returns, such as (X / X.ffill().shift() - 1).iloc[1:]"
        )
    for level, remedy in [(1, "X - 1"), (100, "X / 100 - 1")]:
        is_near = np.abs(means - level) < SMALL_FRACTION * level
        if 2 * np.count_nonzero(moving & is_near) > np.count_nonzero(moving):
            return (
                f"X looks like gross returns: its last rows are never negative, and lie around "
                f"{level}. A portfolio needs simple returns: pass {remedy}"
            )
    return None


def _first_extreme_window(values: Array) -> int:
    return find_extreme_fractions(values, SMALL_FRACTION, -NEAR_TOTAL_LOSS, LARGEST_CRASH)


def _about_last_row(values: Array, labels: Labels, is_used: IsUsed, where: str) -> str | None:
    last = len(values) - 1
    columns = np.flatnonzero(np.abs(values[last]) > 0)
    moves = np.abs(values[last, columns[is_used(np.full(len(columns), last), columns)]])
    if len(moves) < FEWEST_COLUMNS or np.median(moves) < LARGEST_CRASH:
        return None
    return (
        f"most returns on {labels.row(last)}{where} are larger than {LARGEST_CRASH:.0%}, while the "
        "other rows are fractions. If that row is in per cent, divide it by 100"
    )


def _about_losses(values: Array, labels: Labels, is_used: IsUsed, where: str) -> str | None:
    is_loss = (values < NEAR_TOTAL_LOSS) & np.isfinite(values)
    rows, columns = np.divmod(np.flatnonzero(is_loss), values.shape[1])  # `nonzero` is far slower
    used = is_used(rows, columns)
    rows, columns = rows[used], columns[used]
    losses = values[rows, columns]
    is_code = np.isclose(losses[:, None], DIVIDED_CODES, rtol=0, atol=1e-7).any(axis=1)
    is_repeated = np.bincount(columns)[columns] > 1
    for i in np.flatnonzero((losses < -1) | is_code | is_repeated)[:1].tolist():
        loss = "more than" if losses[i] < -1 else "nearly"
        return (
            f"X has {losses[i]:.6g} at {labels.row(int(rows[i]))}, "
            f"{labels.column(int(columns[i]))}{where}, a loss of {loss} everything, while most "
            "of its returns are fractions. If that row is in per cent, divide it by 100; if the "
            "value is a code for a missing one, or its price fell below zero, replace it with NaN"
        )
    return None


def about_impossible(values: Array, labels: Labels, is_used: IsUsed, where: str = "") -> str | None:
    """Values that no return can have, among rows (n, p) of returns as fractions."""
    if _first_extreme_window(values) < 0:
        return None
    arguments = values, labels, is_used, where
    return _about_last_row(*arguments) or _about_losses(*arguments)


def about_impossible_in_stack(values: Array, names: Names) -> str | None:
    """For windows (k, n, p), of which the rows and columns in `names` are used."""
    k = _first_extreme_window(values)
    if k < 0:
        return None

    def is_used(rows: Array, columns: Array) -> Array:
        used = np.ones(len(rows), bool) if names.rows is None else np.isin(rows, names.rows)
        return used if names.columns is None else used & names.columns[columns]

    return about_impossible(values[k], names.labels, is_used, names.of_window(k).window)
