"""The methods for portfolios, for `Shrinkage`, `Rolling` and Dask's `Rolling` alike.

To add an option:

1. Add the keyword here, a field to `Arguments` in _problem/reader.py, and one to `Problem`.
2. Align it in `align_problem`, and check its values in `check_problem`.
3. Use it in optimal.py, which has the closed form, and in solving.py, which calls the compiled
   solver. `Problem.has_closed_form` picks the route of `rolling`, so check that too.
4. Extend Program in tests/mandate_reference.py, and test against it.
"""

from typing import Any

from lwfast._lib.docstrings import fill_shared
from lwfast._lib.typing import Data
from lwfast._lib.warn import OneWarning
from lwfast._problem.reader import Arguments


class PortfolioMethods:
    """The signatures and the documentation. Each class does the work in three private methods."""

    def _optimal(self, arguments: Arguments | None) -> Data:
        """`arguments` is None for `min_variance()` with none."""
        raise NotImplementedError

    def _parity(self, budgets: Data | None) -> Data:
        raise NotImplementedError

    def _betas(self, benchmark: Data | None) -> Data:
        raise NotImplementedError

    @fill_shared
    def min_variance(
        self, bounds: Any = None, *, constraints: Any = (), benchmark: Data | None = None
    ) -> Data:
        """Find the fully invested portfolio of least variance.

        For trading costs, or a sum other than 1, use `mean_variance` with an expected return of 0.

        Parameters
        ----------
        %(bounds)s
        %(mandate)s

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
            If a value cannot be a return, a limit seems to be in per cent, or the portfolio holds a
            column that has stopped moving.

        Examples
        --------
        >>> import lwfast
        >>> X = [[1, 2, 0], [2, 5, 7], [3, 5, 1], [4, 9, 2], [6, 9, 3], [2, 0, 1]]
        >>> lwfast.fit(X).min_variance(bounds=(0, 0.5)).round(2)
        array([0.5, 0.1, 0.4])
        """
        if bounds is benchmark is None and type(constraints) is tuple and not constraints:
            return self._optimal(None)
        with OneWarning():
            return self._optimal(Arguments(bounds, constraints, benchmark))

    @fill_shared
    def mean_variance(
        self,
        expected: Data,
        risk_aversion: Data = 1.0,
        *,
        bounds: Any = None,
        budget: float | None = 1.0,
        costs: Data | None = None,
        previous: Data | None = None,
        borrow: Data | None = None,
        constraints: Any = (),
        benchmark: Data | None = None,
    ) -> Data:
        """Find the portfolio that best trades expected return against variance and costs.

        With Σ the estimated covariance, the weights w sum to `budget` and maximise::

            expected·w - (risk_aversion / 2) wᵀΣw - sum(costs |w - previous|)
                       - sum(borrow max(-w, 0))

        Parameters
        ----------
        expected : float or array-like of shape (p,)
            The expected return over one row of the data: daily for daily rows, and not annual.
            0 asks for the least variance. In a backtest it may have a row for each window, and a
            row that is all NaN gives NaN. Any other NaN is an error, unless its column is inactive.
        risk_aversion : float, default 1.0
            The price of variance, which is positive. With sample means for `expected` and no
            bounds, the default can give a leverage of hundreds. In a backtest it may have a value
            for each window, or be a Series whose last entry at or before a window's end is used.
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
            bounds. It needs `costs`, `Turnover` or `Frozen`. A weight that does not trade equals it
            exactly, so the result is float64 if float32 would round it. In a backtest it is what is
            held before the first window, and each later window starts from the last one's weights,
            after they have drifted with the returns.
        borrow : float or array-like of shape (p,), optional
            The fee for one row on each unit of weight that is short: 2% a year is ``0.02 / 252``
            beside daily rows. It is not divided by a holding period. In a backtest it may have a
            row for each window.
        %(mandate)s

        Returns
        -------
        %(optimal_weights)s

        Raises
        ------
        %(portfolio_errors)s

        Warns
        -----
        DataWarning
            If `expected` looks annual, `previous` seems to be in money, `costs` lacks a row or
            stops a backtest from ever trading, or as for `min_variance`.

        See Also
        --------
        lwfast.Rolling.realised : What the weights of a backtest earned, net of the true costs.

        Notes
        -----
        A backtest with `costs`, `Turnover` or `Frozen` needs simple returns as fractions, and
        windows in order of time, so Dask refuses those. Each answer is checked against the
        conditions for an optimum. With costs or constraints, where riskless columns leave several
        optima, one of them is returned.

        Examples
        --------
        >>> import numpy as np, lwfast
        >>> estimate = lwfast.fit(np.random.default_rng(0).normal(0, [0.01, 0.02, 0.02], (252, 3)))
        >>> estimate.mean_variance(expected=0, risk_aversion=50, bounds=(0, 1)).round(2)
        array([0.62, 0.17, 0.21])
        >>> held = [0.4, 0.2, 0.4]
        >>> estimate.mean_variance(
        ...     expected=0, risk_aversion=50, costs=0.001, previous=held
        ... ).round(2)
        array([0.52, 0.2 , 0.28])
        """
        arguments = Arguments(
            bounds,
            constraints,
            benchmark,
            is_mean_variance=True,
            expected=expected,
            risk_aversion=risk_aversion,
            budget=budget,
            costs=costs,
            previous=previous,
            borrow=borrow,
        )
        with OneWarning():
            return self._optimal(arguments)

    def risk_parity(self, budgets: Data | None = None) -> Data:
        """Find the long-only portfolio in which each column has its share of the risk.

        The weights sum to 1, and each active column's share of the variance, w (Σw) / wᵀΣw, is in
        proportion to its budget. Each answer is checked against the budgets, to 1e-9.

        Parameters
        ----------
        budgets : array-like of shape (p,), optional
            A number for each column, which is not negative; they need not sum to 1. By default they
            are equal. In a backtest it may have a row for each window.

        Returns
        -------
        ndarray, Series or DataFrame
            The weights, of shape (p,), or (k, p) for a backtest. A column gets 0 if it is inactive,
            its budget is 0, or in a backtest it has gone quiet.

        Raises
        ------
        ValueError
            If a budget is invalid. Also if a column that has a budget has no variance, or some
            long-only portfolio has none; in a backtest that gives a row of NaN and a
            RuntimeWarning instead.

        Warns
        -----
        DataWarning
            As for `min_variance`.

        Examples
        --------
        >>> import numpy as np, lwfast
        >>> estimate = lwfast.fit(np.random.default_rng(0).normal(0, [0.01, 0.02, 0.04], (252, 3)))
        >>> weights = estimate.risk_parity([2, 1, 1])
        >>> estimate.risk_contributions(weights).round(6)
        array([0.5 , 0.25, 0.25])
        """
        with OneWarning():
            return self._parity(budgets)

    def beta(self, benchmark: Data | None = None) -> Data:
        """Find each column's beta to a benchmark b, which is Σb / bᵀΣb.

        Parameters
        ----------
        benchmark : array-like of shape (p,), optional
            The benchmark's weights, which by default are equal in the active columns. In a backtest
            it may have dated rows, as for `min_variance`. Its weight in a column that has no beta
            is spread over its others in proportion. So is its weight in a column that has gone
            quiet, unless it is dated.

        Returns
        -------
        ndarray, Series or DataFrame
            The betas, of shape (p,), or (k, p) for a backtest. An inactive column has NaN, unless
            a forecast has a stand-in for it.

        Raises
        ------
        ValueError
            If the benchmark is in per cent, or has no variance. In a backtest the latter gives a
            row of NaN and a RuntimeWarning instead.

        Warns
        -----
        DataWarning
            If more than 5% of the benchmark is spread.

        Examples
        --------
        >>> import lwfast
        >>> X = [[1, 2, 0], [2, 5, 7], [3, 5, 1], [4, 9, 2], [6, 9, 3], [2, 0, 1]]
        >>> lwfast.fit(X).beta().round(2)
        array([0.79, 1.39, 0.82])
        """
        with OneWarning():
            return self._betas(benchmark)
