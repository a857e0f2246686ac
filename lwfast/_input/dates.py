"""Row labels as dates. pandas parses them, in each order of day, month and year that might fit.

Labels have as many readings as there are formats that fit them all. Nothing here chooses one.
"""

import re
from contextlib import suppress
from itertools import pairwise
from typing import Any
from warnings import catch_warnings

from lwfast._input.labels import is_instance

CONVERT = "convert the index with pandas.to_datetime, giving the format"
#: For labels of digits alone, by their length: the format, and the period that each names.
_DIGITS = {
    4: ("%Y", "Y"),
    6: ("%Y%m", "M"),
    8: ("%Y%m%d", None),
    12: ("%Y%m%d%H%M", None),
    14: ("%Y%m%d%H%M%S", None),
}
#: Digits outside these years are taken for plain numbers.
_YEARS = range(1800, 2200)
#: pandas gives an earlier year than this to text that has none, such as "Jan 21".
_FIRST_YEAR = 1000
#: pandas before 2.2 has no public guess of a format, and so gives an ImportError. Its Period
#: gives a KeyError for a time that has a zone and no seconds.
_UNPARSED = (ValueError, TypeError, OverflowError, ImportError, KeyError)

#: The dates that some labels may be, by the order of day, month and year, or the format, of each.
Readings = dict[str, Any]


def _from_digits(text: list[str]) -> Readings:
    import pandas

    length = len(text[0])
    if length not in _DIGITS or any(len(x) != length or int(x[:4]) not in _YEARS for x in text):
        return {}
    form, period = _DIGITS[length]
    dates = pandas.to_datetime(text, format=form)
    return {"ymd": dates.to_period(period) if period else dates}


def _as_periods(text: list[str]) -> Readings:
    """Read months, quarters and ISO weeks."""
    import pandas

    if "W" in text[0] and text[0][0].isdigit():
        mondays = pandas.to_datetime([f"{week}-1" for week in text], format="%G-W%V-%u")
        return {"ymd": mondays.to_period("W")}
    first = pandas.Period(text[0])
    if first.year < _FIRST_YEAR or not 1 < _days_in(first) < 365:
        return {}
    if any(pandas.Period(label).freq != first.freq for label in text):
        return {}
    return {"ymd": pandas.PeriodIndex(text, freq=first.freq)}


def _as_iso(text: list[str]) -> Readings:
    import pandas

    instants = pandas.to_datetime(text, format="ISO8601", utc=True)
    if pandas.Timestamp(text[0]).tz is None:
        return {"ymd": instants.tz_localize(None)}
    return {"ymd": pandas.Index([pandas.Timestamp(label) for label in text])}  # each keeps its zone


def _format(fields: list[str], order: str) -> str:
    """The format of three fields of a date in this order, and of any time of day after them."""
    named = dict(zip(order, fields, strict=False))
    codes = {
        "d": "%d",
        "m": "%m" if named["m"].isdigit() else "%b",
        "y": "%Y" if len(named["y"]) == 4 else "%y",
    }
    clock = fields[3:]
    if clock and clock[-1].isalpha():
        clock_codes = [*["%I", "%M", "%S"][: len(clock) - 1], "%p"]
    else:
        clock_codes = ["%H", "%M", "%S"][: len(clock)]
    return " ".join([*(codes[part] for part in order), *clock_codes])


def _by_fields(text: list[str]) -> Readings:
    """Read a day, a month and a year in any order. Punctuation plays no part."""
    import pandas

    # A word is cut to three letters, so that one format takes "Sep", "Sept" and "September".
    rows = [[x if x.isdigit() else x[:3] for x in re.findall(r"\d+|[A-Za-z]+", t)] for t in text]
    spaced = [" ".join(fields) for fields in rows]
    found = {}
    for order in ("mdy", "dmy", "ymd") if len(rows[0]) >= 3 else ():
        with suppress(*_UNPARSED):
            found[order] = pandas.to_datetime(spaced, format=_format(rows[0], order))
    return found


def _by_guessed_format(text: list[str]) -> Readings:
    """Read any other spelling whose format pandas can tell, such as one with a weekday."""
    import pandas
    from pandas.tseries.api import guess_datetime_format

    with catch_warnings(action="ignore"):  # pandas remarks on a day that comes first
        form = guess_datetime_format(text[0])
    if form is None or "%Y" not in form:
        return {}
    forms = [form]
    if "%m" in form and not form.startswith("%Y"):  # the day and the month may change places
        forms.append("%d".join(part.replace("%d", "%m") for part in form.split("%m")))
    found = {}
    for each in forms:
        with suppress(*_UNPARSED):
            found[each] = pandas.to_datetime(text, format=each, utc="%z" in each)
            if "%z" in each:  # the offset may change with the season
                found[each] = pandas.Index([pandas.to_datetime(x, format=each) for x in text])
    return found


def _from_text(labels: list[Any]) -> Readings:
    text = [str(label).strip().removesuffix(".0") for label in labels]
    if text[0].isdigit():
        readers = [_from_digits] if all(map(str.isdigit, text)) else []
    elif all(isinstance(label, str) for label in labels):
        readers = [_as_periods, _as_iso, _by_fields, _by_guessed_format]
    else:
        return {}
    for read in readers:
        with suppress(*_UNPARSED):
            found = read(text)
            if found and not any(dates.hasnans for dates in found.values()):
                return found
    return {}


def has_dates(index: Any) -> bool:
    """Whether a pandas index holds dates as such, and not as text or numbers."""
    return index.dtype.kind == "M" or index.inferred_type in ("period", "date", "datetime")


def readings(index: Any) -> Readings:
    """Each way to read a pandas index as dates. The order of its rows plays no part.

    Each is a PeriodIndex for labels such as 202207, and otherwise a DatetimeIndex if pandas can
    make one.
    """
    import pandas

    if not len(index):
        return {"ymd": index} if has_dates(index) else {}
    if index.dtype == "category":
        index = pandas.Index(index.tolist())
    if not has_dates(index):
        return _from_text(index.tolist())
    if not isinstance(index, pandas.PeriodIndex):
        with suppress(TypeError, ValueError):  # as for several time zones
            index = pandas.DatetimeIndex(index)
    return {"ymd": index}


def is_ambiguous(found: Readings) -> bool:
    return not all(a.equals(b) for a, b in pairwise(found.values()))


def is_dated(index: Any) -> bool:
    """Judge an index by its first label. Four digits are as likely a row's number as a year."""
    if not is_instance(index, "pandas", "Index") or not len(index):
        return False
    return has_dates(index) or (len(str(index[0])) > 4 and bool(readings(index[:1])))


def resembles_a_date(label: Any) -> bool:
    """Whether text has a year in it that pandas could make a date of, in whatever way."""
    import pandas

    if not isinstance(label, str) or len(label) < len("1/1/22") or label.isdigit():
        return False
    with suppress(*_UNPARSED), catch_warnings(action="ignore"):
        return is_dated(pandas.Index([label])) or pandas.Timestamp(label).year in _YEARS
    return False


def instants(dates: Any) -> Any:
    """A reading in which each period has become its start."""
    return dates.to_timestamp() if is_instance(dates, "pandas", "PeriodIndex") else dates


def _days_in(period: Any) -> int:
    return int((period.end_time - period.start_time).days + 1)


def days_spanned(dates: Any) -> int:
    """The days that the first label of a reading names. It is 1 for a day or less."""
    return _days_in(dates[0]) if is_instance(dates, "pandas", "PeriodIndex") and len(dates) else 1
