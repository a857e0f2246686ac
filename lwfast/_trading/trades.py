"""A backtest in which each window starts from the weights of the one before."""

import numpy as np

from lwfast._estimate.estimate import Estimate
from lwfast._input.labels import Labels
from lwfast._kernels.portfolio.drift import Holdings
from lwfast._lib.typing import Array
from lwfast._portfolio.optimal import optimal
from lwfast._portfolio.remarks import Remarks
from lwfast._portfolio.solving import Chain
from lwfast._problem.doubts import about_previous
from lwfast._problem.drifting import drift
from lwfast._problem.problem import Problem
from lwfast._trading.earnings import first_trade

NO_TRADE = (
    "the backtest makes no trade after its first window, but those that the bounds, the budget or "
    "the universe force. Unless the bounds leave no choice, costs is too high. It is set against "
    "one row's expected return, so divide the true cost by the number of rows that a position is "
    "usually held: 10 basis points over 20 rows is costs=0.001 / 20"
)


class Trades:
    """For windows that end at the rows `ends` of `returns`. The caller keeps their answers in
    `weights` (k, p). What is held before a window is the last earlier row of `weights`, drifted by
    the returns, so any window may be answered again."""

    def __init__(
        self,
        problem: Problem,
        returns: Array,
        labels: Labels,
        ends: Array,
        weights: Array,
        remarks: Remarks,
    ) -> None:
        self.problem = problem
        self.returns = returns
        self.labels = labels
        self.ends = ends
        self.weights = weights
        self.remarks = remarks
        given = 0.0 if problem.previous is None else problem.previous
        self.previous = np.broadcast_to(given, weights.shape)[0]
        self.latest: tuple[int, Holdings] | None = None  # a window, and what is held before it

    def _held_before(self, k: int) -> Holdings:
        if self.latest is None or k < self.latest[0]:
            self.latest = 0, Holdings(self.returns, self.previous, self.ends[0])
        known, held = self.latest
        traded = known + np.flatnonzero(~np.isnan(self.weights[known:k, 0]))
        if len(traded):
            held = Holdings(self.returns, self.weights[traded[-1]], self.ends[traded[-1]])
        drift(held, self.ends[k], self.returns, self.labels)
        self.latest = k, held
        return Holdings(self.returns, held.weights, held.row)

    def answer(self, estimate: Estimate, at: slice, first: int) -> Array:
        """The weights of the estimate's windows `at`, from window `first` on. They are NaN from the
        first window whose estimate is not trusted."""
        done = first - at.start
        usable = np.broadcast_to(estimate.choice.usable, at.stop - at.start)
        wanted = np.zeros(len(usable), dtype=bool)
        wanted[done:] = np.logical_and.accumulate(usable[done:])
        if not wanted.any():
            return np.full(self.weights[first : at.stop].shape, np.nan)
        has_traded = not np.isnan(self.weights[:first, 0]).all()
        is_opening = not has_traded and self.problem.previous is None
        chain = Chain(self._held_before(first), self.ends[at], wanted, is_opening)
        remarks = Remarks(*(each[at].copy() for each in self.remarks))
        weights = optimal(estimate, self.problem.at(at), remarks, chain)
        for kept, found in zip(self.remarks, remarks, strict=True):
            kept[first : at.stop] = found[done:]
        return weights[done:]

    def messages(self) -> list[str | None]:
        """Any warnings, once every window is answered."""
        later = self.remarks.by_choice[~np.isnan(self.weights[:, 0])][1:]
        has_only_costs = self.problem.costs is not None and not self.problem.mandate.about_holdings
        # An index fund drifts with its index, and may well have no other reason to trade.
        is_index_fund = self.problem.is_dated and not np.any(self.problem.expected)
        is_priced_out = has_only_costs and len(later) and not later.any() and not is_index_fund
        in_money = about_previous(self.previous[None], first_trade(self.weights))
        return [NO_TRADE if is_priced_out else None, in_money]
