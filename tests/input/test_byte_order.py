"""Dtypes that state the native byte order, as MATLAB files, ctypes and shared memory give."""

import ctypes
import io
import multiprocessing
import sys

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.io
from reference import assert_close, positive_definite, returns

import lwfast
import lwfast.dask

NATIVE = "<" if sys.byteorder == "little" else ">"


def stated(array):
    result = array.view(array.dtype.newbyteorder(NATIVE))
    assert memoryview(result).format[0] == NATIVE
    return result


def filled(function, out):
    assert function(out=out) is out
    return out


CALLS = {
    "shrink": lambda X, f: lwfast.shrink(X),
    "frame": lambda X, f: lwfast.shrink(pd.DataFrame(X, copy=False)).to_numpy(),
    "stack": lambda X, f: lwfast.shrink(X.reshape(2, 20, 5), workers=2),
    "intensity": lambda X, f: lwfast.intensity(X),
    "target": lambda X, f: lwfast.shrink(X, target=f(positive_definite(5))),
    "weights": lambda X, f: lwfast.shrink(X, sample_weight=f(np.linspace(1, 2, 40))),
    "out": lambda X, f: filled(lambda out: lwfast.shrink(X, out=out), f(np.empty((5, 5), X.dtype))),
    "out with options": lambda X, f: filled(
        lambda out: lwfast.shrink(X, target="single_factor", out=out), f(np.empty((5, 5), X.dtype))
    ),
    "solve": lambda X, f: lwfast.fit(X).solve(f(np.arange(5.0))),
    "wide solve": lambda X, f: lwfast.fit(X.T).solve(f(np.arange(40.0))),
    "mahalanobis": lambda X, f: lwfast.fit(X).mahalanobis(X),
    "variance": lambda X, f: lwfast.fit(X).portfolio_variance(f(np.arange(5.0))),
    "rolling": lambda X, f: lwfast.rolling(X, 20).min_variance(),
    "rolling solve": lambda X, f: lwfast.rolling(X, 20).solve(f(np.arange(5.0))),
    "rolling out": lambda X, f: filled(
        lwfast.rolling(X, 20).covariance, f(np.empty((21, 5, 5), X.dtype))
    ),
    "online": lambda X, f: lwfast.Online().update(X, f(np.ones(40))).estimate().covariance,
    "online window": lambda X, f: lwfast.Online(20).update(X).update(X[0]).estimate().covariance,
    "nonlinear": lambda X, f: lwfast.nonlinear(X),
    "robust": lambda X, f: lwfast.robust(X),
    "oracle": lambda X, f: lwfast.oracle.optimal(X, f(positive_definite(5))).covariance,
    "dask": lambda X, f: lwfast.dask.shrink(da.from_array(X, (10, 5))).compute(),
    "dask rolling": lambda X, f: (
        lwfast.dask.rolling(da.from_array(X, (20, 5)), 20).min_variance().compute()
    ),
}


@pytest.mark.parametrize("dtype", ["f8", "f4"])
@pytest.mark.parametrize("call", CALLS)
def test_every_entry_point(call, dtype):
    X = returns(40, 5).astype(dtype)
    found, expected = CALLS[call](stated(X), stated), CALLS[call](X, np.asarray)
    assert np.asarray(found).dtype == np.asarray(expected).dtype
    np.testing.assert_array_equal(found, expected)


def test_real_sources():
    X, file = np.ascontiguousarray(returns(40, 5)), io.BytesIO()
    scipy.io.savemat(file, {"X": X})
    file.seek(0)
    shared = np.ctypeslib.as_array(multiprocessing.RawArray("d", X.ravel())).reshape(X.shape)
    for given in (scipy.io.loadmat(file)["X"], shared, (ctypes.c_double * 5 * 40).from_buffer(X)):
        out = np.ctypeslib.as_array((ctypes.c_double * 5 * 5)())
        assert_close(lwfast.shrink(given, out=out), lwfast.shrink(X))


def test_an_out_in_the_other_byte_order_is_refused():
    with pytest.raises(ValueError, match="out must have"):
        lwfast.shrink(returns(40, 5), out=np.empty((5, 5), np.dtype("f8").newbyteorder()))
