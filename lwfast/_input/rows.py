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

from lwfast._input import advice
from lwfast._input.dates import (
    days_spanned,
    disorder,
    history_readings,
    is_ambiguous,
    readings,
)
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


def _likeliest_order(ours: dict[str, Any], dates: Any, order_of_x: str) -> str:
    """The one whose years are most like those of X; then X's own, and then the month first."""
    if len(ours) == 1 or dates.dtype.kind != "M":
        return next(iter(ours))

    def doubts(order: str) -> tuple[int, bool]:
        years = ours[order].year
        outside = (years < dates.year.min()) | (years > dates.year.max())
        return int(outside.sum()), order != order_of_x

    return min(ours, key=doubts)


def as_dates(own: Any, index: Any, name: str) -> tuple[Any, Any] | None:
    """Both pandas indexes as dates, if they can be. Where that takes a guess, it warns."""
    theirs = history_readings(index)
    ours = readings(own) if theirs else {}
    if not ours:
        return None
    order = next((order for order in theirs if order in ours), next(iter(theirs)))
    dates = theirs[order]
    if _is_text(own) and _is_text(index) and own.isin(index).all():  # X's own labels
        return ours[order], dates
    mine = ours[_likeliest_order(ours, dates, order)]
    if is_ambiguous(ours) or is_ambiguous(theirs):
        whose, side, read = (name, own, mine) if is_ambiguous(ours) else ("X", index, dates)
        report(
            f"the dates of {whose} can be read in more than one way, and {show(side[-1])} was "
            f"taken for {show(read[-1])}: {_CONVERT}"
        )
    return mine, dates


def _about_periods(own: Any, index: Any, name: str) -> str | None:
    """For an argument whose labels name longer periods than X's do."""
    if days_spanned(own[0]) <= 2 * days_spanned(index[0]):
        return None
    return (
        f"the label {show(own[0])} of {name} names a whole period, and is read as its first day. "
        "A value that was known only later is then used early: label each row with the day on "
        "which it was known"
    )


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
            "pandas.to_datetime and its format, or pass an array if position is what you mean"
        )
        return None


def rows_at(
    own: Labels, labels: Labels, rows: Array | slice, name: str, sizes: tuple[int, ...]
) -> Array | slice | None:
    """For each of X's `rows`, the argument's row with its label.

    By position, the argument would have one of these `sizes`.
    """

    def find(have: Any, index: Any) -> Any:
        with suppress(ValueError):
            return match(have, index[rows], name)
        dates = as_dates(have, index, name)
        advise = partial(advice.for_rows, have, index, np.arange(len(index))[rows], name, dates)
        mine, theirs = dates or (have, index)
        places = match(mine, theirs[rows], name, advise=advise)
        report(_about_periods(have, index, name))
        return places

    found: Array | slice | None = _by_label(find, own, labels, name, sizes)
    return found


def _last_up_to(have: Any, want: Any) -> Array:
    if have.dtype.kind in "iuf" and want.dtype.kind in "iuf":
        # pandas cannot pad its nullable and Arrow types.
        have, want = (side.astype(np.array(side.tolist()).dtype) for side in (have, want))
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
            if dates:
                mine, theirs = dates
                found = theirs.get_indexer(mine)
                if found.min() >= 0:
                    return found, theirs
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
    same_type = have.dtype == index.dtype and isinstance(index, pandas.DatetimeIndex)
    alike = not apart if numbers else same_type
    dates = None if alike else as_dates(have, index, name)
    if dates and dates[0].is_unique:
        with suppress(TypeError, ValueError):
            found = _last_up_to(dates[0], dates[1][rows])
            report(_about_periods(have, index, name))
            return found
    if _is_text(have) and index.is_unique and _is_text(index) and have.isin(index).all():
        return _last_up_to(pandas.Index(index.get_indexer(have)), rows)  # in X's own order
    try:
        found = _last_up_to(have, index[rows])
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"the index of {name} ({have.dtype}) cannot be compared with X's ({index.dtype}): give "
            "both the same kind of dates, in the same time zone, with pandas.to_datetime and its "
            "format; or pass an array"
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
            "pandas.to_datetime and its format"
        )
        return None
    return found
