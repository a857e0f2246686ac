"""`min_variance` and `mean_variance`, for `Shrinkage`, `Rolling` and Dask's `Rolling` alike."""

from typing import Any

from lwfast._input.portfolio_arguments import LEAST_VARIANCE, Request, read_bounds, read_request
from lwfast._lib.docstrings import fill_shared
from lwfast._lib.typing import Data
from lwfast._lib.warn import OneWarning


class PortfolioMethods:
    """They read their arguments into a Request, and leave the rest to `_optimal`."""

    def _optimal(self, request: Request) -> Data:
        """Align the request's vectors, pass it to `optimal` with each estimate, and add labels."""
        raise NotImplementedError

    @fill_shared
    def min_variance(self, bounds: Any = None) -> Data:
        """Find the fully invested portfolio of least variance.

        For trading costs, or a sum other than 1, use `mean_variance` with an expected return of 0.

        Parameters
        ----------
        %(bounds)s

        Returns
        -------
        %(optimal_weights)s

        Raises
        ------
        %(portfolio_errors)s
            With no bounds, a singular estimate is always refused.

        Warns
        -----
        DataWarning
            If the rows look like prices, or the portfolio holds a column that has stopped moving.

        Examples
        --------
        >>> import lwfast
        >>> X = [[1, 2, 0], [2, 5, 7], [3, 5, 1], [4, 9, 2], [6, 9, 3], [2, 0, 1]]
        >>> lwfast.fit(X).min_variance(bounds=(0, 0.5)).round(2)
        array([0.5, 0.1, 0.4])
        """
        if bounds is None:
            return self._optimal(LEAST_VARIANCE)
        with OneWarning():
            return self._optimal(Request(read_bounds(bounds)))

    @fill_shared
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
        """Find the portfolio that best trades expected return against variance and costs.

        With Σ the estimated covariance, the weights w sum to `budget` and maximise::

            expected·w - (risk_aversion / 2) wᵀΣw - sum(costs |w - previous|)

        Parameters
        ----------
        expected : float or array-like of shape (p,)
            The expected return over one row of the data: daily for daily rows, and not annual.
            0 asks for the least variance. In a backtest it may have a row for each window, and a
            row that is all NaN gives NaN. Any other NaN is an error, unless its column is inactive.
        risk_aversion : float, default 1.0
            The price of variance, which is positive. With sample means for `expected` and no
            bounds, the default can give a leverage of hundreds.
        %(bounds)s
        budget : float or None, default 1.0
            The sum of the weights. 0 is as much short as long, and None leaves the sum free.
        costs : float or array-like of shape (p,), optional
            The cost of trading one unit of weight, which is not negative. It is set against one
            row's return, so **divide the true cost by the number of rows that a position is
            usually held**: 10 basis points over 10 days is ``0.001 / 10``. In a backtest it may
            have a row for each window.
        previous : float or array-like of shape (p,), optional
            The weights held before trading, which are zero by default and may lie outside the
            bounds. It needs `costs`. A weight that does not trade equals it exactly. In a backtest
            it is what is held before the first window, and each later window starts from the last
            one's weights, after they have drifted with the returns.

        Returns
        -------
        %(optimal_weights)s

        Raises
        ------
        %(portfolio_errors)s

        Warns
        -----
        DataWarning
            If `expected` looks annual, if `costs` stops a backtest from ever trading, or as for
            `min_variance`.

        See Also
        --------
        lwfast.Rolling.realised : What the weights of a backtest earned, net of the true costs.

        Notes
        -----
        A backtest with costs needs simple returns as fractions, and windows in order of time. Dask
        refuses `costs`. Each answer is checked against the conditions for an optimum.

        Examples
        --------
        >>> import numpy as np, lwfast
        >>> estimate = lwfast.fit(np.random.default_rng(0).normal(0, [0.01, 0.02, 0.02], (252, 3)))
        >>> estimate.mean_variance(0, 50, bounds=(0, 1)).round(2)
        array([0.62, 0.17, 0.21])
        >>> estimate.mean_variance(0, 50, costs=0.001, previous=[0.4, 0.2, 0.4]).round(2)
        array([0.52, 0.2 , 0.28])
        """
        with OneWarning():
            request = read_request(expected, risk_aversion, bounds, budget, costs, previous)
            return self._optimal(request)
