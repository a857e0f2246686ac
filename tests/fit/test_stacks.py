import numpy as np
import pytest
from reference import TARGETS, assert_close, positive_definite, returns

import lwfast

OPTIONS = [
    *({"target": target} for target in TARGETS),
    {"target": "matrix"},
    {"halflife": 5, "standardize": True},
    {"variant": "oas"},
    {"nan_policy": "omit_rows"},
    {"nan_policy": "omit_columns"},
    {"nan_policy": "impute", "min_observations": 5},
]


@pytest.mark.parametrize("workers", [1, 3, -1])
@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.parametrize(("n", "p"), [(20, 6), (10, 15)])
def test_a_stack_is_its_windows(n, p, options, workers):
    X = returns(24 * n, p).reshape(4, 6, n, p)
    X[2, 1] *= 1e80
    if "nan_policy" in options:
        X[1, 2, :2, 3] = X[3, 0, 4, 1] = np.nan
    if options.get("target") == "matrix":
        options = {"target": positive_definite(p)}
    matrices = lwfast.shrink(X, workers=workers, **options)
    intensities = lwfast.intensity(X, workers=workers, **options)
    whole, b = lwfast.fit(X, workers=workers, **options), returns(24, p).reshape(4, 6, p)
    solved, weights = whole.solve(b), whole.min_variance()
    for at in np.ndindex(4, 6):
        one = lwfast.fit(X[at], **options)
        assert_close(matrices[at], one.covariance)
        assert intensities[at] == pytest.approx(one.intensity, abs=1e-12)
        assert_close(solved[at], one.solve(b[at]), 1e-10)
        assert_close(weights[at], one.min_variance(), 1e-10)
        for name in ("covariance", "location", "n_samples", "m"):
            assert_close(getattr(whole, name)[at], getattr(one, name))


def test_no_windows():
    assert lwfast.shrink(np.empty((0, 9, 3))).shape == (0, 3, 3)
    assert lwfast.intensity(np.empty((2, 0, 9, 3))).shape == (2, 0)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("leading", [(), (3,), (2, 3)])
def test_out(leading, order):
    X = returns(int(np.prod(leading)) * 10, 4).reshape(*leading, 10, 4)
    out = np.full((*leading, 4, 4), np.nan, order=order)
    assert lwfast.shrink(X, out=out) is out
    assert_close(out, lwfast.shrink(X))


def test_a_refused_stack_leaves_out_alone(monkeypatch):
    monkeypatch.setattr("lwfast._fit.window_stack.BATCH_BYTES", 1)
    X, out = returns(60, 3).reshape(2, 3, 10, 3), np.zeros((2, 3, 3, 3))
    X[1, 2, 4, 0] = np.nan
    with pytest.raises(ValueError, match=r"row 4, column 0 in window \(1, 2\)"):
        lwfast.shrink(X, out=out, workers=2)
    X[1, 2, 4] = np.nan
    with pytest.raises(ValueError, match=r"no column is active.* in window \(1, 2\)"):
        lwfast.shrink(X, out=out, nan_policy="omit_columns")
    assert not out.any()


def test_bad_out():
    X = returns(6, 6)
    for out, message in [
        (np.empty((5, 5)), r"shape \(6, 6\)"),
        (np.empty((6, 6), np.float32), "dtype float64"),
        (np.broadcast_to(0.0, (6, 6)), "writable"),
        (X, "share memory"),
    ]:
        with pytest.raises(ValueError, match=message):
            lwfast.shrink(X, out=out)
    with pytest.raises(TypeError, match="out must be a NumPy array"):
        lwfast.shrink(X, out=[])


@pytest.mark.parametrize("copied", [0, 1 << 28])
@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("shape", [(12, 4), (3, 12, 4), (2, 2, 12, 20)], ids=str)
def test_out_is_written_last(monkeypatch, copied, order, shape):
    monkeypatch.setattr("lwfast._api.COPIED_BYTES", copied)
    monkeypatch.setattr("lwfast._fit.window_stack.BATCH_BYTES", 1)
    X, p = returns(np.prod(shape[:-1]), shape[-1]).reshape(shape), shape[-1]
    out, last = np.full((*shape[:-2], p, p), 7.0, order=order), (-1,) * (len(shape) - 2)
    gap, huge = X.copy(), X.copy()
    gap[last][3, 1], huge[last] = np.nan, 1e200 * X[last]
    for data, options in [
        (gap, {}),
        (huge, {"standardize": True}),
        (X, {"variant": "likelihood", "target": np.ones((p, p))}),
    ]:
        with pytest.raises(ValueError, match=r"missing|too large|singular"):
            lwfast.shrink(data, out=out, **options)
        assert (out == 7).all()
    options = {"nan_policy": "omit_columns", "target": "diagonal"}
    assert_close(lwfast.shrink(gap, out=out, **options), lwfast.fit(gap, **options))
