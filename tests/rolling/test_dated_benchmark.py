"""A backtest's benchmark is the user's own, on the user's dates."""

import numpy as np
import pandas as pd
import pytest
from reference import assert_close
from trading_reference import bought_and_held, frame, troubled

import lwfast
from lwfast.constraints import Frozen, Groups

LONG = (0, None)


def forecast(X, **more):
    return lwfast.forecast(X, halflife=13, min_periods=40, min_observations=21, **more)


@pytest.mark.filterwarnings("ignore:.*hardly moves")
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("bounds", [None, LONG], ids=str)
def test_an_index_fund_holds_its_index_through_halts_and_listings(route, seed, bounds):
    index = bought_and_held(X := troubled(120, 12, seed))
    neutral = Groups(np.arange(12) % 3, 0, 0, relative=True)
    for risk in (forecast(X), lwfast.rolling(X, 40, nan_policy="impute")):
        for limits in ([], [neutral]):
            found = risk.min_variance(bounds, benchmark=index, constraints=limits)
            assert_close(found, index[39:], 1e-9)


def test_a_halted_member_needs_no_trade():
    X = frame(120, 8)
    X.iloc[60:90, 0], X.iloc[90, 0] = np.nan, -0.4
    risk, index = forecast(X), bought_and_held(X)
    for limits in ([], [Frozen(X.isna())]):
        how = {"costs": 0, "previous": index.iloc[39], "constraints": limits}
        w = risk.mean_variance(0, 50, bounds=LONG, benchmark=index, **how)
        assert risk.realised(w, previous=index.iloc[39]).turnover.sum() < 1e-9


def test_a_column_that_may_not_be_held_is_an_underweight():
    X, sectors = frame(80, 8), np.arange(8) % 2
    limit = Groups(sectors, 0, 0, relative=True)
    w = forecast(X, universe=X.columns[1:]).min_variance(benchmark=1 / 8, constraints=limit)
    assert not w["s0"].any() and np.allclose(w.T.groupby(sectors).sum(), 0.5)


def test_rows_drift_until_the_next():
    index = bought_and_held(X := frame(120, 6))
    risk, monthly = forecast(X), index.groupby(index.index.to_period("M")).tail(1)
    on_weekends = index[index.index.day_of_week == 4].shift(freq="1D")
    with_gaps = index.where(index.index.to_series().dt.day % 7 == 0, axis=0)
    for given in (monthly, monthly[::-1], on_weekends, with_gaps, index[:1]):
        assert_close(risk.min_variance(LONG, benchmark=given), index[39:], 1e-9)
        assert_close(risk[::-3].beta(given), risk.beta(index)[::-3], 1e-9)
    assert_close(risk.min_variance(benchmark=0.995 * monthly), index[39:], 1e-9)
    as_array = with_gaps[39:].to_numpy(copy=True)
    as_array[0] = index.iloc[39]
    assert_close(risk.min_variance(benchmark=as_array), index[39:], 1e-9)
    twice = risk.mean_variance(0, budget=2, benchmark=2 * monthly)
    assert_close(twice, 2 * index[39:], 1e-9)


def test_no_row_is_used_before_its_date():
    X = frame(60, 3)
    given = pd.DataFrame(np.eye(2, 3), pd.to_datetime(["2020-03-02", "2020-03-07"]), X.columns)
    with pytest.warns(lwfast.DataWarning, match="benchmark has no row yet at row 2020-02-25"):
        w = forecast(X).min_variance(benchmark=given)
    assert w[:"2020-02-28"].isna().all(axis=None)
    assert_close(w.loc[["2020-03-06", "2020-03-09"]], given)


def test_dates_that_are_not_like_those_of_x_are_refused():
    index = bought_and_held(X := frame(60, 3))
    for given in (index.shift(freq="16h"), index.tz_localize("UTC"), index.reset_index(drop=True)):
        with pytest.raises(ValueError, match="benchmark lacks the label"):
            forecast(X).min_variance(benchmark=given)
