"""`risk_parity` and `risk_contributions`, against a dense matrix and skfolio."""

import numpy as np
import pandas as pd
import pytest
from reference import TARGETS, assert_close, risk_shares, stocks

import lwfast


def assert_parity(weights, covariance, budgets=1):
    budgets = budgets * ~np.isnan(np.asarray(covariance).diagonal())
    assert np.abs(risk_shares(weights, covariance) - budgets / budgets.sum()).max() < 1e-9
    assert np.array_equal(weights > 0, budgets > 0) and abs(weights.sum() - 1) < 1e-13


@pytest.mark.filterwarnings("ignore::lwfast.DataWarning")
@pytest.mark.parametrize("seed", range(12))
def test_random_problems(seed):
    """Volatilities a thousandfold apart, hedges, near copies, wide data and tiny budgets."""
    rng = np.random.default_rng(seed)
    for _ in range(40):
        p = int(rng.choice([1, 2, 5, 30, 90]))
        X = stocks(int(rng.choice([12, 100])), p, int(rng.integers(100)))
        X *= 10 ** rng.uniform(-3, 0, p) if rng.random() < 0.5 else 1
        X *= rng.choice([-1, 1], p) if rng.random() < 0.5 else 1
        if p > 2 and rng.random() < 0.4:
            X[:, 0] = X[:, 1] * (rng.choice([-1, 1]) + 1e-4 * rng.normal(size=len(X)))
        budgets = 10 ** rng.uniform(rng.choice([0, -1, -8]), 0, p) * (rng.random(p) < 0.9)
        members = rng.random(p) < 0.9
        budgets[0], members[0] = 1, True
        target, intensity = rng.choice(["identity", "diagonal"]), rng.choice([1e-3, 0.05, 0.5])
        estimate = lwfast.fit(X, target=target, intensity=intensity, universe=members)
        assert_parity(estimate.risk_parity(budgets), estimate.covariance, budgets)


@pytest.mark.usefixtures("instruction_set")
@pytest.mark.parametrize("shape", [(60, 12), (25, 70)], ids=str)
@pytest.mark.parametrize("target", TARGETS)
def test_every_target_and_any_unit(shape, target):
    X = stocks(*shape)
    weights = lwfast.fit(X, target=target).risk_parity()
    assert_parity(weights, lwfast.shrink(X, target=target))
    assert_close(lwfast.fit(1e-120 * X, target=target).risk_parity(1e300), weights, 1e-8)
    single = lwfast.fit(np.stack([X, X]).astype("f4"), target=target).risk_parity()
    assert single.dtype == "f4"
    assert_close(single, [weights, weights], 1e-4)


@pytest.mark.needs_skfolio
def test_against_skfolio():
    from skfolio.optimization import RiskBudgeting
    from skfolio.prior import EmpiricalPrior

    X, budgets = stocks(200, 15), np.linspace(1, 3, 15)
    prior = EmpiricalPrior(covariance_estimator=lwfast.skfolio.LedoitWolf())
    theirs = RiskBudgeting(risk_budget=budgets / budgets.sum(), prior_estimator=prior).fit(X)
    assert_close(lwfast.fit(X).risk_parity(budgets), theirs.weights_, 1e-4)


@pytest.mark.filterwarnings("ignore::lwfast.DataWarning")
def test_what_has_no_answer():
    X = pd.DataFrame(stocks(60, 3), columns=list("abc"))
    with_cash = lwfast.fit(X.assign(cash=1e-4), target="diagonal", universe=["b", "c", "cash"])
    with pytest.raises(ValueError, match="column 'cash' has no variance"):
        with_cash.risk_parity()
    assert_parity(with_cash.risk_parity([1, 1, 2, 0]), with_cash, np.array([1, 1, 2, 0]))
    for hedge in (-X["a"], -X["a"] - 2 * X["b"]):
        with pytest.raises(ValueError, match="some long-only portfolio has no variance"):
            lwfast.fit(X.assign(hedge=hedge), intensity=0).risk_parity()
    copied = lwfast.fit(X.assign(copy=X["a"]), intensity=0)
    assert_parity(copied.risk_parity(), copied)
    for budgets, message in [
        (0, "no active column has a positive budget"),
        ([1, -1, 1], "budgets must not be negative, but is -1 for column 'b'"),
        ([1, np.nan, 1], "budgets has a missing or infinite value for column 'b'"),
        ({"a": 1}, "budgets lacks the label 'b'.*fill_value=0"),
    ]:
        with pytest.raises(ValueError, match=message):
            lwfast.fit(X).risk_parity(budgets)


def test_contributions():
    X = pd.DataFrame(stocks(60, 4), columns=list("abcd"))
    estimate = lwfast.fit(X, universe=list("abd"))
    books = pd.DataFrame([[0.5, -0.2, 0, 0.7], [0, 1, np.nan, 0]], ["x", "y"], X.columns)
    found = estimate.risk_contributions(books.iloc[:, ::-1])
    assert list(found.index) == ["x", "y"]
    assert_close(found, [risk_shares(books.loc["x"], estimate), [0, 1, 0, 0]])
    assert estimate.risk_contributions(books.loc["x"]).equals(found.loc["x"].rename(None))
    with pytest.warns(lwfast.DataWarning, match="holds column 'c', which is inactive"):
        assert estimate.risk_contributions([0, 0, 1, 0]).isna().all()
    with pytest.raises(ValueError, match="the portfolio has no variance"):
        estimate.risk_contributions(np.zeros(4))
