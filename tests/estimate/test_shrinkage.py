"""The result object, against dense linear algebra."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from reference import TARGETS, assert_close, positive_definite, returns
from sklearn.covariance import LedoitWolf

import lwfast


def check_against_dense(result, matrix, tolerance=1e-10):
    p = len(matrix)
    B, inverse = returns(p, 3), np.linalg.inv(matrix)
    spread, offsets = np.sqrt(matrix.diagonal()), B.T - result.location
    assert_close(result.covariance, matrix, tolerance)
    assert_close(result.precision, inverse, tolerance)
    assert_close(result.correlation, matrix / np.outer(spread, spread), tolerance)
    assert_close(result.solve(B), inverse @ B, tolerance)
    assert_close(result.solve(B[:, 0]), inverse @ B[:, 0], tolerance)
    assert result.logdet() == pytest.approx(np.linalg.slogdet(matrix)[1], abs=p * tolerance)
    assert_close(result.mahalanobis(B.T), (offsets @ inverse * offsets).sum(axis=1), tolerance)
    assert_close(result.min_variance(), inverse.sum(axis=0) / inverse.sum(), tolerance)
    assert_close(result.portfolio_variance(B[:, 0]), B[:, 0] @ matrix @ B[:, 0], tolerance)
    for member in (result.covariance, result.precision, result.correlation):
        assert np.array_equal(member, member.T)


@pytest.mark.parametrize("options", [{}, {"standardize": True}, {"halflife": 9}])
@pytest.mark.parametrize("shape", [(40, 9), (12, 12), (15, 40)])
@pytest.mark.parametrize("target", [*TARGETS, "matrix"])
def test_members(target, shape, options):
    X = returns(*shape)
    options = options | {"target": positive_definite(shape[1]) if target == "matrix" else target}
    check_against_dense(lwfast.fit(X, **options), lwfast.shrink(X, **options))


@pytest.mark.parametrize("shape", [(40, 9), (15, 40)])
def test_float32(shape):
    X = returns(*shape)
    result = lwfast.fit(X.astype(np.float32))
    check_against_dense(result, lwfast.shrink(X), 1e-4)
    members = (result.covariance, result.precision, result.min_variance(), result.location)
    assert {member.dtype for member in members} == {np.dtype(np.float32)}


def test_a_matrix_larger_than_one_panel():
    X = returns(620, 600)
    check_against_dense(lwfast.fit(X), lwfast.shrink(X))


@pytest.mark.parametrize("target", ["common_covariance", "constant_correlation"])
def test_negative_rank_one_term(target):
    X = np.random.default_rng(0).normal(size=(10, 30))
    X -= 0.8 * X.mean(axis=1, keepdims=True)
    result = lwfast.fit(X, target=target, intensity=1)
    assert result.covariance[0, 1] < 0
    check_against_dense(result, lwfast.shrink(X, target=target, intensity=1))


def test_a_column_that_is_the_factor():
    """Its own variance in the target is zero, which Woodbury's identity would divide by."""
    X = returns(10, 30)
    X = np.c_[X, X.mean(axis=1)]
    options = {"target": "single_factor", "intensity": 0.5}
    check_against_dense(lwfast.fit(X, **options), lwfast.shrink(X, **options))


def test_mahalanobis_as_in_scikit_learn():
    X, Y = returns(30, 8), returns(5, 8)
    assert_close(lwfast.fit(X, "s").mahalanobis(Y), LedoitWolf().fit(X).mahalanobis(Y))


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.long
def test_very_wide_builds_nothing_square(target):
    """A 200,000 x 200,000 matrix would take 320 GB."""
    X = returns(30, 200_000)
    result = lwfast.fit(X, target=target)
    weights = result.min_variance()
    assert_close(lwfast.intensity(X, target=target), result.intensity)
    assert_close(weights.sum(), 1, 1e-10)
    assert_close(result.portfolio_variance(weights) * result.solve(np.ones(200_000)).sum(), 1, 1e-6)
    assert np.isfinite(result.logdet())
    assert (result.mahalanobis(X[:2]) > 0).all()
    for build in (lambda: result.covariance, lambda: lwfast.shrink(X)):
        with pytest.raises(MemoryError, match=r"320\.0 GB.*fit.*out="):
            build()


@pytest.mark.parametrize(
    ("X", "options", "reason"),
    [
        (returns(8, 20), {"intensity": 0}, "8 rows cannot determine 20 columns"),
        (returns(20, 20), {"intensity": 0}, "20 rows cannot determine 20 columns"),
        (returns(30, 4)[:, [0, 1, 2, 1]], {"intensity": 0}, "column 3 is a combination"),
        (np.ones((9, 3)), {}, "column 0 has no variance"),
        (np.c_[returns(6, 9), np.ones(6)], {"target": "diagonal"}, "column 9 has no variance"),
        (
            returns(6, 9) - returns(6, 9).mean(axis=1, keepdims=True),
            {"target": "common_covariance", "intensity": 0.5},
            "some combination",
        ),
    ],
)
def test_singular(X, options, reason):
    result = lwfast.fit(X, **options)
    for call in (result.min_variance, result.logdet, lambda: result.precision):
        with pytest.raises(np.linalg.LinAlgError, match=reason):
            call()


@pytest.mark.parametrize("shape", [(20, 5), (5, 20)])
def test_immutable_detached_and_picklable(shape):
    X = returns(*shape)
    expected, result = (
        lwfast.shrink(X, target="single_factor"),
        lwfast.fit(X, target="single_factor"),
    )
    X[:] = 0
    result.location[:] = 0
    with pytest.raises(AttributeError, match="immutable"):
        result.intensity = 0
    with pytest.raises(ValueError, match="read-only"):
        result.covariance[0, 0] = 0
    np.array(result)[0, 0] = 0
    assert result.location.all()
    assert len(repr(result)) < 80
    for twin in (result, pickle.loads(pickle.dumps(result)), copy.deepcopy(result)):
        check_against_dense(twin, expected)


def test_bad_arguments():
    result = lwfast.fit(returns(20, 4))
    with pytest.raises(ValueError, match=r"b must have shape \(4,\) or \(4, m\); got \(5,\)"):
        result.solve(np.ones(5))
    with pytest.raises(ValueError, match=r"w must have shape"):
        result.portfolio_variance(1)
    with pytest.raises(ValueError, match="Y has a missing or infinite value for column 2"):
        result.mahalanobis([[0, 0, np.nan, 0]])


def test_risk_of_a_fixed_intensity():
    X = returns(30, 8)
    best = lwfast.fit(X)
    for fixed, risk in ((0, best.b2), (1, best.a2), (best.intensity, best.risk)):
        result = lwfast.fit(X, intensity=fixed)
        assert_close([result.risk, result.b2, result.a2], [risk, best.b2, best.a2])


@pytest.mark.parametrize("shape", [(30, 1), (30, 6), (12, 12), (12, 13), (12, 40)])
@pytest.mark.parametrize("target", [*TARGETS, "matrix"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"variant": "s"},
        {"intensity": 0},
        {"intensity": 1},
        {"standardize": True, "halflife": 9},
    ],
    ids=str,
)
def test_factor_form(shape, target, options):
    (n, p), named = shape, target != "matrix"
    X, target = 1e-3 * returns(n, p), target if named else positive_definite(p)
    F, d = lwfast.fit(X, target=target, **options).factor_form()
    assert_close(F.T @ F + np.diag(d), lwfast.shrink(X, target=target, **options))
    assert (d >= 0).all() and len(F) <= (min(n + 1, p) if named else p)


@pytest.mark.parametrize("target", ["common_covariance", "constant_correlation"])
def test_factor_form_with_a_negative_rank_one_term(target):
    X = returns(12, 20)
    X -= 0.99 * X.mean(axis=1, keepdims=True)
    result = lwfast.fit(X, target=target, intensity=0.5)
    F, d = result.factor_form()
    assert_close(F.T @ F + np.diag(d), result.covariance)
    assert (d >= 0).all() and len(F) <= 20


def test_factor_form_labels_and_inactive_columns():
    X = pd.DataFrame(returns(30, 4), columns=list("abcd"), dtype="f4")
    result = lwfast.fit(X, universe=["a", "c", "d"])
    F, d = result.factor_form()
    assert F.columns.equals(X.columns) and d.index.equals(X.columns) and d.dtype == np.float32
    assert F["b"].isna().all() and np.isnan(d["b"])
    assert_close(F.T @ F + np.diag(d), result.covariance, 1e-5)


@pytest.mark.parametrize("p", [5, 30])
def test_factor_form_of_a_stack(p):
    X = returns(48, p).reshape(2, 2, 12, p)
    for gap in (0, np.nan):
        X[1, 0, 3, 2] = gap
        result = lwfast.fit(X, target="single_factor", nan_policy="omit_columns")
        F, d = result.factor_form()
        assert_close(F.swapaxes(-1, -2) @ F + d[..., None] * np.eye(p), result.covariance)


def test_a_wide_factor_form_builds_no_square_matrix(peak_bytes):
    X = returns(20, 3000)
    (F, _), peak = peak_bytes(lambda: lwfast.fit(X, target="constant_correlation").factor_form())
    assert len(F) <= 21 and peak < 20 * X.nbytes
