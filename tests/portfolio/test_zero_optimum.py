"""Problems with costs whose optimum is zero, or lies among riskless columns."""

import numpy as np
import pytest
from reference import stocks

import lwfast
from lwfast._kernels.portfolio.drift import Trading
from lwfast._kernels.portfolio.minimise import minimise
from lwfast._kernels.portfolio.quadratic import Dense

pytestmark = pytest.mark.filterwarnings("ignore::lwfast.DataWarning")


def calm_problem(rng):
    risky, riskless = int(rng.integers(1, 25)), int(rng.choice([0, 0, 1, 2, 3]))
    root = rng.normal(size=(risky + 3, risky)) + rng.normal(size=(risky + 3, 1)) * rng.uniform(0, 3)
    A, p = np.pad(root.T @ root / risky, (0, riskless)), risky + riskless
    budget = rng.choice([0.0, None, *[1.0] * bool(riskless)])
    high = rng.choice([1, 2, np.inf], p)
    low = np.where(rng.random(p) < rng.choice([0, 0.5]), 0, -high)
    costs = rng.choice([0, 1, 1, 1], p) ** rng.integers(2) * 10.0 ** rng.uniform(-6, -1)
    book = rng.dirichlet(np.ones(p))
    starts = [0 * book, book, -book, rng.normal(size=p), book * (rng.random(p) < 0.5)]
    linear = np.full(p, 0.0 if budget is None else rng.choice([0, rng.normal()]))
    return A, linear, low, high, budget, costs, starts[rng.integers(5)]


def test_random_problems_meet_the_conditions_for_an_optimum():
    rng, riskless_optima = np.random.default_rng(0), 0
    for _ in range(4000):
        A, linear, low, high, budget, costs, previous = calm_problem(rng)
        matrices, trading = (
            Dense(A.diagonal()[None].copy(), A[None]),
            Trading(costs[None], previous[None]),
        )
        w = minimise(matrices, linear[None], low[None], high[None], budget, trading).weights[0]
        gradient = A @ w - linear
        to_buy = (gradient + np.where(w >= previous, costs, -costs))[w < high].min(initial=np.inf)
        to_sell = (gradient + np.where(w > previous, costs, -costs))[w > low].max(initial=-np.inf)
        assert (low <= w).all() and (w <= high).all()
        if budget is None:
            assert to_sell < 1e-10 and to_buy > -1e-10
        else:
            assert to_sell < to_buy + 1e-10 and abs(w.sum() - budget) < 1e-11
        riskless_optima += np.abs(A @ w).max() < 1e-13
    assert riskless_optima > 1000


@pytest.mark.parametrize("model", [lwfast.forecast, lambda X: lwfast.rolling(X, 60)])
@pytest.mark.parametrize("p", [2, 20, 170])
def test_a_backtest_closes_a_book_and_keeps_it_closed(model, p):
    weights = model(stocks(300, p)).mean_variance(0, 50, budget=0, costs=1e-5, previous=1 / p)
    assert not weights.any()


@pytest.mark.parametrize("cap", [1, 0.6, 0.2])
@pytest.mark.parametrize("pegs", [1, 2, 3])
def test_pegged_columns_take_all_that_they_can(pegs, cap):
    X = np.c_[stocks(300, 6), np.zeros((300, pegs))]
    costs = 1e-6 * (np.arange(6 + pegs) % 2)
    for model in (lwfast.forecast(X), lwfast.rolling(X, 60, target="single_factor")):
        weights = model.mean_variance(0, 50, bounds=(0, cap), costs=costs)
        assert np.abs(weights[:, 6:].sum(axis=1) - min(pegs * cap, 1)).max() < 2e-3
        assert np.abs(weights.sum(axis=1) - 1).max() < 1e-12
