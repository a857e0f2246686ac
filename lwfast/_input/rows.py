"""Matching the rows of a labelled argument with those of X.

`rows_at` wants a row with the very label; `rows_in_force` takes the last at or before it. Both
allow rows in any order and more than are needed, compare dates however each side spells them, and
return None for an argument that goes by position. `own` is the argument's Labels, `labels` X's.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from lwfast._input.dates import disorder, has_dates, readings
from lwfast._input.labels import Labels, match, show
from lwfast._lib.typing import Array
from lwfast._lib.warn import report

_CONVERT = "convert both indexes with pandas.to_datetime, giving the format"


def is_numbering(index: Any) -> bool:
    """Whether the labels are 0, 1, 2 and so on, which pandas gives where there are none."""
    begins = len(index) > 0 and isinstance(index[0], int | np.integer) and index[0] == 0
    return begins and list(index) == list(range(len(index)))


def _is_text(index: Any) -> bool:
    return len(index) > 0 and isinstance(index[0], str)


def _are_numbers(*indexes: Any) -> bool:
    return all(i.inferred_type in ("integer", "floating") and len(i) for i in indexes)


def as_dates(own: Any, index: Any, name: str) -> tuple[Any, Any] | None:
    """Both pandas indexes as dates, if they can be. Where that takes a guess, it warns."""
    if not (theirs := readings(index)) or not (ours := readings(own)):
        return None
    order = next(iter(ours if len(ours) == 1 and ours.keys() <= theirs.keys() else theirs))
    mine, dates = ours.get(order, next(iter(ours.values()))), theirs[order]
    if len(ours) > 1 or len(theirs) > 1:
        if _is_text(own) and _is_text(index) and own.isin(index).all():
            return mine, dates  # X's own labels
        whose, side = (name, own) if len(ours) > 1 else ("X", index)
        last = mine[-1] if side is own else dates[-1]
        report(
            f"the dates of {whose} can be read in more than one way, and {show(side[-1])} was "
            f"taken for {show(last)}: {_CONVERT}"
        )
    return mine, dates


def _by_label(
    find: Callable[[Any, Any], Any], own: Labels, labels: Labels, name: str, sizes: tuple[int, ...]
) -> Any:
    """`find` of the two indexes. Unless both sides are pandas objects, labels that do not match
    give a warning and not an error, if the argument has one of the `sizes` that go by position."""
    if own.index is None or labels.index is None:
        mistake = disorder(own.index)
        report(mistake and f"{name} goes by position, since X has no dates, but {mistake}")
        return None
    import pandas

    try:
        return find(pandas.Index(own.index) if own.library is None else own.index, labels.index)
    except ValueError as error:
        if own.library == labels.library == "pandas" or len(own.index) not in sizes:
            raise
        report(
            f"{error}. So it is read by position: give it the labels of X, for dates with "
            "pandas.to_datetime, or pass an array if position is what you mean"
        )
        return None


def rows_at(
    own: Labels, labels: Labels, rows: Array | slice, name: str, sizes: tuple[int, ...]
) -> Array | slice | None:
    """For each of X's `rows`, the argument's row with its label.

    By position, the argument would have one of these `sizes`.
    """

    advice = ": reindex it by the index of X. method='ffill' carries each row forward"

    def find(have: Any, index: Any) -> Any:
        try:
            return match(have, index[rows], name, advice=advice)
        except ValueError:
            if (dates := as_dates(have, index, name)) is None:
                raise
            return match(dates[0], dates[1][rows], name, advice=advice)

    found: Array | slice | None = _by_label(find, own, labels, name, sizes)
    return found


def _last_up_to(have: Any, want: Any) -> Array:
    order = have.argsort()
    return np.asarray(np.append(order, -1)[have[order].get_indexer(want, method="pad")])


def find_labels(wanted: list[Any], index: Any, name: str) -> tuple[Array, Any]:
    """The row of X with each label, or -1; and X's index as it was searched."""
    import pandas

    errors = (TypeError, ValueError, OverflowError, pandas.errors.InvalidIndexError)
    with suppress(*errors):
        own = pandas.Index(wanted)
        if own.inferred_type != index.inferred_type or not own.isin(index).all():
            dates = as_dates(own, index, name)
            if dates and (found := dates[1].get_indexer(dates[0])).min() >= 0:
                return found, dates[1]
    try:
        return index.get_indexer(wanted), index
    except errors as error:
        raise ValueError(f"{name} must hold labels of the kind that X has ({error})") from None


def _in_force(rows: Array, name: str, have: Any, index: Any) -> Array:
    import pandas

    if not have.is_unique:
        raise ValueError(f"{name} has the row {show(have[have.duplicated()][0])} twice: drop one")
    if have.nlevels == 1 and have.hasnans:
        raise ValueError(f"{name} has a missing label in its index: drop that row")
    if have.equals(index):
        return rows
    # Dates of one type, and numbers on one scale, compare as they are.
    numbers = _are_numbers(have, index)
    apart = numbers and (0 <= have.max() < index.min() / 10 or have.min() / 10 > index.max())
    alike = not apart if numbers else have.dtype == index.dtype != "O" and has_dates(index)
    if not alike and (dates := as_dates(have, index, name)) and dates[0].is_unique:
        with suppress(TypeError, ValueError):
            return _last_up_to(dates[0], dates[1][rows])
    if _is_text(have) and index.is_unique and _is_text(index) and have.isin(index).all():
        return _last_up_to(pandas.Index(index.get_indexer(have)), rows)  # in X's own order
    try:
        found = _last_up_to(have, index[rows])
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"the index of {name} ({have.dtype}) cannot be compared with X's ({index.dtype}): give "
            "both the same kind of dates, in the same time zone, with pandas.to_datetime; or pass "
            "an array"
        ) from error
    if (len(have) and (_is_text(have) or _is_text(index))) or (apart and len(have) > 1):
        report(
            f"the labels of {name}, such as {show(have[-1])}, and of X, such as {show(index[-1])}, "
            f"are not compared as dates, so a window may take a later row: {_CONVERT}"
        )
    return found


def rows_in_force(own: Labels, labels: Labels, rows: Array, name: str, size: int) -> Array | None:
    """For each of X's `rows`, the position of the argument's last row at or before it, or -1.

    By position, the argument would have `size` rows.
    """
    found: Array | None = _by_label(partial(_in_force, rows, name), own, labels, name, (size,))
    numbered = found is not None and 1 < len(own.index) == size and is_numbering(own.index)
    if numbered and not labels.index.isin(own.index).all():
        report(
            f"{name} is labelled 0 to {size - 1}, unlike X, so it is read by position. Pass an "
            "array if that is what you mean, or else the labels of X, for dates with "
            "pandas.to_datetime"
        )
        return None
    return found
