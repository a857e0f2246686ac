"""`mean_variance` with costs, for one window."""

import numpy as np
import pandas as pd
import pytest
from reference import (
    CASH,
    TARGETS,
    assert_close,
    cash,
    optimum,
    optimum_with_costs,
    positive_definite,
    stocks,
)

import lwfast
from lwfast._kernels.portfolio.drift import Trading
from lwfast._kernels.portfolio.minimise import minimise
from lwfast._kernels.portfolio.quadratic import Dense

UNBOUNDED = (-np.inf, np.inf)


def by_clarabel(covariance, expected, risk_aversion, bounds, budget, costs, previous):
    """The objective as the manual writes it."""
    import cvxpy as cp

    w = cp.Variable(len(covariance))
    risk = cp.quad_form(w, cp.psd_wrap(np.asarray(covariance)))
    charge = cp.sum(cp.multiply(costs, cp.abs(w - previous)))
    utility = expected @ w - risk_aversion / 2 * risk - charge
    limits = [] if budget is None else [cp.sum(w) == budget]
    limits += [w >= bounds[0], w <= bounds[1]] if bounds != UNBOUNDED else []
    tolerances = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-13)
    cp.Problem(cp.Maximize(1e3 * utility), limits).solve(cp.CLARABEL, **tolerances)
    return w.value


@pytest.mark.parametrize("shape", [(60, 12), (25, 70)], ids=str)
@pytest.mark.parametrize("target", [*TARGETS, "matrix"])
@pytest.mark.parametrize("budget", [1, 0, None])
def test_against_daqp(shape, target, budget):
    p = shape[1]
    rng = np.random.default_rng(p)
    result = lwfast.fit(
        stocks(*shape), target=positive_definite(p) if target == "matrix" else target
    )
    mu = rng.normal(0, 1e-3, p)
    each = rng.choice([0, 1e-5, 1e-4, 1e-3], p)
    starts = [0.0, np.full(p, 1 / p), rng.normal(0, 0.2, p)]  # the last lies outside the bounds
    for bounds in [UNBOUNDED, (-0.1, 0.15), *([(0, 0.15)] if budget != 0 else [])]:
        for costs in [1e-9, 1e-4, 1e-3, each]:
            for previous in starts:
                settings = {"bounds": bounds, "budget": budget, "costs": costs}
                ours = result.mean_variance(mu, 20, previous=previous, **settings)
                theirs = optimum_with_costs(result, mu, 20, *bounds, budget, costs, previous)
                assert np.abs(ours - theirs).max() < 1e-7
                assert (bounds[0] <= ours).all() and (ours <= bounds[1]).all()
                stays = np.abs(theirs - previous) < 1e-11
                assert (ours == previous)[stays].all()


@pytest.mark.needs_skfolio  # which brings cvxpy
@pytest.mark.filterwarnings("ignore::lwfast.DataWarning")
@pytest.mark.parametrize("kind", [None, *CASH])
@pytest.mark.parametrize("bounds", [UNBOUNDED, (0, 0.4)], ids=str)
def test_against_clarabel_beside_cash_and_a_near_copy(kind, bounds):
    rng = np.random.default_rng(0)
    X = stocks(120, 9)
    X[:, 1] = X[:, 0] + rng.normal(0, 1e-5, 120)
    mu = rng.normal(5e-4, 1e-3, 9)
    costs = np.full(9, 2e-4)
    if kind:
        X[:, -1], mu[-1], costs[-1] = cash(kind, 120), 1e-4, 0
    result = lwfast.fit(X, target="single_factor")
    for previous in (np.zeros(9), np.eye(9)[-1], rng.dirichlet(np.ones(9))):
        ours = result.mean_variance(mu, 30, bounds=bounds, costs=costs, previous=previous)
        theirs = by_clarabel(result.covariance, mu, 30, bounds, 1, costs, previous)
        assert np.abs(ours - theirs).max() < 1e-7


def problem(rng):
    """Small and strongly correlated, with bounds, costs and starts of every kind."""
    p = int(rng.integers(2, 14))
    root = rng.normal(size=(p + 1, p)) * np.logspace(0, -rng.uniform(0, 2), p + 1)[:, None]
    centre = rng.dirichlet(np.ones(p))
    low, high = (
        centre + sign * rng.choice([0, 0.02, 0.3, np.inf], p, p=[0.1, 0.4, 0.4, 0.1])
        for sign in (-1, 1)
    )
    high[0] += 0.1
    linear = rng.normal(size=p) * 10.0 ** rng.uniform(-3, 1)
    costs = rng.choice([0, 1, 1, 1, rng.random()], p) * 10.0 ** rng.uniform(-4, 1)
    starts = [centre, np.zeros(p), rng.normal(size=p), np.where(np.isinf(low), 0, low)]
    mixed = np.choose(rng.integers(4, size=p), starts)
    previous = [*starts, mixed][rng.integers(5)]
    A = root.T @ root + 1e-4 * np.eye(p)
    return A, linear, low, high, rng.choice([1.0, None]), costs, previous


def test_random_problems_and_the_fallback():
    rng = np.random.default_rng(0)
    fallbacks = {1.0: 0, None: 0}
    for _ in range(3000):
        A, linear, low, high, budget, costs, previous = problem(rng)
        matrices = Dense(A.diagonal()[None].copy(), A[None])
        trading = Trading(costs[None], previous[None])
        found = minimise(matrices, linear[None], low[None], high[None], budget, trading)
        expected = optimum_with_costs(A, linear, 1, low, high, budget, costs, previous)
        assert np.abs(found.weights[0] - expected).max() < 1e-7 * max(1, np.abs(expected).max())
        fallbacks[budget] += found.descents[0] > 0
    assert fallbacks[None] >= 5 and fallbacks[1.0] >= 50


@pytest.mark.parametrize(("cap", "aversion"), [(0.005, 10), (0.02, 200)])
def test_a_wide_book_in_which_most_columns_trade_takes_few_steps(cap, aversion):
    p, rng = 800, np.random.default_rng(0)
    A, alpha = lwfast.shrink(stocks(100, p)), rng.normal(0, 1e-4, (1, p)) / aversion
    trading = Trading(np.full((1, p), 1e-5 / aversion), np.zeros((1, p)))
    bounds = np.full((1, p), -cap), np.full((1, p), cap)
    found = minimise(Dense(A.diagonal()[None].copy(), A[None]), alpha, *bounds, 0, trading)
    assert np.count_nonzero(found.weights) > p / 2 and found.steps[0] < 60


def test_costs_of_zero_and_one_expected_return_change_nothing():
    result = lwfast.fit(stocks(60, 12))
    for bounds in (None, (0, 0.2)):
        free = result.mean_variance(0, 50, bounds=bounds, costs=0, previous=np.arange(12))
        assert_close(free, result.min_variance(bounds))
        assert_close(result.mean_variance(np.float32(1e-3), 50, bounds=bounds), free)
    assert_close(result.mean_variance(1e-3, budget=None), result.solve(np.full(12, 1e-3)))


@pytest.mark.parametrize("costs", [1.0, 1e6, 1e30, 1e200])
def test_huge_costs_make_the_least_trade_of_least_risk(costs):
    result = lwfast.fit(stocks(60, 12))
    previous = np.random.default_rng(0).dirichlet(np.ones(12))
    for budget in (1, None):
        kept = result.mean_variance(0, 50, budget=budget, costs=costs, previous=previous)
        assert np.array_equal(kept, previous)
    # Among purchases alone, every choice costs the same.
    assert_close(result.mean_variance(0, 50, costs=costs), optimum(result, low=0), 1e-9)
    topped_up = result.mean_variance(0, 50, costs=costs, previous=previous / 2)
    assert_close(topped_up, optimum(result, low=previous / 2), 1e-9)


@pytest.mark.parametrize("shape", [(60, 12), (25, 70)], ids=str)
def test_a_far_start_leaves_no_rounding_in_the_answer(shape):
    result = lwfast.fit(stocks(*shape))
    signs = np.resize([1.0, -1.0, -1.0], shape[1])
    with pytest.warns(lwfast.DataWarning, match="fractions of wealth"):
        ours = result.mean_variance(0, 50, costs=1e-4, previous=1e12 * signs)
    assert_close(ours, optimum(result, 1e-4 * signs, 50), 1e-9)


@pytest.mark.parametrize("unit", [1e-120, 1e-20, 1e20, 1e120])
@pytest.mark.filterwarnings("ignore::lwfast.DataWarning")
def test_any_unit(unit):
    X, mu = stocks(60, 12), np.linspace(0, 1e-3, 12)
    usual = lwfast.fit(X).mean_variance(mu, 20, costs=1e-4, previous=1 / 12)
    scaled = lwfast.fit(X * unit)
    assert_close(
        scaled.mean_variance(mu * unit, 20 / unit, costs=1e-4 * unit, previous=1 / 12), usual
    )


def test_labels_and_an_inactive_column():
    X = pd.DataFrame(stocks(60, 4), columns=list("abcd"))
    result = lwfast.fit(X, universe=list("abd"))
    previous = pd.Series([0.1, 0.2, 0.3, 0.4], list("dcba"))
    costs = {"d": 1e-4, "a": None, "b": 2e-3, "c": np.nan}
    ours = result.mean_variance(0, 50, costs=costs, previous=previous)
    theirs = optimum_with_costs(result, 0, 50, *UNBOUNDED, 1, [0, 2e-3, 0, 1e-4], previous[::-1])
    assert list(ours.index) == list("abcd") and ours["c"] == 0
    assert_close(ours, theirs, 1e-9)


@pytest.mark.parametrize("p", [6, 40])
def test_each_window_of_a_stack_has_its_own_start(p):
    X = stocks(80, p).reshape(4, 20, p)
    previous = np.random.default_rng(0).dirichlet(np.ones(p), 4)
    found = lwfast.fit(X).mean_variance(0, 50, costs=1e-4, previous=previous)
    for window, start, weights in zip(X, previous, found, strict=True):
        theirs = optimum_with_costs(lwfast.shrink(window), 0, 50, *UNBOUNDED, 1, 1e-4, start)
        assert_close(weights, theirs, 1e-9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"costs": -1e-4}, "costs must not be negative, got -0.0001"),
        ({"costs": [0, -1, 0]}, "costs must not be negative, but is -1 for column 'b'"),
        ({"costs": np.nan}, "costs must be a finite number"),
        ({"costs": np.inf}, "costs must be a finite number"),
        ({"costs": "10bp"}, "costs must be a finite number.*'10bp'"),
        ({"costs": True}, "costs must be a finite number"),
        ({"costs": [0, 0, np.nan]}, "costs has a missing or infinite value for column 'c'"),
        ({"costs": [0, 0]}, r"costs must have shape \(3,\)"),
        ({"costs": {"a": 0, "b": 0}}, "costs lacks the label 'c'"),
        ({"previous": [1, 0, 0]}, "previous matters only .* pass costs="),
        ({"costs": 1, "previous": [1, np.nan, 0]}, "previous has a missing .* column 'b'"),
        ({"costs": 1, "previous": {"a": 1}}, "previous lacks the label 'b'.*fill_value=0"),
        ({"costs": 1, "previous": dict.fromkeys("abcd", 0.25)}, "previous has the label 'd'"),
    ],
    ids=str,
)
@pytest.mark.parametrize("make", [lwfast.fit, lambda X: lwfast.rolling(X, 20)], ids=["one", "all"])
def test_bad_arguments(make, arguments, message):
    X = pd.DataFrame(stocks(30, 3), columns=list("abc"))
    with pytest.raises(ValueError, match=message):
        make(X).mean_variance(0, 50, **arguments)
