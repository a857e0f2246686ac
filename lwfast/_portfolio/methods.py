"""`min_variance` and `mean_variance`, for `Shrinkage`, `Rolling` and Dask's `Rolling` alike."""

from typing import Any

from lwfast._input.portfolio_arguments import LEAST_VARIANCE, Request, read_bounds, read_request
from lwfast._lib.typing import Data
from lwfast._lib.warn import OneWarning


class PortfolioMethods:
    """They read their arguments into a Request, and leave the rest to `_optimal`."""

    def _optimal(self, request: Request) -> Data:
        """Align the request's vectors, pass it to `optimal` with each estimate, and add labels."""
        raise NotImplementedError

    def min_variance(self, bounds: Any = None) -> Data:
        """The fully invested portfolio of least variance, for each window. Inactive columns get 0.

        `bounds` is (low, high). Each is None, a number, or one for each column; (0, None) is
        long-only. A weight at a bound equals it. Bounds that cannot sum to 1 are a ValueError, or
        in a backtest give NaN.

        >>> import lwfast
        >>> X = [[1, 2, 0], [2, 5, 7], [3, 5, 1], [4, 9, 2], [6, 9, 3], [2, 0, 1]]
        >>> lwfast.fit(X).min_variance(bounds=(0, 0.5)).round(2)
        array([0.5, 0.1, 0.4])
        """
        if bounds is None:
            return self._optimal(LEAST_VARIANCE)
        with OneWarning():
            return self._optimal(Request(read_bounds(bounds)))

    def mean_variance(
        self,
        expected: Data,
        risk_aversion: float = 1.0,
        *,
        bounds: Any = None,
        budget: float | None = 1.0,
        costs: Data | None = None,
        previous: Data | None = None,
    ) -> Data:
        """The w of sum `budget` that maximises expected'w - (risk_aversion/2) w' covariance w.

        `expected` has one value for each column, in the units of one row of X. `bounds` is as for
        `min_variance`. With `budget=None` the sum is free. In a backtest, `expected` and each bound
        may have a row for each window.
        """
        with OneWarning():
            request = read_request(expected, risk_aversion, bounds, budget, costs, previous)
            return self._optimal(request)
