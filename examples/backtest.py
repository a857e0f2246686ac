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


def sklearn_weights(returns: pd.DataFrame) -> pd.DataFrame:
    X, ones = returns.to_numpy(), np.ones(returns.shape[1])
    windows = (X[end - WINDOW : end] for end in range(WINDOW, len(X) + 1))
    solved = np.array([np.linalg.solve(ledoit_wolf(window)[0], ones) for window in windows])
    weights = solved / solved.sum(axis=1, keepdims=True)
    return pd.DataFrame(weights, returns.index[WINDOW - 1 :], returns.columns)


def recommended_weights(returns: pd.DataFrame) -> pd.DataFrame:
    """The settings of docs/accuracy.md, with the intensity found once a month."""
    monthly = lwfast.rolling(returns, WINDOW, "likelihood", step=21, **FACTOR).intensity()
    return lwfast.rolling(returns, WINDOW, intensity=monthly, **FACTOR).min_variance()


STRATEGIES: dict[str, Callable[[pd.DataFrame], pd.DataFrame]] = {
    "lwfast": lambda returns: lwfast.rolling(returns, WINDOW).min_variance(),
    "lwfast, for portfolios": recommended_weights,
    "scikit-learn": sklearn_weights,
    "equal weights": lambda returns: 0 * returns[WINDOW - 1 :] + 1 / returns.shape[1],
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
