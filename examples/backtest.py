"""A long-only backtest of least variance on 20 S&P 500 stocks, net of trading costs.

It prints the risk and turnover of lwfast's portfolio beside those of scikit-learn's estimate in the
solver DAQP, and saves a picture.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial

import daqp
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from skfolio.datasets import load_sp500_dataset
from sklearn.covariance import ledoit_wolf
from tqdm.auto import tqdm

import lwfast

YEAR = 252  # days, and the length of scikit-learn's window
MONTH = 21
CAP = 0.2
TRUE_COST = 0.001  # 10 basis points of what is traded
DAYS_HELD = 5  # the optimiser sets a trade's cost against its gain over so many days


def trading(returns: pd.DataFrame) -> pd.DataFrame:
    """Each day's universe. A stock whose price has stood still for a month only looks safe."""
    return returns.ne(0).rolling(MONTH, min_periods=1).sum() > 0


def lwfast_weights(returns: pd.DataFrame) -> pd.DataFrame:
    risk = lwfast.forecast(returns, universe=trading(returns), progress=True)
    return risk.mean_variance(
        expected=0, risk_aversion=50, bounds=(0, CAP), costs=TRUE_COST / DAYS_HELD
    )


def solver_weights(covariance: np.ndarray) -> np.ndarray:
    p, size = len(covariance), covariance.diagonal().mean()
    high, low = np.r_[np.full(p, CAP), 1], np.r_[np.zeros(p), 1]  # the last is for the sum
    kinds = np.r_[np.zeros(p), 5].astype(np.intc)  # which is an equality
    return daqp.solve(covariance / size, np.zeros(p), np.ones((1, p)), high, low, kinds)[0]


def sklearn_weights(returns: pd.DataFrame, step: int) -> pd.DataFrame:
    """A row of NaN is a day with no trade."""
    X = returns.to_numpy()
    members = trading(returns).to_numpy()
    weights = np.full(X.shape, np.nan)
    for day in tqdm(range(YEAR - 1, len(X), step), unit="window"):
        covariance = ledoit_wolf(X[day + 1 - YEAR : day + 1, members[day]])[0]
        weights[day] = 0
        weights[day, members[day]] = solver_weights(covariance)
    return pd.DataFrame(weights, returns.index, returns.columns)


def equal_weights(returns: pd.DataFrame) -> pd.DataFrame:
    members = trading(returns)[YEAR - 1 :: MONTH]
    return members.div(members.sum(axis=1), axis=0).reindex(returns.index)


STRATEGIES: dict[str, Callable[[pd.DataFrame], pd.DataFrame]] = {
    "lwfast, daily": lwfast_weights,
    "scikit-learn, daily": partial(sklearn_weights, step=1),
    "scikit-learn, monthly": partial(sklearn_weights, step=MONTH),
    "equal weights, monthly": equal_weights,
}


def backtest(strategy: Callable[[pd.DataFrame], pd.DataFrame], returns: pd.DataFrame) -> dict:
    """Its figures, a year."""
    start = time.perf_counter()
    weights = strategy(returns)
    seconds = time.perf_counter() - start
    result = lwfast.rolling(returns, YEAR).realised(weights, costs=TRUE_COST)
    return {
        "volatility, %": 100 * result.net.std() * YEAR**0.5,
        "turnover": result.turnover.mean() * YEAR,
        "costs, %": 100 * (result.gross - result.net).mean() * YEAR,
        "net return, %": 100 * result.net.mean() * YEAR,
        "seconds": seconds,
    }


def draw(table: pd.DataFrame, picture: str) -> None:
    figure = Figure((9, 2.8), layout="constrained")
    titles = {"volatility, %": "Volatility, % a year", "turnover": "Turnover, times a year"}
    colours = ["tab:blue" if "lwfast" in name else "0.65" for name in table.index]
    for axes, column in zip(figure.subplots(1, 2, sharey=True), titles, strict=True):
        axes.bar_label(axes.barh(table.index, table[column], color=colours), fmt="%.1f", padding=3)
        axes.set(title=titles[column], ylim=(len(table) - 0.5, -0.5))
        axes.margins(x=0.12)
    figure.suptitle("Long-only least variance, net of costs: lower is better")
    figure.savefig(picture, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", nargs="?", default="backtest.png")
    picture = parser.parse_args().picture
    prices = load_sp500_dataset()
    returns = (prices / prices.ffill().shift() - 1).iloc[1:]
    first, last = returns.index[[YEAR, -1]].year
    print(f"{returns.shape[1]} stocks, {len(returns) - YEAR:,} days, {first} to {last}.")
    print(f"Long-only, at most {CAP:.0%} in one stock, and each trade costs {TRUE_COST:.1%}.\n")

    figures = {}
    for name, strategy in STRATEGIES.items():
        print(name, flush=True)
        figures[name] = backtest(strategy, returns)
    table = pd.DataFrame(figures).T
    print(f"\n{table.to_string(float_format='%.2f')}")
    print("\nFigures are for a year. These portfolios aim at low risk, and not at return.")
    draw(table, picture)
    print(f"saved {picture}")


if __name__ == "__main__":
    main()
