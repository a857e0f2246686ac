"""A fund that follows an index whose weights are published monthly."""

import numpy as np
import pandas as pd
import pytest
from reference import assert_close, stocks

import lwfast
from lwfast.constraints import Frozen

X = pd.DataFrame(stocks(90, 6), pd.bdate_range("2020", periods=90), list("abcdef"))
PUBLISHED = pd.DataFrame(1 / 6, X.index[[30, 80]], X.columns)
HOW = {"expected": 0, "risk_aversion": 50, "bounds": (0, None), "costs": 1e-4}


def test_an_old_row_is_refused_for_one_date_and_drifts_in_a_slice():
    risk = lwfast.rolling(X, 40)
    with pytest.raises(ValueError, match=r"of 2020-04-22, and the estimate of 2020-05-05.*-1:"):
        risk[-1].min_variance(benchmark=PUBLISHED.iloc[-1])
    with pytest.raises(ValueError, match=r"A slice, such as risk\[-1:\]"):
        risk[-1].min_variance(benchmark=PUBLISHED)
    grown = (1 + X[81:]).prod()
    assert_close(risk[-1:].min_variance(benchmark=PUBLISHED).iloc[0], grown / grown.sum(), 1e-10)
    as_it_is = risk[-1].min_variance(benchmark=PUBLISHED.iloc[-1].rename(None))
    assert_close(as_it_is, np.full(6, 1 / 6), 1e-10)


@pytest.mark.filterwarnings("error")
def test_a_fund_that_need_not_trade_gets_no_warning():
    risk = lwfast.rolling(X, 40)[:20]
    weights = risk.mean_variance(**HOW, benchmark=PUBLISHED)
    assert risk.realised(weights).turnover.iloc[1:].max() < 1e-12


def test_frozen_takes_one_label():
    held = pd.Series([0.5, 0.1, 0.1, 0.1, 0.1, 0.1], X.columns)
    assert lwfast.fit(X).mean_variance(**HOW, previous=held, constraints=Frozen("a"))["a"] == 0.5
