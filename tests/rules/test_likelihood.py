"""variant="likelihood", against refitting without each row."""

import gc
import sys

import dask.array as da
import numpy as np
import pytest
from reference import TARGETS, assert_close, positive_definite, returns, target_matrix
from scipy.optimize import brentq

import lwfast
import lwfast.dask
from lwfast._fit.impute import impute
from lwfast._rules import likelihood
from lwfast._rules.whitening import from_rows
from lwfast.sklearn import LedoitWolf

SHAPES = [(25, 4), (12, 11), (12, 12), (10, 17)]


def moments(X, w, centred):
    w = w / w.sum()
    mean = 0 * X[0] if centred else w @ X
    return mean, (X - mean).T * w @ (X - mean) / (1 if centred else 1 - w @ w)


class Literal:
    """The loss, from the mean and covariance of the other rows, for each row in turn."""

    def __init__(self, X, P, weights=None, centred=False):
        self.P, self.w = P, np.ones(len(X)) if weights is None else weights
        self.w, squares, self.errors = self.w / self.w.sum(), [], []
        for t in range(len(X)):
            others, w = np.delete(X, t, axis=0), np.delete(self.w, t) / (1 - self.w[t])
            mean, S = moments(others, w, centred)
            # S times the share of the whole scatter that is expected to be left without row t.
            squares.append((S, (1 - self.w[t]) * (1 if centred else 1 - w @ w)))
            self.errors.append((X[t] - mean) / np.sqrt(1 if centred else 1 + w @ w))
        mean_share = self.w @ [share for _, share in squares]
        self.S = np.array([S * share / mean_share for S, share in squares])
        self.errors = np.array(self.errors)[:, :, None]

    def value(self, delta):
        M = (1 - delta) * self.S + delta * self.P
        distances = (self.errors * np.linalg.solve(M, self.errors)).sum(axis=(1, 2))
        return self.w @ (np.linalg.slogdet(M)[1] + distances)

    def slope(self, delta):
        inverse, change = np.linalg.inv((1 - delta) * self.S + delta * self.P), self.P - self.S
        z = inverse @ self.errors
        return self.w @ (inverse * change - z * change * z.swapaxes(1, 2)).sum(axis=(1, 2))

    def minima(self):
        """Every local one, the lowest first."""
        grid = np.r_[np.geomspace(1e-6, 0.05, 40)[:-1], np.linspace(0.05, 1, 60)]
        falling = np.array([self.slope(delta) < 0 for delta in grid])
        turns = np.flatnonzero(falling[:-1] & ~falling[1:])
        found = [brentq(self.slope, grid[i], grid[i + 1], xtol=1e-12) for i in turns]
        return sorted(found + [1e-6] * (not falling[0]) + [1.0] * bool(falling[-1]), key=self.value)


def literal(X, target="identity", sample_weight=None, assume_centered=False, standardize=False):
    """(the loss, S, P), for the standardised columns if that is asked."""
    w = np.ones(len(X)) if sample_weight is None else sample_weight
    X, w = X[w > 0], w[w > 0]
    if standardize:
        X = X / np.sqrt(moments(X, w, assume_centered)[1].diagonal())
    S = moments(X, w, assume_centered)[1]
    P = target_matrix(S, target)
    return Literal(X, P, w, assume_centered), S, P


def likeliest(X, **options):
    return literal(X, **options)[0].minima()[0]


def intensity(X, **options):
    return lwfast.intensity(X, "likelihood", **options)


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("centred", [False, True])
@pytest.mark.usefixtures("instruction_set")
def test_the_closed_form(shape, weighted, centred):
    X = returns(*shape)
    w = np.linspace(1, 1 + 4 * weighted, len(X))
    w /= w.sum()
    mean, _ = moments(X, w, centred)
    rows = (X - mean) * np.sqrt(w / (1 if centred else 1 - w @ w))[:, None]
    ours, theirs = (
        likelihood._loss(from_rows(rows), w**0.5, centred),
        Literal(X, np.eye(shape[1]), w, centred),
    )
    for delta in (1e-5, 1e-3, 0.1, 0.6, 1):
        assert ours.value(delta) == pytest.approx(theirs.value(delta), rel=1e-7)
        assert ours.slope(delta) == pytest.approx(theirs.slope(delta), rel=1e-7)


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("target", [*TARGETS, "matrix"])
@pytest.mark.parametrize("kind", ["plain", "weights", "centred", "standardize", "all"])
def test_against_a_dense_search(shape, target, kind):
    X, (n, p) = returns(*shape, seed=len(kind)), shape
    options = {"target": positive_definite(p) if target == "matrix" else target}
    options |= {"assume_centered": kind in ("centred", "all")}
    options |= {"standardize": kind in ("standardize", "all")}
    if kind in ("weights", "all"):
        options["sample_weight"] = np.linspace(1, 3, n) * (np.arange(n) != 2)
    loss, S, P = literal(X, **options)
    result, delta = lwfast.fit(X, "likelihood", **options), loss.minima()[0]
    assert result.intensity == pytest.approx(delta, abs=1e-7)
    assert_close(result, lwfast.shrink(X, intensity=result.intensity, **options))
    assert_close(lwfast.shrink(X, "likelihood", **options), result)
    if not options["standardize"]:
        assert_close(result, (1 - delta) * S + delta * P, 1e-7)


def test_a_halflife_and_single_precision():
    X = returns(40, 30)
    expected = likeliest(X, target="single_factor", sample_weight=0.5 ** (np.arange(40)[::-1] / 9))
    assert intensity(X, target="single_factor", halflife=9) == pytest.approx(expected, abs=1e-7)
    single = lwfast.fit(X.astype("f4"), "likelihood", target="single_factor", halflife=9)
    assert single.intensity == pytest.approx(expected, abs=1e-4)
    assert single.covariance.dtype == np.float32
    for scale in (1e-100, 1e100):
        assert intensity(X * scale) == pytest.approx(intensity(X), abs=1e-10)


@pytest.mark.parametrize("seed", [524, 651, 681, 1126, 1581, 1785])
def test_the_lowest_of_two_minima(seed):
    X = returns(10, 2, seed)
    lowest, _ = literal(X)[0].minima()
    assert intensity(X) == pytest.approx(lowest, abs=1e-7)


def test_where_s_is_the_target():
    assert intensity(returns(20, 1)) == 0
    assert intensity(returns(20, 2), target="constant_correlation") == 0


@pytest.mark.parametrize("kind", ["constant", "average", "wide"])
@pytest.mark.parametrize("target", ["identity", "diagonal"])
def test_dependent_columns_are_scored_within_their_span(kind, target):
    X = returns(30, 6)
    X = {
        "constant": np.c_[X, np.full(30, 0.1)],
        "average": X - X.mean(axis=1, keepdims=True),
        "wide": X @ returns(6, 40),
    }[kind]
    ridge = target_matrix(np.cov(X.T), target).diagonal()
    counted = ridge > 1e-20
    white = (X - X.mean(axis=0))[:, counted] / np.sqrt(ridge[counted])
    rank = np.linalg.matrix_rank(white, 1e-9)
    expected = Literal(white @ np.linalg.svd(white)[2][:rank].T, np.eye(rank)).minima()[0]
    assert expected > 1e-4
    assert intensity(X, target=target) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("shape", [(25, 4), (10, 17)], ids=str)
@pytest.mark.parametrize("target", ["identity", "single_factor"])
@pytest.mark.parametrize("kind", ["one", "doubled", "tenfold", "bootstrap"])
@pytest.mark.parametrize("centred", [False, True])
def test_equal_rows_are_left_out_together(shape, target, kind, centred):
    X, n = returns(*shape), shape[0]
    picks = {
        "one": np.r_[:n, 3],
        "doubled": np.r_[:n, :n],
        "tenfold": np.arange(n).repeat(10),
        "bootstrap": np.random.default_rng(0).integers(n, size=2 * n),
    }[kind]
    options = {"target": target, "assume_centered": centred}
    for w in (np.ones(len(picks)), np.linspace(1, 3, len(picks))):
        expected = likeliest(X, sample_weight=np.bincount(picks, w, n), **options)
        assert intensity(X[picks], sample_weight=w, **options) == pytest.approx(expected, abs=1e-7)
    single = intensity(X[picks].astype("f4"), sample_weight=w, **options)
    assert single == pytest.approx(expected, abs=1e-4)


def test_equal_rows_in_a_backtest():
    X = returns(25, 40).repeat(2, axis=0)
    found = lwfast.rolling(X, 40, "likelihood", step=2).intensity()
    assert_close(found, [likeliest(X[k : k + 40 : 2]) for k in range(0, 11, 2)], 1e-7)


@pytest.mark.parametrize("kind", ["average", "index", "cleaned", "wide"])
@pytest.mark.parametrize("saved", ["%.6f", "%.4f", "%.2f", "%.1f", "%.6g"])
@pytest.mark.parametrize("target", ["identity", "diagonal"])
def test_rounding_does_not_hide_a_dependent_column(kind, saved, target):
    X = 10 * returns(100, 24)
    X = {
        "average": X - X.mean(axis=1, keepdims=True),
        "index": np.c_[X, X.mean(axis=1)],
        "cleaned": X[:, :16] @ returns(16, 24) / 4,
        "wide": X @ returns(24, 130) / 4,
    }[kind]
    exact, rounded = (intensity(Y, target=target) for Y in (X, np.char.mod(saved, X).astype(float)))
    assert exact > 1e-3 and rounded == pytest.approx(exact, rel=0.02)


@pytest.mark.parametrize("kind", ["close", "other units", "dummy", "square"])
def test_a_small_variance_is_not_taken_for_rounding(kind):
    X, noise = returns(60, 5), returns(60, 1, seed=1)[:, 0]
    X = {
        "close": np.c_[X, X[:, 0] + X[:, 1] + 0.02 * noise].round(5),
        "other units": np.c_[X, 0.01 * noise].round(5),
        "dummy": np.c_[100 * X, noise > 0].round(),
        "square": returns(13, 12, seed=3).round(1),
    }[kind]
    assert intensity(X) == pytest.approx(likeliest(X), abs=1e-7)


@pytest.mark.parametrize("shape", [(60, 6), (30, 70)], ids=str)
@pytest.mark.parametrize("target", ["identity", "diagonal", "single_factor"])
@pytest.mark.parametrize("noise", [0, 1e-7, 1e-3, 0.05])
@pytest.mark.parametrize("factors", [[1], [1, 1, 1], [-2]], ids=str)
def test_near_copies_are_scored_as_one_column(shape, target, noise, factors):
    X, (n, p) = returns(*shape), shape
    errors = noise * X[:, 3].std() * np.random.default_rng(0).normal(size=(n, len(factors)))
    funds = np.c_[X, X[:, [3]] * factors + errors]
    P = target_matrix(np.cov(funds.T), target)[:p, :p]
    expected = Literal(X, P).minima()[0]
    assert intensity(funds, target=target) == pytest.approx(expected, abs=1e-7)
    rolled = lwfast.rolling(np.r_[funds[:9], funds], n, "likelihood", target=target).intensity()
    assert rolled[-1] == pytest.approx(expected, abs=1e-7)


def test_a_near_copy_of_every_one_of_many_columns():
    X = returns(40, 300)
    doubled = np.c_[X, X + 0.02 * X.std(axis=0) * np.random.default_rng(0).normal(size=X.shape)]
    alone = intensity(X, target="diagonal")
    assert intensity(doubled, target="diagonal") == pytest.approx(alone, abs=1e-9)


def test_columns_along_a_curve_are_no_copies():
    rng, places = np.random.default_rng(0), np.linspace(0, 1, 60)
    kernel = np.exp(-((places[:, None] - places) ** 2) / 0.15) + 1e-3 * np.eye(60)
    X = rng.normal(size=(40, 60)) @ np.linalg.cholesky(kernel).T
    assert np.corrcoef(X.T).diagonal(2).mean() > 0.99
    assert intensity(X) == pytest.approx(likeliest(X), abs=1e-7)


def smoothed(n, p, days):
    X = returns(n + days, p)
    return np.array([X[t : t + days].sum(axis=0) for t in range(n)])


@pytest.mark.parametrize("p", [5, 90])
@pytest.mark.parametrize(
    "call",
    [
        intensity,
        lambda X: lwfast.fit(np.stack([X, X]), "likelihood", halflife=50),
        lambda X: lwfast.shrink(X, "likelihood", assume_centered=True),
        lambda X: lwfast.rolling(X, 70, "likelihood").min_variance(),
        lambda X: lwfast.rolling(X, 70, "likelihood", step=9).intensity(),
        lambda X: lwfast.Online(70, "likelihood").update(X).estimate(),
        lambda X: intensity(
            np.c_[np.r_[np.full(50, np.nan), X[50:, 0]], X[:, 1:]], nan_policy="impute"
        ),
    ],
)
def test_autocorrelated_rows_get_a_warning(call, p):
    call(100 + returns(80, p) - 100 * (np.arange(p) == 0))
    with pytest.warns(lwfast.DataWarning, match="autocorrelation 0.[789].*variant='u'"):
        call(smoothed(80, p, 21) - smoothed(80, p, 21).mean(axis=0))


@pytest.mark.parametrize("p", [60, 300])
@pytest.mark.parametrize("kind", ["class means", "factors", "mean, then assumed"])
def test_dependent_rows_get_a_warning_whose_advice_works(kind, p):
    X = returns(40, p)
    regressors = {
        "class means": np.eye(2).repeat(20, axis=0),
        "factors": np.c_[np.ones(40), returns(40, 3, seed=1)],
        "mean, then assumed": np.ones((40, 1)),
    }[kind]
    residuals = X - regressors @ np.linalg.lstsq(regressors, X, rcond=None)[0]
    options = {"assume_centered": kind == "mean, then assumed"}
    with pytest.warns(lwfast.DataWarning, match="rows are combinations.*variant='u'"):
        intensity(residuals, **options)
    by_u = lwfast.intensity(residuals, "u", **options)
    assert by_u == pytest.approx(lwfast.intensity(X, "u"), abs=0.05)


@pytest.mark.parametrize("p", [60, pytest.param(300, marks=pytest.mark.long)])
def test_independent_rows_get_the_literal_answer_and_no_warning(p):
    X = returns(40, p)
    assert intensity(X) == pytest.approx(likeliest(X), abs=1e-7)


@pytest.mark.parametrize("shape", [(25, 4), (10, 17)])
@pytest.mark.parametrize("options", [{"target": "diagonal"}, {"target": "single_factor"}], ids=str)
def test_a_flat_column_is_left_out(shape, options):
    X = returns(*shape)
    expected = likeliest(X, **options)
    assert intensity(np.insert(X, 2, 0.1, axis=1), **options) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("shape", [(25, 4), (10, 17)])
def test_a_singular_target_is_refused(shape):
    X, p = returns(*shape), shape[1]
    out = np.full((p, p), 7.0)
    with pytest.raises(ValueError, match="singular"):
        lwfast.shrink(X, "likelihood", target=np.ones((p, p)), out=out)
    assert (out == 7).all()
    with pytest.raises(ValueError, match="singular"):
        intensity(X - X.mean(axis=1, keepdims=True), target="common_covariance")


@pytest.mark.parametrize("shape", [(30, 5), (25, 30)])
def test_gaps(shape):
    X = returns(*shape)
    X[:4, :2] = np.nan
    filled, _ = impute(X, (len(X) - 1) ** -0.5, False)
    for policy, kept in (("impute", filled), ("omit_rows", X[4:]), ("omit_columns", X[:, 2:])):
        result = lwfast.fit(X, "likelihood", nan_policy=policy)
        assert result.intensity == pytest.approx(likeliest(kept), abs=1e-7)
        assert_close(result, lwfast.shrink(X, nan_policy=policy, intensity=result.intensity))


@pytest.mark.parametrize("p", [8, 48])
@pytest.mark.parametrize("target", ["identity", "single_factor", "matrix"])
def test_late_listings_do_not_choose_the_intensity(p, target):
    X, w, late = returns(40, p), np.linspace(1, 2, 40), p // 4
    whole = positive_definite(p) if target == "matrix" else target
    part = whole[late:, late:] if target == "matrix" else target
    expected = likeliest(X[:, late:], target=part, sample_weight=w)
    X[:28, :late] = np.nan
    options = {"target": whole, "sample_weight": w, "nan_policy": "impute", "min_observations": 5}
    result = lwfast.fit(X, "likelihood", **options)
    assert result.intensity == pytest.approx(expected, abs=1e-7)
    assert_close(result, lwfast.shrink(X, intensity=result.intensity, **options))


def test_if_most_columns_list_late_their_rows_choose_it():
    X = returns(60, 10)
    X[:35, 2:] = np.nan
    assert intensity(X, nan_policy="impute") == pytest.approx(likeliest(X[35:]), abs=1e-7)


def test_the_papers_values_are_those_of_u():
    X = returns(30, 8)
    result, u = lwfast.fit(X, "likelihood"), lwfast.fit(X)
    assert abs(result.intensity - u.intensity) > 1e-3 and result.variant == "likelihood"
    for name in ("m", "d2", "b2", "a2"):
        assert_close(getattr(result, name), getattr(u, name))
    assert_close(result.risk, lwfast.fit(X, intensity=result.intensity).risk)


@pytest.mark.parametrize("p", [4, 20])
def test_every_entry_point(p):
    X, options = returns(20, p), {"variant": "likelihood", "target": "single_factor"}
    windows = np.array([X[k : k + 15] for k in range(6)])
    expected = [likeliest(window, target="single_factor") for window in windows]
    matrices = np.array([lwfast.shrink(window, **options) for window in windows])
    assert_close(lwfast.intensity(windows, **options), expected, 1e-7)
    assert_close(lwfast.rolling(X, 15, **options).intensity(), expected, 1e-7)
    assert_close(lwfast.fit(windows, workers=2, **options), matrices)
    assert_close(lwfast.Online(15, **options).update(X).estimate(), matrices[-1])
    assert_close(LedoitWolf(**options).fit(X[5:]).covariance_, matrices[-1])
    assert_close(lwfast.dask.shrink(da.from_array(windows), **options).compute(), matrices)
    lazy = lwfast.dask.rolling(da.from_array(X), 15, **options)
    assert_close(lazy.covariance().compute(), matrices, 1e-10)


@pytest.mark.needs_skfolio
def test_skfolio():
    from lwfast.skfolio import LedoitWolf

    X = returns(30, 5)
    assert LedoitWolf("likelihood").fit(X).shrinkage_ == pytest.approx(likeliest(X), abs=1e-7)


def test_refusals():
    X = returns(30, 5)
    with pytest.raises(ValueError, match=r"likelihood.*window"):
        lwfast.Online(None, "likelihood")
    with pytest.raises(ValueError, match="likelihood"):
        lwfast.dask.shrink(da.from_array(X, chunks=10), "likelihood")
    assert not hasattr(LedoitWolf("likelihood"), "partial_fit")
    with pytest.raises(ValueError, match="fixed intensity"):
        lwfast.fit(X, "likelihood", intensity=0.2)
    with pytest.raises(ValueError, match="fixed intensity"):
        lwfast.rolling(X, 29, "likelihood", intensity=[0.2, 0.3])
    with pytest.raises(ValueError, match="at least"):
        intensity(X[:2])


def test_no_reference_cycle_keeps_the_working_memory(monkeypatch):
    losses, make = [], likelihood._loss
    monkeypatch.setattr(likelihood, "_loss", lambda *a: losses.append(make(*a)) or losses[-1])
    gc.disable()
    try:
        assert 0 < intensity(returns(40, 10)) < 1
        alone = [object()]
        assert sys.getrefcount(losses[0]) == sys.getrefcount(alone[0])
    finally:
        gc.enable()
