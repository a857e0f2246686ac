"""Row labels as dates, however they are spelt, and mistakes in their order.

Text is read in every order of day, month and year that fits all the labels. If those readings
differ in a way that matters, there is a warning. The text is then read in the order whose years fit
the data, then in the data's own order, and otherwise month first. Other text, and numbers on
another scale than the data's, are compared as they sort.
"""

import re
from contextlib import suppress
from datetime import date, datetime, timedelta
from functools import lru_cache
from itertools import pairwise
from operator import le, lt
from typing import Any
from warnings import catch_warnings

from lwfast._input.labels import is_instance, show

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
#: 2022, 202207, 20220701, or that with hours, minutes and perhaps seconds.
_DIGITS = re.compile(r"((?:1[89]|2[01])\d\d)(\d\d)?(\d\d)?(\d{4}|\d{6})?(?:\.0)?")
#: Two or three fields, and perhaps a time of day.
_FIELDS = re.compile(
    r"(\d+|[a-z]+)[-/., ]*\b(\d+|[a-z]+)(?:[-/., ]+(\d+))?"
    r"(?: (\d\d?):(\d\d)(?::(\d\d))? ?([ap]m)?)?"
)
#: If a reading of X's dates puts at least so many in order, that is no coincidence.
_TELLING = 13
CONVERT = "convert the index with pandas.to_datetime, giving the format"


def _date(y: str, m: str, d: str = "1") -> datetime:
    if len(y) not in (2, 4) or len(d) > 2:
        raise ValueError
    year = int(y) if len(y) == 4 else 1969 + (int(y) - 69) % 100  # as strptime has it
    return datetime(year, int(m) if m.isdigit() else _MONTHS.index(m[:3]) + 1, int(d))


@lru_cache(maxsize=1 << 14, typed=True)  # a backtest passes each label many times
def _meanings(label: Any) -> dict[str, datetime]:
    """What text or a number may mean, for each order of year, month and day that fits it.

    pandas would pick an order without saying so, and takes longer to do it than a small estimate.
    The result is shared, so never change it.
    """
    text = str(label).strip()
    found = {}
    with suppress(ValueError):
        if digits := _DIGITS.fullmatch(text):
            y, m, d, time = digits.groups()
            return {"ymd": datetime.fromisoformat(f"{y}{m or '01'}{d or '01'}T{time or '00'}")}
        if not isinstance(label, str) or text.isdigit():
            return {}
        return {"ymd": datetime.fromisoformat(text)}
    if match := _FIELDS.fullmatch(text.lower()):
        *fields, half = match.groups()
        hours, minutes, seconds = (int(field or 0) for field in fields[3:])
        if half:
            hours = hours % 12 + (12 if half == "pm" else 0)
        clock = timedelta(hours=hours, minutes=minutes, seconds=seconds)
        for order in ("mdy", "dmy", "ymd") if fields[2] else ("my", "ym"):
            named = dict(zip(order, fields, strict=False))
            if fields[2] or len(named["y"]) == 4:  # "Jan 21" may be a day
                with suppress(ValueError, OverflowError):
                    found[order] = _date(**named) + clock
    return found


def _spelt(labels: list[Any]) -> dict[str, list[datetime]]:
    """The labels' dates, for each order that fits them all."""
    if not labels or not _meanings(labels[0]):
        return {}
    meanings = list(map(_meanings, labels))
    found = {}
    for order in meanings[0]:
        with suppress(KeyError):
            found[order] = [each[order] for each in meanings]
    return found


def as_date(label: Any) -> Any:
    """One label as a date, or None if it is none or may be several."""
    if isinstance(label, date) or is_instance(label, "pandas", "Period"):
        return label
    if label is None or (isinstance(label, int) and label < 100_000):  # a row's number
        return None
    found = set(_meanings(label).values())
    return found.pop() if len(found) == 1 else None


def has_dates(index: Any) -> bool:
    """Whether a pandas index holds dates as such, and not as text or numbers."""
    return index.dtype.kind == "M" or index.inferred_type in ("period", "date", "datetime")


def is_dated(index: Any) -> bool:
    """By its first label. Four digits are as likely to number a row as to be a year."""
    if not is_instance(index, "pandas", "Index") or not len(index):
        return False
    return has_dates(index) or (len(str(index[0])) > 4 and bool(_meanings(index[0])))


def readings(index: Any) -> dict[str, Any]:
    """Each way to read a pandas index as dates, by its order of year, month and day. The order of
    its rows plays no part.

    A period, such as 202207, stands for its start. Each is a DatetimeIndex if pandas can make one.
    """
    import pandas

    if index.dtype == "category":
        index = pandas.Index(index.tolist())
    if isinstance(index, pandas.PeriodIndex):
        return {"ymd": index.to_timestamp()}
    if has_dates(index):
        with suppress(TypeError, ValueError):  # as for several time zones
            index = pandas.DatetimeIndex(index)
        return {"ymd": index}
    return {order: pandas.Index(dates) for order, dates in _spelt(index.tolist()).items()}


def history_readings(index: Any) -> dict[str, Any]:
    """For X, whose oldest row comes first: the `readings` that are in that order, if any are."""
    found = readings(index)
    in_order = {order: dates for order, dates in found.items() if dates.is_monotonic_increasing}
    return in_order or found


def is_ambiguous(found: dict[str, Any]) -> bool:
    """Whether these `readings` differ."""
    return not all(a.equals(b) for a, b in pairwise(found.values()))


def days_spanned(label: Any) -> int:
    """Roughly, by the period that a label names. It is 1 for a day or less."""
    if is_instance(label, "pandas", "Period"):
        return int((label.end_time - label.start_time).days + 1)
    if isinstance(label, date) or not _meanings(label):
        return 1
    if digits := _DIGITS.fullmatch(str(label).strip()):
        _, month, day, _ = digits.groups()
        return 1 if day else 30 if month else 365
    if _meanings(label).keys() & {"my", "ym"}:
        return 30
    return 7 if re.search(r"W\d\d$", label) else 1


def out_of_order(before: Any, after: Any) -> str | None:
    try:
        if after > before:
            return None
    except (TypeError, ValueError):
        return None  # dates of different kinds have no order
    if before == after:
        return (
            f"the date {show(after)} repeats, and the order of the rows matters here: drop the "
            "repeats, as with X[~X.index.duplicated()], after sort_index(); or if each is another "
            "ticker's, pivot the tickers into columns"
        )
    return (
        f"the dates do not increase: {show(after)} follows {show(before)}. The order of the rows "
        "matters here, oldest first: call sort_index()"
    )


def _first_out_of_order(dates: Any) -> str | None:
    return next(filter(None, (out_of_order(*pair) for pair in pairwise(dates))), None)


def _rises(dates: list[datetime], compare: Any = lt) -> bool:
    try:
        return all(map(compare, dates, dates[1:]))
    except TypeError:  # only some have a time zone
        return False


def _resembles_a_date(label: Any) -> bool:
    """In a spelling of ours, or in one that pandas alone would guess at."""
    import pandas

    if not isinstance(label, str) or len(label) < 6 or label.isdigit():
        return False
    with suppress(ValueError, OverflowError), catch_warnings(action="ignore"):
        return bool(_meanings(label)) or pandas.Timestamp(label).year > 1000
    return False


def _disorder_in_spelling(labels: list[Any]) -> str | None:
    """For text or numbers."""
    found = _spelt(labels)
    if not found:
        if not (_resembles_a_date(labels[0]) or _resembles_a_date(labels[len(labels) // 2])):
            return None
        return (
            f"the labels, from {show(labels[0])} on, cannot all be read as dates in one way, so "
            f"their order is unchecked, and it matters here: {CONVERT}, and call sort_index()"
        )
    in_order = {order: dates for order, dates in found.items() if _rises(dates, le)}
    # Sorting text puts it in order as if the year came first, which therefore proves nothing.
    if in_order and "ymd" not in in_order and len(labels) >= _TELLING:
        found = in_order
    wrong = [dates for dates in found.values() if not _rises(dates)]
    if not wrong:
        return None
    mistake = _first_out_of_order(wrong[0])
    if mistake and len(wrong) == len(found):
        return f"{mistake}. First {CONVERT}"
    return (
        f"the dates, such as {show(labels[-1])}, can be read in more than one way, and in one they "
        f"do not increase. The order of the rows matters here: {CONVERT}, and call sort_index()"
    )


def disorder(index: Any) -> str | None:
    """For a pandas index of dates that may not strictly increase."""
    if not is_instance(index, "pandas", "Index") or len(index) < 2 or index.nlevels > 1:
        return None
    if index.dtype == "category":
        index = index.astype(index.categories.dtype)
    is_text = index.dtype.kind in "OU" and not has_dates(index)
    if not is_text and index.is_monotonic_increasing and index.is_unique:
        return None
    if has_dates(index) and index.hasnans:
        return "a row has no date, and the order of the rows matters here: drop it, or date it"
    return _first_out_of_order(index) if has_dates(index) else _disorder_in_spelling(index.tolist())


def _names_assets(level: Any) -> bool:
    """Text, or numbers too large to be an hour or a minute of the day."""
    first = level[0]
    is_name = isinstance(first, str) and ":" not in first
    return is_name or (level.dtype.kind in "iu" and first >= 10_000)


def long_form(index: Any, p: int) -> str | None:
    """For a frame of p columns that has one row for each date and ticker."""
    if index.nlevels == 1:
        if p > 1 or index.is_unique or not is_dated(index):
            return None
    else:
        dated = [k for k, level in enumerate(index.levels) if is_dated(level)]
        if not dated or not any(
            k not in dated and len(level) > 1 and (p == 1 or _names_assets(level))
            for k, level in enumerate(index.levels)
        ):
            return None
        if index.get_level_values(dated[0]).is_unique:
            return None
    return (
        "X seems to have one row for each date and ticker, but its columns are taken for the "
        "assets: give each ticker a column, with unstack() or pivot()"
    )
