"""`Rolling`, the result of `rolling`. Each of its methods runs a job over the windows.

Those for estimates are here. It inherits the others from optimising.py, earning.py and risks.py.
"""

import operator
from collections.abc import Iterator
from functools import partial
from typing import Any, overload

import numpy as np

from lwfast._estimate.direct_estimate import no_estimate
from lwfast._estimate.estimate import Estimate
from lwfast._fit.shrinkage import Shrinkage, make_shrinkage
from lwfast._fit.window_stack import WindowStack
from lwfast._input.labels import Names
from lwfast._input.missing import has_bad_values
from lwfast._lib.docstrings import fill_shared
from lwfast._lib.memory import allocate, check_out
from lwfast._lib.typing import Array, Data
from lwfast._lib.warn import OneWarning, report
from lwfast._rolling import calendar
from lwfast._rolling.engine import run_job
from lwfast._rolling.jobs import Job, Matrices, Need, OneByOne
from lwfast._rolling.optimising import Optimising
from lwfast._rolling.risks import Predicting
from lwfast._rolling.vector_jobs import WithVectors


class Rolling(Optimising, Predicting):
    """The estimates at k rows of a history, as returned by `rolling` and `forecast`.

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

    def __repr__(self) -> str:
        return (
            f"Rolling(windows={len(self)}, p={self._p}, variant={self._history.options.variant!r})"
        )

    @overload
    def __getitem__(self, which: int) -> Shrinkage: ...
    @overload
    def __getitem__(self, which: slice) -> "Rolling": ...
    @overload
    def __getitem__(self, which: Any) -> Any: ...
    def __getitem__(self, which: Any) -> "Shrinkage | Rolling":
        history = self._history
        which = calendar.windows_by_date(which, history.labels, self.ends)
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


def _solve(estimate: Estimate, vectors: dict[str, Array]) -> Array:
    return estimate.solve(vectors["b"])
