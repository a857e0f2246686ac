"""A long-only backtest on 20 S&P 500 stocks, rebalanced daily to the least variance.

Prints realised volatility and run time beside those of scikit-learn with the solver DAQP, and saves
a picture.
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

WINDOW, CAP = 252, 0.2
FOR_PORTFOLIOS = {
    "variant": "likelihood",
    "target": "single_factor",
    "halflife": 126,
    "refit": "ME",
}


def trading(returns: pd.DataFrame) -> pd.DataFrame:
    """Each day's universe. A stock whose price has stood still for a month only looks safe."""
    return returns.ne(0).rolling(21, min_periods=1).sum() > 0


def lwfast_weights(returns: pd.DataFrame, **options: object) -> pd.DataFrame:
    roll = lwfast.rolling(returns, WINDOW, universe=trading(returns), progress=True, **options)
    return roll.min_variance(bounds=(0, CAP))


def solver_weights(covariance: np.ndarray) -> np.ndarray:
    p, size = len(covariance), covariance.diagonal().mean()
    high, low = np.r_[np.full(p, CAP), 1], np.r_[np.zeros(p), 1]  # the last is for the sum
    kinds = np.r_[np.zeros(p), 5].astype(np.intc)  # which is an equality
    return daqp.solve(covariance / size, np.zeros(p), np.ones((1, p)), high, low, kinds)[0]


def sklearn_weights(returns: pd.DataFrame) -> pd.DataFrame:
    X, members, weights = returns.to_numpy(), trading(returns).to_numpy(), np.zeros(returns.shape)
    for day in tqdm(range(WINDOW - 1, len(X)), unit="window"):
        covariance = ledoit_wolf(X[day + 1 - WINDOW : day + 1, members[day]])[0]
        weights[day, members[day]] = solver_weights(covariance)
    return pd.DataFrame(weights, returns.index, returns.columns)[WINDOW - 1 :]


def equal_weights(returns: pd.DataFrame) -> pd.DataFrame:
    members = trading(returns)[WINDOW - 1 :]
    return members.div(members.sum(axis=1), axis=0)


STRATEGIES: dict[str, Callable[[pd.DataFrame], pd.DataFrame]] = {
    "lwfast": lwfast_weights,
    "lwfast, for portfolios": partial(lwfast_weights, **FOR_PORTFOLIOS),
    "scikit-learn and DAQP": sklearn_weights,
    "equal weights": equal_weights,
}


def draw(gains: dict[str, pd.Series], weights: pd.DataFrame, picture: str) -> None:
    figure = Figure((9, 6), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True)
    top.stackplot(weights.index[::21], weights[::21].T, linewidth=0)
    top.set(ylabel="lwfast's weights", ylim=(0, 1), title=f"Least variance, {WINDOW}-day windows")
    for name, daily in gains.items():
        bottom.plot((1 + daily).cumprod(), ":" if "DAQP" in name else "-", label=name)
    bottom.set(ylabel="value of 1 invested, before costs", yscale="log")
    bottom.legend()
    figure.savefig(picture, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", nargs="?", default="backtest.png")
    picture = parser.parse_args().picture
    returns = load_sp500_dataset().pct_change().iloc[1:]
    first, last = returns.index[[WINDOW, -1]].year
    print(f"{returns.shape[1]} stocks, {len(returns) - WINDOW:,} days, {first} to {last}.", end=" ")
    print(f"Long-only, and at most {CAP:.0%} in one stock.\n", flush=True)

    weights, seconds = {}, {}
    for name, strategy in STRATEGIES.items():
        print(name, flush=True)
        start = time.perf_counter()
        weights[name] = strategy(returns)
        seconds[name] = time.perf_counter() - start
    # Weights chosen at one day's close earn the next day's returns.
    gains = {name: (w.shift() * returns).dropna().sum(axis=1) for name, w in weights.items()}
    print(f"\n{'':24}{'volatility':>10}{'seconds':>10}")
    for name, daily in gains.items():
        print(f"{name:24}{daily.std() * np.sqrt(252):10.2%}{seconds[name]:10.3f}")
    draw(gains, weights["lwfast"], picture)
    print(f"\nsaved {picture}")


if __name__ == "__main__":
    main()
