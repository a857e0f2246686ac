"""Tall windows that share their core give the direct way's numbers."""

import numpy as np
import pytest
from reference import assert_close, optimum, returns

import lwfast
from lwfast._blocks import shared_core

pytestmark = pytest.mark.usefixtures("instruction_set")

CASES = {
    "plain": {},
    "halflife": {"halflife": 80},
    "known mean": {"assume_centered": True},
    "common covariance": {"target": "common_covariance"},
    "no sample": {"intensity": 1},
    "step": {"step": 2},
    "expanding": {"window": None, "min_periods": 260},
    "weights": {"sample_weight": np.random.default_rng(0).uniform(0.2, 2, 350)},
    "gaps": {"nan_policy": "omit_columns"},
    "universe": {"universe": np.random.default_rng(0).random((350, 171)) > 1e-3},
}


@pytest.fixture
def cores(monkeypatch):
    """A list that receives the windows of each shared core that is formed."""
    parts, form = [], shared_core.SharedCore.__init__

    def spy(core, block, part, matrix):
        parts.append(part)
        form(core, block, part, matrix)

    monkeypatch.setattr(shared_core.SharedCore, "__init__", spy)
    return parts


@pytest.mark.parametrize("case", CASES)
def test_solves_and_bounded_portfolios(cores, alone, case):
    X, b = returns(350, 171), returns(1, 171)[0]
    if case == "gaps":
        X[:30, 3] = X[300:, 7] = X[150, 9] = np.nan
    roll = lwfast.rolling(X, **{"window": 260} | CASES[case])
    solved = roll.solve(b)
    assert cores and not alone
    bounded = roll.min_variance((0, 0.05))
    for k in range(0, len(roll), 11):
        S, own = roll[k].covariance, roll[k].active
        assert_close(solved[k, own], np.linalg.solve(S[np.ix_(own, own)], b[own]), 1e-10)
        assert_close(bounded[k], optimum(S, low=0, high=0.05), 1e-7)


@pytest.mark.parametrize("size", [1e4, 1e12])
@pytest.mark.filterwarnings("ignore::lwfast.DataWarning")
def test_an_outlier_reaches_only_its_own_windows(size):
    X, members = returns(340, 170), np.ones((340, 170), bool)
    X[10, 1] = X[330, 2] = X[150, 3] = size
    members[:300, 3] = False
    roll = lwfast.rolling(X, 250, universe=members)
    weights = roll.min_variance()
    for k in range(0, len(roll), 5):
        assert_close(weights[k], roll[k].min_variance(), 1e-8)


def test_an_answer_that_fails_its_check_is_found_the_direct_way(cores, alone, monkeypatch):
    solve = shared_core.solve_around_core
    monkeypatch.setattr(shared_core, "solve_around_core", lambda *a, **k: solve(*a, **k) * 1.000001)
    roll = lwfast.rolling(returns(290, 170), 250)
    assert_close(roll.solve(np.ones(170))[7], roll[7].solve(np.ones(170)), 1e-10)
    assert cores and alone
