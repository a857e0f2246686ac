"""Windows and their ends by the calendar, for a pandas index of dates."""

import datetime
from typing import Any

import numpy as np

from lwfast._input.doubts import has_dates
from lwfast._input.labels import is_instance, show
from lwfast._typing import Array

#: What pandas before 2.2 calls the ends of periods.
_OLDER_NAMES = {"ME": "M", "QE": "Q", "YE": "Y"}


def is_duration(window: Any) -> bool:
    is_offset = is_instance(window, "pandas.tseries.offsets", "BaseOffset")
    return is_offset or isinstance(window, str | datetime.timedelta | np.timedelta64)


def _dates(index: Any, argument: str, other: str) -> Any:
    """X's index as a DatetimeIndex that never decreases."""
    if not has_dates(index):
        raise ValueError(
            f"{argument} needs X to be a pandas DataFrame with an index of dates, such as "
            f"pandas.to_datetime gives. Without one, {other}"
        )
    import pandas

    is_period = isinstance(index, pandas.PeriodIndex)
    dates = index.to_timestamp() if is_period else pandas.DatetimeIndex(index)
    if dates.hasnans:
        raise ValueError(f"{argument} needs a date for every row of X: drop the rows without one")
    if not dates.is_monotonic_increasing:
        at = int(np.argmin(dates[1:] >= dates[:-1]))
        raise ValueError(
            f"{argument} needs X's dates in order, but {show(index[at + 1])} follows "
            f"{show(index[at])}: call sort_index()"
        )
    return dates


def window_starts(index: Any, window: Any) -> tuple[Array, int]:
    """For each row, the first of those in (its date - window, its date]; and the first row that
    lies at least that long after row 0, which may be past the last."""
    dates = _dates(index, f"window={window!r}", "window must be an integer number of rows")
    import pandas

    try:
        length = window
        if not isinstance(window, datetime.timedelta | np.timedelta64):
            length = pandas.tseries.frequencies.to_offset(window).nanos
        length = pandas.Timedelta(length)
    except ValueError:
        length = pandas.NaT
    if not length > pandas.Timedelta(0):
        raise ValueError(
            "window must be an integer, or a positive fixed duration such as '365D'; "
            f"got {window!r}"
        )
    starts = np.asarray(dates.searchsorted(dates - length, side="right"), dtype=np.intp)
    return starts, int(np.searchsorted(starts, 1))


def period_ends(index: Any, frequency: Any) -> Array:
    """The position of the last row of each period."""
    dates = _dates(index, f"at={frequency!r}", "at must be a sequence of positions or labels")
    import pandas

    name = frequency
    if isinstance(name, str) and tuple(map(int, pandas.__version__.split(".")[:2])) < (2, 2):
        for new, old in _OLDER_NAMES.items():
            name = name.replace(new, old)
    try:
        offset, closed = pandas.tseries.frequencies.to_offset(name), None
        if type(offset).__name__.endswith("End"):
            # By itself, pandas would put the last day of a half month ("SME") in the next one.
            dates, closed = dates.tz_localize(None).normalize(), "right"
        last = pandas.Series(np.arange(len(dates)), dates).resample(offset, closed=closed).max()
    except ValueError as error:
        raise ValueError(
            f"at must be a pandas frequency such as 'ME' or 'W', or a sequence of positions or "
            f"labels; got {frequency!r} ({error})"
        ) from None
    return np.asarray(last.dropna(), dtype=np.intp)


def partial_date(labels: list[Any], found: Array, index: Any) -> str | None:
    """A doubt about the first label, such as "2020-04", that spans more rows than the one found."""
    if not has_dates(index):
        return None
    for label, position in zip(labels, found.tolist(), strict=True):
        if isinstance(label, str) and np.size(np.arange(len(index))[index.get_loc(label)]) > 1:
            return (
                f"at has the partial date {label!r}, which means its first day, "
                f"{show(index[position])}. Give the whole date, or for the last row of each period "
                "a frequency such as at='ME'"
            )
    return None
