"""Durations, frequencies and `min_periods`, against pandas or their definitions."""

import numpy as np
import pandas as pd
import pytest
from reference import assert_close, returns

import lwfast

DAYS = pd.bdate_range("2018-01-02", "2020-06-17").drop(pd.to_datetime(["2019-04-19", "2019-05-31"]))
offsets = pd.offsets


def frame(index, p=3):
    return pd.DataFrame(returns(len(index), p), index)


def last_rows(periods):
    rows = np.flatnonzero(np.r_[periods[1:] != periods[:-1], True])
    return rows[rows >= 3].tolist()


def ends(index, at):
    return lwfast.rolling(frame(index), 4, at=at).ends.tolist()


@pytest.mark.parametrize("zone", [None, "America/Sao_Paulo", "America/Havana", "Asia/Beirut"])
@pytest.mark.parametrize(
    ("at", "side"),
    [
        *(
            (at, "left")
            for at in (
                "WOM-3FRI",
                offsets.LastWeekOfMonth(weekday=4),
                "W-SAT",
                "W-SUN",
                "W-WED",
                "BME",
                "SME",
            )
        ),
        *((at, "left") for at in ("RE-N-DEC-FRI", "REQ-L-DEC-FRI-1", "QE-FEB")),
        *((at, "right") for at in ("MS", "SMS", "BMS", "QS", "YS", "D", "B")),
    ],
    ids=str,
)
def test_an_anchor_ends_its_period_and_a_start_begins_one(at, side, zone):
    older = {"BME": offsets.BMonthEnd(), "QE-FEB": offsets.QuarterEnd(startingMonth=2)}
    older["SME"] = offsets.SemiMonthEnd()
    anchors = pd.date_range("2016", "2022", freq=older.get(at, at))
    stamps = DAYS.append(pd.date_range("2020-06-18", "2020-11-15")).repeat(2)
    hours = pd.to_timedelta(np.resize([10, 16], len(stamps)), "h")
    expected = last_rows(anchors.searchsorted(stamps, side))
    assert ends((stamps + hours).tz_localize(zone), at) == expected


@pytest.mark.parametrize(
    "at", ["7D", "7 days", np.timedelta64(7, "D"), pd.Timedelta(days=7)], ids=str
)
def test_a_duration_as_at(at):
    assert ends(DAYS, at) == last_rows((DAYS - DAYS[0]).days // 7)


@pytest.mark.parametrize("zone", [None, "Asia/Kolkata", "America/Sao_Paulo"])
@pytest.mark.parametrize("at", ["h", "5h", "90min"])
def test_hours_as_in_pandas(at, zone):
    index = pd.date_range("2018-02-16 09:10", periods=300, freq="17min", tz=zone)
    expected = pd.Series(range(300), index).resample(at).max()
    assert ends(index, at) == expected[expected >= 3].tolist()


@pytest.mark.parametrize(
    "at",
    [
        *("0D", "-1ME", "-2h", "", "60", "99999999999ME", np.timedelta64(1, "M")),
        *(np.timedelta64("NaT", "D"), pd.DateOffset(months=1), [[1], [2, 3]], [{}], object()),
        *([None], [pd.NaT], ["soon"], [9.5], DAYS[9:11].tz_localize("UTC"), ["2019-04-19"]),
    ],
    ids=lambda at: type(at).__name__,
)
def test_a_bad_at_is_named(at):
    with pytest.raises(ValueError, match=r"^at (must|has)"):
        ends(DAYS, at)


@pytest.mark.parametrize("window", ["8W", "60 days", "P60D", "59 days 12:00:00", "1400 hours"])
def test_the_durations_that_pandas_reads(window):
    X = frame(DAYS[:90])
    roll, length = lwfast.rolling(X, window), pd.Timedelta(window)
    assert X.index[roll.ends].equals(X.index[X.index >= X.index[0] + length])
    assert [fit.n_samples for fit in roll] == X[0].rolling(length).count().iloc[roll.ends].tolist()


@pytest.mark.parametrize("window", ["60", "3MS", "NaT", np.timedelta64(1, "Y")], ids=str)
def test_no_duration(window):
    with pytest.raises(ValueError, match="positive fixed duration"):
        lwfast.rolling(frame(DAYS), window)


@pytest.mark.parametrize(("year", "unit"), [(1600, "s"), (2500, "ms"), (1600, "us"), (1678, "ns")])
def test_any_unit(year, unit):
    def index(step):
        times = np.datetime64(f"{year}-01-01", step) + np.arange(70, dtype=f"m8[{step}]")
        return pd.DatetimeIndex(times.astype(f"M8[{unit}]"))

    for step, window, rows in [("D", "20D", 20), ("s", "10500ms", 11), ("s", "10s", 10)]:
        roll = lwfast.rolling(frame(index(step)), window)
        assert roll.ends[0] == rows and {fit.n_samples for fit in roll} == {rows}
    assert ends(index("D"), "MS")[0] == 30 and ends(index("s"), "10500ms")[:3] == [10, 20, 31]


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d/%m/%Y", "%Y%m%d"])
def test_a_calendar_in_text(form):
    assert ends(DAYS.strftime(form), "ME") == last_rows(DAYS.month)


@pytest.mark.parametrize("target", ["identity", "diagonal"])
def test_min_periods_holds_for_every_window(route, target):
    X = frame(DAYS[np.r_[:70, 105:170]])
    roll = lwfast.rolling(X, "60D", min_periods=25, intensity=0, target=target)
    expected = X.rolling("60D", min_periods=25).cov()[24 * 3 :]
    short = expected[0].isna().to_numpy()[::3]
    for result in (roll.covariance, lambda: pd.concat(roll.iter_covariance())):
        with pytest.warns(RuntimeWarning, match="min_periods is 25"):
            assert_close(result(), expected, 1e-10)
    with pytest.warns(RuntimeWarning, match=f"{short.sum()} of"):
        assert np.array_equal(roll[5:].min_variance()[0].isna(), short[5:])
    with pytest.warns(RuntimeWarning, match=f"{short.sum()} of"):
        found = lwfast.rolling(X, "60D", min_periods=25, target=target).intensity()
    assert np.array_equal(found.isna(), short)
    with pytest.raises(ValueError, match="min_periods is 25"):
        roll[short.argmax()]


def test_min_periods_counts_rows_with_missing_values(route):
    X = frame(DAYS[:60])
    X.iloc[:3] = np.nan
    found = lwfast.rolling(X, "60D", min_periods=25, nan_policy="omit_rows").intensity()
    assert_close(found.iloc[0], lwfast.intensity(X[3:25]), 1e-10)


@pytest.mark.parametrize("zone", [None, "America/New_York", "Europe/London", "America/Sao_Paulo"])
@pytest.mark.parametrize(
    ("step", "refit"), [("B", "W"), ("D", "W"), ("D", "ME"), ("MS", "QE"), ("6h", "D")]
)
def test_no_later_row_changes_a_refit(zone, step, refit):
    start = "2017-10-09 07:00" if step == "6h" else "2017-02-01 01:00"
    index = pd.date_range(start, periods=40 if step == "MS" else 300, freq=step)
    # A time that the clocks skip moves on by an hour. In London, pandas 2.1 would move it by two.
    local, later = (
        times.tz_localize(zone, nonexistent="NaT", ambiguous=False)
        for times in (index, index + pd.Timedelta("1h"))
    )
    X = frame(local.where(local.notna(), later))
    whole = lwfast.rolling(X, 8, refit=refit).intensity()
    for n in range(10, len(X), 1 if step == "MS" else 3):
        assert_close(lwfast.rolling(X[:n], 8, refit=refit).intensity(), whole[: n - 7])


@pytest.mark.parametrize("spacing", ["B", "5h"])
@pytest.mark.parametrize(
    "options", [{"at": "ME"}, {"at": "W"}, {"at": "D"}, {"refit": "ME"}, {"window": "30D"}], ids=str
)
def test_text_dates_across_daylight_saving(spacing, options):
    dates = pd.date_range("2021-01-31", periods=300, freq=spacing, tz="America/New_York")
    X = pd.DataFrame(returns(300, 3), dates)
    expected = lwfast.rolling(X, **{"window": 20} | options)
    found = lwfast.rolling(X.set_axis(dates.astype(str)), **{"window": 20} | options)
    assert np.array_equal(found.ends, expected.ends)
    assert_close(found.intensity(), expected.intensity())
