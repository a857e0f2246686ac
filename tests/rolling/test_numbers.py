"""Every window equals `fit` on its slice, by every route."""

import warnings

import numpy as np
import pytest
from reference import RANK_ONE, TARGETS, assert_close, positive_definite, returns

import lwfast
from lwfast._blocks import block


def check(X, window, every=1, tolerance=1e-10, solves=True, **arguments):
    roll = lwfast.rolling(X, window, **arguments)
    options = {k: v for k, v in arguments.items() if k not in ("step", "at", "min_periods")}
    b = returns(len(roll), X.shape[1])
    intensities, matrices = roll.intensity(), roll.covariance()
    assert np.array_equal(matrices, matrices.transpose(0, 2, 1), equal_nan=True)
    assert matrices.dtype == X.dtype
    b[np.isnan(matrices.diagonal(axis1=1, axis2=2))] = 0
    variances = roll.portfolio_variance(b)
    if solves:
        weights, solved = roll.min_variance(), roll.solve(b)
    for k, end in list(enumerate(roll.ends))[::every]:
        one = lwfast.fit(X[max(0, end + 1 - (window or len(X))) : end + 1], **options)
        assert intensities[k] == pytest.approx(one.intensity, abs=tolerance)
        assert_close(matrices[k], one.covariance, tolerance)
        assert_close(variances[k], one.portfolio_variance(b[k]), tolerance)
        if solves:
            assert_close(weights[k], one.min_variance(), 100 * tolerance)
            assert_close(solved[k], one.solve(b[k]), 100 * tolerance)


def assert_solves_as_fit(roll, every=1):
    """To 1e-8, each column in its own scale; or to the digits that a nearly singular window leaves
    to any method. NaN where `fit` refuses."""
    b = returns(len(roll), len(roll[0].active))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        found = {"min_variance": roll.min_variance(), "solve": roll.solve(b)}
    for k in range(0, len(roll), every):
        one = roll[k]
        for method, arguments in (("min_variance", ()), ("solve", (b[k],))):
            try:
                expected = getattr(one, method)(*arguments)
            except ValueError:
                assert np.isnan(found[method][k]).all()
                continue
            spread = np.sqrt(one.covariance.diagonal())
            condition = np.linalg.cond(one.correlation[np.ix_(one.active, one.active)])
            assert_close(found[method][k] * spread, expected * spread, max(1e-8, 1e-14 * condition))


@pytest.mark.parametrize("p", [1, 3, 11])
@pytest.mark.parametrize("window", range(4, 14))
@pytest.mark.parametrize("route", ["gram", "scatter"], indirect=True)  # these are too small to plan
@pytest.mark.long
def test_sweep(route, alone, window, p):
    X = returns(33, p)
    lwfast.rolling(X, window, variant="m").covariance()
    assert p == 1 or len(alone) < (34 - window) / 2  # one column is its own target, and goes direct
    for step in range(1, window + 2):
        check(X, window, step=step, variant="m")


@pytest.mark.parametrize("p", [5, 37])
@pytest.mark.parametrize(
    "options",
    [
        *({"variant": variant} for variant in ("u", "r", "s", "c", "oas")),
        *({"target": target} for target in TARGETS[1:]),
        {"target": "matrix"},
        {"halflife": 6},
        {"halflife": 12, "target": "single_factor"},
        {"halflife": 12, "assume_centered": True},
        {"assume_centered": True},
        {"standardize": True},
        {"intensity": 0.3},
        {"intensity": 1},
        {"workers": 3},
    ],
    ids=str,
)
def test_options(route, options, p):
    if options.get("target") == "matrix":
        options = {"target": positive_definite(p)}
    X = returns(70, p)
    check(X, 30, **options)
    check(X, None, min_periods=25, step=2, **options)


def test_vector_edges(route, instruction_set):
    for p in (2, 7, 15, 16, 17, 31, 32, 33, 255, 257, 513):
        check(returns(34, p), 21, every=4)
        check(returns(34, p).astype("f4"), 21, every=4, tolerance=1e-5)


def test_streamed_output(route, instruction_set, monkeypatch):
    monkeypatch.setattr("lwfast._rolling.jobs.STREAMED_BYTES", 0)
    for p in (1, 3, 9, 31, 259):
        check(returns(26, p), 20, solves=False)
        check(returns(26, p).astype("f4"), 20, solves=False, tolerance=1e-5)


def test_schedules(route):
    X = returns(80, 6)
    check(X, 20, min_periods=12)
    check(X, 20, at=[19, 20, 23, 23, 30, 31, 29, 79, 40, 41, 42, 45])
    check(X, 20, sample_weight=np.linspace(1, 3, 20))


def wrecked(kind, n, p):
    X = returns(n, p)
    if kind == "outlier":
        X[45, 1] = 1e12
    elif kind == "outlying row":
        X[45] *= 1e12
    elif kind == "jump":
        X[50:] += 1e5 * X.std(axis=0)
    elif kind == "constant column":
        X[40:, 2] = 0.1
    elif kind == "constant":
        X[40:90] = 0.1
    elif kind == "collapse":
        X[50:] *= 1e-9
    elif kind == "extreme":
        X[:50] *= 1e120
        X[50:] *= 1e-120
    return X


@pytest.mark.parametrize("p", [4, 40])
@pytest.mark.parametrize("options", [{}, {"halflife": 8}, {"target": "diagonal"}], ids=str)
@pytest.mark.parametrize(
    "kind",
    ["outlier", "outlying row", "jump", "constant column", "constant", "collapse", "extreme"],
)
@pytest.mark.filterwarnings("ignore::lwfast.DataWarning")
def test_hard_data(route, kind, options, p):
    X = wrecked(kind, 120, p)
    for window, arguments in ((28, {}), (None, {"min_periods": 20, "every": 3})):
        check(X, window, solves=False, **arguments, **options)
    assert_solves_as_fit(lwfast.rolling(X, 28, **options))
    assert_solves_as_fit(lwfast.rolling(X, None, min_periods=20, **options), every=3)
    if kind != "constant" and not (kind == "constant column" and "target" in options):
        check(X[20:], 28, at=range(58, 100), **options)  # after the event has left


def troubled(seed):
    """A history with halts, jumps in scale, near-copies and changing members; and its options."""
    rng = np.random.default_rng(seed)
    window = int(rng.integers(40, 70))
    p = int(window * rng.choice([0.2, 0.8, 1.05, 1.5, 4.5]))
    n = window + 40
    X = 0.01 * returns(n, p, seed)
    for j in rng.choice(p, 4, replace=False):
        day = rng.integers(window - 5, window + 25)
        rows = rng.choice([np.s_[:day], np.s_[day - window :], np.s_[day:]])
        event = rng.choice(["halt", "fixed rate", "jump", "copy"])
        if event == "halt":
            X[rows, j] = 0
        elif event == "fixed rate":
            X[rows, j] = (1e-4 + 1e-16 * rng.normal(size=n))[rows]
        elif event == "jump":
            X[rows, j] *= 10.0 ** rng.uniform(-9, 5)
        else:
            X[rows, j] = (X[:, j - 1] + 10.0 ** rng.uniform(-9, -3) * rng.normal(size=n))[rows]
    options = {"target": TARGETS[seed % 5], "standardize": bool(rng.random() < 0.25)}
    options |= {"halflife": rng.choice([None, 30]), "intensity": rng.choice([None, None, 0.05])}
    if rng.random() < 0.5:
        options["universe"] = (rng.random((n, p)) < 0.003).cumsum(axis=0) % 2 == 0
    return X, window, options


@pytest.mark.parametrize("target", TARGETS)
def test_a_constant_column_does_not_count_when_standardised(route, target):
    X = returns(50, 6)
    X[10:, 2] = 0.1
    check(X, 30, solves=False, target=target, standardize=True)


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.filterwarnings("ignore::lwfast.DataWarning")
def test_every_job_on_troubled_histories(route, seed):
    X, window, options = troubled(seed)
    roll = lwfast.rolling(X, window, **options)
    intensities, matrices = roll.intensity(), roll.covariance()
    w = returns(len(roll), X.shape[1]) * ~np.isnan(matrices.diagonal(axis1=1, axis2=2))
    variances = roll.portfolio_variance(w)
    for k, one in enumerate(roll):
        assert intensities[k] == pytest.approx(one.intensity, abs=1e-9)
        assert_close(matrices[k], one.covariance, 1e-9)
        assert_close(variances[k], one.portfolio_variance(w[k]), 1e-9)
    assert_solves_as_fit(roll)


@pytest.mark.parametrize("target", TARGETS[1::2])
@pytest.mark.filterwarnings("ignore::lwfast.DataWarning")
def test_a_flat_column_starts_to_trade(route, target):
    X = returns(130, 240)
    X[:103, 5] = 1e-14 * X[:103, 6]
    weights = lwfast.rolling(X, 100, target=target).min_variance()
    for k in range(4, 31):
        solved = np.linalg.solve(lwfast.shrink(X[k : k + 100], target=target), np.ones(240))
        assert_close(weights[k], solved / solved.sum(), 1e-9)


@pytest.mark.parametrize("p", [6, 50])
@pytest.mark.parametrize(
    "options",
    [{}, {"halflife": 15}, {"assume_centered": True}, {"target": "constant_correlation"}],
    ids=str,
)
def test_assets_enter_and_leave(route, options, p):
    X, rng = returns(150, p), np.random.default_rng(p)
    for j in range(3, p):
        X[[np.s_[: rng.integers(150)], np.s_[rng.integers(150) :], rng.integers(150)][j % 3], j] = (
            np.nan
        )
    X[:60, 3], X[61, 3], X[100:, 4], X[99, 4] = np.nan, 1e12, np.nan, 1e12
    check(X, 32, nan_policy="omit_columns", solves=False, **options)
    X[61, 3] = X[99, 4] = 1
    check(X, 32, nan_policy="omit_columns", **options)
    check(X, None, min_periods=20, every=3, nan_policy="omit_columns", **options)


@pytest.mark.parametrize("policy", ["omit_rows", "impute"])
def test_other_policies(route, policy):
    X = returns(120, 5)
    X[0], X[70, 2] = np.nan, np.nan
    check(X, 30, nan_policy=policy)
    check(X, None, min_periods=30, every=5, nan_policy=policy)


@pytest.mark.parametrize("p", [8, 60])
@pytest.mark.parametrize("wreck", [1e15, -1e300, np.nan])
def test_no_look_ahead(route, wreck, p):
    X = returns(100, p)
    Y = X.copy()
    Y[60:, 1:] = wreck * returns(40, p - 1) / 100
    before, after = (lwfast.rolling(Z, 40, nan_policy="omit_columns") for Z in (X, Y))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about the wrecked windows
        for method in ("intensity", "covariance", "min_variance"):
            assert_close(getattr(after, method)()[:21], getattr(before, method)()[:21])


@pytest.mark.parametrize(
    ("window", "options"), [(252, {}), (5000, {}), (None, {}), (None, {"halflife": 99})]
)
@pytest.mark.long
@pytest.mark.filterwarnings("ignore::lwfast.DataWarning")
def test_a_hundred_thousand_rows(window, options):
    X = returns(100_000, 4) + np.linspace(0, 1e3, 100_000)[:, None] * [1, 0, 0, 0]
    X[30_000, 1] = 1e4
    check(X, window, every=997, min_periods=50, **options)


@pytest.mark.parametrize("p", [30, 300])
@pytest.mark.parametrize(
    "options", [{}, {"halflife": 60}, {"window": None, "min_periods": 252}], ids=str
)
def test_ordinary_backtests_share_their_work(alone, options, p):
    """A route that handed every window back would pass all the tests above."""
    X = returns(500, p)
    X[:300, 0] = X[400:, 1] = np.nan
    roll = lwfast.rolling(X, **{"window": 252} | options, nan_policy="omit_columns")
    roll.intensity(), roll.covariance(), roll.min_variance()
    assert len(alone) < 0.1 * 3 * len(roll)


@pytest.mark.usefixtures("instruction_set")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"halflife": 70},
        {"assume_centered": True},
        {"intensity": 1},
        {"min_periods": 140},
        {"step": 2},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore::lwfast.DataWarning")
def test_long_wide_windows_share_one_reduction(options):
    window = 150 * options.get("step", 1)
    X = returns(window + 80, window + 11)
    check(X, window, every=7, **options)
    for j in range(12):
        X[np.s_[: 6 * j] if j % 2 else np.s_[window + 6 * j :], j] = np.nan
    X[5, 1], X[9, 3], X[20, 30], X[-20, 31] = np.nan, np.nan, 1e3, 1e3
    X[7, 1] = X[3, 40] = 1e12
    check(
        X,
        window,
        at=np.arange(window + 7, window + 80),
        every=7,
        nan_policy="omit_columns",
        **{k: v for k, v in options.items() if k != "step"},
    )
    weights = lwfast.rolling(X, window, nan_policy="omit_columns").min_variance()
    for k in (4, 5, 8, 9):  # in one group with windows that hold an outlier
        assert_close(
            weights[k],
            lwfast.fit(X[k : k + window], nan_policy="omit_columns").min_variance(),
            1e-8,
        )


def test_a_shared_reduction_centres_even_if_the_oldest_weights_underflow():
    X = returns(605, 620)
    check(X, 600, every=29, at=[600] * 15 + [601] * 15, halflife=0.5, intensity=0.3)


@pytest.mark.parametrize("p", [120, 200])
@pytest.mark.parametrize("intensity", [1e-6, 4e-5, 1e-3, 0.1])
def test_float32_windows_are_singular_where_fit_says_so(route, intensity, p):
    X = np.random.default_rng(p).normal(size=(140, p)).astype("f4")
    roll = lwfast.rolling(X, 120, intensity=intensity)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about the singular windows
        weights = roll.min_variance()
    for k in (0, 10, 20):
        if np.isnan(weights[k]).any():
            with pytest.raises(np.linalg.LinAlgError):
                roll[k].min_variance()
        else:
            assert np.isfinite(roll[k].min_variance()).all()


@pytest.mark.parametrize("options", [{}, {"halflife": 9}])
def test_empty_rows_at_the_start(route, options):
    X = returns(40, 3)
    X[:5] = np.nan
    check(X, None, min_periods=9, nan_policy="omit_rows", **options)
    with pytest.warns(RuntimeWarning, match="5 of 37 windows.*at least 4 usable rows, got 0"):
        lwfast.rolling(X, None, nan_policy="omit_rows").intensity()


@pytest.mark.parametrize("p", [6, 25])
@pytest.mark.parametrize("target", RANK_ONE)
def test_nearly_collinear_columns(route, target, p):
    X = returns(40, p) + 300 * returns(40, 1)
    check(X, 16, target=target, solves=False)
    check(X.astype("f4"), 16, target=target, solves=False, tolerance=1e-4)


@pytest.mark.parametrize("window", [60, None])
def test_matrices_too_large_to_hold_a_group_of(window, route, monkeypatch):
    monkeypatch.setattr(block, "group_size", lambda *_: 3)
    X = returns(100, 6)
    check(X, window, min_periods=60)
    roll = lwfast.rolling(X, window, min_periods=60)
    expected = [lwfast.fit(X[:stop][-(window or stop) :]) for stop in range(60, 101)]
    assert_close(
        roll.min_variance((0, 0.3)), [one.min_variance((0, 0.3)) for one in expected], 1e-9
    )


@pytest.mark.parametrize("options", [{}, {"halflife": 200}, {"assume_centered": True}], ids=str)
def test_tall_windows_that_are_wide_enough_to_reduce(options, route):
    check(returns(440, 165), 400, every=10, **options)


def test_a_matrix_as_the_target_of_standardised_columns(route):
    check(returns(70, 5), 40, target=positive_definite(5), standardize=True)
