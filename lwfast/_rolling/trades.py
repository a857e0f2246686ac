"""The job of a backtest in which each window starts from the weights before it."""

import numpy as np

from lwfast._estimate.estimate import Estimate
from lwfast._input.portfolio_arguments import Request
from lwfast._input.trading_arguments import about_previous, first_trade
from lwfast._kernels.portfolio.drift import Holdings
from lwfast._lib.typing import Array
from lwfast._moments.sample_sums import SampleSums
from lwfast._portfolio.earnings import drift
from lwfast._portfolio.optimal import optimal
from lwfast._portfolio.remarks import Remarks
from lwfast._portfolio.solving import Chain
from lwfast._rolling.vector_jobs import Portfolios, Vectors

NO_TRADE = (
    "the backtest makes no trade after its first window, but those that the bounds, the budget or "
    "the universe force. Unless the bounds leave no choice, costs is too high. It is set against "
    "one row's expected return, so divide the true cost by the number of rows that a position is "
    "usually held: 10 basis points over 20 rows is costs=0.001 / 20"
)


class Trades(Portfolios):
    """What is held before a window follows from `result` alone, so any may be answered again."""

    in_order = True

    def __init__(
        self, request: Request, result: Array, vectors: Vectors, returns: Array, previous: Array
    ) -> None:
        super().__init__(request, result, vectors)
        self.returns = returns
        self.previous = previous
        self.latest: tuple[int, Holdings] | None = None  # a window, and what is held before it

    def _held_before(self, k: int) -> Holdings:
        ends = self.vectors.ends
        if self.latest is None or k < self.latest[0]:
            self.latest = 0, Holdings(self.returns, self.previous, ends[0])
        known, held = self.latest
        traded = known + np.flatnonzero(~np.isnan(self.result[known:k, 0]))
        if len(traded):
            held = Holdings(self.returns, self.result[traded[-1]], ends[traded[-1]])
        drift(held, ends[k], self.returns, self.vectors.labels)
        self.latest = k, held
        return Holdings(self.returns, held.weights, held.row)

    def answer(self, estimate: Estimate, at: slice, *sample: SampleSums) -> Array:
        """Those before `settled` are left as they are. It stops at the first that is untrusted."""
        self.look_for_calm(estimate, at)
        done = max(self.settled - at.start, 0)
        usable = np.broadcast_to(estimate.choice.usable, at.stop - at.start)
        wanted = np.zeros(len(usable), dtype=bool)
        wanted[done:] = np.logical_and.accumulate(usable[done:])
        if not wanted.any():
            return wanted
        own, absent = self.vectors.checked(estimate, at)
        wanted &= ~absent
        rest = slice(at.start + done, at.stop)
        self.result[rest] = np.nan
        if wanted.any():
            holdings = self._held_before(rest.start)
            has_traded = not np.isnan(self.result[: rest.start, 0]).all()
            is_opening = not (has_traded or self.request.has_previous)
            chain = Chain(holdings, self.vectors.ends[at], wanted, is_opening)
            remarks = Remarks.for_windows(len(wanted))
            request = self.request_at(estimate, own, at)
            self.result[rest] = optimal(estimate, request, remarks, chain)[done:]
            for kept, found in zip(self.remarks, remarks, strict=True):
                kept[rest] = found[done:]
        return np.asarray(absent | ~np.isnan(self.result[at, 0]))

    def warnings(self) -> list[str | None]:
        later = self.remarks.by_choice[~np.isnan(self.result[:, 0])][1:]
        is_priced_out = len(later) and not later.any() and not self.request.needs_holdings
        never_trades = NO_TRADE if is_priced_out else None
        in_money = about_previous(self.previous[None], first_trade(self.result))
        return [*super().warnings(), never_trades, in_money]
