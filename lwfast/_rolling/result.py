"""`Rolling`, the result of `rolling` and `forecast`.

Each method reads its arguments, has a job run over the windows, and labels the result.
_portfolio/methods.py documents those that it shares with `Shrinkage`.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from operator import methodcaller
from typing import Any, overload

import numpy as np

from lwfast._estimate.direct_estimate import no_estimate
from lwfast._fit.shrinkage import Shrinkage, make_shrinkage, not_estimated
from lwfast._fit.window_stack import WindowStack
from lwfast._given.as_estimate import DENSE, FACTORS
from lwfast._input.arrays import is_number
from lwfast._input.labels import Names
from lwfast._input.missing import has_bad_values
from lwfast._input.options import read_count
from lwfast._lib.docstrings import fill_shared
from lwfast._lib.memory import allocate, check_out
from lwfast._lib.typing import Array, Data
from lwfast._lib.warn import OneWarning, report
from lwfast._portfolio.methods import PortfolioMethods
from lwfast._problem.bounds import read_bounded_weights
from lwfast._problem.problem import LEAST_VARIANCE
from lwfast._problem.reader import Arguments, market_of, read_problem
from lwfast._problem.standing import QUIET
from lwfast._problem.vectors import read_budgets, read_finite
from lwfast._problem.windows import DatedWindows
from lwfast._rolling import calendar, risks, saving
from lwfast._rolling.backtest import Backtest
from lwfast._rolling.engine import Chooser, run_job
from lwfast._rolling.given_history import read_given
from lwfast._rolling.history import History
from lwfast._rolling.jobs import Job, Matrices, Need, OneByOne
from lwfast._rolling.schedule import Schedule
from lwfast._rolling.weights import optimal_weights, parity_weights
from lwfast._trading.earnings import Realised, earnings, waits_of
from lwfast._trading.orders import read_orders


class Rolling(PortfolioMethods):
    """The estimates at k rows of a history, as returned by `rolling` and `forecast`; or your own
    risk model at those rows, from `from_covariance` or `from_factors`.

    Each method is one pass over the estimates, which are called windows here. If the history was a
    DataFrame, results are labelled with the date of each window's last row.

    ``len(roll)`` is k, and ``roll[i:j]`` is a `Rolling` of those windows. ``roll[i]`` and iteration
    give each window as a `Shrinkage`, at the cost of one `fit`. With an index of dates,
    ``roll["2022-06-15"]`` is the window that ends on that day, and ``roll["2021":]`` is a slice, as
    in pandas. A `Rolling` can be pickled, and the pickle holds the history.

    Notes
    -----
    A window may have no answer: it may have no active column or too few rows, its estimate may be
    singular, or its bounds may not meet the budget. It then gives NaN, and the call gives one
    RuntimeWarning that names the first such window. For a window with no estimate, indexing raises
    the error, and iteration gives a `Shrinkage` that is all NaN.

    Optimised weights are orders. A column gets 0 if it is no member, has not yet had a price, or
    has *gone quiet*: it has had none for ten rows, or for more than 31 days. One that has had no
    price since the date before keeps what is held, if that is known. A column without an estimate
    gets its weight in the benchmark, as does a quiet one in a dated benchmark. Limits that kept
    weights put out of reach are widened, with a warning.

    Examples
    --------
    >>> import numpy as np, lwfast
    >>> returns = np.random.default_rng(0).normal(0, 0.01, (300, 5))
    >>> risk = lwfast.forecast(returns)
    >>> weights = risk.mean_variance(expected=0, risk_aversion=50, bounds=(0, 0.4), costs=1e-4)
    >>> len(risk), weights.shape, risk.realised(weights, costs=0.001).net.shape
    (49, (49, 5), (48,))
    """

    __module__ = "lwfast"

    def __init__(
        self, history: History, schedule: Schedule, chooser: Chooser | None, progress: bool = False
    ) -> None:
        self._backtest = Backtest(history, schedule, chooser, progress)

    @classmethod
    @fill_shared
    def from_covariance(
        cls,
        returns: Data,
        covariance: Data,
        *,
        step: int = 1,
        at: Any = None,
        universe: Data | None = None,
        workers: int = 1,
        progress: bool = False,
    ) -> "Rolling":
        """Backtest with covariance matrices of your own, which are used exactly as given.

        Parameters
        ----------
        %(given_returns)s
        %(given_covariance)s
        %(given_options)s

        %(given_rolling)s

        Examples
        --------
        >>> import numpy as np, pandas as pd, lwfast
        >>> returns = pd.DataFrame(np.random.default_rng(0).normal(0, 0.01, (100, 3)))
        >>> risk = lwfast.Rolling.from_covariance(returns, returns.rolling(60).cov())
        >>> risk.min_variance(bounds=(0, 0.5)).shape
        (41, 3)
        """
        with OneWarning():
            return cls(*read_given(returns, DENSE, [covariance], locals()), None, progress)

    @classmethod
    @fill_shared
    def from_factors(
        cls,
        returns: Data,
        exposures: Data,
        factor_covariance: Data,
        specific_variance: Data,
        *,
        step: int = 1,
        at: Any = None,
        universe: Data | None = None,
        workers: int = 1,
        progress: bool = False,
    ) -> "Rolling":
        """Backtest with a factor model of your own, which is never made dense.

        The covariance is ``exposures @ factor_covariance @ exposures.T + diag(specific_variance)``.

        Parameters
        ----------
        %(given_returns)s
        %(given_factors)s
        %(given_options)s

        %(given_rolling)s

        Examples
        --------
        >>> import numpy as np, lwfast
        >>> returns = np.random.default_rng(0).normal(0, 0.01, (100, 2))
        >>> risk = lwfast.Rolling.from_factors(returns, [[1], [1]], [[1e-4]], [1e-4, 3e-4])
        >>> risk.min_variance()[-1].round(2)
        array([0.75, 0.25])
        """
        given = exposures, factor_covariance, specific_variance
        with OneWarning():
            return cls(*read_given(returns, FACTORS, given, locals()), None, progress)

    @property
    def _variant(self) -> str | None:
        history = self._backtest.history
        return None if history.is_given else history.options.variant

    def __getstate__(self) -> dict[str, Any]:
        return saving.saved(self._backtest)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._backtest = saving.restored(state)

    def __repr__(self) -> str:
        source = "given" if self._variant is None else f"variant={self._variant!r}"
        return f"Rolling(windows={len(self)}, p={self._backtest.p}, {source})"

    def __len__(self) -> int:
        return len(self._backtest)

    @property
    def ends(self) -> Array:
        """The position in the history of each window's last row, as an array of shape (k,)."""
        return self._backtest.ends

    @overload
    def __getitem__(self, which: int) -> Shrinkage: ...
    @overload
    def __getitem__(self, which: slice) -> "Rolling": ...
    @overload
    def __getitem__(self, which: Any) -> Any: ...
    def __getitem__(self, which: Any) -> "Shrinkage | Rolling":
        backtest = self._backtest
        history, chooser = backtest.history, backtest.chooser
        which = calendar.windows_by_date(which, history.labels, self.ends)
        if isinstance(which, slice):
            schedule = backtest.schedule[np.arange(len(self))[which]]
            return Rolling(history, schedule, chooser, backtest.progress)
        k = backtest.position(which)
        window = backtest.schedule[k : k + 1]
        about_choice = None
        if chooser is not None:
            intensities, about_choice = chooser.intensities(history, window)
            window = replace(window, intensities=intensities)
        result, warning = history.windows(window).shrinkage()
        report(about_choice, warning)
        return backtest.scheduled(result, k)

    def __iter__(self) -> Iterator[Shrinkage]:
        backtest = self._backtest
        history = backtest.history
        nothing = [no_estimate(backtest.p, backtest.dtype, Names(history.labels))]
        missing = partial(make_shrinkage, nothing, self._variant, history.values[None, :0])
        estimates = backtest.iterate(OneByOne(Need.ROWS, methodcaller("shrinkage"), missing))
        return (backtest.scheduled(estimate, k) for k, estimate in enumerate(estimates))

    # Estimates

    def active(self) -> Data:
        """Find the columns that each window estimates.

        Returns
        -------
        ndarray or DataFrame of shape (k, p)
            True for each column that has an estimate. A window with too few rows has none.

        Examples
        --------
        >>> import numpy as np, lwfast
        >>> returns = np.random.default_rng(0).normal(0, 0.01, (300, 3))
        >>> returns[:200, 0] = np.nan  # a late listing
        >>> lwfast.forecast(returns).active().sum(axis=0)
        array([38, 49, 49])
        """
        return self._backtest.labelled(self._backtest.windows().active)

    @fill_shared
    def intensity(self) -> Data:
        """Find the target's share of each window's estimate.

        Returns
        -------
        ndarray or Series of shape (k,)
            The intensities, in [0, 1].

        Warns
        -----
        %(failed_windows)s

        Examples
        --------
        >>> import numpy as np, lwfast
        >>> roll = lwfast.rolling(np.random.default_rng(0).normal(0, 0.01, (100, 3)), 60)
        >>> roll.intensity().shape
        (41,)
        """
        if self._variant is None:
            raise not_estimated("intensity")
        backtest = self._backtest
        result = backtest.room_for_numbers(np.float64)
        job = Job(Need.INTENSITIES, lambda estimate, at: estimate.intensity, result)
        return backtest.labelled(backtest.run(job))

    @fill_shared
    def covariance(self, out: Array | None = None) -> Data:
        """Build every window's matrix.

        That takes k p² numbers. `iter_covariance` and the portfolio methods need far less memory.

        Parameters
        ----------
        out : ndarray of shape (k, p, p), optional
            An array or memmap that receives the matrices, and is returned without labels. If the
            input is refused, it is left as it was.

        Returns
        -------
        ndarray of shape (k, p, p), or DataFrame
            The estimates. A DataFrame is laid out as by ``DataFrame.rolling().cov()``.

        Raises
        ------
        MemoryError
            If the result is larger than the memory available.

        Warns
        -----
        %(failed_windows)s

        Examples
        --------
        >>> import numpy as np, lwfast
        >>> roll = lwfast.rolling(np.random.default_rng(0).normal(0, 0.01, (100, 3)), 60)
        >>> roll.covariance().shape
        (41, 3, 3)
        """
        backtest = self._backtest
        history, schedule = backtest.history, backtest.schedule
        shape = (len(self), backtest.p, backtest.p)
        if out is None:
            result = backtest.run(Matrices(allocate(shape, backtest.dtype)))
            return history.labels.matrices(result, backtest.index)
        result = check_out(out, shape, history.returns)
        # Only a bad value can be refused. If there is one, a trial shows whether a window uses it.
        gaps_allowed = history.options.nan_policy != "raise"
        rows = slice(
            schedule.starts.min(initial=len(history.values)), schedule.stops.max(initial=0)
        )
        if has_bad_values(history.values[rows], gaps_allowed):
            trial = Job(Need.INTENSITIES, lambda estimate, at: 0, backtest.room_for_numbers())
            run_job(history, schedule, trial)
        backtest.run(Matrices(result))
        return out

    @fill_shared
    def iter_covariance(self) -> Iterator[Data]:
        """Give each window's matrix in turn, in memory that does not grow with their number.

        It uses one thread. It holds at most 48 matrices, and 256 MB unless two of them take more.

        Yields
        ------
        ndarray or DataFrame of shape (p, p)
            A new matrix, which stays valid after the loop moves on.

        Warns
        -----
        %(failed_windows)s

        Examples
        --------
        >>> import numpy as np, lwfast
        >>> roll = lwfast.rolling(np.random.default_rng(0).normal(0, 0.01, (100, 3)), 60)
        >>> len([np.linalg.eigvalsh(matrix)[-1] for matrix in roll.iter_covariance()])
        41
        """
        backtest = self._backtest
        missing = partial(np.full, (backtest.p, backtest.p), np.nan, backtest.dtype)
        for matrix in backtest.iterate(OneByOne(Need.MATRICES, WindowStack.covariance, missing)):
            yield backtest.labels.matrix(matrix)

    @fill_shared
    def solve(self, b: Data) -> Data:
        """Multiply by the inverse of each window's estimate.

        Parameters
        ----------
        b : array-like or DataFrame of shape (k, p), or (p,)
            A vector for each window, or one for them all. A row that is all NaN gives NaN.

        Returns
        -------
        ndarray or DataFrame of shape (k, p)
            The solutions, which are NaN for inactive columns.

        Warns
        -----
        %(failed_windows)s

        Examples
        --------
        >>> import numpy as np, lwfast
        >>> roll = lwfast.rolling(np.random.default_rng(0).normal(0, 0.01, (100, 3)), 60)
        >>> np.allclose(roll[0].covariance @ roll.solve([1, 2, 3])[0], [1, 2, 3])
        True
        """
        backtest = self._backtest
        sides = read_finite(b, "b", backtest.windows())
        result = backtest.room_for_vectors()
        job = Job(Need.SOLVES, lambda e, at: e.solve(*sides.at(at)), result, sides.is_absent)
        return backtest.labelled(backtest.run(job))

    # Portfolios

    def _of_returns(self, is_held: bool = False) -> DatedWindows:
        """The windows, once it is checked that the rows are returns. For weights that will be held,
        they are also searched for values that no return has."""
        history, schedule = self._backtest.history, self._backtest.schedule
        if is_held:
            report(history.about_returns(schedule))
        else:
            history.check_returns(schedule)
        return self._backtest.windows()

    def _optimal(self, arguments: Arguments | None) -> Data:
        with OneWarning():
            windows = self._of_returns(is_held=True)
            if arguments is None and not windows.has_standing(QUIET):
                problem = LEAST_VARIANCE
            else:
                problem = read_problem(arguments or Arguments(), windows)
            del windows  # with its masks, which are as long as the history
            return self._backtest.labelled(optimal_weights(self._backtest, problem))

    def _parity(self, budgets: Data | None) -> Data:
        given = read_budgets(budgets, self._of_returns(is_held=True))
        return self._backtest.labelled(parity_weights(self._backtest, given))

    def _betas(self, benchmark: Data | None) -> Data:
        market = read_problem(market_of(benchmark), self._of_returns())
        return self._backtest.labelled(risks.betas_to(self._backtest, market))

    @fill_shared
    def realised(
        self,
        w: Data,
        costs: Data = 0,
        previous: Data | None = None,
        *,
        delay: int = 0,
        borrow: Data = 0,
    ) -> Realised:
        """Find what a backtest's weights earned, before and after costs, and their turnover.

        Each row of weights is an order, for the shares that it stands for at that row's close. Each
        column is traded at the first close at which it has a price, and earns from the next row on.
        The weights may come from any source.

        Parameters
        ----------
        %(weights_of_windows)s
            A row that is all NaN means no trade. A DataFrame trades on each of its own dates from
            the first window's on, and the result begins after the first of those.
        costs : float or array-like of shape (p,) or (k, p), default 0
            The true cost of trading one unit of weight: 0.001 is 10 basis points. Unlike the costs
            of `mean_variance`, it is not divided by a holding period. A trade has the cost of its
            order's date.
        previous : float or array-like of shape (p,), optional
            The weights held at the first order's date, which are zero by default.
        delay : int, default 0
            The number of rows from an order to the close at which it falls due. Use it in place of
            ``w.shift()``, which would trade back to stale weights.
        borrow : float or array-like of shape (p,) or (k, p), default 0
            The fee for one row on each unit of weight that is short at the close before: 2% a year
            is ``0.02 / 252`` beside daily rows. A table's last row at or before that close is used.

        Returns
        -------
        gross : ndarray or Series
            The return before costs, for each row of the history after the first window's end. The
            three results come as a named tuple.
        net : ndarray or Series
            The return after costs and fees.
        turnover : ndarray or Series
            The sum of purchases and sales, as a fraction of wealth. A trade and its cost are
            entered on the first row that the new weights earn.

        Raises
        ------
        ValueError
            If a held return is below -1 or the portfolio loses everything, which usually means that
            the returns are in per cent; if a row of `w` is partly NaN, or has a date that X lacks;
            if a cost or a fee is negative; or if the windows are not in order of time.

        Warns
        -----
        DataWarning
            If `costs`, `previous` or the rows seem to be in other units.

        Notes
        -----
        The history must hold simple returns, as fractions. On a row of returns x, the weights
        become::

            w (1 + x) / (1 + w·x)

        What is not invested is cash that earns nothing, and a missing return counts as 0.

        A column has no price where its return is missing, nor in a run of ten or more zeros if it
        has earlier lost more than 0.5% on some row. It is traded at once, at its last price, if it
        never has another, or if its gap is over 365 days, or 252 rows without dates. Purchases wait
        for the sales that pay for them, so far as cash would fall below both 0 and what the order
        leaves. An order that falls due replaces whatever is still unfilled.

        Examples
        --------
        Buy equal weights at the fourth row, and restore them at the fifth.

        >>> import numpy as np, lwfast
        >>> returns = [[0.01, 0], [0, 0.02], [-0.01, 0], [0, -0.02], [0.1, -0.1], [0.02, 0.04]]
        >>> result = lwfast.rolling(returns, 4).realised([0.5, 0.5], costs=0.001)
        >>> result.turnover.round(4), result.net.round(4)
        (array([1. , 0.1]), array([-0.001 ,  0.0299]))
        """
        backtest = self._backtest
        labels, returns = backtest.labels, backtest.history.returns
        delay = read_count("delay", delay, 0)
        with OneWarning():
            windows = self._of_returns(is_held=True)
            windows.check_in_order("realised")
            found = earnings(
                read_orders(w, windows), waits_of(windows), costs, previous, delay, borrow
            )
        first = len(returns) - len(found.gross)
        index = labels.index[first:] if labels.library == "pandas" else None
        return Realised(*(labels.vector(part.astype(backtest.dtype), index) for part in found))

    # Risk

    @fill_shared
    def portfolio_variance(self, w: Data) -> Data:
        """Find the variance that each window's estimate gives to a portfolio.

        It is too low for weights that were optimised on these windows. Use `calibrated_variance`
        for those.

        Parameters
        ----------
        %(weights_of_windows)s

        Returns
        -------
        ndarray or Series of shape (k,)
            The variance over one row. It is NaN for a row of `w` that is all NaN.

        Warns
        -----
        %(failed_windows)s
        DataWarning
            If `w` holds an inactive column that has no stand-in. Its variance is then NaN.

        Examples
        --------
        >>> import numpy as np, lwfast
        >>> roll = lwfast.rolling(np.random.default_rng(0).normal(0, 0.01, (100, 3)), 60)
        >>> roll.portfolio_variance([0.5, 0.5, 0]).shape
        (41,)
        """
        with OneWarning():
            weights = read_finite(w, "w", self._of_returns())
            return self._backtest.labelled(risks.variances(self._backtest, weights))

    @fill_shared
    def risk_contributions(self, w: Data) -> Data:
        """Find each column's share of a portfolio's variance, which is w (Σw) / wᵀΣw.

        The shares sum to 1, and a column that is not held has 0, so their sums by sector are a risk
        report. A hedge has a negative share.

        Parameters
        ----------
        %(weights_of_windows)s

        Returns
        -------
        ndarray or DataFrame of shape (k, p)
            The shares. They are NaN for a row of `w` that is all NaN, or has no variance.

        Warns
        -----
        %(failed_windows)s
        DataWarning
            If `w` holds an inactive column that has no stand-in, since all its shares are then NaN;
            or a column such as cash, whose variance the target inflates.

        Examples
        --------
        >>> import numpy as np, lwfast
        >>> roll = lwfast.rolling(np.random.default_rng(0).normal(0, 0.01, (100, 3)), 60)
        >>> np.allclose(roll.risk_contributions(roll.risk_parity()), 1 / 3)
        True
        """
        with OneWarning():
            weights = read_finite(w, "w", self._of_returns())
            return self._backtest.labelled(risks.risk_shares(self._backtest, weights))

    @fill_shared
    def held_out_variance(self, w: Data, bounds: Any = None) -> Data:
        """Predict the variance of optimised weights from each window alone.

        This is `lwfast.held_out_variance` for each window, with the options of the backtest. It
        costs about one `fit` a window.

        Parameters
        ----------
        %(weights_of_windows)s
        %(optimisers_bounds)s

        Returns
        -------
        ndarray or Series of shape (k,)
            The variance to expect over one row.

        Raises
        ------
        ValueError
            If the windows come from `forecast`, or many weights did not trade, as under `costs`.
            Use `calibrated_variance` there.

        Warns
        -----
        %(failed_windows)s

        Examples
        --------
        >>> import numpy as np, lwfast
        >>> roll = lwfast.rolling(np.random.default_rng(0).normal(0, 0.01, (100, 3)), 60)
        >>> roll.held_out_variance(roll.min_variance((0, 0.5)), bounds=(0, 0.5)).shape
        (41,)
        """
        if reason := self._backtest.history.why_no_held_out:
            raise ValueError(
                f"held_out_variance does not apply to {reason}: use calibrated_variance"
            )
        with OneWarning():
            given = read_bounded_weights(w, bounds, self._of_returns())
            return self._backtest.labelled(risks.held_out_variances(self._backtest, given))

    @fill_shared
    def calibrated_variance(self, w: Data, halflife: float = 126) -> Data:
        """Predict a strategy's variance, corrected by how its earlier predictions came true.

        An optimiser fits the noise in its risk model, so `portfolio_variance` is too low for its
        weights. This multiplies it by the ratio of realised to predicted variance so far. It uses
        only the past, and suits any estimator and any optimiser.

        Parameters
        ----------
        %(weights_of_windows)s
            A row that is all NaN means no trade.
        halflife : float, default 126
            The age, in rows, at which a row counts half as much in the track record.

        Returns
        -------
        ndarray or Series of shape (k,)
            The variance to expect over the next row. It is NaN until the record has 21 rows.

        Raises
        ------
        ValueError
            If `halflife` is not positive, or `realised` would refuse the weights.

        Warns
        -----
        %(failed_windows)s

        Notes
        -----
        The ratio is the exponentially weighted mean, over the rows up to the window's end, of the
        squared gross return divided by the `portfolio_variance` at the last rebalance before that
        row. That return is of orders that are filled at once, since whether a gap will end is not
        yet known. Rows with no such prediction are passed over. So are rows held in cash or
        bills, whose interest is no surprise: those on which the steady columns earn over a third of
        the predicted volatility. If all rows so far were such, the ratio is 1. One row counts for
        at most 300 times the median of the last 63, or 300 if that is more.

        Examples
        --------
        These columns are independent, so the true variance is the sum of the squared weights.

        >>> import numpy as np, lwfast
        >>> returns = np.random.default_rng(0).normal(0, 0.01, (600, 50))
        >>> roll = lwfast.rolling(returns, 60, intensity=0.1)
        >>> w = roll.min_variance()
        >>> truth = 0.01**2 * (w**2).sum(axis=1)
        >>> for predicted in roll.portfolio_variance(w), roll.calibrated_variance(w):
        ...     print(round(np.nanmean(predicted / truth), 1))
        0.2
        1.0
        """
        if not (is_number(halflife) and halflife > 0):
            raise ValueError(f"halflife must be a positive number of rows, got {halflife!r}")
        with OneWarning():
            self._of_returns(is_held=True).check_in_order("calibrated_variance")
            return self._backtest.labelled(risks.calibrated_variances(self._backtest, w, halflife))
