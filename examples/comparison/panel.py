"""Simple returns, from a table of prices or returns, or from sample data."""

from importlib.util import find_spec

import numpy as np
import pandas as pd

KINDS = {
    "prices": "prices",
    "returns": "simple returns (0.01 is 1%)",
    "percent": "simple returns in percent",
    "log": "log returns",
}


def rows_a_year(dates: pd.DatetimeIndex) -> float:
    """The customary number if the dates come close to one, and otherwise their own."""
    found = (len(dates) - 1) * 365.25 / (dates[-1] - dates[0]).days
    return next((usual for usual in (252, 365, 52, 12, 4) if abs(found / usual - 1) < 0.1), found)


def choose_kind(values: pd.DataFrame, percent_signs: bool, given: str | None) -> str:
    """Prices are positive and stay near their last value. Returns change sign, and are small."""
    if percent_signs:
        if given not in (None, "percent"):
            raise ValueError(f"the numbers carry % signs, which contradicts --values {given}")
        return "percent"
    if given:
        return given
    persistent = (values.diff().std() / values.std()).median() < 0.8  # 1.41 if independent
    negative_share = (values < 0).sum().sum() / values.count().sum()
    if persistent and negative_share < 0.01:
        return "prices"
    if persistent or negative_share < 0.1:
        raise ValueError(
            "the numbers look like neither prices nor returns (gross or cumulative returns?): "
            f"convert them, or give --values with one of {', '.join(KINDS)}"
        )
    volatility = values.std().median() * rows_a_year(values.index) ** 0.5
    if volatility > 1:
        raise ValueError(
            f"as fractions, these returns have a typical volatility of {volatility:.0%} a year: "
            "give --values percent if 1 means 1%, or --values returns if it means 100%"
        )
    return "returns"


def _refuse(wrong: pd.DataFrame, values: pd.DataFrame, reason: str) -> None:
    for i, j in np.argwhere(wrong.to_numpy())[:1]:
        raise ValueError(
            f"{values.columns[j]} on {values.index[i]:%Y-%m-%d} is {values.iat[i, j]:g}, {reason}: "
            "leave a missing value empty, or check --values"
        )


def to_returns(values: pd.DataFrame, kind: str, across_gaps: bool = True) -> pd.DataFrame:
    """A price after a gap gives the whole return since the last price, or else none."""
    if kind == "prices":
        _refuse(values <= 0, values, "which is no price")
        previous = (values.ffill() if across_gaps else values).shift()
        return (values / previous - 1).iloc[1:]
    returns = np.expm1(values) if kind == "log" else values / (100 if kind == "percent" else 1)
    _refuse(returns < -1, values, "a loss of over 100%")
    _refuse((values > 0) & (values.median() > 0.5) & (values.min() > 0), values, "like a price")
    return returns


def sample() -> tuple[pd.DataFrame, str]:
    """Returns that need no download, and what they are."""
    if find_spec("skfolio"):
        from skfolio.datasets import load_sp500_dataset

        return to_returns(load_sp500_dataset(), "prices"), "skfolio's bundled S&P 500 stocks"
    rng, n, p = np.random.default_rng(0), 1260, 100
    market = rng.standard_t(5, (n, 1)) * rng.uniform(0.5, 1.5, p)
    sectors = rng.standard_t(5, (n, 10))[:, np.arange(p) % 10]
    own = rng.standard_t(5, (n, p)) * rng.uniform(1, 2, p)
    returns = 0.007 * (market + 0.6 * sectors + own)
    return pd.DataFrame(returns, pd.bdate_range("2020-01-01", periods=n)), "Simulated returns"
