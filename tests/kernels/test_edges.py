"""Every instruction set against NumPy, at sizes on both sides of each tile's edge."""

import numpy as np
import pytest
from reference import assert_close, returns, variant_c

import lwfast
from lwfast._kernels.linalg.factor import solve_matrices
from lwfast._kernels.linalg.packed import packed
from lwfast._kernels.linalg.product import cross_product

pytestmark = pytest.mark.usefixtures("instruction_set")

ORDERS = [*range(1, 35), 47, 48, 49, 63, 64, 65, 95, 97, 129]
DEPTHS = [2, 3, 4, 5, 11, 12, 13, 127, 129, 255, 256, 257, 513]
LONG_PRODUCTS = [(1025, 7), (3, 2049), *((5, order) for order in (191, 193, 201, 383, 385))]
PRECISIONS = [("f8", 1e-13), ("f4", 1e-5)]


@pytest.mark.parametrize(("dtype", "tolerance"), PRECISIONS)
@pytest.mark.parametrize("order", "CF")
def test_shrink(order, dtype, tolerance):
    shapes = [(n, p) for n in DEPTHS for p in ORDERS] + [(7, 511), (7, 513), (6001, 3), (8193, 5)]
    for n, p in shapes:
        X = np.array(returns(n, p), dtype, order=order)
        (matrix, delta), result = variant_c(X), lwfast.shrink(X, "c")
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


@pytest.mark.parametrize("order", "CF")
def test_packed_product_is_exact_for_whole_numbers(order):
    rng = np.random.default_rng(0)
    for depth in [0, 1, *DEPTHS]:
        for columns in [0, *ORDERS]:
            vectors = rng.integers(-9, 10, (1 + (depth + columns) % 19, depth))
            matrix = rng.integers(-9, 10, (depth, columns))
            found = np.array(vectors, float, order=order) @ packed(
                np.array(matrix, float, order=order)
            )
            assert np.array_equal(found, vectors @ matrix)


def test_packed_product_passes_over_zeros_and_nothing_else():
    rng = np.random.default_rng(0)
    matrix = rng.integers(1, 10, (600, 29))
    for start, stop in [(0, 0), (0, 1), (599, 600), (199, 201), (200, 400), (3, 590)]:
        for place in range(11):
            vectors = np.zeros((11, 610))[:, 5:-5]
            vectors[place, start:stop] = 3
            assert np.array_equal(vectors @ packed(matrix * 1.0), vectors.astype(int) @ matrix)
            vectors[place, start] = np.nan
            is_nan = np.isnan(vectors @ packed(matrix * 1.0))
            assert is_nan[place].all()
            assert is_nan.sum() == 29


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


def test_the_two_sides_agree_on_every_target():
    """For p > n, `shrink` reads the p x p matrix and `fit` the n x n one."""
    for p in ORDERS[6:]:
        for target in ("common_covariance", "constant_correlation", "single_factor"):
            X = returns(6, p)
            expected = lwfast.shrink(X, target=target)
            assert_close(lwfast.fit(X, target=target), expected)
            assert_close(lwfast.shrink(X.astype("f4"), target=target), expected, 1e-4)
