"""How sure it is that one portfolio's volatility is below another's."""

import numpy as np
import pandas as pd

from .panel import rows_a_year

#: Volatility clusters, so rows are drawn in blocks of about a quarter of a year.
BLOCKS_A_YEAR, DRAWS = 4, 4000


def interval(ours: pd.Series, theirs: pd.Series) -> tuple[float, float]:
    """A 95% interval for their volatility less ours, a year, by a circular block bootstrap. Both
    get the same days in each draw."""
    n, year = len(ours), rows_a_year(ours.index)
    length, rng = max(1, min(round(year / BLOCKS_A_YEAR), n // 4)), np.random.default_rng(0)
    both, leads = np.array([ours, theirs]), []
    for _ in range(DRAWS):
        starts = rng.integers(n, size=-(-n // length))
        days = (starts[:, None] + np.arange(length)).ravel()[:n] % n
        mine, other = both[:, days].std(axis=1, ddof=1)
        leads.append((other - mine) * year**0.5)
    low, high = np.quantile(leads, [0.025, 0.975])
    return float(low), float(high)
