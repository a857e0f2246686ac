"""Row labels as dates, however they are spelt, and mistakes in their order."""

import re
from contextlib import suppress
from datetime import date, datetime, timedelta
from itertools import pairwise
from typing import Any

from lwfast._input.labels import is_instance, show

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
#: 2022, 202207, 20220701, or that with hours, minutes and perhaps seconds.
_DIGITS = re.compile(r"((?:1[89]|2[01])\d\d)(\d\d)?(\d\d)?(\d{4}|\d{6})?(?:\.0)?")
#: Two or three fields, and perhaps a time of day.
_FIELDS = re.compile(
    r"(\d+|[a-z]+)[-/., ]*\b(\d+|[a-z]+)(?:[-/., ]+(\d+))?"
    r"(?: (\d\d?):(\d\d)(?::(\d\d))? ?([ap]m)?)?"
)
#: Among so many labels, a reading that puts them in order is no coincidence.
_TELLING = 13


def _date(y: str, m: str, d: str = "1") -> datetime:
    if len(y) not in (2, 4) or len(d) > 2:
        raise ValueError
    year = int(y) if len(y) == 4 else 1969 + (int(y) - 69) % 100  # as strptime has it
    return datetime(year, int(m) if m.isdigit() else _MONTHS.index(m[:3]) + 1, int(d))


def _meanings(label: Any) -> dict[str, datetime]:
    """What text or a number may mean, for each order of year, month and day that fits it.

    pandas would pick an order without saying so, and takes longer to do it than a small estimate.
    """
    text, found = str(label).strip(), {}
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
        hours = hours % 12 + 12 * (half == "pm") if half else hours
        clock = timedelta(hours=hours, minutes=minutes, seconds=seconds)
        for order in ("mdy", "dmy", "ymd") if fields[2] else ("my", "ym"):
            named = dict(zip(order, fields, strict=False))
            if fields[2] or len(named["y"]) == 4:  # "Jan 21" may be a day
                with suppress(ValueError, OverflowError):
                    found[order] = _date(**named) + clock
    return found


def _spelt(labels: list[Any]) -> dict[str, list[datetime]]:
    """The labels' dates, for each order that fits them all."""
    found: dict[str, list[datetime]] = {order: [] for order in _meanings(labels[0])}
    for meanings in map(_meanings, labels):
        if not (found := {order: dates for order, dates in found.items() if order in meanings}):
            break
        for order, dates in found.items():
            dates.append(meanings[order])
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


def readings(index: Any) -> dict[str, Any]:
    """Each different way to read a pandas index as dates, by its order of year, month and day.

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
    if not len(index) or not _meanings(index[0]):
        return {}
    found: dict[str, Any] = {}
    for order, spelt in _spelt(index.tolist()).items():
        dates = pandas.Index(spelt)
        if not any(map(dates.equals, found.values())):
            found[order] = dates
    in_order = {
        order: dates
        for order, dates in found.items()
        if dates.is_monotonic_increasing or dates.is_monotonic_decreasing
    }
    return in_order if in_order and len(index) >= _TELLING else found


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


def disorder(index: Any) -> str | None:
    """For a pandas index of dates that does not strictly increase, however it is read."""
    if not is_instance(index, "pandas", "Index") or len(index) < 2:
        return None
    if index.dtype.kind in "OU" and isinstance(first := index[0], str) and not first[:4].isdigit():
        # Such text does not sort as its dates do. To read it all is slow, so a few labels decide.
        few = _spelt(index[:: max(len(index) // 6, 1)].tolist()) if _meanings(first) else {}
        if not few or not all(map(_first_out_of_order, few.values())):
            return None
    elif index.nlevels > 1 or (index.is_monotonic_increasing and index.is_unique):
        return None
    if has_dates(index):
        return _first_out_of_order(index)
    found = [_first_out_of_order(dates) for dates in readings(index).values()]
    if not found or not all(found):
        return None
    return f"{found[0]}. First convert the index with pandas.to_datetime"


def _is_dated(level: Any) -> bool:
    """By its first label. Four digits are as likely to number a row as to be a year."""
    return has_dates(level) or (
        len(level) > 0 and len(str(level[0])) > 4 and bool(_meanings(level[0]))
    )


def _names_assets(level: Any) -> bool:
    """Text, or numbers too large to be an hour or a minute of the day."""
    first = level[0]
    is_name = isinstance(first, str) and ":" not in first
    return is_name or (level.dtype.kind in "iu" and first >= 10_000)


def long_form(index: Any, p: int) -> str | None:
    """For a frame of p columns that has one row for each date and ticker."""
    if index.nlevels == 1:
        if p > 1 or index.is_unique or not _is_dated(index):
            return None
    else:
        dated = [k for k, level in enumerate(index.levels) if _is_dated(level)]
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
