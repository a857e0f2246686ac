"""The user's own risk model, against its dense matrix, a Program, and a forecast."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from mandate_reference import Program
from reference import DATA, assert_close, count_shares
from trading_reference import bought_and_held, frame

import lwfast
from lwfast import Rolling, Shrinkage
from lwfast._given import risk_model
from lwfast.constraints import Exposure, Frozen, Gross, Groups, Turnover


def factor_model(assets, seed=0, is_singular=False, has_cash=False):
    """A market beside all of three industries, so that the exposures are collinear; and a style."""
    rng, p = np.random.default_rng(seed), len(assets)
    factors = ["market", "a", "b", "c", "size"]
    B = np.c_[np.ones(p), np.equal.outer(np.arange(p) % 3, range(3)), rng.normal(size=p)]
    roots = rng.normal(0, 0.004, (5, 3 if is_singular else 9))
    d = rng.uniform(1e-4, 4e-4, p)
    if has_cash:
        B[-1] = d[-1] = 0
    F = pd.DataFrame(roots @ roots.T, factors, factors)
    return pd.DataFrame(B, assets, factors), F, pd.Series(d, assets)


def dense(B, F, d):
    return B @ F @ B.T + np.diag(d)


def monthly(X, **how):
    """Three dated arguments, and each month's model."""
    dates = X.groupby(X.index.to_period("M")).tail(1).index
    models = {day: factor_model(X.columns, i, **how) for i, day in enumerate(dates)}
    B, F, d = (pd.concat({day: m[i] for day, m in models.items()}) for i in range(3))
    return (B, F, d.unstack()[X.columns]), models


def methods(X):
    p = X.shape[1]
    mu, sectors, b = X.mean() / 10, np.arange(p) % 3, pd.Series(1 / p, X.columns)
    limits = [Groups(sectors, -0.02, 0.02, relative=True), Gross(1.3), Turnover(0.1)]
    return [
        lambda risk: risk.min_variance(),
        lambda risk: risk.min_variance((0, 0.3)),
        lambda risk: risk.mean_variance(mu, 20),
        lambda risk: risk.mean_variance(mu, 20, bounds=(-0.1, 0.3), costs=1e-4, borrow=1e-4),
        lambda risk: risk.mean_variance(mu, 20, benchmark=b, constraints=limits),
        lambda risk: risk.risk_parity(),
        lambda risk: risk.beta(),
        lambda risk: risk.solve(b),
        lambda risk: risk.portfolio_variance(b),
        lambda risk: risk.risk_contributions(b),
        lambda risk: risk.calibrated_variance(b),
        lambda risk: risk.realised(b, 1e-3, delay=1).net,
        lambda risk: risk.covariance(),
        lambda risk: list(risk.iter_covariance())[3],
        lambda risk: risk[5:9].min_variance((0, 0.3)),
        lambda risk: risk[-1].min_variance((0, 0.3)),
        lambda risk: list(risk)[2].precision,
    ]


def test_a_forecasts_matrices_give_its_weights():
    X = frame(100, 9)
    forecast = lwfast.forecast(X, halflife=15)
    given = Rolling.from_covariance(X, forecast.covariance())
    for method in methods(X):
        expected, found = method(forecast), method(given)
        assert found.index.equals(expected.index)
        assert_close(found, expected, 1e-8)
    assert_close(
        Shrinkage.from_covariance(forecast[-1].covariance).min_variance(),
        forecast[-1].min_variance(),
        1e-10,
    )


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize("is_singular", [False, True])
@pytest.mark.parametrize("p", [4, 30])
def test_a_factor_model_gives_the_results_of_its_matrix(p, is_singular, workers):
    X = frame(90, p)
    (B, F, d), models = monthly(X, is_singular=is_singular)
    shuffled = B.sample(frac=1, random_state=0).iloc[:, ::-1], F.iloc[::-1], d.iloc[::-1, ::-1]
    factors = pickle.loads(pickle.dumps(Rolling.from_factors(X, *shuffled, workers=workers)))
    matrices = Rolling.from_covariance(X, pd.concat({t: dense(*m) for t, m in models.items()}))
    for method in methods(X):
        assert_close(method(factors), method(matrices), 1e-8)
    assert factors.active().index[0] == X.index[22]
    assert_close(factors["2020-03-30"].covariance, dense(*models[pd.Timestamp("2020-02-28")]))


@pytest.mark.filterwarnings("ignore::lwfast.DataWarning")
@pytest.mark.parametrize("p", [12, 200])
@pytest.mark.parametrize("source", ["factors", "covariance"])
def test_every_constraint_with_cash_and_assets_that_come_and_go(source, p):
    X, rng = frame(70, p), np.random.default_rng(p)
    (B, F, d), models = monthly(X, is_singular=True, has_cash=True)
    first, second = list(models)[:2]
    B, d.loc[second, "s1"] = B.drop((first, "s0")), np.nan
    vendor = pd.concat([B, B.xs("s2", level=1, drop_level=False).rename({"s2": "other"})])
    risk = Rolling.from_factors(X, vendor, F, d)
    assert (~risk.active()).sum()[:3].tolist() == [20, 22, 0]
    if source == "covariance":
        risk = Rolling.from_covariance(X, risk.covariance())
    mu, values, sectors = rng.normal(0, 5e-4, (len(risk), p)), rng.normal(size=p), np.arange(p) % 3
    is_frozen = np.arange(p) == 5
    limits = [Groups(sectors, 0.3, 0.4), Exposure(values, 0, 0), Gross(1.5), Turnover(0.9)]
    how = {"risk_aversion": 50, "costs": 2e-5, "borrow": 5e-5}
    w = risk.mean_variance(mu, **how, bounds=(-0.2, 0.3), constraints=[*limits, Frozen(is_frozen)])
    before = count_shares(X, risk.ends, w)[-1]
    for k in (3, 20, 42):
        more = {"gross": 1.5, "turnover": 0.9, "rows": [(values, 0, 0, False)], "frozen": is_frozen}
        program = Program(risk[k], mu[k], low=-0.2, high=0.3, previous=before[k], **how, **more)
        program.add_groups(sectors, 0.3, 0.4).assert_optimal(w.iloc[k])
        if p < 100:
            assert np.abs(w.iloc[k] - program.optimum()).max() < 1e-6


def test_halts_and_benchmarks_follow_the_same_rules():
    X = frame(80, 6)
    X.iloc[30:60, 0] = X.iloc[:20, 1] = np.nan
    risk, index = Rolling.from_factors(X, *factor_model(X.columns)), bought_and_held(X)
    w = risk.min_variance((0.05, 0.5))
    assert list(w["s0"] == 0) == [39 <= t < 60 for t in range(80)] and not w["s1"][:20].any()
    assert_close(risk.min_variance((0, 1), benchmark=index), index, 1e-9)
    assert risk.portfolio_variance(index).notna().all()


def test_each_way_to_give_a_value(monkeypatch):
    X = frame(70, 5)
    (B, F, d), models = monthly(X)
    expected = Rolling.from_factors(X, B, F, d).min_variance()
    days = X.index.to_series().where(X.index.isin(list(models))).ffill()
    matrices = [np.full((5, 5), np.nan) if pd.isna(t) else dense(*models[t]) for t in days]
    checks, check = [], risk_model._proven_ridge
    monkeypatch.setattr(risk_model, "_proven_ridge", lambda *x: checks.append(1) or check(*x))
    for returns in (X, X.to_numpy(), pl.from_pandas(X)):
        assert_close(
            Rolling.from_covariance(returns, np.array(matrices)).min_variance(), expected, 1e-10
        )
    assert len(checks) == 3 * len(models)
    text = B.set_axis(B.index.set_levels(B.index.levels[0].strftime("%Y-%m-%d"), level=0))
    assert_close(Rolling.from_factors(X, text, F, d.stack()).min_variance(), expected)
    assert_close(
        Rolling.from_factors(X, B, F, d, at="ME").min_variance(), expected.loc[list(models)]
    )
    B, F, d = models[X.index[-1]]
    for given in [(B, F, d.to_frame()), (B.to_numpy(), F.to_numpy(), d), (B, F, d[::-1].to_dict())]:
        assert_close(Shrinkage.from_factors(*given).min_variance(), expected.iloc[-1], 1e-10)
        assert_close(Rolling.from_factors(X, *given)[-1].min_variance(), expected.iloc[-1], 1e-10)
    members = Rolling.from_factors(X, B, F, d, universe=["s0", "s3"])
    assert_close(
        members[0].covariance.dropna(how="all").dropna(axis=1), dense(B, F, d).iloc[[0, 3], [0, 3]]
    )


def test_a_published_matrix_is_used_as_it_is():
    S = frame(8, 20).cov().round(9)
    assert np.linalg.eigvalsh(S)[0] < 0
    assert np.array_equal(Shrinkage.from_covariance(S).covariance, S)
    assert np.array_equal(Shrinkage.from_covariance(pl.from_pandas(S)).covariance, S)
    with pytest.raises(np.linalg.LinAlgError, match="risk model is singular"):
        Shrinkage.from_covariance(S).min_variance()


def changed(table, place, value):
    table = table.copy()
    table.loc[place] = value
    return table


def test_bad_models_are_named():
    X = frame(70, 5)
    (B, F, d), models = monthly(X)
    S, day = pd.concat({t: dense(*m) for t, m in models.items()}), pd.Timestamp("2020-02-28")
    twisted = changed(changed(S, ((day, "s1"), "s2"), 0.01), ((day, "s2"), "s1"), 0.01)
    for given, message in [
        (changed(S, ((day, "s1"), "s2"), 0.0), "of 2020-02-28 is not symmetric.*'s1'.*'s2'"),
        (changed(S, ((day, "s1"), "s2"), np.nan), "of 2020-02-28 has a missing .* asset 's[12]'"),
        (changed(S, ((day, "s1"), "s1"), -1.0), "asset 's1' has a variance of -1"),
        (twisted, "of 2020-02-28 is not positive semi-definite.*eigenvalue of -.*nan_policy"),
        (S * np.nan, "has no value on or before"),
        (S.add_suffix("x"), "none of the labels"),
        (np.ones((7, 5, 5)), "an entry for each of the 70 rows"),
        (np.eye(4), "has 4 entries where 5 are needed"),
    ]:
        with pytest.raises(ValueError, match=message):
            Rolling.from_covariance(X, given)
    for given, message in [
        ((B.drop(columns="size"), F, d), "exposures of .* lacks the factor 'size'"),
        ((B.assign(value=1), F, d), "factor_covariance of .* lacks the factor 'value'"),
        ((changed(B, ((day, "s1"), "a"), np.inf), F, d), "2020-02-28 is infinite.*'s1'.*'a'"),
        ((B, F, changed(d, (day, "s4"), -1.0)), "2020-02-28 must be finite .* asset 's4'"),
        ((pd.concat([B, B[-1:]]), F, d), "has the label 's4' twice"),
    ]:
        with pytest.raises(ValueError, match=message):
            Rolling.from_factors(X, *given)
    with pytest.raises(ValueError, match="has a value for each date"):
        Shrinkage.from_covariance(S)
    for factor in (252, 1e-4):
        with pytest.warns(lwfast.DataWarning, match="variances are typically .* times those"):
            Rolling.from_covariance(X, S * factor)


def test_what_needs_rows_says_so():
    X = frame(30, 4)
    risk = Rolling.from_factors(X, *factor_model(X.columns))
    for one in (pickle.loads(pickle.dumps(risk[-1])), Shrinkage.from_covariance(X.cov())):
        for name in ("intensity", "variant", "n_samples", "location", "m", "d2", "risk"):
            with pytest.raises(ValueError, match=f"{name} needs the rows or the intensity"):
                getattr(one, name)
        F, d = one.factor_form()
        assert_close(F.T @ F + np.diag(d), one.covariance)
        assert repr(one) == "Shrinkage(given, p=4)"
    for call in (risk.intensity, lambda: risk.held_out_variance(np.full(4, 0.25))):
        with pytest.raises(ValueError, match="given"):
            call()


def test_saved_models_open():
    for saved, covariance in pickle.loads((DATA / "format1_given.pickle").read_bytes()).values():
        found = pickle.loads(saved)
        assert_close(
            found.covariance() if isinstance(found, Rolling) else found.covariance, covariance
        )


def test_a_dict_by_date_is_told_how_to_be_joined():
    X = frame(70, 5)
    (B, F, d), models = monthly(X)
    exposures, _, specific = ({t: model[i] for t, model in models.items()} for i in range(3))
    with pytest.raises(TypeError, match=r"pandas.concat\(exposures\)"):
        Rolling.from_factors(X, exposures, F, d)
    with pytest.raises(TypeError, match=r"pandas.DataFrame\(specific_variance\).T"):
        Rolling.from_factors(X, B, F, specific)
