"""Which weights a backtest optimises, what the others are, and how limits give way to them."""

import pickle
import warnings

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from reference import assert_close, count_shares, risk_shares, stocks
from trading_reference import (
    bought_and_held,
    day_program,
    frame,
    standing,
    troubled,
    with_stand_ins,
)

import lwfast
import lwfast.dask
from lwfast._problem import standing as flag
from lwfast._problem import windows
from lwfast._rolling import tradability
from lwfast.constraints import Exposure, Frozen, Gross, Groups, Turnover

pytestmark = pytest.mark.filterwarnings("ignore::lwfast.DataWarning")

MODELS = {
    "forecast": lambda X, **more: lwfast.forecast(
        X, halflife=13, min_periods=40, min_observations=21, **more
    ),
    "impute": lambda X, **more: lwfast.rolling(X, 40, nan_policy="impute", **more),
}


def mandate(seed, X):
    """The arguments of `mean_variance`."""
    rng, p = np.random.default_rng(seed), X.shape[1]
    benchmark = [None, pd.Series(1 / p, X.columns), bought_and_held(X)][seed % 3]
    limits = []
    if rng.random() < 0.6:
        limits.append(
            Groups(np.arange(p) % 2, -0.2, 0.2 if seed % 3 else 0.7, relative=seed % 3 > 0)
        )
    if rng.random() < 0.3:
        limits.append(Frozen(X.isna()))
    return {
        "expected": pd.DataFrame(rng.normal(0, 1e-3, X.shape), X.index, X.columns),
        "risk_aversion": 30,
        "bounds": [(0, 0.6), (-0.2, 0.6), (-np.inf, np.inf)][rng.integers(3)],
        "costs": rng.choice([0, 1e-4, 1e-4]).item(),
        "borrow": rng.choice([0, 3e-4]).item(),
        "benchmark": benchmark,
        "constraints": limits,
    }


def on_the_day(arguments, day):
    def row(value):
        if isinstance(value, list):
            return [Frozen(x.where.loc[day]) if isinstance(x, Frozen) else x for x in value]
        return value.loc[day] if isinstance(value, pd.DataFrame) else value

    return {name: row(value) for name, value in arguments.items()}


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("seed", range(18))
def test_each_date_follows_the_table(model, seed):
    X, p = troubled(100, 12, seed), 12
    members = pd.DataFrame(True, X.index, X.columns)
    members.iloc[:55, 3] = members.iloc[75:, 4] = False
    step = 1 + 2 * (seed % 4 == 3)
    risk, arguments = MODELS[model](X, universe=members, step=step), mandate(seed, X)
    weights = risk.mean_variance(**arguments)
    before = count_shares(X, risk.ends, weights)[-1]
    kinds = {type(each): each for each in arguments["constraints"]}
    knows_holdings = bool(arguments["costs"]) or Frozen in kinds
    for k in range(seed % 3, len(risk), 3 // step):
        day, row, estimate = weights.index[k], risk.ends[k], risk[k]
        today, w = on_the_day(arguments, day), weights.iloc[k].to_numpy()
        flags = standing(X, row, row - step if k else row - 1)
        held = (
            np.where(np.abs(w - before[k]) < 1e-13, w, before[k]) if knows_holdings and k else None
        )
        program = day_program(
            with_stand_ins(estimate),
            risk.active().iloc[k].to_numpy(),
            flags,
            members=members.loc[day],
            held=held,
            frozen=X.loc[day].isna() & (Frozen in kinds),
            is_dated=seed % 3 == 2,
            low=today["bounds"][0],
            high=today["bounds"][1],
            benchmark=0 if seed % 3 == 0 else today["benchmark"],
            **{name: today[name] for name in ("expected", "risk_aversion", "costs", "borrow")},
        )
        if limit := kinds.get(Groups):
            program.add_groups(np.arange(p) % 2, limit.low, limit.high, limit.relative)
        is_fixed = program.low == program.high
        assert np.abs(w - program.low)[is_fixed].max(initial=0) < 1e-14
        program.box = [np.where(is_fixed, w, side) for side in program.box]
        if program.least_turnover() < np.inf:  # otherwise the limits were widened
            program.assert_optimal(w)
        else:
            assert is_fixed.sum() > p / 3

        evening = pickle.loads(pickle.dumps(estimate))
        holdings = {} if held is None else {"previous": held}
        assert_close(evening.mean_variance(**today, **holdings), w, 1e-8)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("seed", range(6))
def test_no_later_row_changes_a_weight_or_a_prediction(model, seed):
    X = troubled(100, 12, seed)

    def backtest(X):
        risk, arguments = MODELS[model](X), mandate(seed, whole)
        weights = risk.mean_variance(**arguments)
        return weights, risk.portfolio_variance(weights), risk.calibrated_variance(weights)

    whole = X
    found = backtest(X)
    for stop in (62, 75, 88, 95):
        for early, late in zip(backtest(X[:stop]), found, strict=True):
            if early.notna().any(axis=None):  # the record may be too short
                assert_close(early, late[: len(early)], 1e-8)


@pytest.mark.parametrize("model", MODELS)
def test_a_slice_keeps_its_parents_schedule(model):
    X = frame(100, 5)
    X.iloc[-3:, 0] = np.nan
    how = {"expected": 0, "risk_aversion": 50, "costs": 0, "previous": [0.6, 0.1, 0.1, 0.1, 0.1]}
    for step, is_kept in [(3, True), (4, False)]:
        last = MODELS[model](X, step=step)[-1:]
        for each in (last, pickle.loads(pickle.dumps(last)), last[0], next(iter(last))):
            assert (np.ravel(each.mean_variance(**how))[0] == 0.6) == is_kept


@pytest.mark.parametrize("order", ["forwards", "backwards", "shuffled"])
@pytest.mark.parametrize("seed", range(4))
def test_flags_that_are_found_a_few_dates_at_a_time(seed, order, monkeypatch):
    monkeypatch.setattr(tradability, "FLAGS_AT_ONCE", 8 * 7)
    rng, step = np.random.default_rng(seed), 1 + seed % 2
    X = troubled(130, 8, seed)
    X = [X, X.to_numpy(), X.set_axis(frame(130, 8, "W").index), X][seed]
    backtest = lwfast.rolling(X, 20, step=step, nan_policy="impute")._backtest
    k = np.arange(len(backtest))
    k = {"forwards": k, "backwards": k[::-1], "shuffled": rng.permutation(k)}[order]
    schedule = backtest.schedule[k]
    found = tradability.Standing(backtest.history, schedule)
    dates = zip(schedule.stops - 1, schedule.before, strict=True)
    expected = np.array([standing(X, row, before) for row, before in dates])
    assert expected.any()
    for first in [*range(0, len(k), 5), *rng.integers(len(k), size=20).tolist()]:
        at = slice(first, first + int(rng.choice([1, 5, 17])))
        for i, kind in enumerate([flag.UNLISTED, flag.QUIET, flag.PAUSED]):
            assert np.array_equal(found.of(at) & kind != 0, expected[at, i])


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("seed", range(3))
def test_a_long_history_is_searched_in_parts(model, seed, monkeypatch):
    X = troubled(120, 8, seed)
    universe = pd.DataFrame(True, X.index, X.columns)
    universe.iloc[70:95, 3] = False

    def answers():
        risk = MODELS[model](X, universe=universe, workers=2)
        return [
            risk.mean_variance(**mandate(seed, X)),
            risk.min_variance(),
            risk.risk_parity(),
            risk.beta(bought_and_held(X)),
        ]

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*could not be estimated", RuntimeWarning)
        whole = answers()
        monkeypatch.setattr(tradability, "FLAGS_AT_ONCE", 8 * 7)
        monkeypatch.setattr(windows, "SEARCHED_WINDOWS", 11)
        for in_parts, expected in zip(answers(), whole, strict=True):
            assert expected.notna().any(axis=1).sum() > 40
            assert_close(in_parts, expected, 1e-12)


def test_a_missing_label_is_named_with_its_date_late_in_a_history(monkeypatch):
    monkeypatch.setattr(windows, "SEARCHED_WINDOWS", 11)
    X = frame(100, 4)
    universe = pd.DataFrame(True, X.index, X.columns)
    universe["s0"] = False
    benchmark = pd.DataFrame(np.tile([0, 0.5, 0.25, 0.25], (100, 1)), X.index, X.columns)
    benchmark.iloc[80:] = 0.25
    limit = Exposure([np.nan, 1, 0, 0], -0.1, 0.1, relative=True)
    risk = MODELS["forecast"](X, universe=universe)
    with pytest.raises(ValueError, match=f"no value for column 's0' at .*{X.index[80]:%Y-%m-%d}"):
        risk.min_variance((0, 1), constraints=[limit], benchmark=benchmark)


@pytest.mark.parametrize(("freq", "rows"), [("B", 10), ("W", 5), ("MS", 2)])
def test_when_a_column_goes_quiet(freq, rows):
    X = frame(70, 4, freq)
    X.iloc[50:, 0] = np.nan
    risk = MODELS["forecast"](X)
    for weights in (risk.min_variance((0.1, 1)), risk.min_variance(), risk.risk_parity()):
        assert list(weights["s0"] != 0) == [t < 49 + rows for t in risk.ends]
    for text in (X.index.strftime("%Y-%m-%d"), X.index.tz_localize("Asia/Tokyo")):
        assert_close(MODELS["forecast"](X.set_axis(text)).risk_parity(), weights)


@pytest.mark.parametrize("bounds", [None, (0, 0.5)], ids=str)
def test_a_price_that_has_stopped_is_not_bought(route, bounds):
    X = stocks(120, 6)
    X[60:100, 0] = 0
    roll = lwfast.rolling(X, 30, target="single_factor")
    weights, parity = roll.min_variance(bounds), roll.risk_parity()
    is_quiet = (roll.ends >= 69) & (roll.ends < 100)
    assert np.array_equal(parity[:, 0] == 0, is_quiet) and not weights[is_quiet, 0].any()
    for k in (45, 65):
        S = roll[k].covariance
        flags = standing(X, roll.ends[k], roll.ends[k] - 1)
        low, high = bounds or (-np.inf, np.inf)
        day_program(S, np.ones(6, bool), flags, low=low, high=high).assert_optimal(weights[k])
        assert_close(risk_shares(parity[k], S)[1:], np.full(5, 0.2), 1e-8)
        assert_close(roll[k].min_variance(bounds), weights[k], 1e-9)


@pytest.mark.parametrize("chunk", [7, 64, 150])
def test_dask_remembers_what_earlier_chunks_showed(chunk):
    X = stocks(300, 5)
    X[30:, 0] = X[100:250, 1] = 0
    X[:140, 2] = np.nan
    options = {"window": 20, "nan_policy": "omit_columns"}
    eager = lwfast.rolling(X, **options)
    lazy = lwfast.dask.rolling(da.from_array(X, (chunk, 5)), **options)
    index = np.full((len(eager), 5), 0.2)
    for call in [
        lambda roll: roll.min_variance(),
        lambda roll: roll.risk_parity(),
        lambda roll: roll.active(),
        lambda roll: roll.beta(index[0]),
        lambda roll: roll.beta(index),
        lambda roll: roll.min_variance((0, 1), benchmark=index[0]),
        lambda roll: roll.mean_variance(0, 5, benchmark=index, borrow=1e-4),
    ]:
        assert_close(call(lazy).compute() * 1.0, call(eager) * 1.0, 1e-9)
    assert_close(lazy[200].compute().min_variance(), eager.min_variance()[200], 1e-9)
    index[50] = np.nan
    with pytest.raises(ValueError, match="rows of NaN, which need drift"):
        lazy.min_variance(benchmark=index)


def test_a_failed_feed_gives_no_orders():
    X = frame(100, 8)
    X.iloc[-1] = np.nan
    held = np.random.default_rng(0).dirichlet(np.ones(8))
    for limits in ([], [Groups(np.arange(8) % 2, high=0.5), Gross(1), Turnover(0.1)]):
        how = {"bounds": (0, 0.15), "costs": 1e-7, "previous": held, "constraints": limits}
        assert np.array_equal(MODELS["forecast"](X)[-1].mean_variance(0, 50, **how), held)


@pytest.mark.parametrize("seed", range(40))
def test_limits_are_widened_by_the_least_that_kept_weights_force(seed):
    rng, p = np.random.default_rng(seed), 24
    X = frame(50, p)
    is_kept = rng.random(p) < rng.uniform(0.3, 0.9)
    X.iloc[-1, is_kept] = np.nan
    held = rng.dirichlet(np.ones(p))
    sectors, regions = np.arange(p) % 4, np.arange(p) // 8
    limits = [Groups(sectors, 0.24, 0.26), Groups(regions, 1 / 3, 1 / 3)]
    limits += [Turnover(0.02)] * (seed % 2)
    estimate, mu = MODELS["forecast"](X)[-1], rng.normal(0, 1e-3, p)
    w = estimate.mean_variance(
        mu, 30, bounds=(0, 0.07), costs=1e-4, previous=held, constraints=limits
    ).to_numpy()
    assert np.array_equal(w[is_kept], held[is_kept])

    def program(rows, **more):
        flags = np.zeros(p, bool), np.zeros(p, bool), is_kept
        how = {"low": 0, "high": 0.07, "held": held, "budget": budget, "rows": [], **more}
        found = day_program(estimate, np.ones(p, bool), flags, **how)
        found.rows = rows
        return found

    budget = min(1, held[is_kept].sum() + 0.07 * (~is_kept).sum())
    assert abs(w.sum() - budget) < 1e-10
    rows = [(sectors == g, 0.24, 0.26, False) for g in range(4)]
    rows += [(regions == g, 1 / 3, 1 / 3, False) for g in range(3)]
    sums = np.array([entries @ w for entries, *_ in rows])
    low, high = np.array([row[1:3] for row in rows]).T
    # The sum of squared misses is least where no feasible move lowers it to first order.
    slope = (sums - np.clip(sums, low, high)) @ np.array([row[0] for row in rows])
    free = program([])
    least = free._linear(np.r_[slope, np.zeros(2 * p)], free._constraints(np.inf))
    assert slope @ w - least.fun < 1e-10
    wide = [(r[0], min(r[1], x), max(r[2], x), False) for r, x in zip(rows, sums, strict=True)]
    more = {"turnover": 0.02} if seed % 2 else {}
    program(wide, expected=mu, risk_aversion=30, costs=1e-4, **more).assert_optimal(w)


def test_widening_has_one_warning_and_hides_no_conflict():
    X = frame(60, 6)
    X.iloc[-2:, 0] = np.nan
    risk, sectors = MODELS["forecast"](X)[-2:], list("aabbcc")
    how = {"expected": 0, "bounds": (0, 0.3), "costs": 0, "previous": [0.5, *[0.1] * 5]}
    with pytest.warns(lwfast.DataWarning, match=r"put Groups out of reach .* by 0\.1,") as seen:
        found = risk.mean_variance(**how, constraints=Groups(sectors, high=0.4))
    assert len(seen) == 1 and not found["s1"].any()
    with pytest.warns(lwfast.DataWarning, match="put the budget out of reach"):
        found = risk[0].mean_variance(**how | {"bounds": (0, 0.18), "previous": 0.0})
    assert_close(found, [0, *[0.18] * 5])
    for impossible in (Groups(sectors, low={"b": 0.7}), Groups(sectors, low={"a": 0.9})):
        with pytest.raises(ValueError, match="no portfolio meets all of"):
            risk[0].mean_variance(**how, constraints=impossible)
    with pytest.raises(ValueError, match="cannot meet the budget"):
        risk[0].mean_variance(**how | {"bounds": (0, 0.05)})


def test_a_market_that_reopens_after_a_month_has_weights():
    X = frame(100, 6)
    X = X.drop(X.index[60:85])
    X.iloc[60, 2:] = np.nan
    with pytest.warns(lwfast.DataWarning, match="put the budget out of reach"):
        found = MODELS["forecast"](X).min_variance((0, 0.3))
    assert_close(found.iloc[21], [0.3, 0.3, 0, 0, 0, 0])
    assert_close(found.drop(X.index[60]).sum(axis=1), np.ones(35))


def test_a_label_or_an_exposure_lasts_until_the_next():
    X = frame(100, 6)
    X.iloc[60:90, 0] = np.nan
    risk = MODELS["forecast"](X)
    values = pd.DataFrame(np.tile([1.0, 1, 0, 0, 0, 0], (100, 1)), X.index, X.columns)
    how = {"expected": 0.01 * values, "bounds": (0.05, 0.3)}
    for limit in (lambda v: Exposure(v, high=0.3), lambda v: Groups(v, high={1: 0.3})):
        expected = risk.mean_variance(**how, constraints=[limit(values), Frozen(X.isna())])
        limits = [limit(values.mask(X.isna())[::-1]), Frozen(X.isna())]
        assert_close(risk.mean_variance(**how, constraints=limits), expected)
        late = {"previous": expected.iloc[40], "constraints": limits}
        assert_close(risk[40:].mean_variance(**how, **late), expected[40:], 1e-9)
        late["constraints"] = [limit(values.iloc[0].mask(X.columns == "s0")), limits[1]]
        with pytest.raises(ValueError, match=r"has no (label|value) for column 's0'.*is held"):
            risk[40:45].mean_variance(**how, **late)


@pytest.mark.parametrize("model", MODELS)
def test_active(model):
    risk = MODELS[model](X := troubled(100, 12, 1))
    found = risk.active()
    assert found.index.equals(X.index[39:]) and set(found.dtypes) == {np.dtype(bool)}
    assert np.array_equal(found, [each.active for each in risk]) and not found.all(axis=None)


@pytest.mark.parametrize("count", [1, 6])
@pytest.mark.parametrize("model", [lwfast.forecast, lambda X: lwfast.rolling(X, 252)])
@pytest.mark.parametrize("p", [60, 170])
def test_least_variance_with_no_bounds_leaves_out_the_quiet_columns(p, model, count):
    X = stocks(400, p)
    for j in range(count):
        X[280 + 7 * j : 380 - 9 * j, 2 * j] = 0
    risk = model(X)
    for end, w, S in zip(risk.ends, risk.min_variance(), risk.covariance(), strict=True):
        trades = X[end - 9 : end + 1].any(axis=0)
        solved = np.linalg.solve(S[np.ix_(trades, trades)], np.ones(trades.sum()))
        assert_close(w[trades], solved / solved.sum(), 1e-10)
        assert not w[~trades].any()
