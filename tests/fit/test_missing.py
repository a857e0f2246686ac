import numpy as np
import pytest
from reference import TARGETS, assert_close, positive_definite, returns, target_matrix

import lwfast
from lwfast._fit.impute import PENALTIES, Regression, impute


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
        with pytest.warns(lwfast.DataWarning, match="holds column 1, which is inactive"):
            assert np.isnan(result.portfolio_variance(np.ones(p)))


@pytest.mark.parametrize("spent", [0, 1])
@pytest.mark.parametrize(("q", "m"), [(1, 9), (2, 30), (12, 40), (14, 15), (15, 15), (50, 20)])
def test_ridge_against_the_hat_matrix(q, m, spent):
    data, gaps = returns(m + 4, q + 3), np.isin(np.arange(m + 4), [0, 1, 2, 6])
    chosen = np.arange(q + 3) < q
    regression = Regression(data.copy(), np.arange(q + 3) < q // 2, known_mean=not spent)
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
        options = {
            "nan_policy": "impute",
            "min_observations": 5,
            "target": TARGETS[seed % len(TARGETS)],
        }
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


def ridge_residuals(x, y, centred):
    """(map from predictors to y, residuals, cross-validated variance), by the hat matrix."""
    m, fits = len(y), []
    for penalty in PENALTIES * (x**2).sum() / min(x.shape):
        A = np.linalg.solve(x.T @ x + penalty * np.eye(x.shape[1]), x.T)
        left = y - x @ A @ y
        fits.append((A @ y, left, m * (left @ left) / (m - (not centred) - np.trace(x @ A)) ** 2))
    return min(fits, key=lambda each: each[2])


def literal_imputation(X, weights, centred):
    """(filled, restored), where only the complete columns cover enough rows to predict from."""
    missing, filled, E = np.isnan(X), X.copy(), np.zeros(X.shape)
    z = X[:, ~missing.any(axis=0)]
    z = z - z.mean(axis=0) * (not centred)
    z, s = z / np.sqrt((z**2).mean(axis=0)), np.zeros(X.shape[1])
    for j in np.flatnonzero(missing.any(axis=0)):
        seen = ~missing[:, j]
        x, mean = z - z[seen].mean(axis=0) * (not centred), X[seen, j].mean() * (not centred)
        slopes, left, variance = ridge_residuals(x[seen], X[seen, j] - mean, centred)
        filled[~seen, j] = mean + x[~seen] @ slopes
        E[seen, j], s[j] = left / np.linalg.norm(left), variance**0.5
    w = weights / weights.sum()
    overlap = missing.T * (w / (1 if centred else 1 - w @ w)) @ missing
    return filled, np.outer(s, s) * (E.T @ E) * overlap


@pytest.mark.parametrize("shape", [(60, 8), (40, 50), (40, 140)])
@pytest.mark.parametrize("ends", [[12], [12, 12], [12, 18, 18, 12], [12] * 120], ids=len)
@pytest.mark.parametrize(("halflife", "centred"), [(None, False), (25, False), (25, True)])
def test_the_restored_block(shape, ends, halflife, centred):
    X, ends = returns(*shape), ends[: shape[1] - 4]
    for j, end in enumerate(ends):
        X[:end, j] = np.nan
    weights = 0.5 ** (np.arange(len(X))[::-1] / (halflife or np.inf))
    filled, restored = literal_imputation(X, weights, centred)
    if len(ends) == 1:  # a variance alone
        assert np.count_nonzero(restored) == 1
    options = {"halflife": halflife, "assume_centered": centred, "intensity": 0}
    result = lwfast.shrink(X, nan_policy="impute", **options)
    assert_close(result, lwfast.shrink(filled, **options) + restored, 1e-8)


def test_share_classes_keep_their_correlation():
    X = returns(252, 12)
    X[:, 1] = X[:, 0] + 0.15 * np.random.default_rng(0).normal(size=252)
    X[:180, :2] = np.nan
    result = lwfast.fit(X, nan_policy="impute", intensity=0)
    assert result.correlation[0, 1] == pytest.approx(np.corrcoef(X[180:, :2].T)[0, 1], abs=0.05)


def test_stocks_beside_a_column_that_trades_at_weekends():
    X, w = returns(700, 12), np.r_[np.full(11, 1 / 11), 0]
    X[:, -1] = np.random.default_rng(0).normal(size=700)
    X[np.arange(700) % 7 >= 5, :-1] = np.nan
    result = lwfast.fit(X, nan_policy="impute", intensity=0)
    assert result.portfolio_variance(w) == pytest.approx(np.nanvar(X @ w, ddof=1), rel=0.02)


@pytest.mark.parametrize("shape", [(50, 9), (30, 33), (30, 80)])
@pytest.mark.parametrize("target", [*TARGETS, "matrix"])
@pytest.mark.parametrize("kind", ["plain", "standardize", "weights", "float32"])
def test_everything_agrees_with_the_imputed_matrix(shape, target, kind):
    X, (n, p), tolerance = returns(*shape), shape, 1e-3 if kind == "float32" else 1e-10
    X[:8, :3] = X[5:11, 3:5] = X[-2:, 5] = np.nan
    X = X.astype("f4" if kind == "float32" else "f8")
    options = {"target": positive_definite(p) if target == "matrix" else target}
    options |= {"nan_policy": "impute", "standardize": kind == "standardize"}
    options |= {"sample_weight": np.linspace(1, 4, n)} if kind == "weights" else {}
    matrix, b = lwfast.shrink(X, **options).astype(float), returns(p, 1)[:, 0]
    inverse, roll = np.linalg.inv(matrix), lwfast.rolling(np.r_[X[-2:], X], n, **options)
    assert np.linalg.eigvalsh(matrix)[0] > 0
    for result in (lwfast.fit(X, **options), lwfast.Online(n, **options).update(X).estimate()):
        F, d = result.factor_form()
        assert_close(F.T @ F + np.diag(d), matrix, tolerance)
        assert_close(result.solve(b), inverse @ b, tolerance)
        assert_close(result.min_variance(), inverse.sum(axis=0) / inverse.sum(), tolerance)
        assert_close(result.portfolio_variance(b), b @ matrix @ b, tolerance)
        assert result.logdet() == pytest.approx(np.linalg.slogdet(matrix)[1], abs=p * tolerance)
        assert_close(result.covariance, matrix, tolerance)
    assert_close(roll.covariance()[-1], matrix, tolerance)
    assert_close(roll.solve(b)[-1], inverse @ b, tolerance)
    assert_close(roll.portfolio_variance(b)[-1], b @ matrix @ b, tolerance)


@pytest.mark.parametrize("incomplete", [5, 2500])
def test_very_wide_gaps_build_no_square_matrix(peak_bytes, incomplete):
    X = returns(30, 3000)
    X[:6, :incomplete] = X[10:12, : incomplete // 2] = np.nan

    def ask():
        result = lwfast.fit(X, target="single_factor", nan_policy="impute")
        return result, result.min_variance(), result.factor_form()

    (result, weights, (F, d)), peak = peak_bytes(ask)
    assert peak < 8 * 3000**2 / 3
    assert_close(
        F.T @ (F @ weights) + d * weights, [result.portfolio_variance(weights)] * 3000, 1e-9
    )
