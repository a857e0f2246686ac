"""Backtests between bounds, against scikit-learn's estimate in a general solver."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from sklearn.covariance import ledoit_wolf

import lwfast

from .inputs import PANEL, ROLLING, WINDOW, panel, returns
from .races import FACTOR, row, sklearn_min_variance
from .timing import Race

LOW, HIGH = BOUNDS = (0, 0.05)
BOUNDED = "`rolling` between bounds (0, 0.05), single factor, `halflife=126`, for each window"
BOUNDED_PYPORTFOLIOOPT = "That bounded backtest against PyPortfolioOpt"
SIZES = {f"p = {p}": (p,) for p in ROLLING} | ({"the real panel": (None,)} if PANEL else {})

Solver = Callable[[np.ndarray], np.ndarray]


def history(p: int | None) -> tuple[np.ndarray, int]:
    """Synthetic rows, or the real panel's complete columns; and their number of windows."""
    X = returns(WINDOW - 1 + ROLLING[p], p) if p else np.ascontiguousarray(panel().dropna(axis=1))
    return X, len(X) - WINDOW + 1


def ours(X: np.ndarray, bounds: tuple | None = BOUNDS, **options: object) -> Callable[[], object]:
    return lambda: lwfast.rolling(X, WINDOW, **FACTOR | options).min_variance(bounds)


def _normalised(X: np.ndarray) -> np.ndarray:
    """Daily variances are small beside a solver's tolerances."""
    covariance = ledoit_wolf(X)[0]
    return covariance / covariance.diagonal().mean()


def daqp(day_before: np.ndarray) -> Solver:
    """Each window starts from the multipliers of the last."""
    import daqp

    p, last = day_before.shape[1], {}
    limits = np.r_[np.full(p, HIGH), 1], np.r_[np.full(p, float(LOW)), 1]
    sense = np.r_[np.zeros(p), 5].astype(np.intc)

    def solve(X: np.ndarray) -> np.ndarray:
        problem = _normalised(X), np.zeros(p), np.ones((1, p)), *limits, sense.copy()
        weights, _, _, found = daqp.solve(*problem, primal_tol=1e-9, **last)
        last["dual_start"] = found["lam"]
        return weights

    solve(day_before)
    return solve


def quadprog(day_before: np.ndarray) -> Solver:
    from cvx.quadprog import solve_qp

    p = day_before.shape[1]
    normals = np.c_[np.ones(p), np.eye(p), -np.eye(p)]
    limits = np.r_[1, np.full(p, LOW), np.full(p, -HIGH)]
    return lambda X: solve_qp(_normalised(X), np.zeros(p), normals, limits, 1, fast=True).x


def pyportfolioopt(day_before: np.ndarray) -> Solver:
    from pypfopt import EfficientFrontier

    def solve(X: np.ndarray) -> np.ndarray:
        frontier = EfficientFrontier(None, _normalised(X), weight_bounds=BOUNDS)
        return np.array(list(frontier.min_volatility().values()))

    return solve


def against(make: Callable[[np.ndarray], Solver] | None, p: int | None) -> Race:
    """The peer takes a few windows from the middle of the history, there and back, so that each
    starts from a neighbour's answer."""
    X, k = history(p)
    days = range(k // 2, k // 2 + max(2, 1000 // X.shape[1]))
    windows = [X[day : day + WINDOW] for day in [*days[1:], *days[-2::-1]]]
    solve = sklearn_min_variance if make is None else make(windows[-1])
    if make is not None and X.shape[1] < 1000:
        expected = lwfast.fit(windows[-1], "s").min_variance(BOUNDS)
        np.testing.assert_allclose(solve(windows[-1]), expected, atol=1e-3)
    return Race(ours(X), lambda: [solve(x) for x in windows], k, len(windows))


for _name, _make in {
    "an unconstrained `solve`": None,
    "DAQP, started from the day before": daqp,
    "cvx-quadprog, `fast=True`": quadprog,
}.items():
    row(BOUNDED, f"against a loop of `ledoit_wolf` and {_name}", SIZES)(partial(against, _make))

row(
    BOUNDED_PYPORTFOLIOOPT,
    "a loop of `ledoit_wolf` and PyPortfolioOpt's `min_volatility`",
    {label: size for label, size in SIZES.items() if size != (2000,)},
)(partial(against, pyportfolioopt))


def _with_signal(is_slow: bool, p: int | None) -> Race:
    """The slow signal is the window's mean return. The other is as large, and new each day."""
    X, k = history(p)
    signal = pd.DataFrame(X).rolling(WINDOW).mean().to_numpy()[WINDOW - 1 :].copy()
    if not is_slow:
        signal = np.random.default_rng(0).normal(0, signal.std(), signal.shape)

    def backtest() -> np.ndarray:
        return lwfast.rolling(X, WINDOW, **FACTOR).mean_variance(signal, 10, bounds=BOUNDS)

    return Race(backtest, ours(X), k, k)


for _name, _is_slow in {"a slow signal": True, "a new signal each day": False}.items():
    _title = f"`mean_variance` with {_name}, against `min_variance`"
    row(BOUNDED, _title, SIZES)(partial(_with_signal, _is_slow))


@row(BOUNDED, "bounds of (-0.02, 0.02) against none", SIZES)
def _(p: int | None) -> Race:
    X, k = history(p)
    return Race(ours(X, (-0.02, 0.02)), ours(X, None), k, k)


@row(BOUNDED, '`"likelihood"` with `refit="ME"` against u', SIZES)
def _(p: int | None) -> Race:
    values, k = history(p)
    X = pd.DataFrame(values, pd.bdate_range("2010-01-01", periods=len(values)))
    return Race(ours(X, variant="likelihood", refit="ME"), ours(X), k, k)


@row(BOUNDED, "`workers=2` against one", SIZES)
def _(p: int | None) -> Race:
    X, k = history(p)
    return Race(ours(X, workers=2), ours(X), k, k)


@row(BOUNDED, "ten times the history against once", SIZES)
def _(p: int | None) -> Race:
    X, k = history(p)
    k //= 3
    long = returns(WINDOW - 1 + 10 * k, p) if p else np.tile(X, (4, 1))[: WINDOW - 1 + 10 * k]
    return Race(ours(long), ours(long[: WINDOW - 1 + k]), 10 * k, k)


@row(BOUNDED, "one `fit` to bounded weights, against unbounded", SIZES)
def _(p: int | None) -> Race:
    X = history(p)[0][-WINDOW:]
    return Race(*(lambda b=b: lwfast.fit(X, **FACTOR).min_variance(b) for b in (BOUNDS, None)))


HELD_OUT = "`held_out_variance` against `fit().min_variance()`"


def _held_out(options: dict, bounds: tuple | None, p: int) -> Race:
    X = returns(WINDOW, p)
    w = lwfast.fit(X, **options).min_variance(bounds)
    return Race(
        partial(lwfast.held_out_variance, X, w, bounds=bounds, **options),
        lambda: lwfast.fit(X, **options).min_variance(),
    )


for _name, _case in {
    "the defaults": ({}, None),
    "single factor, `halflife=126`": (FACTOR, None),
    "the same, long-only": (FACTOR, BOUNDS),
}.items():
    row(HELD_OUT, _name, {f"252 x {p}": (*_case, p) for p in (100, 500, 2000)})(_held_out)
