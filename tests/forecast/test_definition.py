"""`forecast`, against its definition and against the truth."""

import warnings

import forecast_reference as literal
import numpy as np
import pytest
from reference import assert_close, optimum, optimum_beside_cash

import lwfast

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*all the same:lwfast.DataWarning"),
    pytest.mark.filterwarnings("ignore:.*no column is active:RuntimeWarning"),
]


@pytest.mark.parametrize(("p", "h"), [(6, 8), (35, 3.5)])
def test_the_matrices(history, p, h):
    X, members, _ = history(130, p)
    found = lwfast.forecast(X, halflife=h, universe=members, min_observations=10)
    (z, D, loadings), active = literal.parts(X, h, members), literal.active(X, members, 10)
    assert found.ends[0] == max(3 * h, 21) - 1
    matrices, intensities = found.covariance(), found.intensity()
    for k, (t, one) in enumerate(zip(found.ends, found, strict=True)):
        expected = literal.matrix(z[: t + 1], D[t], loadings[t], active[t], h, intensities[k])
        assert_close(matrices[k], expected, 1e-11)
        assert_close(one.covariance, expected, 1e-11)
    assert_close(list(found.iter_covariance()), matrices, 1e-12)


@pytest.mark.parametrize("variant", ["u", "likelihood"])
def test_the_intensities(history, variant):
    (X, members, _), h = history(200, 12), 10
    z, active = literal.parts(X, h, members)[0], literal.active(X, members, 25)
    rows = literal.choice_rows(active.sum(axis=1), 29, h)
    found = lwfast.forecast(
        X, variant, halflife=h, universe=members, min_observations=25
    ).intensity()
    for row, following in zip(rows, [*rows[1:], 200], strict=True):
        window = z[: row + 1, active[row]][-9 * h :]
        observed = 0.5 ** (np.arange(len(window))[::-1] / (3 * h)) @ (window != 0)
        expected, options = 1, {"halflife": 3 * h, "assume_centered": True}
        if np.count_nonzero(observed) > 1:
            window = window[:, observed >= 0.75 * np.median(observed[observed > 0])]
            expected = lwfast.intensity(window, **options)
            if variant == "likelihood":
                scored = ((window != 0).mean(axis=1) >= 0.5) * 1.0
                likeliest = lwfast.intensity(window, variant, sample_weight=scored, **options)
                expected = max(expected, likeliest)
        assert_close(found[row - 29 : following - 29], np.full(following - row, expected), 1e-7)


@pytest.mark.parametrize(("p", "h", "n"), [(8, 10, 120), (70, 5, 100), (190, 24, 290)])
def test_every_job_agrees_with_the_windows_own_matrix(history, p, h, n):
    X, members, _ = history(n, p)
    found = lwfast.forecast(
        X, halflife=h, universe=members, min_periods=n - 70, min_observations=25
    )
    matrices, rng = found.covariance(), np.random.default_rng(0)
    active = ~np.isnan(matrices.diagonal(0, 1, 2))
    mu, b = rng.normal(3e-4, 4e-4, p), rng.normal(size=active.shape) * active
    is_riskless = not X[:, -1].any()
    variances, best = found.portfolio_variance(b), found.mean_variance(mu, 20)
    bounded = {bounds: found.mean_variance(mu, 20, bounds=bounds) for bounds in [(0, 1), (-0.1, 1)]}
    if not is_riskless:
        least, solved = found.min_variance(), found.solve(b)
    for k in range(0, len(found), 7):
        S, own = np.nan_to_num(matrices[k]), active[k]
        assert_close(variances[k], b[k] @ S @ b[k], 1e-10)
        solver = optimum_beside_cash if own.all() else optimum
        assert_close(best[k], solver(matrices[k], mu, 20), 1e-7)
        for bounds, weights in bounded.items():
            assert_close(weights[k], solver(matrices[k], mu, 20, *bounds), 1e-7)
            assert_close(found[k].mean_variance(mu, 20, bounds=bounds), weights[k], 1e-9)
        if not is_riskless:
            assert_close(solved[k, own], np.linalg.solve(S[np.ix_(own, own)], b[k, own]), 1e-8)
            assert_close(least[k], solver(matrices[k], 0, 1), 1e-7)


@pytest.mark.parametrize("p", [5, 170])
def test_a_forecast_depends_on_its_past_alone(history, p):
    X, members, _ = history(150, p)
    options = {"halflife": 12, "min_observations": 25}
    whole = lwfast.forecast(X, universe=members, **options)
    expected = np.full((150, p), np.nan)
    expected[whole.ends] = whole.mean_variance(np.zeros(p), bounds=(-1, 1))
    for end in (36, 61, 99):
        past = None if members is None else members[: end + 1]
        last = lwfast.forecast(X[: end + 1], universe=past, **options)[-1]
        assert_close(last.mean_variance(np.zeros(p), bounds=(-1, 1)), expected[end], 1e-9)
    for more in ({"step": 7}, {"at": [120, 40, 77, 40]}, {"workers": 2}):
        found = lwfast.forecast(X, universe=members, **options, **more)
        assert_close(found.mean_variance(np.zeros(p), bounds=(-1, 1)), expected[found.ends], 1e-9)
    X[100:] = np.random.default_rng(0).normal(size=(50, p)) * 1e300
    with warnings.catch_warnings(action="ignore"):
        found = lwfast.forecast(X, universe=members, **options)
        assert_close(found.mean_variance(np.zeros(p), bounds=(-1, 1))[:65], expected[35:100], 1e-9)


@pytest.mark.parametrize("p", [3, 30])
def test_its_variances_are_near_the_truth(history, p):
    ratios = []
    for seed in range(4):
        X, members, truth = history(900, p, seed)
        found = lwfast.forecast(X, "u", universe=members, step=20).covariance().diagonal(0, 1, 2)
        ratios.append(found[:, truth > 0] / truth[truth > 0])
        assert (found[:, truth == 0] < 1e-7).all()  # cash, whose mean counts as a move
    by_column = np.nanmean(np.concatenate(ratios), axis=0)
    assert by_column.min() > 0.75 and by_column.max() < 1.35
    assert np.nanmin(ratios) > 0.3 and np.nanmax(ratios) < 3


def test_an_individual_regime_on_monthly_rows_leaves_returns_at_unit_variance(plain):
    """So few rows make each forecast noisy, and the mean of the variances is then too high."""
    ratios = []
    for seed in range(10):
        X, truth = plain(240, 12, seed)
        variances = lwfast.forecast(X, halflife=6).covariance().diagonal(0, 1, 2)
        ratios.append((truth.diagonal() / variances).mean(axis=0))
    assert np.abs(np.mean(ratios, axis=0) - 1).max() < 0.2


@pytest.mark.parametrize(
    ("p", "n", "h", "g"), [(1, 600, 84, 0.4), (2, 600, 84, 0.4), (12, 240, 6, 0)]
)
def test_few_columns_and_monthly_rows(plain, p, n, h, g):
    ratios = []
    for seed in range(10):
        X, truth = plain(n, p, seed)
        found = lwfast.forecast(X, halflife=h, individual=g, step=5)
        assert_close(found.min_variance()[-1], optimum(found[-1].covariance), 1e-8)
        ratios.append(found.covariance().mean(axis=0).diagonal() / truth.diagonal())
    assert np.abs(np.mean(ratios, axis=0) - 1).max() < 0.2


@pytest.mark.parametrize("p", [6, 170])
def test_any_scale_and_single_precision(plain, p):
    X, options = plain(170, p)[0], {"halflife": 20, "min_periods": 130}
    base = lwfast.forecast(X, **options)
    for scale in (1e-200, 1e-30, 100, 1e30, 1e200):
        found = lwfast.forecast(X * scale, **options)
        assert_close(found.min_variance(), base.min_variance(), 1e-9)
        assert_close(found.min_variance((0, 0.5)), base.min_variance((0, 0.5)), 1e-9)
        if abs(np.log10(scale)) < 100:
            assert_close(found.covariance() / scale**2, base.covariance(), 1e-10)
    with pytest.raises(ValueError, match="too large"):
        _ = found[-1].covariance
    single = lwfast.forecast(X.astype("f4"), **options)
    for method in ("covariance", "min_variance"):
        assert getattr(single, method)().dtype == single[-1].covariance.dtype == "f4"
        assert_close(getattr(single, method)(), getattr(base, method)(), 1e-4)
    assert_close(single[-1].min_variance((0, 1)), base[-1].min_variance((0, 1)), 1e-4)


def test_a_market_that_stands_still_and_columns_that_are_equal(plain):
    X = plain(600, 20)[0]
    X -= X.mean(axis=1, keepdims=True)
    assert np.abs(np.log(lwfast.forecast(X)[-1].covariance.diagonal() / X.var(axis=0))).max() < 0.5
    assert not lwfast.forecast(0 * X)[-1].covariance.any()
    twins = lwfast.forecast(X[:, [0, 0]])[-1]
    assert np.ptp(twins.covariance) == 0 < twins.covariance[0, 0]
    with pytest.raises(np.linalg.LinAlgError, match="column 1 is a combination"):
        twins.min_variance()


@pytest.mark.usefixtures("instruction_set")
@pytest.mark.parametrize("p", [20, 200, 420])
def test_its_windows_share_their_work(plain, alone, p):
    X = plain(400, p)[0]
    X[:330, 0] = X[350:, 1] = np.nan
    found = lwfast.forecast(X, "u", halflife=30, min_periods=300, min_observations=30)
    least, bounded = found.min_variance(), found.min_variance((0, 0.1))
    assert not alone
    for k in (0, 55, 100):
        assert_close(least[k], optimum(found[k].covariance), 1e-8)
        assert_close(bounded[k], optimum(found[k].covariance, low=0, high=0.1), 1e-7)
