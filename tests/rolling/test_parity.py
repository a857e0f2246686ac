"""Backtests of risk parity, and their risk reports."""

import dask.array as da
import numpy as np
import pytest
from reference import assert_close, risk_shares, stocks

import lwfast


@pytest.mark.usefixtures("instruction_set")
@pytest.mark.parametrize(("window", "p"), [(60, 8), (40, 70), (400, 163)])
@pytest.mark.parametrize("model", ["rolling", "forecast"])
def test_late_listings_and_budgets_that_change(route, model, window, p):
    X, rng = stocks(window + 50, p), np.random.default_rng(0)
    X[: window - 10, 0] = X[window + 20 :, 1] = np.nan
    if model == "rolling":
        roll = lwfast.rolling(X, window, nan_policy="omit_columns")
    else:
        roll = lwfast.forecast(X, halflife=window / 9, min_periods=window, min_observations=25)
    budgets = rng.uniform(0.5, 2, (51, p)) * (rng.random((51, p)) < 0.9)
    budgets[7] = np.nan
    weights, others = roll.risk_parity(budgets), rng.normal(size=(51, p))
    others[:, :2] = 0
    shares = roll.risk_contributions(others)
    assert np.isnan(weights[7]).all()
    for k in range(0, 51, 5):
        one = roll[k]
        own = budgets[k] * one.active
        assert np.abs(risk_shares(weights[k], one) - own / own.sum()).max() < 1e-9
        assert_close(shares[k], risk_shares(others[k], one), 1e-10)


def test_windows_that_have_no_answer(route):
    X = stocks(90, 4)
    X[:45, 2], X[80:, 3] = 0, np.nan
    roll = lwfast.rolling(X, 40, target="diagonal", nan_policy="omit_columns")
    with pytest.warns(RuntimeWarning, match="6 of 51 windows.*column 2 has no variance"):
        weights = roll.risk_parity()
    assert_close(roll.risk_contributions(weights)[6:41], np.full((35, 4), 0.25), 1e-9)
    with pytest.warns(lwfast.DataWarning, match="at row 80 holds column 3, which is inactive"):
        assert np.isnan(roll.risk_contributions(np.ones(4))[41:]).all()


def test_dask():
    X, budgets = stocks(200, 5), np.arange(1.0, 6)
    lazy = lwfast.dask.rolling(da.from_array(X, chunks=(70, 5)), 40)
    weights = lazy.risk_parity(budgets)
    assert_close(weights, lwfast.rolling(X, 40).risk_parity(budgets), 1e-8)
    assert_close(lazy.risk_contributions(weights), np.tile(budgets / 15, (161, 1)), 1e-8)
