"""Seeded inputs, and a real panel if one is given."""

import os

import numpy as np
import pandas as pd
from scipy.signal import lfilter

SHAPES = [(60, 30), (252, 100), (252, 500), (1260, 500), (252, 2000)]
WINDOW = 252
#: Columns, and the number of windows timed at that size.
ROLLING = {100: 2520, 500: 1512, 2000: 756}
#: A CSV file of daily returns, with dates in its first column.
PANEL = os.environ.get("LWFAST_BENCH_PANEL")


def panel() -> pd.DataFrame:
    return pd.read_csv(PANEL, index_col=0, parse_dates=True)


def _clustered(rng: np.random.Generator, n: int, p: int, spread: float) -> np.ndarray:
    """Volatilities whose logarithms have this spread, and remember about 50 days."""
    shocks = rng.normal(0, spread, (n, p))
    shocks[1:] *= (1 - 0.98**2) ** 0.5
    return np.exp(lfilter([1], [1, -0.98], shocks, axis=0))


def returns(n: int, p: int, dtype: str = "f8") -> np.ndarray:
    """Daily returns as hard as those of stocks: a market and ten sectors, heavy tails, and
    volatilities that are unequal and cluster, both together and stock by stock."""
    rng = np.random.default_rng([n, p])
    factors = rng.standard_t(5, (n, 11)) * _clustered(rng, n, 11, 0.4)
    X = rng.standard_t(4, (n, p)) * _clustered(rng, n, p, 0.4) * rng.uniform(0.7, 1.8, p)
    X += factors[:, :1] * rng.uniform(0.5, 1.5, p)
    X += factors[:, rng.integers(1, 11, p)] * rng.uniform(0.4, 1.4, p)
    return (0.007 * X * _clustered(rng, n, 1, 0.3)).astype(dtype)


def late_listings(X: np.ndarray) -> np.ndarray:
    """100 columns start late, on ten dates spread over the first 200 rows."""
    X = X.copy()
    for j in range(100):
        X[: 20 * (j % 10 + 1), j] = np.nan
    return X


def turnover(X: np.ndarray) -> np.ndarray:
    """Each year 5% of the columns enter or leave."""
    X, (n, p), rng = X.copy(), X.shape, np.random.default_rng(0)
    for count, j in enumerate(rng.permutation(p)[: round(0.05 * p * n / 252)]):
        day = rng.integers(1, n)
        X[slice(day) if count % 2 else slice(day, None), j] = np.nan
    return X


def membership(X: np.ndarray, members: int, replaced: int) -> np.ndarray:
    """A mask like X with so many members, of which some are replaced every 21 rows."""
    (n, p), rng = X.shape, np.random.default_rng(0)
    mask = np.tile(rng.permutation(p) < members, (n, 1))
    for day in range(21, n, 21):
        leaving, joining = (np.flatnonzero(side) for side in (mask[day], ~mask[day]))
        mask[day:, rng.choice(leaving, replaced, replace=False)] = False
        mask[day:, rng.choice(joining, replaced, replace=False)] = True
    return mask
