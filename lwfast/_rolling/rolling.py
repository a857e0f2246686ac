"""`rolling`: the estimates of a backtest."""

import operator
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, overload

import numpy as np

from lwfast._input import mistakes
from lwfast._input.missing import Unestimable, has_bad_values
from lwfast._input.options import check_flag
from lwfast._input.table import read_per_window, read_table
from lwfast._kernels.vectors import find_stale
from lwfast._lib.memory import allocate, check_out
from lwfast._lib.optional import needs
from lwfast._lib.typing import Array, Data
from lwfast._lib.warn import OneWarning, report, warn
from lwfast._linear.saved import no_estimate
from lwfast._linear.shrinkage import Shrinkage, make_shrinkage
from lwfast._rolling import jobs, saved
from lwfast._rolling.engine import Findings, each_covariance, run_job
from lwfast._rolling.history import History, read_backtest, read_shared_options
from lwfast._rolling.schedule import Schedule


class Rolling:
    """The windows of a history, as returned by `rolling`. Each method is one pass over them.

    Every result equals `fit` on that window's rows. A window that cannot be estimated gives NaN,
    and the call gives one RuntimeWarning that names the first such window. Indexing and iteration
    give a Shrinkage for each window; for such a window, indexing raises and iteration gives one
    that is all NaN.
    """

    __module__ = "lwfast"

    def __init__(self, history: History, schedule: Schedule, progress: bool = False) -> None:
        self._history, self._schedule, self._progress = history, schedule, progress
        self._p, self._dtype = history.values.shape[1], history.values.dtype

    def __getstate__(self) -> dict[str, Any]:
        return saved.to_state(self._history, self._schedule, self._progress)

    def __setstate__(self, state: dict[str, Any]) -> None:
        Rolling.__init__(self, *saved.from_state(state))

    @property
    def ends(self) -> Array:
        """The position of each window's last row."""
        return self._schedule.stops - 1

    @property
    def _index(self) -> Any:
        labels = self._history.labels
        return labels.index[self.ends] if labels.library == "pandas" else None

    def __len__(self) -> int:
        return len(self._schedule)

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
            return Rolling(history, self._schedule[np.arange(len(self))[which]], self._progress)
        k = operator.index(which)
        if not -len(self) <= k < len(self):
            raise IndexError(f"there is no window {k}: there are {len(self)}")
        k %= len(self)
        pipeline = history.pipeline(self._schedule[k : k + 1])
        result = pipeline.shrinkage()
        report(pipeline.doubt)
        return result

    def __iter__(self) -> Iterator[Shrinkage]:
        history, findings = self._history, Findings()
        with self._bar() as advance:
            for k in range(len(self)):
                try:
                    pipeline = history.pipeline(self._schedule[k : k + 1])
                    item, findings.doubt = pipeline.shrinkage(), findings.doubt or pipeline.doubt
                except Unestimable as error:
                    findings.fail(k, error)
                    nothing = [no_estimate(self._p, self._dtype)]
                    item = make_shrinkage(nothing, (), history.labels, history.options.variant)
                self._tell(findings, "a window")
                yield item
                advance(1)

    @contextmanager
    def _bar(self) -> Iterator[Callable[[int], object]]:
        if not self._progress:
            yield lambda count: None
            return
        with _tqdm()(total=len(self), unit="window") as bar:
            yield bar.update

    def _end(self, k: int) -> str:
        return self._history.labels.row(int(self._schedule.stops[k] - 1))

    def _tell(self, findings: Findings, which: str, stale: str | None = None) -> None:
        """Give each kind of warning that these findings call for, unless they already have."""
        if findings.failed and not findings.told_failure:
            findings.told_failure = True
            warn(
                f"{which} could not be estimated and gave NaN. The first ends at "
                f"{self._end(findings.first)}: {findings.reason}",
                RuntimeWarning,
            )
        if (findings.doubt or stale) and not findings.told_doubt:
            findings.told_doubt = True
            report(findings.doubt, stale)

    def _stale(self, weights: Array) -> str | None:
        history, schedule = self._history, self._schedule
        if len(self):
            last = history.values[schedule.starts[-1] : schedule.stops[-1]]
            if warning := mistakes.about_prices(last, schedule.members(-1)):
                return warning
        stops = np.where(schedule.lengths >= mistakes.STALE_ROWS, schedule.stops, 0)
        if found := find_stale(history.values, mistakes.STALE_ROWS, stops, weights):
            return mistakes.stale(found[1], history.labels, f" at {self._end(found[0])}")
        return None

    def _run(self, job: jobs.Job) -> Array:
        with self._bar() as advance:
            findings = run_job(self._history, self._schedule, job, advance)
        stale = self._stale(job.result) if isinstance(job, jobs.MinVariance) else None
        self._tell(findings, f"{findings.failed} of {len(self)} windows", stale)
        return job.result

    def _vectors(self, data: Data, name: str) -> Array:
        return read_per_window(data, name, self._history.labels, self.ends, self._p, name == "w")

    def intensity(self) -> Data:
        """(k,): the weight on the target."""
        result = self._run(jobs.Intensity(self._history, np.empty(len(self))))
        return self._history.labels.vector(result, self._index)

    def covariance(self, out: Array | None = None) -> Data:
        """(k, p, p): the estimates; for pandas, laid out as by `DataFrame.rolling().cov()`.

        `out`, which may be a memmap, receives them and is returned. If the input is refused, `out`
        is left as it was.
        """
        history, shape = self._history, (len(self), self._p, self._p)
        if out is None:
            result = self._run(jobs.Covariance(history, allocate(shape, self._dtype)))
            return history.labels.matrices(result, self._index)
        result = check_out(out, shape, history.values)
        if any(
            has_bad_values(history.values[rows], history.options.nan_policy != "raise")
            for rows in self._schedule.covered()
        ):
            trial = jobs.Intensity(history, np.empty(len(self)))
            run_job(history, self._schedule, trial, lambda count: None)
        self._run(jobs.Covariance(history, result))
        return out

    def iter_covariance(self) -> Iterator[Data]:
        """Each window's matrix in turn, labelled as by `shrink`.

        The work is shared as in `covariance`, but memory does not grow with the number of windows.
        Each matrix is a new array, which stays valid after the loop moves on.
        """
        findings = Findings()
        with self._bar() as advance:
            for matrix in each_covariance(self._history, self._schedule, findings):
                self._tell(findings, "a window")
                yield self._history.labels.matrix(matrix)
                advance(1)

    def min_variance(self) -> Data:
        """(k, p): the fully invested portfolios of least variance. Inactive columns get 0."""
        job = jobs.MinVariance(self._history, allocate((len(self), self._p), self._dtype))
        return self._history.labels.table(self._run(job), self._index)

    def solve(self, b: Data) -> Data:
        """(k, p): the inverse of each estimate times `b`, which is (p,) or (k, p)."""
        result = allocate((len(self), self._p), self._dtype)
        job = jobs.Solve(self._history, result, self._vectors(b, "b"))
        return self._history.labels.table(self._run(job), self._index)

    def portfolio_variance(self, w: Data) -> Data:
        """(k,): the variance of `w`, (p,) or (k, p); NaN where it holds an inactive column."""
        result = np.empty(len(self), self._dtype)
        job = jobs.PortfolioVariance(self._history, result, self._vectors(w, "w"))
        return self._history.labels.vector(self._run(job), self._index)


def _tqdm() -> Any:
    with needs("progress", "progress=True"):
        from tqdm.auto import tqdm
    return tqdm


def rolling(
    X: Data,
    window: Any,
    variant: str = "u",
    *,
    step: int = 1,
    at: Any = None,
    min_periods: int | None = None,
    progress: bool = False,
    target: str | Data = "identity",
    sample_weight: Data | None = None,
    halflife: float | None = None,
    intensity: float | Data | None = None,
    assume_centered: bool = False,
    standardize: bool = False,
    nan_policy: str = "raise",
    min_observations: int | None = None,
    universe: Data | None = None,
    workers: int = 1,
) -> Rolling:
    """The windows of a backtest, which share their work. Nothing is computed until it is asked for.

    `X` is not copied, so do not change it while the result is in use.

    Parameters
    ----------
    X : array-like or DataFrame of shape (n, p)
        The whole history, oldest row first.
    window : int, duration or None
        The window that ends at row e holds rows e - window + 1 to e. With None, it holds all the
        rows up to e. A duration, such as "365D" or a Timedelta, needs an index of dates, and gives
        the rows in (end - window, end].
    step : int
        The distance between the windows' ends.
    at : sequence or pandas frequency, optional
        The end rows, in place of `step`: positions, index labels, or a boolean mask. A frequency,
        such as "ME" or "W", gives the last row of each period.
    min_periods : int, optional
        The fewest rows in a window: the first has so many, and a later one with fewer gives NaN.
        By default the first is full, or the least that the variant allows if `window` is None.
    progress : bool
        Show a progress bar, which needs tqdm.
    sample_weight : array-like of shape (window,) or (n,), optional
        Weights by position in the window, or for each row of `X`.
    universe : as for `fit`, or a boolean mask of shape (n, p), optional
        Row e serves the window that ends at row e. A DataFrame is aligned by column label, and
        each window takes its last row at or before the window's end. So it does of a Series
        that has a list of labels for each date.
    intensity : float, or one for each window, optional
        A Series is read as a DataFrame `universe` is. NaN gives NaN for that window.
    variant, and the other options
        As for `fit`. `workers` is the number of threads over the windows.

    Returns
    -------
    Rolling
        With `intensity`, `covariance`, `iter_covariance`, `min_variance`, `solve` and
        `portfolio_variance`. Indexing and iteration give a Shrinkage for each window.

    Examples
    --------
    >>> import numpy as np, pandas as pd, lwfast
    >>> days = pd.bdate_range("2024-01-01", "2025-06-30")
    >>> returns = pd.DataFrame(np.random.default_rng(0).normal(0, 0.01, (len(days), 50)), days)
    >>> roll = lwfast.rolling(returns, "365D", at="ME", target="single_factor", halflife=126)
    >>> weights = roll.min_variance()
    >>> weights.shape, str(weights.index[0].date())
    ((7, 50), '2024-12-31')
    """
    arguments = locals()
    options = read_shared_options(arguments)
    check_flag("progress", progress)
    if progress:
        _tqdm()
    table = read_table(X)
    if table.leading:
        raise ValueError(f"X must be one history of shape (n, p), got a stack of {table.leading}")
    values, labels = table.values[0], table.labels
    with OneWarning():
        report(*mistakes.about_labels(values, labels, ordered=True))
        schedule, options, row_weights = read_backtest(arguments, options, labels, *values.shape)
    return Rolling(History(values, labels, options, row_weights), schedule, progress)
