"""The fee for borrowing, against Clarabel and the conditions for an optimum."""

import warnings
from functools import partial

import numpy as np
import pytest
from mandate_reference import Program
from reference import stocks

import lwfast
from lwfast.constraints import Gross, Groups, Turnover


@pytest.mark.filterwarnings("ignore:.*can never bind")
@pytest.mark.parametrize("seed", range(48))
def test_against_clarabel(seed):
    rng = np.random.default_rng(seed)
    p = int(rng.choice([3, 12, 50]))
    estimate = lwfast.fit(stocks(40, p, seed))
    low, high = [(-np.inf, np.inf), (-0.3, 0.8), (-0.1, np.inf)][seed % 3]
    how = {
        "expected": rng.normal(0, 1e-3, p),
        "risk_aversion": 20,
        "budget": [1, 0, None, 1][seed % 4],
        "borrow": rng.choice([0, 2e-4, 2e-3], p) if seed % 2 else 5e-4,
    }
    limits, more = [], {}
    if seed // 12 in (1, 3):
        how |= {"costs": rng.choice([0, 2e-4], p), "previous": rng.normal(0, 0.1, p)}
    if seed // 12 >= 2:
        limits, more = [Gross(1.5), Groups(np.arange(p) % 2, -0.6, 0.6)], {"gross": 1.5}
    if seed // 12 == 3:
        limits, more = [*limits, Turnover(10)], more | {"turnover": 10}
    program = Program(estimate, low=low, high=high, **how, **more)
    if limits:
        program.add_groups(np.arange(p) % 2, -0.6, 0.6)
    w = estimate.mean_variance(**how, bounds=(low, high), constraints=limits)
    program.assert_optimal(w)
    assert np.abs(w - program.optimum()).max() < 1e-6


def test_a_high_fee_is_a_ban_and_a_bad_one_is_refused():
    roll, mu = lwfast.rolling(stocks(60, 6), 40), np.linspace(-2e-3, 2e-3, 6)
    banned = roll.mean_variance(mu, 5, bounds=(0, None))
    assert roll.mean_variance(mu, 5).min() < -0.5
    with pytest.warns(lwfast.DataWarning, match="borrow is typically 1,"):
        assert np.allclose(roll.mean_variance(mu, 5, borrow=1), banned, rtol=0, atol=1e-12)
    for fee, message in [(-1, "must not be negative"), ([np.nan, *[0] * 5], "missing or infinite")]:
        with pytest.raises(ValueError, match=f"borrow .*{message}"):
            roll.mean_variance(mu, 5, borrow=fee)


def test_an_annual_fee_beside_daily_rows_is_remarked():
    risk, book = lwfast.rolling(stocks(50, 4), 40), [0.8, 0.5, -0.1, -0.2]
    for call in (partial(risk.realised, book), partial(risk.mean_variance, 0)):
        with pytest.warns(lwfast.DataWarning, match=r"borrow is typically 0.01.*by 252"):
            call(borrow=0.01)
        with warnings.catch_warnings(action="error"):
            call(borrow=0.3 / 252)
