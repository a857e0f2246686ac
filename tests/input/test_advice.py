"""Following a message's advice gives what the user wanted."""

import re

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from reference import TARGETS, assert_close, returns

import lwfast
import lwfast.dask
from lwfast.sklearn import LedoitWolf


def frame(n=80, p=5):
    return pd.DataFrame(returns(n, p), columns=[f"s{j}" for j in range(p)])


def refusal(call):
    with pytest.raises(ValueError) as caught:  # LinAlgError is one
        call()
    return str(caught.value)


def policies(message):
    return set(re.findall("omit_rows|omit_columns|impute", message))


def test_a_column_that_ends_early():
    X = frame()
    X.iloc[30:, 2] = np.nan
    message, rest = refusal(lambda: lwfast.fit(X)), X.drop(columns="s2")
    assert "'s2'" in message and "ends early" in message and "universe=" in message
    assert policies(message) == {"omit_columns"}
    for advice in ({"nan_policy": "omit_columns"}, {"universe": rest.columns}):
        weights = lwfast.fit(X, **advice).min_variance()
        assert weights["s2"] == 0
        assert_close(weights[rest.columns], lwfast.fit(rest).min_variance())


def test_a_late_start_does_not_hide_an_early_end():
    X = frame()
    X.iloc[:10, 0] = X.iloc[50:, 2] = np.nan
    message = refusal(lambda: lwfast.fit(X))
    assert "starts late" in message and "'s2' ends early" in message
    result = lwfast.fit(X, nan_policy="impute", universe=X.columns.drop("s2"))
    assert (result.min_variance() != 0).tolist() == [True, True, False, True, True]


def test_a_column_that_lists_after_the_window_is_not_called_delisted():
    X = frame()
    X.iloc[:40, [1, 3]] = np.nan
    message = refusal(lambda: lwfast.rolling(X, 30).min_variance())
    assert "'s1'" in message and "before a listing" in message and "ends early" not in message
    assert policies(message) == {"omit_columns", "impute"}
    for policy in policies(message):
        held = lwfast.rolling(X, 30, nan_policy=policy).min_variance()["s1"] != 0
        assert not held.iloc[0] and held.iloc[-1]


def test_a_signal_that_begins_late():
    X = frame().set_axis(pd.bdate_range("2024-01-01", periods=80))
    signal, roll = X.rolling(10).mean(), lwfast.rolling(X, 30, step=5)
    signal.loc["2024-03-01":, "s3"] = np.nan
    message = refusal(lambda: roll.mean_variance(signal))
    assert "column 's3' at row 2024-03-01" in message and "fillna(0)" in message
    assert np.isfinite(roll.mean_variance(signal.fillna(0))).all(axis=None)
    weights = lwfast.rolling(X, 30, step=5, universe=signal.notna()).mean_variance(signal)
    assert (weights["s3"] != 0).tolist() == [True] * 3 + [False] * 8


def test_a_monthly_signal():
    X = frame().set_axis(pd.bdate_range("2024-01-01", periods=80))
    signal, roll = X.resample(pd.offsets.MonthEnd()).mean(), lwfast.rolling(X, 30)
    assert "method='ffill'" in refusal(lambda: roll.mean_variance(signal))
    weights = roll.mean_variance(signal.reindex(X.index, method="ffill"))
    assert_close(weights.iloc[-1], lwfast.fit(X[-30:]).mean_variance(signal.loc["2024-03-31"]))


@pytest.mark.parametrize("period", ["ME", "QE"])
def test_a_signal_dated_by_the_calendars_ends(period):
    X = frame(600).set_axis(pd.bdate_range("2021-01-01", periods=600))
    offset = {"ME": pd.offsets.MonthEnd(), "QE": pd.offsets.QuarterEnd()}[period]
    signal, roll = X.resample(offset).mean(), lwfast.rolling(X, 60, at="ME")
    message = refusal(lambda: roll.mean_variance(signal))
    assert "ffill" not in message
    signal = eval(message.split("that date: ")[1], {"expected": signal, "X": X})
    if period == "QE":
        assert "ffill" in refusal(lambda: roll.mean_variance(signal))
        signal = signal.reindex(X.index, method="ffill")
    for end, weights in roll.mean_variance(signal).iterrows():
        if period == "ME" or end.month % 3 == 0:
            latest = X[X.index.to_period(period[0]) == end.to_period(period[0])].mean()
            assert_close(weights, lwfast.fit(X[:end][-60:]).mean_variance(latest), 1e-9)


def test_arguments_that_must_not_be_carried_forward_or_filled():
    X = frame().set_axis(pd.bdate_range("2024-01-01", periods=80))
    roll, result, signal = lwfast.rolling(X, 30), lwfast.fit(X), X / 10
    some_days = pd.Series(True, X.index[40::10])
    for call, advice in [
        (lambda: roll.mean_variance(signal.stack()), "unstack"),
        (lambda: roll.mean_variance(signal.stack().to_frame("signal")), "unstack"),
        (lambda: roll.min_variance((0, signal.stack().swaplevel())), "unstack"),
        (lambda: roll.mean_variance(signal.T), "not like those of X"),
        (lambda: roll.mean_variance(signal.reset_index(drop=True)), "not like those of X"),
        (lambda: roll.mean_variance(signal.tz_localize("UTC")), "time zone"),
        (
            lambda: roll.mean_variance(signal.groupby(X.index.to_period("M")).mean()),
            "period's last",
        ),
        (lambda: result.mean_variance(signal.mean().rename(str.upper)), "not like those of X"),
        (lambda: result.min_variance((0, {"s0": 0.1})), "fill_value=inf"),
        (lambda: lwfast.rolling(X, 30, at=some_days), "fill_value=False"),
        (lambda: lwfast.rolling(X, 30, sample_weight=1.0 * some_days), "each row of X"),
        (lambda: lwfast.fit(X, target=X.cov().iloc[1:, 1:]), "every label"),
    ]:
        message = refusal(call)
        assert advice in message and "ffill" not in message and "fill_value=0" not in message
    assert "rename" in refusal(lambda: result.mean_variance(X.mean().rename({"s1": "S1"})))
    assert_close(roll.mean_variance(signal.stack().unstack()), roll.mean_variance(signal))


def test_text_dates_are_converted_before_they_are_sorted():
    X = frame().set_axis(pd.bdate_range("2023-12-01", periods=80).strftime("%m/%d/%Y"))[::-1]
    assert re.search("to_datetime.*sort_index", refusal(lambda: lwfast.rolling(X, 30, at="ME")))


def test_weights_for_some_columns_alone():
    X, w = frame(), pd.Series({"s1": 1.0})
    message = refusal(lambda: lwfast.fit(X).portfolio_variance(w))
    assert "'s0' of X, and 3 more" in message and "reindex" in message
    found = lwfast.fit(X).portfolio_variance(w.reindex(X.columns, fill_value=0))
    assert_close(found, lwfast.shrink(X).loc["s1", "s1"])


def test_a_frequency_as_the_step():
    X = frame().set_axis(pd.bdate_range("2024-01-01", periods=80))
    assert "at=" in refusal(lambda: lwfast.rolling(X, 30, step="ME"))
    assert list(lwfast.rolling(X, 30, at="ME").intensity().index.day) == [29, 29, 19]


def test_a_lone_gap_in_the_first_row():
    X = frame()
    X.iloc[0, 2] = np.nan
    message = refusal(lambda: lwfast.fit(X))
    assert "late" not in message and policies(message) == {"impute", "omit_rows"}
    for policy in policies(message):
        assert_close(lwfast.shrink(X, nan_policy=policy), lwfast.shrink(frame()), 0.1)


@pytest.mark.parametrize("seed", range(40))
def test_every_policy_that_is_advised_gives_a_result(seed):
    rng, X = np.random.default_rng(seed), returns(60, 4, seed)
    X[: seed % 2] = np.nan
    X[rng.random(X.shape) < rng.choice([0, 0.02, 0.3])] = np.nan
    X[: rng.choice([0, 1, 35]), 1] = X[rng.choice([25, 59, 60]) :, 2] = X[7, 0] = np.nan
    message = refusal(lambda: lwfast.fit(X))
    assert policies(message) or "universe=" in message
    for policy in policies(message):
        result = lwfast.fit(X[seed % 2 :], nan_policy=policy)
        assert result.n_samples >= 29 and np.isfinite(result.logdet())


@pytest.mark.parametrize("shape", [(80, 5), (15, 30)])
@pytest.mark.parametrize(
    "options",
    [
        {"target": "diagonal"},
        {"target": "single_factor", "intensity": 1},
        {"target": "constant_correlation"},
        {"standardize": True},
        {"intensity": 0},
    ],
    ids=str,
)
def test_a_flat_column(options, shape):
    X = frame(*shape)
    X["s2"] = 0.01
    message = refusal(lambda: lwfast.fit(X, **options).min_variance())
    assert "'s2' has no variance" in message and "universe=" in message
    assert "identity" not in message and "intensity" not in message
    if options != {"intensity": 0} or shape[0] > shape[1]:
        weights = lwfast.fit(X, universe=X.columns.drop("s2"), **options).min_variance()
        assert weights["s2"] == 0 and weights.sum() == pytest.approx(1)


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("shape", [(80, 5), (15, 30)])
def test_too_little_shrinkage(shape, target):
    X = frame(*shape)
    X["s4"] = X["s0"] - X["s1"]
    message = refusal(lambda: lwfast.fit(X, target=target, intensity=0).min_variance())
    assert "intensity=0.1 with target='diagonal'" in message
    assert np.isfinite(lwfast.fit(X, target="diagonal", intensity=0.1).logdet())
    if shape[0] > shape[1]:
        assert "'s4'" in message and "universe=" in message
        assert np.isfinite(lwfast.fit(X, intensity=0, universe=X.columns[:4]).logdet())


def test_a_singular_target():
    X, ones = frame(), np.ones((5, 5))
    for options in ({"intensity": 1}, {"variant": "likelihood"}):
        message = refusal(lambda o=options: lwfast.fit(X, target=ones, **o).min_variance())
        assert "'diagonal'" in message and "intensity=" not in message
        assert np.isfinite(lwfast.fit(X, target="diagonal", **options).logdet())


@pytest.mark.parametrize(
    "call",
    [
        lwfast.shrink,
        lambda X, variant: lwfast.shrink(X[None], variant)[0],
        lambda X, variant: lwfast.shrink(X, "s", intensity=lwfast.intensity(X, variant)),
        lambda X, variant: lwfast.fit(X, variant).covariance,
        lambda X, variant: lwfast.shrink(np.r_[X, X * np.nan], variant, nan_policy="omit_rows"),
        lambda X, variant: lwfast.rolling(X, 3, variant).covariance()[0],
        lambda X, variant: lwfast.rolling(X, None, variant).covariance()[-1],
        lambda X, variant: lwfast.rolling(X, None, variant, min_periods=3).covariance()[0],
        lambda X, variant: lwfast.Online(3, variant).update(X).estimate(),
        lambda X, variant: lwfast.Online(None, variant).update(X).estimate(),
        lambda X, variant: LedoitWolf(variant).fit(X).covariance_,
        lambda X, variant: lwfast.dask.shrink(da.from_array(X), variant).compute(),
    ],
)
def test_three_rows(call):
    X = returns(3, 4)
    assert "variant='s' takes 3 rows" in refusal(lambda: call(X, "u"))
    assert_close(call(X, "s"), lwfast.shrink(X, "s"))


def test_three_weighted_rows_and_one_row():
    assert "without weights" in refusal(lambda: lwfast.shrink(returns(3, 4), halflife=5))
    assert "variant='s'" not in refusal(lambda: lwfast.shrink(returns(1, 4)))
