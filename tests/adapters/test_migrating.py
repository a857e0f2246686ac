"""The tables of docs/migrating.md: each of our calls gives what the other library's does."""

from importlib import import_module

import numpy as np
import pandas as pd
import pytest

import lwfast
from lwfast.constraints import Groups

pytestmark = [pytest.mark.needs_skfolio, pytest.mark.filterwarnings("ignore::Warning:cvxportfolio")]

HELD = np.full(20, 0.05)
COST = 2e-4


@pytest.fixture(scope="module")
def prices():
    return import_module("skfolio.datasets").load_sp500_dataset()[-505:]


@pytest.fixture
def returns(prices):
    return (prices / prices.shift() - 1).iloc[1:]


@pytest.fixture
def estimate(returns):
    return lwfast.fit(returns, "s")


@pytest.fixture
def frontier(prices, returns):
    pypfopt = import_module("pypfopt")
    covariance = pypfopt.CovarianceShrinkage(prices).ledoit_wolf()
    return lambda **more: pypfopt.EfficientFrontier(252 * returns.mean(), covariance, **more)


@pytest.fixture
def with_costs(estimate, returns):
    return estimate.mean_variance(returns.mean(), 10, bounds=(0, 1), costs=COST, previous=HELD)


def assert_same_weights(ours, theirs):
    theirs = list(theirs.values()) if isinstance(theirs, dict) else theirs
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-4)


def test_pyportfolioopts_matrices(prices, returns):
    theirs = import_module("pypfopt").CovarianceShrinkage(prices)
    assert np.allclose(252 * lwfast.shrink(returns, "s"), theirs.ledoit_wolf())
    for target in ("constant_correlation", "single_factor"):
        ours = 252 * lwfast.shrink(returns, target=target)
        assert np.allclose(ours, theirs.ledoit_wolf(target), rtol=0.01)


def test_pyportfolioopts_portfolios(estimate, returns, frontier):
    bounds = (0, 0.2)
    least = frontier(weight_bounds=bounds).min_volatility()
    assert_same_weights(estimate.min_variance(bounds=bounds), least)
    best = frontier(weight_bounds=bounds).max_quadratic_utility(5)
    assert_same_weights(estimate.mean_variance(returns.mean(), 5, bounds=bounds), best)


def test_pyportfolioopts_sectors(estimate, returns, frontier):
    sectors = {stock: "Oil" if stock in ("CVX", "RRC", "XOM") else "Other" for stock in returns}
    theirs = frontier()
    theirs.add_sector_constraints(sectors, {"Oil": 0.3}, {})
    ours = estimate.min_variance(bounds=(0, 1), constraints=Groups(sectors, low={"Oil": 0.3}))
    assert_same_weights(ours, theirs.min_volatility())


def test_pyportfolioopts_costs(with_costs, frontier):
    from pypfopt.objective_functions import transaction_cost

    theirs = frontier()
    theirs.add_objective(transaction_cost, w_prev=HELD, k=252 * COST)
    assert_same_weights(with_costs, theirs.max_quadratic_utility(10))


def test_skfolios_costs(with_costs, returns):
    from skfolio import moments, optimization, prior

    theirs = optimization.MeanRisk(
        optimization.ObjectiveFunction.MAXIMIZE_UTILITY,
        risk_aversion=5,
        transaction_costs=COST,
        previous_weights=HELD,
        prior_estimator=prior.EmpiricalPrior(covariance_estimator=moments.LedoitWolf()),
    )
    assert_same_weights(with_costs, theirs.fit(returns).weights_)


@pytest.mark.parametrize("is_factored", [False, True])
def test_cvxportfolios_costs(with_costs, estimate, returns, is_factored):
    import cvxportfolio as cvx

    F, d = estimate.factor_form()
    risk = (
        cvx.FactorModelCovariance(F=F, d=d)
        if is_factored
        else cvx.FullCovariance(estimate.covariance)
    )
    objective = cvx.ReturnsForecast(returns.mean()) - 5 * risk - cvx.TransactionCost(a=COST, b=None)
    scaled = 1000 * objective  # for the solver's tolerance
    policy = cvx.SinglePeriodOptimization(scaled, [cvx.LongOnly(), cvx.NoCash()])
    data = returns.assign(cash=0.0)
    market = cvx.UserProvidedMarketData(data, cash_key="cash", min_history=pd.Timedelta(0))
    trades, _, _ = policy.execute(pd.Series([*HELD, 0], data.columns), market, data.index[-1])
    assert_same_weights(with_costs, HELD + trades[:-1])
