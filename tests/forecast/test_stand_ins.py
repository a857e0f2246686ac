"""The risk of a forecast's inactive columns, against the model's definition."""

import pickle

import forecast_reference as literal
import numpy as np
import pytest
from reference import assert_close, risk_shares, stocks

import lwfast

P = 8


@pytest.fixture(scope="module")
def X():
    X = stocks(90, P)
    X[60:85, 0] = X[:62, 1] = X[:, 2] = np.nan  # a halt, a listing, and one that never lists
    return X


def full_matrix(X, risk, k, D, loadings):
    t, active = risk.ends[k], risk.active()[k]
    counts = np.isfinite(X[: t + 1]).sum(axis=0)
    is_new = ~active & (counts < 20)
    beta = np.where(is_new, loadings[t, 2], loadings[t])
    residual = np.where(is_new, 2 * np.median(D[t, active]), D[t])
    stand_ins = np.outer(beta, beta) + np.diag(residual**2)
    return np.where(np.outer(active, active), risk[k].covariance, stand_ins), counts > 0


@pytest.mark.parametrize("individual", [0, 0.4])
def test_every_use_of_risk_takes_the_stand_ins(X, individual):
    members = np.tile(np.arange(P) != 3, (len(X), 1))
    options = {"min_periods": 40, "min_observations": 25, "universe": members}
    risk = lwfast.forecast(X, halflife=13, individual=individual, **options)
    # A column that is no member, and equals the market, has the loading of a beta of 1.
    with_market = X.copy()
    with_market[:, 2] = np.nanmean(np.where(members, X, np.nan), axis=1)
    _, D, loadings = literal.parts(with_market, 13, members & (np.arange(P) != 2), individual)
    w = np.random.default_rng(0).normal(0.2, 0.3, (len(risk), P)) * np.isfinite(X).cumsum(0)[
        39:
    ].clip(0, 1)
    variances, shares, betas = risk.portfolio_variance(w), risk.risk_contributions(w), risk.beta(w)
    for k in (0, 23, 31, 41, 42, 46, 50):
        S, is_known = full_matrix(X, risk, k, D, loadings)
        equal = risk.active()[k] / risk.active()[k].sum()
        one = pickle.loads(pickle.dumps(risk[k]))
        for found in (variances[k], one.portfolio_variance(w[k])):
            assert_close(found, w[k] @ S @ w[k], 1e-10)
        for found in (shares[k], one.risk_contributions(w[k])):
            assert_close(found, risk_shares(w[k], S), 1e-10)
        for found, b in [(risk.beta()[k], equal), (one.beta(), equal), (betas[k], w[k])]:
            if k < 30 or k > 45 or b is equal:  # a benchmark is dated only as a table
                assert_close(found, np.where(is_known, S @ b / (b @ S @ b), np.nan), 1e-10)
        assert np.array_equal(np.isnan(one.factor_form()[1]), ~risk.active()[k])


def test_a_column_that_has_had_no_price_has_no_stand_in(X):
    risk = lwfast.forecast(X, halflife=13, min_periods=40)
    for model in (risk, risk[-1]):
        with pytest.warns(lwfast.DataWarning, match="holds column 2, which is inactive"):
            assert np.isnan(model.portfolio_variance(np.eye(P)[2])).all()


@pytest.mark.parametrize("method", ["portfolio_variance", "risk_contributions"])
def test_a_halted_holding_without_a_price_is_not_taken_for_none(X, method):
    weights = np.r_[np.nan, np.nan, np.nan, np.full(P - 3, 0.2)]
    halted = lwfast.forecast(X[:80], halflife=13, min_observations=20)[-1]
    with pytest.raises(ValueError, match="column 0: value a halted holding at its last price"):
        getattr(halted, method)(weights)
    weights[0] = 0.1  # the others are too new to have been halted
    assert_close(getattr(halted, method)(weights), getattr(halted, method)(np.nan_to_num(weights)))
