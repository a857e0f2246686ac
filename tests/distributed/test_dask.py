import os

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster
from reference import TARGETS, assert_close, positive_definite, returns

import lwfast
import lwfast.dask
from lwfast._distributed import lazy_rolling

OPTIONS = [
    *({"target": target} for target in TARGETS),
    {"target": positive_definite(5), "variant": "c"},
    {"variant": "oas"},
    {"assume_centered": True, "halflife": 30},
    {"standardize": True, "target": "single_factor", "halflife": 9, "nan_policy": "omit_rows"},
    {"nan_policy": "omit_columns", "target": "constant_correlation"},
    {"sample_weight": np.r_[np.linspace(1, 2, 70), 0, np.ones(79)]},
]
CHUNKS = [(150, 5), (7, 2), ((1, 0, 2, 100, 47), 5)]


@pytest.fixture(autouse=True)
def _in_this_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def data(options):
    X = returns(150, 5) + 1e6 * ("assume_centered" not in options)
    if "nan_policy" in options:
        X[[0, 1, 2, 90], 1] = np.nan
    return X


@pytest.mark.parametrize("chunks", CHUNKS, ids=str)
@pytest.mark.parametrize("options", OPTIONS)
def test_tall(options, chunks):
    X = data(options)
    found = lwfast.dask.shrink(da.from_array(X, chunks), **options).compute()
    assert_close(found, lwfast.shrink(X, **options), 1e-10)


@pytest.mark.parametrize("options", [{}, {"halflife": 2}, {"standardize": True}], ids=str)
@pytest.mark.parametrize("kind", ["outlier", "jump", "huge", "tiny", "constant", "float32", "int"])
@pytest.mark.filterwarnings("ignore::lwfast.DataWarning")
def test_tall_hard_data(kind, options):
    X = returns(300, 4)
    X[30, 1] *= 1e12 if kind == "outlier" else 1
    X[100:] += 1e5 * (kind == "jump")
    X[50:] *= 1e120 if kind == "huge" else 1
    X[:250] *= kind != "constant"
    X = (X * (1e-120 if kind == "tiny" else 1)).astype(
        {"float32": "f4", "int": int}.get(kind, "f8")
    )
    found, expected = (
        lwfast.dask.shrink(da.from_array(X, 23), **options),
        lwfast.shrink(X, **options),
    )
    assert found.dtype == found.compute().dtype == expected.dtype
    assert_close(found.compute(), expected, 1e-5 if kind == "float32" else 1e-10)


def test_stack():
    X = returns(240, 5).reshape(3, 4, 20, 5)
    found = lwfast.dask.shrink(da.from_array(X, (2, 3, 7, 2)), target="diagonal")
    assert_close(found.compute(), lwfast.shrink(X, target="diagonal"))
    X[2, 3, 9, 1] = np.nan
    with pytest.raises(ValueError, match=r"starts at window \(2, 3\).*row 9, column 1"):
        lwfast.dask.shrink(da.from_array(X, (2, 3, 7, 2))).compute()


@pytest.mark.parametrize("chunks", CHUNKS, ids=str)
@pytest.mark.parametrize(
    "options", [*OPTIONS[::2], OPTIONS[-1], {"at": [140, 30, 31]}, {"min_periods": 9}]
)
def test_rolling(options, chunks):
    X, options = data(options), options if "at" in options else options | {"step": 3}
    lazy, eager = (
        lwfast.dask.rolling(da.from_array(X, chunks), 25, **options),
        lwfast.rolling(X, 25, **options),
    )
    assert np.array_equal(lazy.ends, eager.ends)
    for method in ("intensity", "covariance", "min_variance"):
        assert_close(getattr(lazy, method)().compute(), getattr(eager, method)(), 1e-10)
    assert_close(lazy.solve(np.arange(5)).compute(), eager.solve(np.arange(5)), 1e-10)
    expected = eager.portfolio_variance(eager.min_variance())
    assert_close(lazy.portfolio_variance(lazy.min_variance()).compute(), expected, 1e-10)
    assert_close(lazy[-1].compute(), eager[-1])


def test_nothing_runs_early_and_no_task_holds_the_history(monkeypatch):
    held, real = [], lazy_rolling.Rolling
    monkeypatch.setattr(
        lazy_rolling, "Rolling", lambda h, *rest: held.append(len(h.values)) or real(h, *rest)
    )
    lazy = lwfast.dask.rolling(da.from_array(returns(2000, 3), (100, 3)), 50).min_variance()
    assert not held
    lazy.compute()
    assert max(held) == 149


def test_refused():
    X = returns(100, 3)
    X[77, 2] = np.nan
    lazy = da.from_array(X, 10)
    for call, message in [
        (lambda: lwfast.dask.shrink(lazy).compute(), "row 77, column 2"),
        (lambda: lwfast.dask.rolling(lazy, 9).intensity().compute(), "row 77, column 2"),
        (lambda: lwfast.dask.shrink(lazy, nan_policy="impute"), "whole columns"),
        (lambda: lwfast.dask.shrink(lazy[:3]), "at least 4"),
        (lambda: lwfast.dask.shrink(lazy[lazy[:, 0] > 0]), "compute_chunk_sizes"),
        (lambda: lwfast.dask.rolling(lazy, None), "expanding"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(TypeError, match="Dask array"):
        lwfast.dask.shrink(X)


@pytest.mark.parametrize(
    "call",
    [
        lambda module, X: module.shrink(X, target="single_factor"),
        lambda module, X: module.rolling(X, 150).min_variance(),
    ],
    ids=["tall", "rolling"],
)
def test_a_cluster_that_loses_a_worker(call, tmp_path):
    def die_once(chunk, block_id=None):
        if block_id[0] == 7 and not marker.exists():
            marker.touch()
            os._exit(1)
        return chunk

    X, marker = returns(1200, 8), tmp_path / "died"
    whole = da.from_array(X, (100, 8))
    settings = {"n_workers": 2, "threads_per_worker": 1, "local_directory": str(tmp_path)}
    with (
        LocalCluster(host="127.0.0.1", dashboard_address="127.0.0.1:0", **settings) as cluster,
        Client(cluster) as client,
        # By name: a restarted worker inherits the configuration, and a Client in it hangs there.
        dask.config.set(scheduler="distributed"),
    ):
        for source in (whole, whole.map_blocks(die_once, meta=X[:0, :0])):
            assert_close(call(lwfast.dask, source).compute(), call(lwfast, X), 1e-10)
        client.wait_for_workers(2, timeout=60)
    assert marker.exists()


@pytest.mark.parametrize(
    "call",
    [
        lambda X: lwfast.dask.shrink(X),
        lambda X: lwfast.dask.shrink(X.reshape(-1, 100, 3)),
        lambda X: lwfast.dask.rolling(X, 150).solve(X[149:]),
    ],
    ids=["tall", "stack", "rolling"],
)
def test_the_graph_grows_in_tasks_and_not_in_layers(call):
    """Dask copies the list of layers whenever one is added, so a layer a chunk is quadratic."""
    small, large = (call(da.ones((100 * count, 3), chunks=(100, 3))).dask for count in (50, 500))
    assert len(large.layers) == len(small.layers)
    assert len(large) < 11 * len(small)


@pytest.mark.parametrize("chunks", [2, (40, 5), -1], ids=str)
def test_vectors_in_any_chunks(chunks):
    X, b = returns(300, 5), returns(276, 5)
    lazy, eager = lwfast.dask.rolling(da.from_array(X, 70), 25), lwfast.rolling(X, 25)
    for given in (b, da.from_array(b, chunks)):
        assert_close(lazy.solve(given).compute(), eager.solve(b), 1e-10)
        assert_close(lazy.solve(given[0]).compute(), eager.solve(b[0]), 1e-10)


def test_later_changes_to_the_arguments_do_not_reach_the_graph():
    X, b, w = returns(60, 3), np.ones(3), np.ones((41, 3))
    target, weights, members = positive_definite(3), np.linspace(1, 2, 60), np.ones(3, bool)
    intensities = np.linspace(0.1, 0.9, 41)

    def results(module, X):
        options = {"target": target, "sample_weight": weights, "universe": members}
        roll = module.rolling(X, 20, intensity=intensities, **options)
        return module.shrink(X, **options), roll.solve(b), roll.portfolio_variance(w)

    expected, lazy = results(lwfast, X), results(lwfast.dask, da.from_array(X, chunks=25))
    b[0], w[:, 0], target[0, 0], weights[:30], members[0], intensities[:] = 5, 5, 99, 9, False, 0
    for found, wanted in zip(lazy, expected, strict=True):
        assert_close(found.compute(), wanted)
