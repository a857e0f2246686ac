"""What weights earn as they drift, and what trading them costs.

_kernels/portfolio/drift.pyx has the rule.
"""

from typing import NamedTuple, NoReturn

import numpy as np

from lwfast._input.labels import Labels
from lwfast._kernels.portfolio.drift import Holdings, follow
from lwfast._lib.typing import Array, Data
from lwfast._lib.warn import report
from lwfast._portfolio.halts import about_still_sales


class Realised(NamedTuple):
    """The result of `Rolling.realised`."""

    gross: Data
    net: Data
    turnover: Data


def _refuse_next_row(holdings: Holdings, returns: Array, labels: Labels) -> NoReturn:
    """Say why the holdings cannot earn it."""
    row = holdings.row + 1
    weights = holdings.weights
    moves = np.where((weights != 0) & ~np.isnan(returns[row]), returns[row], 0)
    needed = "Weights drift by simple returns, as fractions: 0.01 is 1%"
    for column in np.flatnonzero(np.isinf(moves) | (moves < -1))[:1].tolist():
        held = f"the portfolio holds {labels.column(column)} on {labels.row(row)}"
        if np.isinf(moves[column]):
            raise ValueError(f"{held}, where X is infinite: correct it, or replace it with NaN")
        raise ValueError(
            f"{held}, whose return of {moves[column]:.4g} is a loss of more than everything. "
            f"{needed}. If X is in per cent, pass X / 100; if it holds log returns, pass "
            "numpy.expm1(X); and if that is a code for a missing value, replace it with NaN"
        )
    with np.errstate(all="ignore"):
        gain = weights @ moves
    raise ValueError(
        f"the portfolio loses everything on {labels.row(row)}: it returns {gain:.4g}, on weights "
        f"whose sizes sum to {np.abs(weights).sum():.4g}. {needed}. Check that neither X nor the "
        "weights are in per cent, and that X does not hold log returns. If the leverage comes "
        "from mean_variance, raise risk_aversion or pass bounds"
    )


def drift(holdings: Holdings, row: int, returns: Array, labels: Labels) -> None:
    """Bring the holdings to the close of that row."""
    if not holdings.drift_to(row):
        _refuse_next_row(holdings, returns, labels)


def earnings(
    returns: Array, labels: Labels, ends: Array, weights: Array, costs: Array, previous: Array
) -> Realised:
    """As arrays, for the rows after the first of `ends`. `weights` and `costs` are (k, p)."""
    if not len(ends):
        return Realised(*np.empty((3, 0)))
    holdings = Holdings(returns, previous, ends[0])
    ledger = follow(holdings, ends, weights, costs)
    if holdings.row < len(returns) - 1:
        _refuse_next_row(holdings, returns, labels)
    if ledger.unpriced is not None:
        k, column = ledger.unpriced
        raise ValueError(
            f"costs has a missing or infinite value for {labels.column(column)} at "
            f"{labels.row(ends[k])}, where it is traded"
        )
    report(about_still_sales(ledger.still_sales, returns, labels))
    return Realised(ledger.gross, ledger.gross - ledger.paid, ledger.turnover)
