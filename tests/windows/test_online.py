import pickle

import numpy as np
import pandas as pd
import pytest
from reference import TARGETS, assert_close, positive_definite, returns

import lwfast

STREAMED = [
    *({"variant": variant} for variant in ("u", "s", "oas")),
    {"halflife": 7},
    {"halflife": 7, "assume_centered": True},
    {"halflife": 7, "nan_policy": "omit_rows"},
    {"nan_policy": "omit_columns"},
    {"standardize": True},
    {"standardize": True, "halflife": 7, "nan_policy": "omit_columns"},
    {"target": positive_definite(5), "nan_policy": "omit_columns"},
    {"intensity": 0.25},
]
WINDOWED = [
    *({"target": target} for target in TARGETS),
    {"nan_policy": "impute", "min_observations": 5},
    {"sample_weight": np.linspace(1, 2, 12)},
]


def follow(X, window, options, sizes=(1, 3, 1, 17), tolerance=1e-10):
    live, seen = lwfast.Online(window, **options), 12
    live.update(X[:seen])
    while seen < len(X):
        for size in sizes:
            live.update(X[seen] if size == 1 and seen < len(X) else X[seen : seen + size])
            seen = min(seen + size, len(X))
            found, expected = live.estimate(), lwfast.fit(X[:seen][-(window or 0) :], **options)
            assert found.intensity == pytest.approx(expected.intensity, abs=tolerance)
            for name in ("covariance", "location", "n_samples"):
                assert_close(getattr(found, name), getattr(expected, name), tolerance)
    assert live.n_seen == len(X)


@pytest.mark.parametrize(
    ("window", "options"), [(None, o) for o in STREAMED] + [(12, o) for o in STREAMED + WINDOWED]
)
def test_equals_fit(window, options):
    X = returns(100, 5)
    if "nan_policy" in options:
        X[[12, 40, 41], 3] = np.nan
    follow(X, window, options)


@pytest.mark.parametrize(
    "options", [{}, {"halflife": 3}, {"halflife": 3, "standardize": True}], ids=str
)
@pytest.mark.parametrize("sizes", [(1,), (2, 150)])
@pytest.mark.parametrize(
    "kind", ["outlier", "first outlier", "jump", "mean", "tiny", "huge", "wakes"]
)
def test_hard_data(kind, sizes, options):
    X = returns(400, 4)
    if kind.endswith("outlier"):
        X[30 * (kind == "outlier"), 1] = 1e12
    X[50:] += 1e5 * (kind == "jump")
    X += 1e8 * (kind == "mean")
    X[20:] *= {"huge": 1e120}.get(kind, 1)
    X *= {"tiny": 1e-120}.get(kind, 1)
    if kind == "wakes":
        X[:40, 2] = 0.1
    follow(X, None, options, sizes)


def test_float32_until_a_float64_row_comes():
    X = returns(30, 3).astype(np.float32)
    for window in (None, 20):
        follow(X, window, {}, tolerance=1e-5)
        live = lwfast.Online(window).update(X)
        assert live.estimate().covariance.dtype == np.float32
        assert live.update([1.0, 2.0, 3.0]).estimate().covariance.dtype == np.float64


def test_weights_with_the_rows():
    X, w = returns(40, 3), np.geomspace(1e100, 1e101, 40)
    w[10:20], X[12] = 0, np.nan
    live = lwfast.Online(halflife=20)
    for part in np.split(np.arange(40), 4):
        live.update(X[part], sample_weight=w[part])
    assert_close(live.estimate(), lwfast.shrink(X, sample_weight=w, halflife=20))


@pytest.mark.parametrize("arguments", [{"window": 10}, {}, {"halflife": 5}])
def test_pickles_and_refusals_change_nothing(arguments):
    X = pd.DataFrame(returns(60, 3), columns=list("abc"))
    straight, live = lwfast.Online(**arguments), lwfast.Online(**arguments)
    for top in range(0, 60, 5):
        straight.update(X[top : top + 5])
        live = pickle.loads(pickle.dumps(live)).update(
            X[top : top + 5][list("cab" if top else "abc")]
        )
        before = pickle.dumps(live)
        for rows, message in [
            ([[1, 2, 3], [1, np.nan, 3]], f"row {top + 6}, column 'b'"),
            ([1, 2, np.inf], "infinite"),
            ([1, 2], "3 columns"),
            (X.iloc[0].rename({"a": "z"}), "lacks the label 'a'"),
        ]:
            with pytest.raises(ValueError, match=message):
                live.update(rows)
        assert pickle.dumps(live) == before
    pd.testing.assert_frame_equal(
        live.estimate().covariance, straight.estimate().covariance, check_exact=True
    )


@pytest.mark.parametrize("p", [3, 40])
@pytest.mark.parametrize("arguments", [{"window": 30}, {}, {"halflife": 5}, {"standardize": True}])
def test_the_layout_of_the_rows_changes_no_bit(arguments, p):
    X, found = returns(100, p), []
    for layout in (X, np.asfortranarray(X), np.repeat(X, 2, axis=1)[:, ::2]):
        live = lwfast.Online(**arguments)
        for top in range(0, 100, 20):
            live.update(layout[top : top + 20])
        found.append(live.estimate().covariance)
    assert np.array_equal(found[0], found[1]) and np.array_equal(found[0], found[2])


def test_the_state_holds_no_rows_and_shares_no_memory():
    X = returns(5000, 4)
    live, windowed = lwfast.Online().update(X[:300]), lwfast.Online(9).update(X[:9])
    size, early, expected = len(pickle.dumps(live)), live.estimate(), lwfast.shrink(X[:300])
    assert len(pickle.dumps(live.update(X[300:]))) == size
    assert_close(early, expected)
    expected, X[:] = lwfast.shrink(X[:9]), 0
    assert_close(windowed.estimate(), expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lwfast.Online(target="diagonal"), "target='diagonal' needs the rows"),
        (lambda: lwfast.Online(nan_policy="impute"), "give Online a window"),
        (lambda: lwfast.Online(sample_weight=[1, 2]), "pass sample_weight to update"),
        (lambda: lwfast.Online(5).update([1], [1]), "option of Online itself"),
        (lambda: lwfast.Online(variant="s").update([1], [1]), "needs variant='u'"),
        (lambda: lwfast.Online(2), "at least 4"),
        (lambda: lwfast.Online().estimate(), "at least 4 rows, got 0"),
        (lambda: lwfast.Online(9, min_periods=9).update(np.eye(8)).estimate(), "9 rows, got 8"),
        (lambda: lwfast.Online(target=np.eye(2)).update([1, 2, 3]), "3 x 3"),
    ],
)
def test_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("outlier", [1e12, 1e20, 1e30, 1e60, 1e100])
def test_an_outlier_that_fades_within_one_update(outlier, standardize):
    X = returns(2000, 4)
    X[9, 0] = outlier
    for halflife in (2, 5):
        options = {"halflife": halflife, "standardize": standardize}
        found = lwfast.Online(**options).update(X[:10]).update(X[10:]).estimate()
        assert_close(found, lwfast.shrink(X, **options), 1e-10)
        assert found.intensity == pytest.approx(lwfast.intensity(X, **options), abs=1e-10)


def test_the_first_labels_seen_align_later_rows():
    X = pd.DataFrame(returns(21, 3), columns=list("abc"))
    live = lwfast.Online().update(X[:5].to_numpy()).update(X[5:10]).update(X[10:20][list("cba")])
    live.update(X.iloc[20][::-1].to_dict())
    pd.testing.assert_frame_equal(live.estimate().covariance, lwfast.shrink(X))
