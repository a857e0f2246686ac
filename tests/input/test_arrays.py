from decimal import Decimal

import numpy as np
import pytest
import scipy.sparse
from reference import assert_close, paper, returns

import lwfast

FUNCTIONS = [lwfast.shrink, lwfast.intensity, lwfast.fit]


def awkward(X, folder):
    yield np.asfortranarray(X)
    yield np.repeat(np.repeat(X, 2, axis=0), 3, axis=1)[::2, ::3]
    yield X[::-1, ::-1].copy()[::-1, ::-1]
    yield np.broadcast_to(X, X.shape)  # read-only
    yield X.astype(X.dtype.newbyteorder())
    yield np.frombuffer(b"?" + X.tobytes(), X.dtype, offset=1).reshape(X.shape)
    records = np.zeros(X.shape, [("value", X.dtype), ("flag", "u1")])
    records["value"] = X
    yield records["value"]
    np.save(folder / "x.npy", X)
    yield np.load(folder / "x.npy", mmap_mode="r")
    yield X.view(np.matrix)
    yield np.ma.array(X, mask=False)


@pytest.mark.usefixtures("instruction_set")
@pytest.mark.parametrize(("dtype", "tolerance"), [("f8", 1e-12), ("f4", 1e-5)])
@pytest.mark.parametrize("shape", [(27, 19), (13, 35)])
def test_layouts(shape, dtype, tolerance, tmp_path):
    X = returns(*shape).astype(dtype)
    expected = paper(X.astype(float), "u")["covariance"]
    other = lwfast.shrink(X, target="single_factor", standardize=True)
    for given in awkward(X, tmp_path):
        result = lwfast.shrink(given)
        assert type(result) is np.ndarray
        assert result.dtype == dtype
        assert_close(result, expected, tolerance)
        assert_close(lwfast.fit(given), expected, tolerance)
        assert_close(
            lwfast.shrink(given, target="single_factor", standardize=True), other, tolerance
        )
        assert np.array_equal(given, X)


@pytest.mark.parametrize("dtype", [int, np.uint8, bool, np.float16, np.longdouble, object])
def test_other_types_become_float64(dtype):
    X = np.random.default_rng(0).integers(0, 3, (20, 4)).astype(dtype)
    for given in (X, X.tolist()):
        result = lwfast.shrink(given)
        assert result.dtype == np.float64
        assert_close(result, paper(X.astype(float), "u")["covariance"])


def test_decimals():
    X = returns(8, 3)
    assert_close(lwfast.shrink([[Decimal(x) for x in row] for row in X]), lwfast.shrink(X))


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize(
    ("X", "error", "message"),
    [
        (np.ones((5, 2), complex), TypeError, "complex; pass real"),
        (scipy.sparse.csr_array(np.eye(5)), TypeError, r"toarray\(\)"),
        (scipy.sparse.csr_matrix(np.eye(5)), TypeError, r"toarray\(\)"),
        (np.ones(5), ValueError, r"reshape\(-1, 1\)"),
        (3.0, ValueError, "must be 2-D"),
        (np.ones((0, 3)), ValueError, "no rows"),
        (np.ones((5, 0)), ValueError, "no columns"),
        (np.ones((3, 5)), ValueError, "at least 4"),
        ([[1, 2], [3]], ValueError, "rectangular"),
        ([[1, "2"]] * 5, TypeError, "column 1 holds str"),
        (np.zeros((5, 2), "M8[D]"), TypeError, "datetime64"),
        (np.broadcast_to(1.0, (5, 2**31)), ValueError, "2,147,483,648 columns"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refused(function, X, error, message):
    with pytest.raises(error, match=message):
        function(X)


@pytest.mark.parametrize("variant", ["r", "m", "s", "c", "oas"])
def test_two_rows_suffice_for_the_rest(variant):
    X = returns(2, 3)
    assert_close(lwfast.shrink(X, variant).trace(), X.var(0, ddof=int(variant in "rmc")).sum())
    with pytest.raises(ValueError, match="at least 2"):
        lwfast.shrink(X[:1], variant)


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize("centred", [False, True])
def test_every_missing_value_is_found(function, centred):
    for i, j in np.ndindex(13, 5):
        X = returns(13, 5)
        X[i, j] = np.nan
        with pytest.raises(ValueError, match=f"missing value at row {i}, column {j}.*nan_policy"):
            function(X, assume_centered=centred)


def test_masks_and_none_are_missing():
    X = np.ma.array(np.arange(20).reshape(5, 4) ** 2)
    X[2, 1] = np.ma.masked
    for given in (X, list(X), X.tolist(), X.astype(object)):
        with pytest.raises(ValueError, match="missing value at row 2, column 1"):
            lwfast.shrink(given)


@pytest.mark.parametrize(
    ("gap", "advice"),
    [
        (np.s_[0], "pct_change.*omit_rows"),
        (np.s_[:3, 1], "starts late"),
        (np.s_[4, 1], "scattered"),
    ],
)
def test_the_error_suggests_a_policy(gap, advice):
    X = returns(10, 3)
    X[gap] = np.nan
    with pytest.raises(ValueError, match=advice):
        lwfast.shrink(X)


@pytest.mark.parametrize("policy", ["raise", "omit_rows", "omit_columns", "impute"])
def test_infinity(policy):
    X = returns(30, 3)
    X[5, 2], X[5 + (policy == "raise"), 0], X[9, 2] = -np.inf, np.nan, np.nan
    with pytest.raises(ValueError, match="infinite value at row 5, column 2"):
        lwfast.shrink(X, nan_policy=policy)


@pytest.mark.parametrize("error", [TypeError, ValueError, RuntimeError])
def test_an_object_that_refuses_keeps_its_text(error):
    class Tensor:
        def __array__(self, dtype=None, copy=None):
            raise error("Use Tensor.cpu() to copy the tensor to host memory first.")

    for given in (Tensor(), [Tensor(), Tensor()]):
        with pytest.raises(error, match=r"Use Tensor\.cpu\(\) .* first\.$"):
            lwfast.shrink(given)
