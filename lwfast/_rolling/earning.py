"""What the weights of a backtest earned."""

from lwfast._input.portfolio_arguments import read_costs, read_previous
from lwfast._input.trade_dates import trade_rows
from lwfast._input.trading_arguments import (
    about_previous,
    check_in_order,
    check_trades,
    first_trade,
    read_first_holdings,
)
from lwfast._lib.docstrings import fill_shared
from lwfast._lib.typing import Array, Data
from lwfast._lib.warn import OneWarning, report
from lwfast._portfolio.earnings import Realised, earnings
from lwfast._rolling.runner import Runner


class Earning(Runner):
    def _earnings(self, rows: Array, weights: Array, costs: Data, previous: Data) -> Realised:
        """Of trades at these rows of X, in float64 and without labels."""
        history = self._history
        prices = self._read(read_costs(costs), "costs", rows)
        check_trades(weights, prices, history.labels, rows)
        held = read_first_holdings(read_previous(previous), history.labels, self._p)
        report(about_previous(held[None], first_trade(weights)))
        report(self._history.about_returns(self._schedule))
        return earnings(history.returns, history.labels, rows, weights, prices, held)

    @fill_shared
    def realised(self, w: Data, costs: Data = 0, previous: Data | None = None) -> Realised:
        """Find what a backtest's weights earned, before and after costs, and their turnover.

        Weights that are chosen at a row's close earn from the next row on, and drift with the
        returns until the next trade. They may come from any source.

        Parameters
        ----------
        %(weights_of_windows)s
            A row that is all NaN means no trade. A DataFrame that lacks some of the windows' dates
            trades on its own dates alone, and the result begins after the first of them.
        costs : float or array-like of shape (p,) or (k, p), default 0
            The true cost of trading one unit of weight: 0.001 is 10 basis points. Unlike the costs
            of `mean_variance`, it is not divided by a holding period.
        previous : float or array-like of shape (p,), optional
            The weights held before the first window, which are zero by default.

        Returns
        -------
        gross : ndarray or Series
            The return before costs, for each row of the history after the first window's end. The
            three results come as a named tuple.
        net : ndarray or Series
            The return after costs.
        turnover : ndarray or Series
            The sum of purchases and sales, as a fraction of wealth. A trade and its cost are
            entered on the first row that the new weights earn.

        Raises
        ------
        ValueError
            If a held return is below -1 or the portfolio loses everything, which usually means that
            the returns are in per cent; if a row of `w` is partly NaN; if a cost is negative; or if
            the windows are not in order of time.

        Warns
        -----
        DataWarning
            If a stock is sold during a halt, and so misses its move on reopening; if `w` has a row
            for every window, and other trades between them, which are not made; or if `costs`,
            `previous` or the rows seem to be in other units.

        Notes
        -----
        The history must hold simple returns, as fractions. On a row of returns x, the weights
        become::

            w (1 + x) / (1 + w·x)

        What is not invested is cash that earns nothing, and a missing return counts as 0.

        Examples
        --------
        Buy equal weights at the fourth row, and restore them at the fifth.

        >>> import numpy as np, lwfast
        >>> returns = [[0.01, 0], [0, 0.02], [-0.01, 0], [0, -0.02], [0.1, -0.1], [0.02, 0.04]]
        >>> result = lwfast.rolling(returns, 4).realised([0.5, 0.5], costs=0.001)
        >>> result.turnover.round(4), result.net.round(4)
        (array([1. , 0.1]), array([-0.001 ,  0.0299]))
        """
        labels = self._history.labels
        with OneWarning():
            check_in_order(self.ends, labels, "realised")
            rows = trade_rows(w, labels, self.ends, anywhere=True)
            found = self._earnings(rows, self._read(w, "w", rows), costs, previous)
        first = len(self._history.returns) - len(found.gross)
        index = labels.index[first:] if labels.library == "pandas" else None
        return Realised(*(labels.vector(part.astype(self._dtype), index) for part in found))
