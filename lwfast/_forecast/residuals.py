"""The History of a forecast. `rolling`'s engine estimates its z, and each estimate is rescaled."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from lwfast._blocks.row_block import RowBlock
from lwfast._estimate.direct_estimate import DirectEstimate
from lwfast._estimate.estimate import Estimate
from lwfast._fit.complete import Fitted
from lwfast._fit.shrinkage import Shrinkage, make_shrinkage
from lwfast._fit.window_stack import WindowStack
from lwfast._forecast.rescaling import ResidualBlock, rescale_block, rescale_direct
from lwfast._input.missing import Unestimable
from lwfast._input.options import Options
from lwfast._lib.typing import Array
from lwfast._rolling.history import History
from lwfast._rolling.schedule import Schedule


@dataclass(slots=True)
class ResidualWindow(WindowStack):
    """One window of z."""

    returns: Array  # (1, n, p): the same rows of X
    scales: Array  # (1, p)
    loadings: Array

    def fit(self, out: Array | None = None) -> list[Fitted]:
        if not self.options.universe.any():
            raise Unestimable(
                "no column is active: none is a member that has min_observations values, and one "
                "in the last ten rows"
            )
        ((estimate, sample),) = WindowStack.fit(self, out)
        return [(rescale_direct(estimate, self.scales, self.loadings), sample)]

    def _bad_value(self, estimate: DirectEstimate) -> str | None:
        """z is clipped, and `forecast` has already searched X."""
        return None

    def shrinkage(self) -> tuple[Shrinkage, str | None]:
        ((estimate, _),) = self.fit()
        return make_shrinkage([estimate], self.options.variant, self.returns), None


@dataclass(frozen=True, kw_only=True)
class Residuals(History):
    """Its `values` are z."""

    is_forecast = True

    X: Array
    settings: dict[str, Any]  # all else that it was made from, which a pickle keeps
    ends: Array  # (k,), increasing: the rows that have a forecast
    scales: Array  # (k, p): the diagonal of D
    loadings: Array  # (k, p): beta times the market's volatility

    @property
    def returns(self) -> Array:
        return self.X

    def _terms(self, schedule: Schedule) -> tuple[Array, Array]:
        places = np.searchsorted(self.ends, schedule.stops - 1)
        return self.scales[places], self.loadings[places]

    def stacks(self, schedule: Schedule, one_each: bool = False) -> Iterator[slice]:
        return super().stacks(schedule, one_each=True)

    def windows(self, stack: Schedule) -> WindowStack:
        of_z = super().windows(stack)
        returns = self.X[None, stack.span]
        return ResidualWindow(of_z.values, of_z.options, of_z.names, returns, *self._terms(stack))

    def row_block(self, options: Options, *rows: Any) -> RowBlock:
        return ResidualBlock(options, *rows)

    def finish(self, estimate: Estimate, schedule: Schedule) -> Estimate:
        return rescale_block(estimate, *self._terms(schedule))

    def saved(self) -> dict[str, Any]:
        return {"values": self.X, "forecast": self.settings}
