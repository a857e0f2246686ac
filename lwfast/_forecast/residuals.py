"""The Model of a forecast: steps 7 and 8 in docs/estimators.md."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lwfast._estimate.estimate import Estimate
from lwfast._estimate.rescaling import Rescaling
from lwfast._estimate.stand_ins import StandIns
from lwfast._fit.window_stack import WindowStack
from lwfast._input.missing import Unestimable
from lwfast._lib.typing import Array
from lwfast._moments.blend import Blend
from lwfast._rolling.model import Model
from lwfast._rolling.schedule import Schedule

FORMAT = 6


@dataclass(frozen=True, kw_only=True)
class Residuals(Model):
    why_no_held_out = "a forecast, whose rows are not exchangeable"

    settings: dict[str, Any]  # all that it was made from besides X, which a pickle keeps
    ends: Array  # (k,), increasing: the rows that have a forecast
    scales: Array  # (k, p): the diagonal of D
    loadings: Array  # (k, p): beta times the market's volatility

    def _places(self, schedule: Schedule) -> Array:
        return np.searchsorted(self.ends, schedule.stops - 1)

    def members(self, schedule: Schedule) -> Array:
        """The schedule's own universes are the active columns."""
        rows = self.settings["universe_rows"][schedule.stops - 1]
        return np.asarray(self.settings["universes"][rows])

    def has_stand_ins(self, schedule: Schedule) -> Array:
        return np.asarray(~np.isnan(self.scales)[self._places(schedule)])

    def rescaling(self, estimate: Estimate, schedule: Schedule) -> Rescaling:
        """The factors turn the covariance of z into its correlations, and those into D C D."""
        places = self._places(schedule)
        terms = StandIns(self.scales[places], self.loadings[places])
        ridge = np.reshape(estimate.blend.ridge, (len(places), 1))
        # If z is all 0, C is the identity.
        of_z = Blend(estimate.blend.alpha, np.where(ridge == 0, 1.0, ridge))
        spreads = np.sqrt(of_z.diagonal(estimate.sums.variances))
        factors = estimate.gather(terms.scales) / spreads
        return Rescaling(of_z, factors, estimate.gather(terms.loadings), terms)

    def windows(self, stack: Schedule) -> WindowStack:
        if not self.member_count(stack):
            raise Unestimable(
                "no column is active: none is a member that has min_observations values, and one "
                "in the last ten rows"
            )
        return super().windows(stack)

    def saved(self) -> dict[str, Any]:
        return {"format": FORMAT, "values": self.X, "forecast": self.settings}
