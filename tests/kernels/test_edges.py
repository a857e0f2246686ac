"""Every instruction set against NumPy, at sizes on both sides of each tile's edge."""

import numpy as np
import pytest
from reference import assert_close, returns

import lwfast
from lwfast._input.options import Options
from lwfast._kernels.factor import solve_matrices
from lwfast._kernels.product import cross_product
from lwfast._linear.coefficients import unweighted
from lwfast._linear.estimate import shrink_sums
from lwfast._moments.bounds import Bounds
from lwfast._moments.gram_block import GramBlock

pytestmark = pytest.mark.usefixtures("instruction_set")

ORDERS = [*range(1, 35), 47, 48, 49, 63, 64, 65, 95, 97, 129]
DEPTHS = [2, 3, 4, 5, 11, 12, 13, 127, 129, 255, 256, 257, 513]
LONG_PRODUCTS = [(1025, 7), (3, 2049), *((5, order) for order in (191, 193, 201, 383, 385))]
PRECISIONS = [("f8", 1e-13), ("f4", 1e-5)]


def dense(X):
    """Variant c by the Gram identity, in NumPy."""
    n, p = X.shape
    Y = X.astype(float) - X.mean(axis=0, dtype=float)
    S = Y.T @ Y / (n - 1)
    P = S.trace() / p * np.eye(p)
    error = ((Y * Y).sum(axis=1) ** 2).sum() / (n - 1) ** 2 - (S * S).sum() / (n - 1)
    delta = np.clip(error / ((S - P) ** 2).sum(), 0, 1) if p > 1 else 0
    return delta * P + (1 - delta) * S, delta


@pytest.mark.parametrize(("dtype", "tolerance"), PRECISIONS)
@pytest.mark.parametrize("order", "CF")
def test_shrink(order, dtype, tolerance):
    shapes = [(n, p) for n in DEPTHS for p in ORDERS] + [(7, 511), (7, 513), (6001, 3), (8193, 5)]
    for n, p in shapes:
        X = np.array(returns(n, p), dtype, order=order)
        (matrix, delta), result = dense(X), lwfast.shrink(X, "c")
        assert_close(result, matrix, tolerance)
        assert np.array_equal(result, result.T)
        assert lwfast.intensity(X, "c") == pytest.approx(delta, abs=10 * tolerance)


@pytest.mark.parametrize(("dtype", "tolerance"), PRECISIONS)
def test_cross_product(dtype, tolerance):
    for depth, order in [(d, o) for d in (1, 9, 257) for o in ORDERS] + LONG_PRODUCTS:
        A = returns(depth, order).astype(dtype)
        for given in (A, np.asfortranarray(A)):
            out = np.ones((order, order), dtype)
            cross_product(given, out, True, True)
            assert_close(out, A.T.astype(float) @ A + 1, tolerance)


def test_solver():
    for p in [*ORDERS, 511, 513]:
        A, b = returns(p + 5, p), returns(2, p)
        matrices = np.stack([A.T @ A + np.eye(p)] * 2)
        matrices[1, -1, -1] = -1
        expected = np.linalg.solve(matrices[0], b[0])
        solve_matrices(matrices, b, 1e-14)
        assert_close(b[0], expected, 1e-10)
        assert np.isnan(b[1]).all()


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_solver_with_sides_whose_squares_are_out_of_range(scale):
    for p in range(1, 18):
        A, b = returns(p + 5, p), returns(1, p)
        matrix, sides = A.T @ A + np.eye(p), b * scale
        solve_matrices(matrix[None].copy(), sides, 1e-14)
        assert_close(sides[0] / scale, np.linalg.solve(matrix, b[0]), 1e-10)


@pytest.mark.parametrize("p", [15, 17, 255, 257, 273, 513, 1025])
def test_gram_of_a_block(p):
    """Rows on both sides of a strip's edge, and gaps on both sides of each cut of the columns."""
    for window in (23, 24, 25):
        X = returns(window + 8, p)
        X[:3, ::7] = X[-2:, 5::8] = X[12, -1] = np.nan
        starts = np.arange(9, dtype=np.intp)
        options = Options("c", nan_policy="omit_columns")
        block = GramBlock(X, Bounds(starts, starts + window), options)
        estimate = shrink_sums(block, unweighted("c", window, False), options)
        assert block.is_exact(estimate.distance).all()
        solved = block.solve(estimate.blend, block.ones)
        for k in (0, 4, 8):
            whole = ~np.isnan(X[k : k + window]).any(axis=0)
            matrix, delta = dense(X[k : k + window, whole])
            assert np.array_equal(block.active[k], whole)
            assert estimate.intensity[k] == pytest.approx(delta, abs=1e-12)
            assert_close(matrix @ solved[k, whole], np.ones(whole.sum()), 1e-10)


def test_the_two_sides_agree_on_every_target():
    """For p > n, `shrink` reads the p x p matrix and `fit` the n x n one."""
    for p in ORDERS[6:]:
        for target in ("common_covariance", "constant_correlation", "single_factor"):
            X = returns(6, p)
            expected = lwfast.shrink(X, target=target)
            assert_close(lwfast.fit(X, target=target), expected)
            assert_close(lwfast.shrink(X.astype("f4"), target=target), expected, 1e-4)
