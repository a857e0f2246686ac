import numpy as np
import pytest
from reference import TARGETS, assert_close, positive_definite, returns, target_matrix

import lwfast
from lwfast._linear.impute import PENALTIES, Regression, impute


@pytest.mark.parametrize("options", [{}, {"halflife": 10}, {"target": "single_factor"}])
def test_omit_rows(options):
    X = returns(30, 5)
    weights = 0.5 ** (np.arange(30)[::-1] / options.get("halflife", np.inf))
    X[0], X[17, 2], weights[[0, 17]] = np.nan, np.nan, 0
    result = lwfast.fit(X, nan_policy="omit_rows", **options)
    target = options.get("target", "identity")
    assert_close(result, lwfast.shrink(X, sample_weight=weights, target=target))
    assert result.n_samples == 28


@pytest.mark.parametrize("policy", ["omit_columns", "impute"])
@pytest.mark.parametrize("shape", [(30, 6), (22, 30)])
def test_inactive_columns(shape, policy):
    X, R, p = returns(*shape), positive_definite(shape[1]), shape[1]
    X[:-5, 1] = X[:, 4] = np.nan
    active = ~np.isnan(X).any(axis=0)
    block, b = np.ix_(active, active), np.where(active, 1.0, np.nan)
    for target, cut in (("identity", "identity"), (R, R[block])):
        result, alone = (
            lwfast.fit(X, target=target, nan_policy=policy),
            lwfast.fit(X[:, active], target=cut),
        )
        assert np.array_equal(result.active, active)
        for name in ("covariance", "precision", "correlation"):
            expected = np.full((p, p), np.nan)
            expected[block] = getattr(alone, name)
            assert_close(getattr(result, name), expected)
        assert_close(lwfast.shrink(X, target=target, nan_policy=policy), result.covariance)
        weights = result.min_variance()
        assert_close(weights[active], alone.min_variance())
        assert not weights[~active].any()
        assert np.array_equal(np.isnan(result.solve(b)), ~active)
        assert_close(result.logdet(), alone.logdet())
        assert_close(result.portfolio_variance(weights), alone.portfolio_variance(weights[active]))
        assert np.isnan(result.portfolio_variance(np.ones(p)))


@pytest.mark.parametrize("spent", [0, 1])
@pytest.mark.parametrize(("q", "m"), [(1, 9), (2, 30), (12, 40), (14, 15), (15, 15), (50, 20)])
def test_ridge_against_the_hat_matrix(q, m, spent):
    data, gaps = returns(m + 4, q + 3), np.isin(np.arange(m + 4), [0, 1, 2, 6])
    chosen = np.arange(q + 3) < q
    regression = Regression(data.copy(), np.arange(q + 3) < q // 2, centred=not spent)
    data -= spent * data[~gaps].mean(axis=0)
    x, y = data[~gaps, :q], data[~gaps, q:]
    predictions, residuals, variances = regression.predict(y.T, gaps, chosen)
    penalties = PENALTIES * (x**2).sum() / min(m, q)
    maps = [np.linalg.solve(x.T @ x + penalty * np.eye(q), x.T) for penalty in penalties]
    for j in range(3):
        scores = [
            m * np.sum((y[:, j] - x @ A @ y[:, j]) ** 2) / (m - spent - np.trace(x @ A)) ** 2
            for A in maps
        ]
        assert_close(variances[j], min(scores), 1e-7)
        assert_close(predictions[j], data[gaps, :q] @ maps[np.argmin(scores)] @ y[:, j], 1e-7)
        left = y[:, j] - x @ maps[np.argmin(scores)] @ y[:, j]
        assert_close(residuals[j] / np.linalg.norm(residuals[j]), left / np.linalg.norm(left), 1e-7)


@pytest.mark.parametrize("shape", [(60, 6), (40, 50)])
@pytest.mark.parametrize("target", [*TARGETS, "matrix"])
def test_restored_variance_joins_s_and_the_target(target, shape):
    X, (n, p) = returns(*shape), shape
    target = positive_definite(p) if target == "matrix" else target
    X[:15, :2] = X[-9:, 3] = np.nan
    filled, restored = impute(X, (n - 1) ** -0.5, False)
    assert np.array_equal(filled[~np.isnan(X)], X[~np.isnan(X)])
    assert np.array_equal(restored.any(axis=0), np.isnan(X).any(axis=0))
    S, delta = np.cov(filled.T) + restored.T @ restored, lwfast.intensity(filled, target=target)
    expected = delta * target_matrix(S, target) + (1 - delta) * S
    result = lwfast.fit(X, target=target, nan_policy="impute")
    assert_close(lwfast.shrink(X, target=target, nan_policy="impute"), expected)
    assert_close(result.solve(np.ones(p)), np.linalg.solve(expected, np.ones(p)), 1e-10)


@pytest.fixture(scope="module")
def stocks():
    from skfolio.datasets import load_sp500_dataset

    return load_sp500_dataset().pct_change().to_numpy()[1:]


@pytest.mark.needs_skfolio
def test_late_listings_keep_their_risk(stocks):
    volatilities, covariances = [], []
    for seed, end in enumerate(range(252, len(stocks), 252)):
        rng, X = np.random.default_rng(seed), stocks[end - 252 : end].copy()
        full, late = lwfast.shrink(X), rng.permutation(20) < 4
        for j in np.flatnonzero(late):
            X[: rng.integers(60, 160), j] = np.nan
        result, across = lwfast.shrink(X, nan_policy="impute"), np.ix_(late, ~late)
        volatilities.append(np.sqrt(result.diagonal() / full.diagonal())[late].mean())
        covariances.append(result[across].sum() / full[across].sum())
    assert 0.9 < np.mean(volatilities) < 1.1
    assert 0.8 < np.mean(covariances) < 1.1


@pytest.mark.parametrize(
    "options", [{}, {"halflife": 200}, {"standardize": True}, {"assume_centered": True}]
)
@pytest.mark.needs_skfolio
def test_every_column_has_gaps(stocks, options):
    X = stocks[-500:].copy()
    full = lwfast.shrink(X, **options)
    X[np.random.default_rng(0).random(X.shape) < 0.02] = np.nan
    assert np.isnan(X).any(axis=0).all()
    result = lwfast.shrink(X, nan_policy="impute", **options)
    assert np.linalg.eigvalsh(result)[0] > 0
    assert np.linalg.norm(result - full) < 0.05 * np.linalg.norm(full)


def test_impute_is_equivariant_and_semi_definite():
    for seed in range(30):
        rng = np.random.default_rng(seed)
        X = returns(rng.integers(25, 60), rng.integers(1, 40), seed)
        X[rng.random(X.shape) < 0.15] = np.nan
        options = {"nan_policy": "impute", "min_observations": 5, "target": TARGETS[seed % 5]}
        result = lwfast.shrink(X, **options)
        assert np.linalg.eigvalsh(result)[0] >= -1e-13 * result.trace()
        assert_close(lwfast.shrink((X + 5) * 1e100, **options) / 1e200, result, 1e-7)


def test_impute_with_little_to_go_on():
    X = returns(30, 3)
    X[:, 1], X[:8, :2] = 4.0, np.nan
    result = lwfast.shrink(X[:, :2], nan_policy="impute", intensity=0)
    assert_close(result, np.diag([X[8:, 0].var(ddof=1), 0]))
    with pytest.raises(ValueError, match="fewer than min_observations=31"):
        lwfast.shrink(returns(30, 3), nan_policy="impute", min_observations=31)
