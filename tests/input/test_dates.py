"""However dates are spelt, no window takes a row from its future."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from reference import assert_close, returns

import lwfast
from lwfast._input.dates import readings
from lwfast.sklearn import LedoitWolf

DAYS = pd.bdate_range("2021-10-01", "2023-02-28")
MONTHS = pd.date_range("2021-10-01", "2023-02-01", freq="MS")
X = pd.DataFrame(returns(len(DAYS), 3), DAYS, list("abc"))
MEMBERS = pd.DataFrame({"a": MONTHS >= "2022-07", "b": True, "c": MONTHS < "2023"}, MONTHS)
HELD = MEMBERS.reindex(DAYS, method="ffill")[19:].to_numpy()


def text(form):
    return lambda dates: dates.strftime(form)


def number(form, dtype=int):
    return lambda dates: dates.strftime(form).astype(dtype)


SPELLINGS = {
    "timestamps": lambda dates: dates,
    "seconds": lambda dates: dates.as_unit("s"),
    "periods": lambda dates: dates.to_period("D"),
    "objects": lambda dates: pd.Index(dates.date),
    "iso": text("%Y-%m-%d"),
    "categories": lambda dates: pd.CategoricalIndex(dates.strftime("%Y-%m-%d")),
    "integers": number("%Y%m%d"),
    "nullable": lambda dates: number("%Y%m%d")(dates).astype("Int64"),
    "arrow": lambda dates: number("%Y%m%d")(dates).astype("int64[pyarrow]"),
    "month first": text("%m/%d/%Y"),
    "day first": text("%d.%m.%y"),
    "named": text("%d-%b-%Y"),
    "no spaces": text("%d%b%Y"),
    "prose": text("%B %d, %Y %I:%M %p"),
}
OF_MONTHS = {
    "periods": lambda dates: dates.to_period("M"),
    "iso": text("%Y-%m"),
    "integers": number("%Y%m"),
    "floats": number("%Y%m", float),
    "named": text("%b %Y"),
    "objects": SPELLINGS["objects"],
}


@pytest.fixture(params=SPELLINGS)
def spell(request):
    return SPELLINGS[request.param]


def spelt(data, spell):
    return data.set_axis(spell(data.index))


def held(data, universe):
    return np.asarray(lwfast.rolling(data, 20, universe=universe).min_variance() != 0)


@pytest.mark.parametrize("months", OF_MONTHS)
def test_members_and_intensities(spell, months):
    data, members = spelt(X, spell), spelt(MEMBERS, OF_MONTHS[months])[::-1]
    given = pd.Series(np.linspace(0.1, 0.9, len(MONTHS)), MONTHS)

    if months != "objects":
        with pytest.raises(ValueError, match=r"whole period.*first day or its last"):
            held(data, members)
        with pytest.raises(ValueError, match="whole period"):
            lwfast.rolling(data, 20, intensity=spelt(given, OF_MONTHS[months]))
        return
    assert np.array_equal(held(data, members), HELD)
    found = lwfast.rolling(data, 20, intensity=spelt(given, OF_MONTHS[months])).intensity()
    assert np.array_equal(found, given.reindex(DAYS[19:], method="ffill"))


@pytest.mark.parametrize("months", ["periods", "iso", "integers", "floats", "named"])
def test_months_beside_monthly_rows(months):
    data = spelt(X[: len(MONTHS)].set_axis(MONTHS), OF_MONTHS[months])
    given = pd.Series([0.2, 0.7], MONTHS[[0, 9]].to_period("M"))
    found = lwfast.rolling(data, 8, intensity=given).intensity()
    assert found.tolist() == [0.2] * 2 + [0.7] * 8


@pytest.mark.parametrize("period", ["W", "M", "Q", "Y"])
def test_a_value_for_a_whole_period(period):
    days = pd.date_range("2018-01-01", periods=800)
    data = pd.DataFrame(returns(800, 3), days)
    signal = data.groupby(days.to_period(period)).mean()
    roll = lwfast.rolling(data, 20, at=signal.index.to_timestamp()[4 if period == "W" else 1 :])
    for call in (roll.mean_variance, roll.solve, roll.portfolio_variance):
        with pytest.raises(ValueError, match="whole period"):
            call(signal)
    same = data.set_axis(pd.period_range("1300", periods=800, freq="M"))[-40:]
    lwfast.rolling(same, 20).solve(same)


@pytest.mark.parametrize("form", ["%m/%d/%Y", "%d/%m/%Y"])
def test_text_with_two_readings(form):
    for data in (X, spelt(X, text(form))):
        with pytest.raises(ValueError, match=r"more than one way.*pandas.to_datetime"):
            held(data, spelt(MEMBERS[::3], text(form)))


@pytest.mark.parametrize(
    "name", [text("%d/%m/%Y"), lambda d: [f"t{k}" for k in DAYS.get_indexer(d)]]
)
def test_labels_taken_from_x_have_one_meaning(name):
    members = MEMBERS.iloc[[0, 9, 15]].set_axis(DAYS[[0, 195, 326]])
    expected = members.reindex(DAYS, method="ffill")[19:]
    assert np.array_equal(held(spelt(X, name), spelt(members, name)), expected)


@pytest.mark.parametrize(
    ("days", "months"),
    [
        (text("day %j of %Y"), text("month %m of %Y")),
        (number("%Y%m%d"), lambda dates: range(len(dates))),
        (text("%Y-%m-%d 00:00+09:00"), text("%Y-%m-%d")),
    ],
)
def test_labels_that_cannot_be_compared_as_dates(days, months):
    with pytest.raises(ValueError, match=r"cannot be compared.*pandas.to_datetime"):
        lwfast.rolling(spelt(X, days), 20, universe=spelt(MEMBERS, months))


@pytest.mark.parametrize("form", ["%Y-%m-%d 00:00+09:00", "%Y-%m-%dT00:00Z"])
def test_times_with_a_zone_and_no_seconds(form):
    assert np.array_equal(held(spelt(X, text(form)), spelt(MEMBERS, text(form))), HELD)


def test_numbers_on_one_scale_are_plain_labels():
    members = MEMBERS.iloc[[0, 9, 15]].set_axis([0, 2000, 2100])
    data = X.set_axis(range(1900, 1900 + len(X)))
    assert np.array_equal(held(data, members), members.reindex(data.index, method="ffill")[19:])


def test_a_series_without_labels_of_its_own():
    given = pd.Series([0.1, 0.2, 0.3])
    with pytest.raises(ValueError, match=r"labelled 0 to 2.*array"):
        lwfast.rolling(X[:100].reset_index(drop=True), 60, step=20, intensity=given)


@pytest.mark.parametrize("kind", ["pandas", "xarray", "both"])
def test_weights_vectors_and_at(spell, kind):
    def given(data):
        return spelt(data, spell)[::-1] if kind == "pandas" else xr.DataArray(data)[::-1]

    data = xr.DataArray(spelt(X, spell)) if kind == "both" else X
    w, b = pd.Series(np.linspace(1, 9, len(X)), DAYS), X + 1
    at = pd.Series(np.isin(np.arange(len(X)), [30, 200]), DAYS)
    if kind == "pandas" and spell is SPELLINGS["day first"]:  # the year could come first too
        with pytest.raises(ValueError, match="more than one way"):
            lwfast.rolling(data, 20, at=given(at))
        return
    roll = lwfast.rolling(data, 20, at=given(at), sample_weight=given(w))
    assert roll.ends.tolist() == [30, 200]
    solved, variances = np.asarray(roll.solve(given(b))), list(roll.portfolio_variance(given(b)))
    for k, end in enumerate(roll.ends):
        rows, vector = slice(end - 19, end + 1), b.to_numpy()[end]
        matrix = lwfast.shrink(X.to_numpy()[rows], sample_weight=w.to_numpy()[rows])
        assert_close(solved[k], np.linalg.solve(matrix, vector), 1e-10)
        assert_close(variances[k], vector @ matrix @ vector, 1e-10)


def test_labels_as_at(spell):
    for at in (DAYS[[30, 200]], list(DAYS.date[[30, 200]]), ["2021-11-12", "2022-07-08"]):
        assert lwfast.rolling(spelt(X, spell), 20, at=at).ends.tolist() == [30, 200]
    assert lwfast.rolling(X, 20, at=["15/11/2021", "08/07/2022"]).ends.tolist() == [31, 200]
    with pytest.raises(ValueError, match="more than one way"):
        lwfast.rolling(X, 20, at=["03/02/2022"])


def test_xarray_members():
    data, daily = xr.DataArray(X), MEMBERS.reindex(DAYS, method="ffill")
    for members in (xr.DataArray(daily)[::-1], xr.DataArray(MEMBERS), MEMBERS):
        assert np.array_equal(held(data, members), HELD)
    with pytest.raises(ValueError, match="Pass an array to go by position"):
        held(data, daily.reset_index(drop=True))
    with pytest.raises(ValueError, match=r"universe goes by position.*sort_index"):
        lwfast.rolling(X.to_numpy(), 20, universe=daily[::-1])


@pytest.mark.parametrize(("window", "dates"), [(100, 100), (100, 150), (150, 150)])
def test_dated_weights_as_long_as_the_window(window, dates):
    w = pd.Series(np.arange(1.0, dates + 1) ** 2, DAYS[:dates])
    roll = lwfast.rolling(X[:100], window, min_periods=20, sample_weight=w)
    assert_close(roll[0].covariance, lwfast.shrink(X[:20], sample_weight=w.to_numpy()[:20]))


def test_weights_that_may_go_either_way():
    w = pd.Series(np.arange(1.0, 51))
    for data, weights in [(X[:50].reset_index(drop=True), w), (X, w.set_axis(DAYS[:50]))]:
        with pytest.raises(ValueError, match="sample_weight"):
            lwfast.rolling(data, 50, min_periods=20, sample_weight=weights)
    roll = lwfast.rolling(X, 50, min_periods=20, sample_weight=w)
    assert_close(roll[0].covariance, lwfast.shrink(X[:20], sample_weight=w.to_numpy()[30:]))


@pytest.mark.parametrize("kind", [list, tuple, set, np.array, pd.Index])
def test_a_list_of_tickers_for_each_date(kind):
    lists = pd.Series([kind(list(row.index[row])) for _, row in MEMBERS.iterrows()], MONTHS)
    assert np.array_equal(held(X, lists), HELD)
    with pytest.raises(ValueError, match="only rolling"):
        lwfast.fit(X, universe=lists)


def test_bad_lists_of_tickers():
    for second, message in [(None, "row 2021-11-01 has None"), (["z"], "member 'z'")]:
        with pytest.raises(ValueError, match=message):
            held(X, pd.Series([["a"], second], MONTHS[:2]))
    with pytest.raises(ValueError, match="one label in each dated row"):
        held(X, pd.Series(list("abc"), MONTHS[[0, 0, 5]]))


@pytest.mark.parametrize(
    "call",
    [
        lambda data: lwfast.rolling(data, 20),
        lambda data: lwfast.fit(data, halflife=20),
        lambda data: lwfast.Online(30).update(data),
        lambda data: lwfast.rolling(xr.DataArray(data), 20),
        lambda data: lwfast.shrink(xr.DataArray(data), halflife=20),
    ],
)
def test_newest_first(spell, call):
    call(spelt(X, spell))
    with pytest.raises(ValueError, match="2023-02-27 follows 2023-02-28"):
        call(spelt(X, spell)[::-1])


def test_text_sorted_by_the_alphabet():
    with pytest.raises(ValueError, match=r"pandas.to_datetime"):
        lwfast.rolling(spelt(X, text("%m/%d/%Y")).sort_index(), 20)


@pytest.mark.parametrize("kind", ["iso", "integers", "named"])
def test_order_across_updates(kind):
    data = spelt(X, SPELLINGS[kind])
    live = lwfast.Online(halflife=9).update(data.iloc[:30]).update(data.iloc[30])
    with pytest.raises(ValueError, match="do not increase"):
        live.update(data.iloc[5])


@pytest.mark.parametrize(
    "call",
    [
        lwfast.shrink,
        lwfast.intensity,
        lwfast.fit,
        lambda data: lwfast.nonlinear(data, "analytical"),
        lambda data: lwfast.oracle.optimal(data, np.eye(data.shape[1])),
        lambda data: lwfast.rolling(data, 20),
        lambda data: lwfast.Online().update(data),
        lambda data: LedoitWolf().fit(data),
        lambda data: LedoitWolf().partial_fit(data),
    ],
)
def test_one_row_for_each_date_and_ticker(call):
    panel = X[:30].stack().to_frame("gain")
    wider = panel.assign(volume=returns(90, 1, 1)[:, 0])
    iso = spelt(X[:30], SPELLINGS["iso"]).stack().to_frame("gain")
    for data in (panel, wider, wider.swaplevel().sort_index(), panel.droplevel(1), iso):
        with pytest.raises(ValueError, match="one row for each date and ticker"):
            call(data)
    for levels in ([DAYS[:30], [10, 11, 12]], [DAYS[:90], ["close"]], [list("xyz"), range(30)]):
        call(X[:90].set_axis(pd.MultiIndex.from_product(levels)))


FORMS = ["%d/%m/%y", "%m/%d/%y", "%y/%m/%d", "%d-%b-%y", "%m/%d/%Y", "%d.%m.%Y", "%Y-%m-%d"]
FORMS += ["%Y%m%d", "%b %d, %Y", "unpadded", "%d%b%Y", "%a %d %b %Y"]


def written(dates, form):
    if form == "unpadded":
        return pd.Index([f"{day.year}/{day.month}/{day.day}" for day in dates])
    return dates.strftime(form)


def calendar(rng):
    first = pd.Timestamp("1995-01-01") + pd.Timedelta(days=int(rng.integers(12_000)))
    step = rng.choice([pd.offsets.BDay(), pd.offsets.Week(), pd.offsets.MonthBegin()])
    days = pd.date_range(first, periods=int(rng.choice([9, 30, 300])), freq=step)
    return days[rng.random(len(days)) < 0.95]


def intensities_or_none(data, given):
    try:
        return lwfast.rolling(data, 4, intensity=given).intensity().tolist()
    except ValueError as error:
        assert "to_datetime" in str(error)
        return None


@pytest.mark.parametrize("seed", range(10))
def test_random_calendars_are_read_as_pandas_reads_them_or_refused(seed):
    rng, quiet = np.random.default_rng(seed), 0
    for _ in range(30):
        days = calendar(rng)
        dated = days[:1].append(days[1:][rng.random(len(days) - 1) < rng.choice([0.1, 1])])
        dated = dated - pd.Timedelta(days=int(rng.choice([0, 0, 2])))
        given = pd.Series(rng.uniform(0.1, 0.9, len(dated)), dated)
        expected = given.reindex(days, method="ffill")[3:].to_numpy()
        form = FORMS[rng.integers(10)]
        data = pd.DataFrame(returns(len(days), 2), written(days, form) if seed % 2 else days)
        text = given.set_axis(written(dated, form))
        outcomes = [
            intensities_or_none(data, x)
            for x in (text, text.sort_index(), text[::-1], text.sample(frac=1, random_state=0))
        ]
        assert outcomes in ([None] * 4, [expected.tolist()] * 4)
        quiet += outcomes[0] is not None
    assert quiet >= 8


@pytest.mark.parametrize("form", FORMS)
def test_rows_that_are_out_of_order_are_refused_in_any_spelling(form):
    rng = np.random.default_rng(len(form))
    for _ in range(15):
        days = calendar(rng)
        labels, n = written(days, form), len(days)
        cut = int(rng.integers(2, n - 2))
        swapped = np.r_[: cut - 1, cut, cut - 1, cut + 1 : n]
        for rows in (labels.argsort(), np.r_[:cut, cut - 1 : n], swapped, np.arange(n)[::-1]):
            if not np.array_equal(rows, np.arange(n)):
                data = pd.DataFrame(returns(len(rows), 2), labels[rows])
                with pytest.raises(ValueError, match=r"pandas.to_datetime, giving the format"):
                    lwfast.rolling(data, 4)


def test_a_label_that_is_no_date_among_dates():
    for index in (DAYS.strftime("%m/%d/%Y")[:-1].insert(9, "Total"), DAYS[:-1].insert(9, pd.NaT)):
        with pytest.raises(ValueError, match="order"):
            lwfast.rolling(X.set_axis(index), 20)


@pytest.mark.parametrize("zone", [None, "America/New_York"])
def test_more_dates_than_are_needed_in_any_order(zone):
    data = X.tz_localize(zone)
    roll = lwfast.rolling(data, 20)
    b = (data + 1).sample(frac=1, random_state=0)
    assert_close(np.asarray(roll.solve(b)), np.asarray(roll.solve(X.to_numpy()[19:] + 1)), 1e-14)
    with pytest.raises(ValueError, match="b lacks the label 2022-03-01"):
        roll.solve(b.drop(pd.Timestamp("2022-03-01", tz=zone)))
    with pytest.raises(ValueError, match="labels repeat"):
        roll.solve(pd.concat([b, b.iloc[:1]]))


@pytest.mark.filterwarnings("error")
def test_a_slice_by_date_objects_takes_whole_days():
    roll = lwfast.rolling(X.shift(freq="16h"), 20)
    assert roll[DAYS.date[30] : DAYS.date[32]].ends.tolist() == [30, 31, 32]


@pytest.mark.parametrize("period", ["%G-W%V", "%b %Y", "quarters"])
def test_periods_as_text_have_an_order(period):
    days = pd.date_range("2000-01-03", periods=30, freq="13W")
    labels = days.to_period("Q").astype(str) if period == "quarters" else days.strftime(period)
    data = X[:30].set_axis(labels).groupby(level=0, sort=False).first()
    assert len(lwfast.rolling(data, 20)) == len(data) - 19
    with pytest.raises(ValueError, match="do not increase"):
        lwfast.rolling(data[::-1], 20)


@pytest.mark.parametrize(
    "form", ["%a %d %b %Y", "%Y-%m-%d %H:%M:%S UTC", "%m/%d/%Y %H:%M:%S-05:00", "%d/%m/%Y %H:%M%z"]
)
def test_rarer_spellings_that_have_one_reading(form):
    pytest.importorskip("pandas", "2.2")
    (found,) = readings(DAYS.tz_localize("Europe/London").strftime(form)).values()
    assert [day.date() for day in found] == list(DAYS.date)


@pytest.mark.parametrize("labels", [["13/01/2024", "01/14/2024"], ["1001.26", "1500.55"]])
def test_labels_that_no_one_format_fits(labels):
    assert not readings(pd.Index(labels))
