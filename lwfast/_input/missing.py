"""Finding values that are not finite, and choosing the rows and columns that a policy keeps."""

from collections.abc import Callable

import numpy as np

from lwfast._input.labels import Names
from lwfast._lib.typing import Array, Numbers

DEFAULT_MIN_OBSERVATIONS = 20
SCAN_ENTRIES = 1 << 20


class Unestimable(ValueError):
    """The input is valid, but this window gives no estimate."""


def unrepresentable(what: str, dtype: np.dtype) -> Unestimable:
    return Unestimable(f"{what} is too large or too small for {dtype}: rescale X")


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


def about_overlap(missing: Array, name: Callable[[int], str]) -> str | None:
    """For two columns that each have values, but never on the same row."""
    if not missing.any(axis=1).all():
        return None
    gapped = np.flatnonzero(missing.any(axis=0) & ~missing.all(axis=0))
    seen = np.packbits(~missing[:, gapped].T, axis=1)
    # Of two such columns, one is missing on half the rows at least.
    for place in np.flatnonzero(2 * missing[:, gapped].sum(axis=0) >= len(missing)):
        meets = (seen & seen[place]).any(axis=1)
        if not meets.all():
            first, second = sorted(gapped[[place, meets.argmin()]].tolist())
            return (
                f"No row has both {name(first)} and {name(second)}, so nothing shows how they move "
                "together. If they are stamped at different times, put them on one index first, as "
                "with index.normalize(); otherwise leave one out with universe="
            )
    return None


def _advice(values: Array, row: int, column: int, name: Callable[[int], str]) -> str:
    """Only policies that give a result for these rows, and never one that holds a dead column."""
    missing = np.isnan(values)
    empty = np.asarray(missing.all(axis=1))
    gaps = missing[~empty]  # those that dropping the empty rows would leave
    if empty[row]:
        cause = ", as pct_change() and diff() leave the first" if row == 0 else ""
        advice = f"The whole row is missing{cause}: drop it"
        if not gaps.any():
            return f"{advice}, or pass nan_policy='omit_rows'"
        column = int(np.unravel_index(gaps.argmax(), gaps.shape)[1])
        advice += f". Other rows have gaps too, first in {name(column)}. "
    else:
        advice = ""
    absent = np.asarray(gaps.all(axis=0))
    ended = np.flatnonzero(gaps[-1] & ~absent)
    can_omit_rows = bool(2 * np.count_nonzero(~gaps.any(axis=1)) > len(gaps))
    ways_out = "universe="
    if not missing.any(axis=0).all():
        ways_out = "nan_policy='omit_columns' or universe="
    if apart := about_overlap(gaps, name):
        return advice + apart
    if column in ended:
        advice += f"The column ends early, as a delisted stock does: leave it out with {ways_out}"
        if can_omit_rows:
            advice += ". If the gap is a passing one, 'omit_rows' drops its rows"
        return advice
    if absent[column]:
        advice += (
            "The column has no value in these rows, as before a listing or after a delisting: "
            f"leave it out with {ways_out}. nan_policy='impute' leaves it out until "
            "it has enough values"
        )
    elif gaps[:2, column].all():
        advice += (
            "For a column that starts late, pass nan_policy='impute' to estimate it from the "
            f"others, or leave it out with {ways_out}"
        )
    else:
        advice += "For scattered gaps, pass nan_policy='impute' to fill them"
        if can_omit_rows:
            advice += ", or nan_policy='omit_rows' to drop their rows"
    if len(ended):
        advice += (
            f". But {name(int(ended[0]))} ends early: if it is delisted, leave it out with "
            "universe=, or a portfolio will go on holding it"
        )
    return advice


def refuse_bad_values(
    values: Array, names: Names, missing_allowed: bool, advice: str | None = None
) -> None:
    """Raise at the first infinity, or the first missing value unless those are allowed."""
    found = _first_bad(values, missing_allowed)
    if found is None:
        return
    where = f"{names.row(found[0])}, {names.column(found[1])}{names.window}"
    if np.isinf(values[found]):
        raise ValueError(
            f"X has an infinite value at {where}. No nan_policy accepts infinity: "
            "correct it, or replace it with NaN"
        )
    advice = advice or _advice(values, *found, names.column)
    raise ValueError(f"X has a missing value at {where} (NaN). {advice}")


def take_columns(values: Array, mask: Array) -> Array:
    """By whichever way is fast for the layout. That of a DataFrame has contiguous columns."""
    if values.strides[-1] > values.strides[-2]:
        return np.asarray(values[..., mask])
    return values.compress(mask, axis=-1)


def counted(
    values: Array, names: Names, weights: Array | None, universe: Array | None = None
) -> tuple[Array, Names]:
    """Values (..., n, p) without the rows of weight 0 and the columns outside the universe, which
    may hold anything."""
    if universe is not None:
        if not universe.any():
            raise Unestimable("no column is active: the universe has no members")
        values = take_columns(values, universe)
        names = names._replace(columns=universe)
    if weights is not None and not weights.all():
        kept = np.flatnonzero(weights)
        values = values[..., kept, :]
        names = names._replace(rows=kept)
    return values, names


def selected(
    values: Array, names: Names, policy: str, min_observations: int | None = None
) -> tuple[Array, Names]:
    """What a `nan_policy` keeps of values (n, p)."""
    missing = np.isnan(values)
    n, p = values.shape
    rows: Numbers = np.ones(n, dtype=bool)
    columns: Numbers = np.ones(p, dtype=bool)
    if policy == "omit_rows":
        rows = ~missing.any(axis=1)
    elif policy == "omit_columns":
        columns = ~missing.any(axis=0)
        reason = "every column has a missing value"
    elif policy == "impute":
        # A row with nothing in it has nothing to predict from.
        usable = n - int(missing.all(axis=1).sum())
        needed = min_observations or max(2, min(DEFAULT_MIN_OBSERVATIONS, usable))
        gapped = missing.any(axis=0)
        columns = np.full(p, n >= needed)
        columns[gapped] = n - missing[:, gapped].sum(axis=0) >= needed
        rows = ~(missing | ~columns).all(axis=1)
        reason = f"every column has fewer than min_observations={needed} values"
    if not columns.any():
        raise Unestimable(f"no column is active under nan_policy={policy!r}: {reason}")
    values = values if columns.all() else take_columns(values, columns)
    return values if rows.all() else values[rows], names.within(rows, columns)
