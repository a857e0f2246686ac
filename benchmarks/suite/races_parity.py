"""Daily risk-parity backtests, and what `individual` adds to a forecast."""

from functools import partial

import numpy as np
from sklearn.covariance import ledoit_wolf

import lwfast

from .inputs import WINDOW
from .races import row
from .races_costs import SIZES, window_count
from .races_forecast import stocks_with_listings
from .timing import Race

PARITY = "Risk parity, daily, with `forecast`"
LONG_ONLY = (0, None)


@row(PARITY, "Against long-only `min_variance`", SIZES)
def _(p: int | None) -> Race:
    X = stocks_with_listings(p)
    risk, days = partial(lwfast.forecast, X), window_count(X)
    return Race(lambda: risk().risk_parity(), lambda: risk().min_variance(LONG_ONLY), days, days)


@row(PARITY, "Against `ledoit_wolf` and riskparityportfolio", SIZES)
def _(p: int | None) -> Race:
    """The peer gets the complete columns, and its default tolerance, which is far looser."""
    from riskparityportfolio.vanilla import design

    X = stocks_with_listings(p)
    complete = X.dropna(axis=1).to_numpy()
    days = np.linspace(0, len(X) - WINDOW, 10).astype(int)
    windows = [np.ascontiguousarray(complete[day : day + WINDOW]) for day in days]
    budgets = np.full(complete.shape[1], 1 / complete.shape[1])

    def theirs() -> list[np.ndarray]:
        return [design(ledoit_wolf(window)[0], budgets) for window in windows]

    np.testing.assert_allclose(theirs()[0], lwfast.fit(windows[0], "s").risk_parity(), rtol=0.05)
    return Race(lambda: lwfast.forecast(X).risk_parity(), theirs, window_count(X), len(days))


@row(PARITY, "With `individual=0.4`, against without", SIZES)
def _(p: int | None) -> Race:
    X = stocks_with_listings(p)
    days = window_count(X)

    def backtest(individual: float) -> object:
        return lwfast.forecast(X, individual=individual).risk_parity()

    return Race(partial(backtest, 0.4), partial(backtest, 0), days, days)
