"""Jumps, halts and very few columns, against the definition and against clean data."""

import forecast_reference as literal
import numpy as np
import pytest
from reference import assert_close

import lwfast

pytestmark = pytest.mark.filterwarnings("ignore::lwfast.DataWarning")


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("g", [0, 0.4, 1])
def test_the_definition(plain, seed, g):
    rng, n, p, h = np.random.default_rng(seed), 150, 4 + seed, 9
    X, members = plain(n, p, seed)[0], np.ones((n, p), bool)
    X[rng.random(X.shape) < 0.02] *= 40
    X[rng.random(n) < 0.03] *= 15
    for length in (9, 10, 11, 40):
        first = rng.integers(n - 40) * (seed % 4 > 0)
        X[first : first + length, rng.integers(p)] = 0
    X[rng.random(X.shape) < 0.03 * (seed % 2)] = np.nan
    members[60:90, -1] = False
    X[125:, 1:] = np.nan if seed < 4 else 0
    found = lwfast.forecast(X, halflife=h, individual=g, universe=members, min_observations=12)
    (z, D, loadings), active = literal.parts(X, h, members, g), literal.active(X, members, 12)
    for t, matrix, intensity in zip(found.ends, found.covariance(), found.intensity(), strict=True):
        expected = literal.matrix(z[: t + 1], D[t], loadings[t], active[t], h, intensity)
        assert_close(matrix, expected, 1e-10)


@pytest.mark.parametrize("jump", [-0.95, 3, 100])
def test_one_stocks_jump_leaves_the_others_as_they_were(plain, jump):
    clean = plain(600, 20)[0]
    X, others = clean.copy(), np.r_[0, np.full(19, 1 / 19)]
    X[400, 0] = jump
    found, wanted = lwfast.forecast(X), lwfast.forecast(clean)
    ratios = found.portfolio_variance(others) / wanted.portfolio_variance(others)
    assert ratios.min() > 0.9 and ratios.max() < 1.2
    assert found[160].covariance[0, 0] > 1.5 * wanted[160].covariance[0, 0]


def test_a_crash_is_not_clipped(plain):
    X, w = plain(400, 20)[0], np.full(20, 0.05)
    X[-1] -= 0.25
    quick = np.mean([1 - 0.5 ** (1 / halflife) for halflife in (84 / 16, 21, 84)])
    assert lwfast.forecast(X)[-1].portfolio_variance(w) > 0.9 * quick * X[-1].mean() ** 2


@pytest.mark.parametrize("halt", [slice(0, 500), slice(200, 500)], ids=str)
def test_a_halt_is_a_gap_once_it_ends(plain, halt):
    X = plain(700, 20)[0]
    zeros, gap = X.copy(), X.copy()
    zeros[halt, 0], gap[halt, 0] = 0, np.nan
    found, wanted = (lwfast.forecast(rows, at=[500, 530, 570]) for rows in (zeros, gap))
    ours, theirs = (each.covariance()[:, 0, 0] for each in (found, wanted))
    assert np.isnan(ours[0]) == (halt.start == 0)
    assert_close(ours, theirs, 0.1)
    assert lwfast.forecast(zeros, at=[499])[0].active.all()


@pytest.mark.parametrize("ending", ["gaps", "universe"])
def test_the_last_member_is_not_counted_twice(plain, ending):
    X, truth = plain(600, 6)
    members, alone = np.ones(X.shape, bool), lwfast.forecast(X[:, :1]).covariance()[:, 0, 0]
    if ending == "universe":
        members[300:, 1:] = False
    else:
        X[300:, 1:] = np.nan
    found = lwfast.forecast(X, universe=members).covariance()[:, 0, 0]
    assert 0.85 < found[-1] / alone[-1] < 1.15
    assert found.min() > 0.4 * truth[0, 0]


@pytest.mark.parametrize("bills", [1, 3])
@pytest.mark.parametrize("seed", range(4))
def test_two_stocks_beside_bills(plain, seed, bills):
    """Their residuals are each other's negatives, and that is no near copy to be set aside."""
    stocks, truth = plain(400, 2, seed)
    X = np.c_[stocks, 1e-4 + np.random.default_rng(seed).normal(0, 1e-6, (400, bills))]
    one, other = (lwfast.forecast(rows, step=10).covariance() for rows in (X, X[:, ::-1]))
    assert_close(one, other[:, ::-1, ::-1], 1e-9)
    correlation = (one[:, 0, 1] / np.sqrt(one[:, 0, 0] * one[:, 1, 1])).mean()
    assert abs(correlation - truth[0, 1] / np.sqrt(truth[0, 0] * truth[1, 1])) < 0.15


def test_an_individual_regime_sees_one_asset_flare_up_and_never_the_future(plain):
    X = plain(600, 20)[0]
    X[580:, 0] *= 3
    common, own = (lwfast.forecast(X, individual=g).covariance() for g in (0, 0.4))
    assert np.array_equal(own, lwfast.forecast(X).covariance())
    assert own[-1, 0, 0] > 1.15 * common[-1, 0, 0]
    assert_close(lwfast.forecast(X[:590], individual=0.4)[-1].covariance, own[-11], 1e-10)
