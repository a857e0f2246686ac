"""What orders earn, and what they cost. _kernels/portfolio/ledger.pyx has the rules."""

from typing import NamedTuple

import numpy as np

from lwfast._input.row_order import rows_long_ago
from lwfast._input.table import read_dated_rows
from lwfast._kernels.portfolio.drift import Holdings
from lwfast._kernels.portfolio.ledger import follow
from lwfast._kernels.portfolio.prices import find_waits
from lwfast._lib.memory import unrepeated
from lwfast._lib.typing import Array, Data
from lwfast._lib.warn import report
from lwfast._problem.doubts import about_borrow, about_previous, about_true_costs, usual_moves
from lwfast._problem.drifting import refuse_next_row
from lwfast._problem.vectors import (
    check_holdings,
    check_not_negative,
    finite_if_one_number,
    zero_if_none,
)
from lwfast._problem.windows import DatedWindows
from lwfast._trading.orders import Orders

#: A longer gap from price to price is no halt: the stock left the data, or its ticker was reused.
LONGEST_HALT_DAYS = 365
LONGEST_HALT_ROWS = 252


class Realised(NamedTuple):
    """The result of `Rolling.realised`."""

    gross: Data
    net: Data
    turnover: Data


def first_trade(weights: Array) -> Array:
    """(1, p): the first row of a backtest's weights that is not NaN; or NaN."""
    traded = weights[np.flatnonzero(~np.isnan(weights[:, 0]))[:1]]
    return traded if len(traded) else np.full((1, weights.shape[1]), np.nan)


def waits_of(dates: DatedWindows) -> Array:
    """(n, p): where an order must wait for a price."""
    rows = np.arange(dates.n, dtype=np.intp)
    long_ago = rows_long_ago(dates.labels.index, rows, LONGEST_HALT_DAYS)
    return find_waits(dates.returns, rows - LONGEST_HALT_ROWS - 1 if long_ago is None else long_ago)


def _read_fees(borrow: Data, dates: DatedWindows) -> tuple[Array, Array] | tuple[()]:
    """A table of fees, and the row of it that is in force at each close from the first order on."""
    borrow = zero_if_none(borrow, "borrow")
    if type(borrow) is float and borrow == 0:
        return ()
    closes = np.arange(dates.ends[0], dates.n)
    table = read_dated_rows(borrow, "borrow", dates.labels, dates.ends, dates.p)
    if table is None:
        fees = dates.per_column(borrow, "borrow")
        check_not_negative(fees, "borrow", dates, None)
        return dates.broadcast(fees)[:1], np.zeros(len(closes), np.intp)
    if len(negative := np.argwhere(table.values < 0)):
        row, column = negative[0].tolist()
        raise ValueError(
            f"borrow must not be negative, but is {table.values[row, column]:g} for "
            f"{dates.labels.column(column)}"
        )
    before_the_first = np.full((1, dates.p), np.nan)
    return np.r_[before_the_first, table.values], 1 + table.in_force(closes)


def paper_returns(orders: Orders) -> Array:
    """The gross returns if every order were filled at once, which no later row can change."""
    never = np.zeros(orders.dates.returns.shape, np.uint8)
    return np.asarray(earnings(orders, never).gross)


def earnings(
    orders: Orders,
    waits: Array,
    costs: Data = 0,
    previous: Data | None = None,
    delay: int = 0,
    borrow: Data = 0,
) -> Realised:
    """Arrays, for the rows after the first order. The arguments after `waits` are the caller's."""
    dates, weights = orders
    labels, returns, rows = dates.labels, dates.returns, dates.ends
    costs = dates.per_column(zero_if_none(costs, "costs"), "costs")
    check_not_negative(costs, "costs", dates, None)
    costs = dates.broadcast(costs)
    report(about_true_costs(unrepeated(costs)))
    held = 0.0 if previous is None else finite_if_one_number(previous, "previous")
    held = dates.holdings(held, "realised")
    check_holdings(held, "previous", dates)
    if not len(rows):
        return Realised(*np.empty((3, 0)))
    held = dates.broadcast(held)[:1]
    report(about_previous(held, first_trade(weights)))

    holdings = Holdings(returns, held[0], rows[0])
    fees = _read_fees(borrow, dates)
    if fees:
        report(about_borrow(fees[0], lambda: usual_moves(returns)))
    ledger = follow(holdings, rows, weights, costs, waits, min(delay, dates.n), *fees)
    for name, place, why in [
        ("costs", ledger.lacks_cost, "traded"),
        ("borrow", ledger.lacks_fee, "short"),
    ]:
        if place is not None:
            raise ValueError(
                f"{name} has a missing or infinite value for {labels.column(place[1])} at "
                f"{labels.row(place[0])}, where it is {why}"
            )
    if holdings.row < len(returns) - 1:
        refuse_next_row(holdings, returns, labels)
    return Realised(ledger.gross, ledger.gross - ledger.paid, ledger.turnover)
