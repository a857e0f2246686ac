"""Seeded inputs, and a real panel if one is given."""

import os

import numpy as np
import pandas as pd

SHAPES = [(60, 30), (252, 100), (252, 500), (1260, 500), (252, 2000)]
WINDOW = 252
#: Columns, and the number of windows timed at that size.
ROLLING = {100: 2520, 500: 1512, 2000: 756}
#: A CSV file of daily returns, with dates in its first column.
PANEL = os.environ.get("LWFAST_BENCH_PANEL")


def panel() -> pd.DataFrame:
    return pd.read_csv(PANEL, index_col=0, parse_dates=True)


def returns(n: int, p: int, dtype: str = "f8") -> np.ndarray:
    """Daily returns with a market factor, heavy tails and unequal volatilities."""
    rng = np.random.default_rng([n, p])
    market = rng.standard_t(5, (n, 1)) * rng.uniform(0.5, 1.5, p)
    return (0.01 * (market + rng.standard_t(5, (n, p)) * rng.uniform(1, 2, p))).astype(dtype)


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
