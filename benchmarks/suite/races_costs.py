"""Daily backtests with trading costs."""

import logging
import tempfile
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.covariance import ledoit_wolf

import lwfast

from .inputs import PANEL, WINDOW, panel, returns
from .races import row
from .races_forecast import CAPPED
from .solvers import COSTS, RISK_AVERSION, Clarabel, DensePiqp, WarmLedge, WarmOsqp
from .timing import Race

WITH_COSTS = "Daily backtests with costs"
SIZES = ({"the real panel": (None,)} if PANEL else {}) | {f"p = {p}": (p,) for p in (100, 500)}
MODELS = {
    "`rolling(X, 252)`": partial(lwfast.rolling, window=WINDOW),
    "`forecast(X)`": lwfast.forecast,
}
Model = Callable[[pd.DataFrame], Any]
ROLLING = MODELS["`rolling(X, 252)`"]


def stocks(p: int | None, n: int | None = None) -> pd.DataFrame:
    """With no gaps, which the peers cannot take. To fill `n` rows, the real panel is repeated."""
    if p is None:
        real = panel().dropna(axis=1)
        values = real.to_numpy() if n is None else np.resize(real, (n, real.shape[1]))
    else:
        values = np.expm1(returns(n or 2000, p))  # so that none is below -1
    return pd.DataFrame(values, pd.bdate_range("1900-01-01", periods=len(values))).add_prefix("s")


def backtest(
    model: Model, X: pd.DataFrame, bounds: tuple | None = CAPPED, costs: float | None = COSTS
) -> Callable[[], object]:
    return lambda: model(X).mean_variance(0, RISK_AVERSION, bounds=bounds, costs=costs)


def window_count(X: pd.DataFrame) -> int:
    return len(X) - WINDOW + 1


def _some_days(X: pd.DataFrame, count: int) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """From the middle of the history: a window, the weights held at its end, and those to trade
    to, by scikit-learn's estimate."""
    first = len(X) // 2
    roll = lwfast.rolling(X[first - WINDOW - 63 : first + count], WINDOW, "s")
    weights = roll.mean_variance(0, RISK_AVERSION, bounds=CAPPED, costs=COSTS).to_numpy()
    days = []
    for ago in range(count, 0, -1):
        window = X.to_numpy()[first + count - ago + 1 - WINDOW : first + count - ago + 1]
        grown = weights[-ago - 1] * (1 + window[-1])
        days.append((np.ascontiguousarray(window), grown / grown.sum(), weights[-ago]))
    return days


def against_solver(model: Model, make: type, p: int | None) -> Race:
    """The peer takes its days there and back, so that each starts from a neighbour's answer."""
    X = stocks(p)
    days = _some_days(X, 5)
    days = days[1:] + days[-2::-1]
    solve = make(X.shape[1], *CAPPED)
    window, held, weights = days[-1]
    np.testing.assert_allclose(solve(window, held), weights, atol=1e-3)
    return Race(
        backtest(model, X), lambda: [solve(*day[:2]) for day in days], window_count(X), len(days)
    )


for _name, _make in {
    "OSQP, started from the day before": WarmOsqp,
    "PIQP": DensePiqp,
    "Clarabel": Clarabel,
    "ledge-portfolio": WarmLedge,
}.items():
    _title = f"`rolling(X, 252)`, against a loop of `ledoit_wolf` and {_name}"
    row(WITH_COSTS, _title, SIZES)(partial(against_solver, ROLLING, _make))

row(WITH_COSTS, "`forecast(X)`, against that loop with OSQP", SIZES)(
    partial(against_solver, lwfast.forecast, WarmOsqp)
)


@row(WITH_COSTS, "`rolling(X, 252)` and `realised`, against a backtest in cvxportfolio", SIZES)
def _(p: int | None) -> Race:
    """The peer's risk model is `ledoit_wolf` too. Its risk term has no factor of a half."""
    import cvxportfolio as cvx

    logging.getLogger("cvxportfolio").setLevel(logging.ERROR)
    X = stocks(p)
    first, count = len(X) // 2, 10
    folder = tempfile.TemporaryDirectory()
    market = {"returns": X.assign(cash=0.0), "cash_key": "cash", "min_history": pd.Timedelta(0)}
    data = cvx.UserProvidedMarketData(**market, base_location=folder.name)

    def theirs() -> object:
        covariances = {
            X.index[day]: pd.DataFrame(ledoit_wolf(X[day - WINDOW : day])[0], X.columns, X.columns)
            for day in range(first, first + count)
        }
        risk = cvx.FullCovariance(pd.concat(covariances))
        objective = -RISK_AVERSION / 2 * risk - cvx.TransactionCost(a=COSTS, b=None)
        limits = [cvx.LongOnly(), cvx.MaxWeights(CAPPED[1]), cvx.NoCash()]
        policy = cvx.SinglePeriodOptimization(objective, limits, include_cash_return=False)
        costs = [cvx.TransactionCost(a=0.001, b=None)]
        simulator = cvx.MarketSimulator(market_data=data, costs=costs, base_location=folder.name)
        return simulator.backtest(policy, X.index[first], X.index[first + count])

    def ours() -> object:
        return ROLLING(X).realised(backtest(ROLLING, X)(), 0.001)

    return Race(ours, theirs, window_count(X), count)


def _against_no_costs(model: Model, bounds: tuple | None, costs: float, p: int | None) -> Race:
    X = stocks(p)
    sides = backtest(model, X, bounds, costs), backtest(model, X, bounds, None)
    return Race(*sides, window_count(X), window_count(X))


for _model_name, _model in MODELS.items():
    for _name, _case in {
        "long-only": (CAPPED, COSTS),
        "with no bounds": (None, COSTS),
        "with no bounds and a tenth of the costs": (None, COSTS / 10),
    }.items():
        _title = f"{_model_name} {_name}, against the same without costs"
        row(WITH_COSTS, _title, SIZES)(partial(_against_no_costs, _model, *_case))


@row(WITH_COSTS, "`realised`, against the long-only backtest", SIZES)
def _(p: int | None) -> Race:
    X = stocks(p)
    run = backtest(ROLLING, X)
    return Race(partial(ROLLING(X).realised, run(), 0.001), run, window_count(X), window_count(X))


@row(WITH_COSTS, "Ten times the history, against once", SIZES)
def _(p: int | None) -> Race:
    long = stocks(p, 12600)
    short = long[:1260]
    return Race(
        backtest(ROLLING, long), backtest(ROLLING, short), window_count(long), window_count(short)
    )
