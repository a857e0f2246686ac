"""A minimum-variance backtest on 20 S&P 500 stocks, rebalanced daily from a year of returns.

Prints realised volatility and run time beside scikit-learn's, and saves a picture.
"""

import argparse
import time
from collections.abc import Callable

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from skfolio.datasets import load_sp500_dataset
from sklearn.covariance import ledoit_wolf

import lwfast

WINDOW = 252
FACTOR = {"target": "single_factor", "halflife": 126}


def trading(returns: pd.DataFrame) -> pd.DataFrame:
    """Each day's universe. A stock whose price has stood still for a month only looks safe."""
    return returns.ne(0).rolling(21, min_periods=1).sum() > 0


def fully_invested(weights: pd.DataFrame) -> pd.DataFrame:
    return weights.div(weights.sum(axis=1), axis=0)[WINDOW - 1 :]


def sklearn_weights(returns: pd.DataFrame) -> pd.DataFrame:
    X, members, solved = returns.to_numpy(), trading(returns).to_numpy(), np.zeros(returns.shape)
    for day in range(WINDOW - 1, len(X)):
        covariance = ledoit_wolf(X[day + 1 - WINDOW : day + 1, members[day]])[0]
        solved[day, members[day]] = np.linalg.solve(covariance, np.ones(len(covariance)))
    return fully_invested(pd.DataFrame(solved, returns.index, returns.columns))


def default_weights(returns: pd.DataFrame) -> pd.DataFrame:
    return lwfast.rolling(returns, WINDOW, universe=trading(returns)).min_variance()


def recommended_weights(returns: pd.DataFrame) -> pd.DataFrame:
    """The settings of docs/accuracy.md, with the intensity found once a month."""
    settings = FACTOR | {"universe": trading(returns)}
    monthly = lwfast.rolling(returns, WINDOW, "likelihood", step=21, **settings).intensity()
    return lwfast.rolling(returns, WINDOW, intensity=monthly, **settings).min_variance()


STRATEGIES: dict[str, Callable[[pd.DataFrame], pd.DataFrame]] = {
    "lwfast": default_weights,
    "lwfast, for portfolios": recommended_weights,
    "scikit-learn": sklearn_weights,
    "equal weights": lambda returns: fully_invested(trading(returns)),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", nargs="?", default="backtest.png")
    picture = parser.parse_args().picture
    returns = load_sp500_dataset().pct_change().iloc[1:]
    first, last = returns.index[[WINDOW, -1]].year
    print(f"{returns.shape[1]} stocks, {len(returns) - WINDOW:,} days, {first} to {last}\n")

    figure = Figure((9, 6), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True)
    print(f"{'':24}{'volatility':>10}{'seconds':>10}")
    for name, strategy in STRATEGIES.items():
        start = time.perf_counter()
        weights = strategy(returns)
        seconds = time.perf_counter() - start
        # Weights chosen at one day's close earn the next day's returns.
        gains = (weights.shift() * returns).dropna().sum(axis=1)
        print(f"{name:24}{gains.std() * np.sqrt(252):10.2%}{seconds:10.3f}")
        bottom.plot((1 + gains).cumprod(), ":" if name == "scikit-learn" else "-", label=name)

    for target in ("identity", "single_factor"):
        top.plot(lwfast.rolling(returns, WINDOW, target=target).intensity(), label=target, lw=0.8)
    top.set(ylabel="shrinkage intensity", title=f"Minimum variance, {WINDOW}-day windows")
    bottom.set(ylabel="value of 1 invested, before costs", yscale="log")
    top.legend(title="target")
    bottom.legend()
    figure.savefig(picture, dpi=90)
    print(f"\nsaved {picture}")


if __name__ == "__main__":
    main()
