"""`forecast`, and the tall windows that it rests on."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

import lwfast

from .inputs import PANEL, WINDOW, panel, returns
from .races import row, sklearn_min_variance
from .timing import Race

FORECAST = "`forecast`, daily, from the DataFrame to the weights"
#: Columns, and the rows of the history.
HISTORIES = {100: 3020, 500: 3020, 2000: 1260}
SIZES = ({"the real panel": (None,)} if PANEL else {}) | {f"p = {p}": (p,) for p in HISTORIES}
CAPPED = (0, 0.05)


def stocks_with_listings(p: int | None) -> pd.DataFrame:
    """The real panel, or a synthetic one in which an eighth of the stocks list late, as there."""
    if p is None:
        return panel()
    n = HISTORIES[p]
    X = returns(n, p)
    for j, day in enumerate(np.linspace(30, n - 100, p // 8).astype(int)):
        X[:day, j] = np.nan
    return pd.DataFrame(X, pd.bdate_range("1900-01-01", periods=n))


def sklearn_loop(X: pd.DataFrame) -> tuple[Callable[[], object], int]:
    """The peer on some windows of the complete columns, with no bounds; and how many."""
    complete = X.dropna(axis=1).to_numpy()
    days = np.linspace(0, len(X) - WINDOW, max(2, 4000 // X.shape[1])).astype(int)
    windows = [np.ascontiguousarray(complete[day : day + WINDOW]) for day in days]
    return lambda: [sklearn_min_variance(window) for window in windows], len(windows)


def against_sklearn(bounds: tuple | None, p: int | None) -> Race:
    X = stocks_with_listings(p)
    theirs, count = sklearn_loop(X)
    return Race(lambda: lwfast.forecast(X).min_variance(bounds), theirs, len(X) - 251, count)


for _name, _bounds in {"Long-only and capped at 5%": CAPPED, "No bounds": None}.items():
    row(FORECAST, f"{_name}, against scikit-learn", SIZES)(partial(against_sklearn, _bounds))


@row(FORECAST, "No bounds, against a loop of squeeze-kernel and `solve`", SIZES)
def _(p: int | None) -> Race:
    from squeeze_kernel import SqueezeKernel

    X = stocks_with_listings(p)
    complete = X.dropna(axis=1).to_numpy()
    stream, days = SqueezeKernel(), max(2, 4000 // X.shape[1])
    for one in complete[:60]:
        stream.update(one)

    def theirs() -> None:
        for one in complete[60 : 60 + days]:
            stream.update(one)
            np.linalg.solve(stream.covariance(), np.ones(len(one)))

    return Race(lambda: lwfast.forecast(X).min_variance(), theirs, len(X) - 251, days)


@row(FORECAST, "One `forecast(X)[-1]` and its weights, against one window of scikit-learn", SIZES)
def _(p: int | None) -> Race:
    X = stocks_with_listings(p)
    theirs, count = sklearn_loop(X)
    return Race(lambda: lwfast.forecast(X)[-1].min_variance(), theirs, 1, count)


def lengthened(p: int | None) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A history, and one ten times as long. The real panel's complete columns are repeated."""
    n = 1260
    values = returns(10 * n, p) if p else np.tile(panel().dropna(axis=1), (5, 1))[: 10 * n]
    long = pd.DataFrame(values, pd.bdate_range("1900-01-01", periods=10 * n))
    return long[:n], long


@row(FORECAST, "Long-only, ten times the history against once", SIZES)
def _(p: int | None) -> Race:
    short, long = (partial(lwfast.forecast, X) for X in lengthened(p))
    return Race(
        lambda: long().min_variance(CAPPED),
        lambda: short().min_variance(CAPPED),
        len(long()),
        len(short()),
    )
