"""Walk forward: estimate from a window, hold the minimum-variance portfolio, and score it."""

import sys
import time
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import cho_solve, cholesky, solve_triangular

from .contenders import Contender
from .panel import rows_a_year

MOST_MISSING = 0.02  # of a window, for an asset to be held


class Period(NamedTuple):
    past: slice
    future: slice
    assets: np.ndarray  # positions of the columns that every contender gets


class Result(NamedTuple):
    library: str
    setting: str
    gains: pd.Series
    volatility: float  # a year
    likelihood: float  # Gaussian log density, for each asset and row
    turnover: float
    risk_ratio: float  # realised volatility over predicted
    seconds: float


def schedule(returns: pd.DataFrame, window: int, hold: int, start: int) -> list[Period]:
    """An asset is held if it spans the window with few gaps, and moves. The future has no say."""
    X, periods = returns.to_numpy(), []
    if len(X) < start + hold + 1:
        raise ValueError(
            f"two rebalances need {start + hold + 1} returns, and there are {len(X)}: "
            "lower --window, --start or --hold"
        )
    for now in range(start, len(X), hold):
        past = X[now - window : now]
        missing, slack = np.isnan(past), int(MOST_MISSING * window)
        moves = np.ptp(np.nan_to_num(past), axis=0) > 0
        assets = np.flatnonzero((missing.sum(axis=0) <= slack) & ~missing[-1] & moves)
        if len(assets) > 1:
            periods.append(Period(slice(now - window, now), slice(now, now + hold), assets))
    if len(periods) < 2:
        raise ValueError(f"too many gaps: fewer than two assets have {window} returns in a row")
    return periods


def score(returns: pd.DataFrame, periods: list[Period], contender: Contender) -> Result:
    X = returns.fillna(0).to_numpy()  # where there is no return, the price stands still
    weights = np.zeros((len(periods), X.shape[1]))
    gains, predicted, densities, seconds = [], [], [], 0.0
    for k, period in enumerate(periods):
        past, future = X[period.past, period.assets], X[period.future, period.assets]
        mean, began = past.mean(axis=0), time.perf_counter()
        covariance = contender.estimate(past)
        seconds += time.perf_counter() - began

        root = cholesky(covariance, lower=True)
        solved = cho_solve((root, True), np.ones(len(root)))
        weights[k, period.assets] = solved / solved.sum()
        gains.append(pd.Series(future @ solved / solved.sum(), returns.index[period.future]))
        predicted += [1 / solved.sum()] * len(future)
        white = solve_triangular(root, (future - mean).T, lower=True)
        constant = np.log(2 * np.pi) / 2 + np.log(root.diagonal()).mean()
        densities.extend(-constant - (white**2).mean(axis=0) / 2)
    realised = pd.concat(gains)
    return Result(
        contender.library,
        contender.setting,
        realised,
        volatility=realised.std() * rows_a_year(returns.index) ** 0.5,
        likelihood=float(np.mean(densities)),
        turnover=np.abs(np.diff(weights, axis=0)).sum(axis=1).mean(),
        risk_ratio=realised.std() / np.mean(predicted) ** 0.5,
        seconds=seconds,
    )


def run(returns: pd.DataFrame, periods: list[Period], contenders: list[Contender]) -> list[Result]:
    """A contender that fails on any window is named and left out, so all share the same days."""
    results = []
    for number, contender in enumerate(contenders, 1):
        name = f"{contender.library} {contender.setting}"
        print(f"[{number}/{len(contenders)}] {name}", file=sys.stderr, flush=True)
        try:
            with warnings.catch_warnings():
                if contender.library != "lwfast":  # their notes on repaired matrices
                    warnings.simplefilter("ignore")
                results.append(score(returns, periods, contender))
        except (ValueError, ArithmeticError) as error:
            print(f"Left out {name}: {error}")
    if not results:
        raise ValueError("no estimator could use this data")
    return results
