"""What `forecast` takes, gives and refuses."""

import pickle

import numpy as np
import pandas as pd
import pytest
from reference import DATA, assert_close

import lwfast
from lwfast._forecast import intensities


@pytest.fixture
def X(plain):
    values = plain(400, 6)[0]
    values[:250, 2] = np.nan
    return pd.DataFrame(values, pd.bdate_range("2020-01-01", periods=400), list("abcdef"))


def test_labels_calendars_and_a_universe(X):
    members = pd.Series([list("abcd"), list("bcdef")], pd.to_datetime(["2020-03-01", "2021-04-15"]))
    found = lwfast.forecast(X, at="ME", universe=members)
    weights = found.min_variance((0, 1))
    assert type(found) is lwfast.Rolling and weights.index[0] == pd.Timestamp("2020-12-31")
    held = found.min_variance() != 0
    assert held.sum(axis=1).tolist() == [3, 3, 3, 4, 5, 5, 5, 5]
    mask = pd.DataFrame({name: members.map(lambda m, name=name: name in m) for name in X})
    mask = mask.reindex(X.index, method="ffill", fill_value=False).to_numpy()
    plain = lwfast.forecast(X.to_numpy(), at=found.ends, universe=mask)
    assert_close(weights, plain.min_variance((0, 1)))


def test_a_window_before_the_universe_begins_has_no_members(X):
    members = pd.DataFrame(True, X.index[[260]], X.columns)
    with pytest.warns(RuntimeWarning, match="9 of 149 windows.*no column is active"):
        assert lwfast.forecast(X, universe=members).min_variance()[:9].isna().all(axis=None)


@pytest.mark.parametrize("p", [6, 300])
def test_the_shrinkage_is_whole(plain, p):
    X = plain(260, p)[0]
    first = lwfast.forecast(X)[-1]
    for result in (first, pickle.loads(pickle.dumps(first))):
        S, (F, d) = result.covariance, result.factor_form()
        assert_close(F.T @ F + np.diag(d), S)
        assert_close(result.precision, np.linalg.inv(S), 1e-10)
        assert_close(result.correlation, S / np.sqrt(np.outer(S.diagonal(), S.diagonal())))
        assert_close(result.logdet(), np.linalg.slogdet(S)[1])
        assert_close(result.mahalanobis(X[0]), X[0] @ np.linalg.solve(S, X[0]), 1e-10)
        assert not result.location.any() and result.variant == "likelihood"
        assert 1 < result.m < 2 and result.b2 + result.a2 == pytest.approx(result.d2)


def test_only_the_choices_that_are_needed_are_made(X, monkeypatch):
    made, choose = [], intensities.choose_intensity
    monkeypatch.setattr(
        intensities, "choose_intensity", lambda z, o: made.append(len(z)) or choose(z, o)
    )
    found = lwfast.forecast(X)
    _ = found[-1], found[-2], found[-3:].min_variance()
    assert made == [394]
    assert (found.intensity() >= lwfast.forecast(X, "u").intensity()).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variant": "s"}, "variant must be one of 'u', 'likelihood'"),
        *(({"halflife": bad}, "halflife") for bad in (0, 0.5, None, np.inf, "84D")),
        ({"halflife": 200}, "needs 600 rows, but X has 400.*lower halflife"),
        ({"min_periods": 20}, "min_periods must be an integer of at least 21"),
        ({"min_observations": 0}, "min_observations"),
        ({"at": [100]}, "first window of 252 rows"),
        ({"step": 2, "at": "ME"}, "at and step"),
        ({"workers": 0}, "workers"),
        ({"progress": 1}, "progress"),
        ({"universe": ["z"]}, "member 'z'"),
    ],
    ids=str,
)
def test_bad_arguments(X, options, message):
    with pytest.raises(ValueError, match=message):
        lwfast.forecast(X, **options)


def test_bad_data(X):
    with pytest.raises(ValueError, match="calibrated_variance"):
        lwfast.forecast(X).held_out_variance(np.full(6, 1 / 6))
    with pytest.warns(lwfast.DataWarning, match="sort_index"):
        lwfast.forecast(X[::-1])
    with pytest.warns(lwfast.DataWarning, match="looks like prices"):
        lwfast.forecast((1 + X).cumprod(), "u").min_variance((0, 1))
    for value, message in [(-99.99, "code for a missing"), (50, "of the total variance")]:
        X.iloc[100, 1] = value
        with pytest.warns(lwfast.DataWarning, match=f"(?=.*{message}).*2020-05-20"):
            lwfast.forecast(X)
    X.iloc[100, 1] = np.inf
    with pytest.raises(ValueError, match="infinite value at row 2020-05-20, column 'b'"):
        lwfast.forecast(X)
    assert lwfast.forecast(X, universe=list("acd"))[-1].active.sum() == 3


def test_it_pickles(X):
    found = lwfast.forecast(X, halflife=40, step=3, universe=list("abcde"))[5::2]
    saved = pickle.dumps(found)
    assert found.__getstate__()["format"] == 4 and b"lwfast._" not in saved
    assert pickle.loads(saved).min_variance().equals(found.min_variance())


@pytest.mark.parametrize(
    "name", ["forecast", "item", pytest.param("skfolio", marks=pytest.mark.needs_skfolio)]
)
@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
def test_what_was_first_saved_still_opens(name):
    saved, expected = pickle.loads((DATA / "format4_forecast.pickle").read_bytes())[name]
    found = pickle.loads(saved)
    matrices = found.covariance() if name == "forecast" else getattr(found, "covariance_", found)
    assert_close(matrices, expected, 1e-9)


@pytest.mark.needs_skfolio
def test_skfolio(X):
    from skfolio.moments import EWMu
    from skfolio.optimization import MeanRisk
    from skfolio.prior import EmpiricalPrior
    from sklearn.base import clone

    from lwfast.skfolio import Forecast

    estimator = clone(Forecast("u", halflife=40)).fit(X)
    expected = lwfast.forecast(X, "u", halflife=40)[-1]
    assert_close(estimator.covariance_, expected.covariance)
    assert_close(estimator.mahalanobis(X[-5:]), expected.mahalanobis(X[-5:]), 1e-9)
    assert np.isfinite(estimator.score(X[-5:]))
    with pytest.raises(ValueError, match="needs 120 rows"):
        estimator.fit(X.iloc[:50, :3])
    assert estimator.n_features_in_ == 6

    mask = X.notna().assign(f=np.arange(400) < 300)
    found = Forecast(universe=list("bcdef")).fit(X, active_mask=mask).covariance_
    assert_close(found, lwfast.forecast(X, universe=mask.assign(a=False))[-1].covariance)

    prior = EmpiricalPrior(mu_estimator=EWMu(), covariance_estimator=Forecast())
    weights = MeanRisk(prior_estimator=prior).fit(X.dropna(axis=1)).weights_
    assert_close(weights, lwfast.forecast(X.dropna(axis=1))[-1].min_variance((0, 1)), 1e-3)
