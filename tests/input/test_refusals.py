"""Rare mistakes, each with the words that must name it."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from reference import assert_close, stocks

import lwfast
from lwfast.constraints import Groups

X = pd.DataFrame(stocks(80, 3), pd.bdate_range("2020-01-01", periods=80), list("abc"))
UNDATED = X.set_axis([*X.index[:-1], pd.NaT])
HALVES = ["x", "x", "y"]


def within(groups):
    return lwfast.rolling(X.to_numpy(), 60).min_variance(constraints=[groups])


REFUSALS = {
    "a stack of no windows": lambda: lwfast.fit(np.empty((0, 10, 3))),
    r"pass X.collect\(\)": lambda: lwfast.shrink(pl.from_pandas(X).lazy()),
    "a dict of sequences": lambda: lwfast.shrink(X.to_dict("list")),
    "is made by lwfast.fit": lwfast.Shrinkage,
    "another dtype needs a copy": lambda: lwfast.fit(X).__array__(np.float32, copy=False),
    "one row or a 2-D block": lambda: lwfast.Online().update(np.ones((2, 2, 2))),
    "needs a label for each column": lambda: within(Groups("x", high=1)),
    r"must have shape \(3,\) or \(80, 3\)": lambda: within(Groups([HALVES] * 5, high=1)),
    "the key 'x' twice": lambda: within(Groups(HALVES, high=pd.Series([1, 1], ["x", "x"]))),
    "a pair for each column": lambda: lwfast.fit(X[["a", "b"]]).min_variance([(0, 1), (0, 0.5)]),
    "a date for every row": lambda: lwfast.rolling(UNDATED, 20, at="ME"),
    "labels repeat": lambda: lwfast.rolling(X.set_axis(["day"] * 80), 20, at=["day"]),
    "must have 80 entries": lambda: lwfast.rolling(X, 20, at=[True, False]),
    "windows in order of time": lambda: lwfast.rolling(X, 20, at=[30, 70, 25])["2020-02"],
    "a missing label in its index": lambda: lwfast.rolling(X, 60, universe=UNDATED > -1),
    r"lacks the label 2020-04-21(?!.*NaT falls)": lambda: lwfast.rolling(X, 60).solve(UNDATED),
    "too large or too small": lambda: lwfast.oracle.gaussian(1e150 * np.eye(3), 10),
}


@pytest.mark.parametrize("words", REFUSALS)
def test_the_error_names_the_cause(words):
    with pytest.raises((ValueError, TypeError, KeyError), match=words):
        REFUSALS[words]()


def test_groups_from_a_polars_frame():
    labels = [HALVES] * 70 + [HALVES[::-1]] * 10
    frame = pl.DataFrame(labels, list("abc"), orient="row")
    assert_close(within(Groups(frame, high=0.55)), within(Groups(labels, high=0.55)))


def test_a_window_with_no_active_column_has_no_risk_parity():
    gapped = X.copy()
    gapped[:30] = np.nan
    with pytest.warns(RuntimeWarning):
        weights = lwfast.rolling(gapped, 20, at=[25, 79], nan_policy="omit_columns").risk_parity()
    assert weights.isna().all(axis=1).tolist() == [True, False]
