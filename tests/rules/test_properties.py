"""Seeded checks of what must hold for any data."""

import numpy as np
import pytest
from reference import RANK_ONE, TARGETS, assert_close, four_index, paper, returns
from scipy.linalg import hadamard

import lwfast


def cases(count=25):
    for seed in range(count):
        rng = np.random.default_rng(seed)
        yield rng, returns(rng.integers(4, 50), rng.integers(3, 50), seed)


@pytest.mark.parametrize("variant", ["u", "r", "m", "s", "c", "oas"])
def test_rotation_and_trace(variant):
    for rng, X in cases():
        result = lwfast.shrink(X, variant)
        Q = np.linalg.qr(rng.normal(size=result.shape))[0]
        assert_close(lwfast.shrink(X @ Q, variant), Q.T @ result @ Q)
        assert_close(result.trace(), X.var(axis=0, ddof=int(variant in "urmc")).sum())


@pytest.mark.parametrize("target", TARGETS)
def test_invariances(target):
    for rng, X in cases():
        before, (n, p) = X.copy(), X.shape
        result = lwfast.shrink(X, target=target)
        assert np.array_equal(X, before)
        assert np.array_equal(result, result.T)
        assert np.linalg.eigvalsh(result)[0] >= -1e-13 * result.trace()
        assert_close(result.trace(), X.var(axis=0, ddof=1).sum())
        assert_close(lwfast.shrink(X + 10 * rng.normal(size=p), target=target), result)
        assert_close(lwfast.shrink(-3.7 * X, target=target), 3.7**2 * result)
        rows, columns = rng.permutation(n), rng.permutation(p)
        permuted = lwfast.shrink(X[rows][:, columns], target=target)
        assert_close(permuted, result[np.ix_(columns, columns)])


@pytest.mark.parametrize("shape", [(30, 8), (8, 30)])
@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize(
    ("dtype", "exponents", "tolerance"),
    [("f8", range(-120, 121, 15), 1e-12), ("f4", range(-15, 16, 3), 2e-5)],
)
def test_any_scale(shape, target, dtype, exponents, tolerance):
    X = returns(*shape)
    base = lwfast.fit(X, target=target)
    for scale in (10.0**e for e in exponents):
        scaled = (X * scale).astype(dtype)
        result = lwfast.fit(scaled, target=target)
        assert result.intensity == pytest.approx(base.intensity, abs=tolerance)
        matrix = lwfast.shrink(scaled, target=target)
        assert matrix.dtype == dtype
        assert_close(matrix.astype(float) / scale**2, base.covariance, tolerance)
        assert_close(result.m / scale**2, base.m, tolerance)
        assert_close(result.min_variance(), base.min_variance(), 100 * tolerance)


@pytest.mark.parametrize(("dtype", "scale"), [("f8", 1e200), ("f8", 1e-200), ("f4", 1e25)])
def test_only_what_cannot_be_represented_is_refused(dtype, scale):
    X = returns(20, 5)
    scaled, out = (X * scale).astype(dtype), np.zeros((5, 5), dtype)
    assert lwfast.intensity(scaled) == pytest.approx(lwfast.intensity(X), abs=1e-5)
    with pytest.raises(ValueError, match="too large or too small"):
        lwfast.shrink(scaled, out=out)
    assert not out.any()
    with pytest.raises(ValueError, match="d2 is too large"):
        _ = lwfast.fit(X * 1e100).d2


@pytest.mark.parametrize("shape", [(200, 5), (8, 12)])
def test_a_large_mean_costs_no_digits(shape):
    X = returns(*shape) + 1e8
    assert_close(lwfast.shrink(X), paper(X - 1e8, "u")["covariance"], 1e-13)


@pytest.mark.parametrize("row", [0, 7])
def test_an_outlier_costs_no_digits(row):
    X = returns(20, 4)
    X[row] *= 1e12
    weights = np.ones(20)
    weights[row] = 1e-30
    assert_close(lwfast.shrink(X), four_index(X)[0])
    assert_close(lwfast.shrink(X, sample_weight=weights), four_index(X, weights=weights)[0])


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize(
    "X",
    [returns(9, 1), np.full((7, 3), 0.1), np.full((5, 9), 1e9), hadamard(8)[:, 1:] * 0.1 + 0.3],
    ids=["one column", "constant", "constant and wide", "spherical"],
)
def test_s_equal_to_its_target(X, target):
    if target == "single_factor" and X.std() > 1e-3:
        X = X[:, :1] * np.arange(1, X.shape[1] + 1)  # this target is never round
    expected = np.atleast_2d(np.cov(X - X[0], rowvar=False))
    assert lwfast.intensity(X, target=target) == 0
    assert_close(lwfast.shrink(X, target=target), expected)


def test_two_columns_have_a_constant_correlation():
    assert all(lwfast.intensity(X[:, :2], target="constant_correlation") == 0 for _, X in cases())


@pytest.mark.parametrize("shape", [(30, 5), (6, 9)])
@pytest.mark.parametrize("target", TARGETS)
def test_constant_duplicated_and_demeaned_columns(target, shape):
    X = returns(*shape)
    for odd in (np.c_[X, np.ones(len(X))], np.c_[X, X[:, 0]], X - X.mean(axis=1, keepdims=True)):
        result = lwfast.shrink(odd, target=target)
        assert np.linalg.eigvalsh(result)[0] >= -1e-13 * result.trace()
        assert_close(result.trace(), odd.var(axis=0, ddof=1).sum())


def test_long_float32_does_not_drift():
    X = (returns(400_000, 3) + 50).astype(np.float32)
    assert_close(lwfast.shrink(X), lwfast.shrink(X.astype(float)), 3e-7)


def test_targets_go_through_tall_data_in_blocks():
    X, weights = returns(1100, 4), np.linspace(1, 2, 1100)
    for target in TARGETS:
        expected = four_index(X, target=target, weights=weights)[0]
        assert_close(lwfast.shrink(X, target=target, sample_weight=weights), expected)


@pytest.mark.parametrize("shape", [(60, 14), (12, 16)])
@pytest.mark.parametrize("target", RANK_ONE)
@pytest.mark.parametrize("loading", [5, 12])
def test_highly_correlated_float32(loading, target, shape):
    rng = np.random.default_rng(0)
    X = (rng.normal(size=shape) + loading * rng.normal(size=(shape[0], 1))).astype("f4")
    matrix, intensity = four_index(X, target=target)
    assert intensity > 0.1
    assert lwfast.intensity(X, target=target) == pytest.approx(intensity, abs=1e-5)
    assert_close(lwfast.shrink(X, target=target), matrix, 1e-6)
    assert_close(
        lwfast.fit(X * np.float32(2**-40), target=target).d2 * 2.0**160,
        lwfast.fit(X.astype(float), target=target).d2,
        1e-3,
    )


def test_weights_that_make_the_result_vanish_leave_out_alone():
    X, out = np.zeros((400, 4), "f4"), np.full((4, 4), 7, "f4")
    X[:20] = returns(20, 4)
    for options in ({"halflife": 2}, {"sample_weight": np.r_[[1e-60] * 20, [1] * 380]}):
        with pytest.raises(ValueError, match="too small"):
            lwfast.shrink(X, out=out, **options)
    assert (out == 7).all()
