import copy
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
@pytest.mark.filterwarnings("ignore::lwfast.DataWarning")
@pytest.mark.long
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


def test_the_state_does_not_grow_and_shares_no_memory():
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
@pytest.mark.filterwarnings("ignore::lwfast.DataWarning")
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


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy])
@pytest.mark.parametrize("arguments", [{"window": 20}, {}, {"halflife": 9}], ids=str)
def test_copies_go_their_own_way(arguments, duplicate):
    X, other, halflife = returns(150, 30), returns(3, 30), arguments.get("halflife")
    live, recent = lwfast.Online(**arguments).update(X[:4]), -arguments.get("window", 0)
    for t in range(4, 150):
        twin = duplicate(live)
        live.update(X[t])
        twin.update(other)
        for found, rows in ((live, X[: t + 1]), (twin, np.vstack([X[:t], other]))):
            assert_close(found.estimate(), lwfast.shrink(rows[recent:], halflife=halflife), 1e-10)


@pytest.mark.parametrize("arguments", [{"window": 20}, {}, {"halflife": 9}], ids=str)
def test_neither_asking_nor_saving_nor_reusing_the_row_changes_a_bit(arguments):
    X, reused, early = returns(200, 30), np.empty(30), []
    quiet, busy = (lwfast.Online(**arguments).update(X[:4]) for _ in range(2))
    for x in X[4:]:
        quiet.update(x)
        reused[:] = x
        busy = pickle.loads(pickle.dumps(busy.update(reused)))
        early.append((quiet.n_seen, busy.estimate()))
    assert np.array_equal(quiet.estimate(), busy.estimate())
    for seen, found in early:
        rows = X[:seen][-arguments.get("window", 0) :]
        assert_close(found, lwfast.shrink(rows, halflife=arguments.get("halflife")), 1e-10)


def test_estimates_outlive_the_rows_of_their_window():
    X, live = returns(100, 30), lwfast.Online(10)
    found = [live.update(X[:9]).update(X[9]).estimate()]
    found += [live.update(x).estimate() for x in X[10:]]
    for first, estimate in enumerate(found):
        assert_close(estimate, lwfast.shrink(X[first : first + 10]))


@pytest.mark.parametrize("sizes", [(1,), (1, 62, 1, 63, 64, 5, 65)], ids=str)
def test_waiting_rows_keep_their_weights_and_gaps(sizes):
    X, w = returns(400, 3), np.geomspace(1, 50, 400)
    w[60:140], X[70], X[[190, 191, 255, 399], 1] = 0, np.inf, np.nan
    w[300:] = 1
    options = {"halflife": 40, "nan_policy": "omit_rows"}
    live = lwfast.Online(**options)
    while live.n_seen < len(X):
        for size in sizes:
            part = slice(live.n_seen, live.n_seen + size)
            live.update(X[part], None if part.start >= 300 else w[part])
    assert_close(live.estimate(), lwfast.shrink(X, sample_weight=w, **options))


@pytest.mark.parametrize("window", [None, 20])
def test_rows_one_by_one_do_not_pile_up(window):
    live = lwfast.Online(window)
    sizes = [len(pickle.dumps(live.update(x))) for x in returns(1000, 4)]
    assert max(sizes[500:]) == max(sizes[300:500]) < 5000


@pytest.mark.parametrize("window", [None, 40])
@pytest.mark.parametrize("library", ["numpy", "buffer", "pandas", "polars", "xarray"])
def test_later_changes_to_the_arguments_do_not_reach_it(library, window):
    import polars as pl
    import xarray as xr

    X, names = pd.DataFrame(returns(40, 3), columns=list("abc")), list("cab")
    matrix, weights = np.asfortranarray(positive_definite(3)), np.linspace(1, 2, 40)
    target = {
        "numpy": matrix,
        "buffer": memoryview(matrix),
        "pandas": pd.DataFrame(matrix, names, names, copy=False),
        "polars": pl.DataFrame(matrix, names, orient="row"),
        "xarray": xr.DataArray(matrix, {"i": names, "j": names}),
    }[library]
    expected, rows = lwfast.shrink(X, target=target, sample_weight=weights), X.to_numpy(copy=True)
    live = lwfast.Online(window, target=target, sample_weight=weights if window else None)
    matrix[0, 0] = 100
    live.update(pd.DataFrame(rows, columns=X.columns, copy=False), None if window else weights)
    rows[:5], weights[:5] = 0, 9
    assert_close(live.estimate(), expected)
