"""The solver with thousands of stocks or of limits."""

from collections.abc import Callable
from functools import partial

import numpy as np
from sklearn.covariance import ledoit_wolf_shrinkage

import lwfast
from lwfast.constraints import Gross, Groups

from .inputs import WINDOW, returns
from .mandate_solvers import FactorOsqp
from .races import row
from .races_mandates import NEUTRAL, Market, some_days
from .timing import Race

THOUSANDS = "A market-neutral book of 3,000 stocks, daily, with `forecast`"
CLIFFS = "The solver's hard cases"
LONG_ONLY = "One long-only window, against fast-minimum-variance"

WIDE = NEUTRAL._replace(risk_aversion=300, bounds=(-0.01, 0.01), is_beta_neutral=False)
TRADING = {"about 200 trade": (5e-5,), "about 800 trade": (1e-5,)}


@row(THOUSANDS, "Against `ledoit_wolf_shrinkage` and OSQP, in factor form", TRADING)
def _(costs: float) -> Race:
    """Ours has the last 100 of 900 days, so its estimates have three times the peer's rows."""
    market, book = Market(3000, 900), WIDE._replace(costs=costs)
    terms, days = some_days(market, book, 2)
    solve = FactorOsqp(terms, days[0])
    np.testing.assert_allclose(solve(days[0]), days[0].weights, atol=3e-4)
    ours = market.backtest(book, partial(lwfast.forecast, min_periods=801))
    return Race(ours, lambda: list(map(solve, days[::-1])), 100, 2)


hard_case = partial(row, CLIFFS, columns={"synthetic": ()})


@hard_case("4,900 group caps that never bind, against twelve, on 5,000 stocks")
def _() -> Race:
    market = Market(5000, 320)
    risk = lwfast.forecast(market.X, min_periods=301)

    def backtest(groups: int) -> Callable[[], object]:
        caps = Groups(np.arange(5000) % groups, high=0.9)
        how = {"bounds": (0, 0.02), "costs": 1e-4, "constraints": caps}
        return partial(risk.mean_variance, market.alpha, 50, **how)

    return Race(backtest(4900), backtest(12), len(risk), len(risk))


@hard_case("Five sets of 120 bands that bind, against DAQP, on 500 stocks")
def _() -> Race:
    import daqp

    p, band, rng = 500, 0.002, np.random.default_rng(0)
    estimate = lwfast.fit(returns(WINDOW, p))
    labels, expected = rng.integers(0, 120, (5, p)), rng.normal(0, 1e-3, p)
    bands = [Groups(each, -band, band, relative=True) for each in labels]
    how = {"bounds": (0, 0.02), "benchmark": 1 / p, "constraints": bands}
    ours = partial(estimate.mean_variance, expected, 10, **how)

    rows = np.vstack([np.ones(p), *(np.equal.outer(np.unique(each), each) for each in labels)])
    room = np.r_[0, np.full(len(rows) - 1, band)]
    high = np.r_[np.full(p, 0.02), rows.mean(axis=1) + room]
    low = np.r_[np.zeros(p), rows.mean(axis=1) - room]
    risk = 10 * estimate.covariance
    unit = risk.diagonal().mean()
    problem = risk / unit, -(expected + risk.mean(axis=1)) / unit, rows, high, low

    def theirs() -> np.ndarray:
        sense = np.where(low == high, 5, 0).astype(np.intc)
        return daqp.solve(*problem, sense, primal_tol=1e-9, iter_limit=100_000)[0]

    np.testing.assert_allclose(theirs(), ours(), atol=1e-7)
    return Race(ours, theirs)


def _tracker(p: int, days: int) -> Race:
    rng = np.random.default_rng(1)
    risk = lwfast.forecast(returns(799 + days, p), min_periods=800)
    index = rng.lognormal(0, 1.5, p)
    how = {"bounds": (0, 1.0 * (rng.random(p) > 0.25)), "benchmark": index / index.sum()}
    track = partial((risk if days > 1 else risk[0]).min_variance, **how)
    return Race(track, partial(track, constraints=Gross(1)), days, days)


for _name, _size in {"A daily tracker": (500, 60), "One window's tracker": (500, 1)}.items():
    hard_case(f"{_name} with exclusions, against the same with an idle `Gross`")(
        partial(_tracker, *_size)
    )


def _without_bounds(p: int) -> Race:
    estimate = lwfast.fit(returns(WINDOW, p))
    sectors = Groups(np.arange(p) % 12, 0.05, 0.1)
    ours = partial(estimate.min_variance, constraints=sectors)
    return Race(ours, partial(estimate.min_variance, (-1, 1)))


for _p in (1500, 5000):
    hard_case(f"`Groups` and no bounds, against wide bounds alone, on {_p:,} stocks")(
        partial(_without_bounds, _p)
    )


@row(LONG_ONLY, "From the returns to the weights", {f"252 x {p}": (p,) for p in (100, 500, 2000)})
def _(p: int) -> Race:
    """The peer has scikit-learn's intensity, and its target in the form that is fastest."""
    from fast_minimum_variance import Problem

    X = 100 * returns(WINDOW, p)  # its tolerance is absolute, and too loose for fractions

    def theirs() -> np.ndarray:
        centred = X - X.mean(axis=0)
        target = (centred * centred).mean(), np.zeros((p, 1)), np.zeros(1)
        return Problem(centred, alpha=ledoit_wolf_shrinkage(X), target_lr=target).solve_cg()[0]

    def ours() -> np.ndarray:
        return lwfast.fit(X, "s").min_variance((0, None))

    np.testing.assert_allclose(theirs(), ours(), atol=2e-3)
    return Race(ours, theirs)
