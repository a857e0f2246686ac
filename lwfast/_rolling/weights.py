"""The portfolios of a backtest: one row of weights for each window."""

import numpy as np

from lwfast._estimate.estimate import Estimate
from lwfast._input.mistakes import stale
from lwfast._lib.typing import Array, Numbers
from lwfast._lib.warn import report
from lwfast._moments.numbers import of_window
from lwfast._portfolio.optimal import dtype_of_weights, optimal
from lwfast._portfolio.remarks import Remarks
from lwfast._portfolio.risk_shares import parity
from lwfast._problem.problem import Problem
from lwfast._problem.reader import check_weighted
from lwfast._problem.standing import PAUSED, QUIET, has_any
from lwfast._problem.vectors import Vectors
from lwfast._rolling.backtest import Backtest
from lwfast._rolling.jobs import InOrder, Job, Need
from lwfast._rolling.tradability import taken_for_cash
from lwfast._trading.trades import Trades


def _report(backtest: Backtest, remarks: Remarks, weights: Array, frozen: Numbers = 0.0) -> None:
    """Warn of what was remarked, and of a holding that can be traded but is taken for cash."""
    windows = backtest.windows()
    where = windows.where
    report(*remarks.messages(weights, backtest.labels, where))
    for at in windows.parts():
        tradable, standing = weights[at], backtest.standing.of(at)
        if has_any(standing, QUIET | PAUSED) or np.any(of_window(frozen, at)):
            is_stuck = (standing & (QUIET | PAUSED) != 0) | (of_window(frozen, at) == 1)
            tradable = np.where(is_stuck, 0, tradable)
        if found := taken_for_cash(backtest.history.returns, backtest.schedule[at], tradable):
            k, columns = found
            report(stale(columns, backtest.labels, where(at.start + k)))
            return


def optimal_weights(backtest: Backtest, problem: Problem) -> Array:
    """If the answers depend on what is held, each window starts from the one before."""
    history, lengths = backtest.history, backtest.schedule.lengths
    remarks = Remarks.for_windows(len(backtest))
    if problem.needs_holdings and len(backtest):
        result = backtest.room_for_vectors(np.float64)  # holdings are not rounded
        trades = Trades(problem, history.returns, history.labels, backtest.ends, result, remarks)

        def trade(estimate: Estimate, at: slice, first: int) -> Array:
            remarks.at(at).look_for_calm(estimate, lengths[at.start])
            return trades.answer(estimate, at, first)

        weights = backtest.run(InOrder(Need.PORTFOLIOS, trade, result, problem.is_absent))
        report(*trades.messages())
        weights = weights.astype(dtype_of_weights(backtest.dtype, trades.previous), copy=False)
    else:

        def optimise(estimate: Estimate, at: slice) -> Array:
            own = remarks.at(at)
            own.look_for_calm(estimate, lengths[at.start])
            return optimal(estimate, problem.at(at), own)

        need = Need.SOLVES if problem.has_closed_form else Need.PORTFOLIOS
        weights = backtest.run(Job(need, optimise, backtest.room_for_vectors(), problem.is_absent))
    check_weighted(problem, weights, backtest.windows())
    _report(backtest, remarks, weights, problem.mandate.frozen)
    return weights


def parity_weights(backtest: Backtest, budgets: Vectors) -> Array:
    lengths = backtest.schedule.lengths
    remarks = Remarks.for_windows(len(backtest))

    def balance(estimate: Estimate, at: slice) -> Array:
        remarks.at(at).look_for_calm(estimate, lengths[at.start])
        return parity(estimate, budgets.at(at)[0], backtest.standing.of(at))

    job = Job(Need.PORTFOLIOS, balance, backtest.room_for_vectors(), budgets.is_absent)
    weights = backtest.run(job)
    _report(backtest, remarks, weights)
    return weights
