"""`Rolling`, the result of `rolling`. Each of its methods runs a job over the windows."""

import operator
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, overload

import numpy as np

from lwfast._estimate.direct_estimate import no_estimate
from lwfast._estimate.estimate import Estimate
from lwfast._fit.shrinkage import Shrinkage, make_shrinkage
from lwfast._fit.window_stack import WindowStack
from lwfast._input import mistakes
from lwfast._input.arrays import is_number
from lwfast._input.labels import Names
from lwfast._input.missing import has_bad_values
from lwfast._input.portfolio_arguments import Request, read_costs, read_previous
from lwfast._input.table import read_per_window
from lwfast._input.trading_arguments import check_in_order, check_trades, read_first_holdings
from lwfast._kernels.screens import find_stale
from lwfast._lib.docstrings import fill_shared
from lwfast._lib.memory import allocate, check_out
from lwfast._lib.optional import import_tqdm
from lwfast._lib.typing import Array, Data
from lwfast._lib.warn import OneWarning, report, warn
from lwfast._portfolio.earnings import Realised, earnings
from lwfast._portfolio.held_out import held_out
from lwfast._portfolio.track_record import calibrate
from lwfast._rolling.base import RollingBase
from lwfast._rolling.engine import Walk, run_job
from lwfast._rolling.jobs import Job, Matrices, Need, OneByOne
from lwfast._rolling.schedule import Schedule
from lwfast._rolling.trades import Trades
from lwfast._rolling.vector_jobs import Portfolios, Risks, Vectors, WithVectors

#: The rows on which `expected` is compared with X.
SAMPLED_ROWS = 128


class Rolling(RollingBase):
    """The estimates at k rows of a history, as returned by `rolling` and `forecast`.

    Each method is one pass over the estimates, which are called windows here. If the history was a
    DataFrame, results are labelled with the date of each window's last row.

    ``len(roll)`` is k, and ``roll[i:j]`` is a `Rolling` of those windows. ``roll[i]`` and iteration
    give each window as a `Shrinkage`, at the cost of one `fit`. A `Rolling` can be pickled, and the
    pickle holds the history.

    Notes
    -----
    A window may have no answer: it may have no active column or too few rows, its estimate may be
    singular, or its bounds may not meet the budget. It then gives NaN, and the call gives one
    RuntimeWarning that names the first such window. For a window with no estimate, indexing raises
    the error, and iteration gives a `Shrinkage` that is all NaN.

    Examples
    --------
    >>> import numpy as np, lwfast
    >>> returns = np.random.default_rng(0).normal(0, 0.01, (300, 5))
    >>> risk = lwfast.forecast(returns)
    >>> weights = risk.mean_variance(0, 50, bounds=(0, 0.4), costs=0.001 / 10)
    >>> len(risk), weights.shape, risk.realised(weights, costs=0.001).net.shape
    (49, (49, 5), (48,))
    """

    __module__ = "lwfast"

    @property
    def _index(self) -> Any:
        labels = self._history.labels
        return labels.index[self.ends] if labels.library == "pandas" else None

    def __repr__(self) -> str:
        return (
            f"Rolling(windows={len(self)}, p={self._p}, variant={self._history.options.variant!r})"
        )

    @overload
    def __getitem__(self, which: int) -> Shrinkage: ...
    @overload
    def __getitem__(self, which: slice) -> "Rolling": ...
    def __getitem__(self, which: int | slice) -> "Shrinkage | Rolling":
        history = self._history
        if isinstance(which, slice):
            schedule = self._schedule[np.arange(len(self))[which]]
            return Rolling(history, schedule, self._refit, self._progress)
        k = self._position(which)
        with OneWarning():
            result, warning = history.windows(self._with_choices(slice(k, k + 1))).shrinkage()
            report(warning)
        return result

    def __iter__(self) -> Iterator[Shrinkage]:
        history = self._history
        nothing = [no_estimate(self._p, self._dtype, Names(history.labels))]
        missing = partial(
            make_shrinkage, nothing, history.options.variant, history.values[None, :0]
        )
        return self._iterate(OneByOne(Need.ROWS, operator.methodcaller("shrinkage"), missing))

    # Running jobs

    def _with_choices(self, which: slice = slice(None)) -> Schedule:
        """The schedule of these windows, with the intensities that `refit` gives them."""
        schedule = self._schedule[which]
        if self._refit is None or not len(schedule):
            return schedule
        intensities, warning = self._refit.intensities(self._history, schedule)
        report(warning)
        return replace(schedule, intensities=intensities)

    @contextmanager
    def _bar(self) -> Iterator[Callable[[int], object]]:
        if not self._progress:
            yield lambda count: None
            return
        with import_tqdm()(total=len(self), unit="window") as bar:
            yield bar.update

    def _end(self, k: int) -> str:
        return self._history.labels.row(int(self._schedule.stops[k] - 1))

    def _warn_of(self, failures: list[tuple[int, str]], which: str) -> None:
        k, reason = failures[0]
        message = f"could not be estimated and gave NaN. The first ends at {self._end(k)}: {reason}"
        warn(f"{which} {message}", RuntimeWarning)

    def _iterate(self, job: OneByOne) -> Iterator[Any]:
        """Each window's answer in turn. Each kind of warning comes once, when it is found."""
        walk = Walk(self._history, self._with_choices(), job)
        failed = False
        warned = False
        with self._bar() as advance:
            for at in walk.run(0, len(self)):
                if walk.failures and not failed:
                    self._warn_of(walk.failures, "a window")
                report(None if warned else walk.warning)
                failed = bool(walk.failures)
                warned = bool(walk.warning)
                for k in range(at.start, at.stop):
                    yield job.take(k)
                    advance(1)

    def _run(self, job: Job) -> Array:
        with OneWarning(), self._bar() as advance:
            walks = run_job(self._history, self._with_choices(), job, advance)
            report(next((walk.warning for walk in walks if walk.warning), None), *job.warnings())
        if failures := [failure for walk in walks for failure in walk.failures]:
            self._warn_of(failures, f"{len(failures)} of {len(self)} windows")
        return job.result

    def _numbers(self, dtype: Any = None) -> Array:
        """Room for a number for each window."""
        return np.empty(len(self), dtype or self._dtype)

    def _rows(self) -> Array:
        """Room for a vector (p,) for each window."""
        return allocate((len(self), self._p), self._dtype)

    def _vectors(self, arguments: dict[str, Data]) -> Vectors:
        """From arguments of shape (p,) or (k, p)."""
        labels = self._history.labels
        by_name = {
            name: read_per_window(data, name, labels, self.ends, self._p, no_extras=name != "b")
            for name, data in arguments.items()
        }
        return Vectors(by_name, labels, self._schedule)

    def _labelled(self, result: Array) -> Data:
        labels = self._history.labels
        return (labels.vector if result.ndim == 1 else labels.table)(result, self._index)

    def _about_expected(self, expected: Array) -> str | None:
        """Judged on evenly spaced rows of it and of X."""
        returns = self._history.returns
        rows = returns[:: 1 + len(returns) // SAMPLED_ROWS]
        expected = expected[:: 1 + len(expected) // SAMPLED_ROWS]
        return mistakes.about_expected(expected, mistakes.usual_moves(rows), self._history.labels)

    def _report_prices(self) -> None:
        """Warn of prices in place of returns."""
        schedule = self._schedule
        if len(self):
            last = self._history.returns[schedule.starts[-1] : schedule.stops[-1]]
            report(mistakes.about_prices(last, schedule.members(-1)))

    def _report_holdings(self, weights: Array) -> None:
        """Warn of prices, and of a holding whose price stands still."""
        self._report_prices()
        values = self._history.returns
        schedule = self._schedule
        stops = np.where(schedule.lengths >= mistakes.STALE_ROWS, schedule.stops, 0)
        if found := find_stale(values, mistakes.STALE_ROWS, stops, weights):
            k, columns = found
            report(mistakes.stale(columns, self._history.labels, f" at {self._end(k)}"))

    # The jobs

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
        job = Job(Need.INTENSITIES, operator.attrgetter("intensity"), self._numbers(np.float64))
        return self._labelled(self._run(job))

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
        history = self._history
        shape = (len(self), self._p, self._p)
        if out is None:
            result = self._run(Matrices(allocate(shape, self._dtype)))
            return history.labels.matrices(result, self._index)
        result = check_out(out, shape, history.returns)
        # Only a bad value can be refused. If there is one, a trial shows whether a window uses it.
        schedule = self._schedule
        gaps_allowed = history.options.nan_policy != "raise"
        rows = slice(
            schedule.starts.min(initial=len(history.values)), schedule.stops.max(initial=0)
        )
        if has_bad_values(history.values[rows], gaps_allowed):
            run_job(history, schedule, Job(Need.INTENSITIES, lambda estimate: 0, self._numbers()))
        self._run(Matrices(result))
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
        missing = partial(np.full, (self._p, self._p), np.nan, self._dtype)
        for matrix in self._iterate(OneByOne(Need.MATRICES, WindowStack.covariance, missing)):
            yield self._history.labels.matrix(matrix)

    def _portfolios(self, request: Request) -> Portfolios:
        """The job for it. Costs of 0 leave the windows independent."""
        vectors = self._vectors(request.without("previous").vectors)
        if "costs" in request.vectors:
            history = self._history
            check_in_order(self.ends, history.labels, "costs")
            previous = read_first_holdings(request.vectors["previous"], history.labels, self._p)
            if vectors.by_name["costs"].any():
                result = allocate((len(self), self._p), np.float64)  # holdings are not rounded
                return Trades(request, result, vectors, history.returns, previous)
            del vectors.by_name["costs"]
        return Portfolios(request.without("costs", "previous"), self._rows(), vectors)

    def _optimal(self, request: Request) -> Data:
        with OneWarning():
            job = self._portfolios(request)
            weights = self._run(job).astype(self._dtype, copy=False)
            if "expected" in request.vectors:
                report(self._about_expected(job.vectors.by_name["expected"]))
            self._report_holdings(weights)
        return self._labelled(weights)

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
        with OneWarning():
            job = WithVectors(Need.SOLVES, _solve, self._rows(), self._vectors({"b": b}))
            return self._labelled(self._run(job))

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
            If `w` holds an inactive column. Its variance is then NaN.

        Examples
        --------
        >>> import numpy as np, lwfast
        >>> roll = lwfast.rolling(np.random.default_rng(0).normal(0, 0.01, (100, 3)), 60)
        >>> roll.portfolio_variance([0.5, 0.5, 0]).shape
        (41,)
        """
        with OneWarning():
            job = Risks(Need.VARIANCES, _variance, self._numbers(), self._vectors({"w": w}))
            return self._labelled(self._run(job))

    def _held_out(self, vectors: dict[str, Data]) -> Data:
        if self._history.is_forecast:
            raise ValueError(
                "held_out_variance does not apply to a forecast, whose rows are not exchangeable: "
                "use calibrated_variance"
            )
        job = Risks(Need.ROWS, held_out, self._numbers(), self._vectors(vectors))
        return self._labelled(self._run(job))

    # What a backtest earned

    def _earnings(
        self, asker: str, w: Data, costs: Data, previous: Data
    ) -> tuple[Realised, Vectors]:
        """In float64 and without labels; and the arguments, aligned."""
        history = self._history
        check_in_order(self.ends, history.labels, asker)
        vectors = self._vectors({"w": w, "costs": read_costs(costs)})
        weights, prices = vectors.by_name.values()
        check_trades(weights, prices, history.labels, self.ends)
        held = read_first_holdings(read_previous(previous), history.labels, self._p)
        self._report_prices()
        return earnings(history.returns, history.labels, self.ends, weights, prices, held), vectors

    @fill_shared
    def realised(self, w: Data, costs: Data = 0, previous: Data | None = None) -> Realised:
        """Find what a backtest's weights earned, before and after costs, and their turnover.

        Weights that are chosen at a row's close earn from the next row on, and drift with the
        returns until the next trade. They may come from any source.

        Parameters
        ----------
        %(weights_of_windows)s
            A row that is all NaN means no trade.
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
            If a cost is 1 or more, which suggests basis points, or the rows look like prices.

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
            found, _ = self._earnings("realised", w, costs, previous)
        first = len(self._history.returns) - len(found.gross)
        index = labels.index[first:] if labels.library == "pandas" else None
        return Realised(*(labels.vector(part.astype(self._dtype), index) for part in found))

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
        row. Rows with no such prediction, or with one of 0, are passed over.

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
            found, vectors = self._earnings("calibrated_variance", w, 0, None)
            del vectors.by_name["costs"]
            predicted = self._run(
                Risks(Need.VARIANCES, _variance, self._numbers(np.float64), vectors)
            )
        is_rebalance = ~np.isnan(vectors.by_name["w"][:, 0])
        variances = calibrate(predicted, is_rebalance, self.ends, found.gross, halflife)
        return self._labelled(variances.astype(self._dtype))


def _solve(estimate: Estimate, vectors: dict[str, Array]) -> Array:
    return estimate.solve(vectors["b"])


def _variance(estimate: Estimate, vectors: dict[str, Array]) -> Array:
    return estimate.portfolio_variance(vectors["w"][:, None])[:, 0]
