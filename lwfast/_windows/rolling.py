"""`rolling`: the estimates of a backtest."""

import operator
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, overload

import numpy as np

from lwfast._input.missing import Unestimable, has_bad_values
from lwfast._input.options import Options, check_flag
from lwfast._input.table import read_aligned, read_table
from lwfast._linear.estimate import no_estimate
from lwfast._linear.shrinkage import Shrinkage, make_shrinkage
from lwfast._memory import allocate, check_out
from lwfast._optional import needs
from lwfast._typing import Array, Data
from lwfast._windows import jobs
from lwfast._windows.engine import run_job
from lwfast._windows.history import History, bind_weights
from lwfast._windows.schedule import Schedule, make_schedule


def read_vectors(data: Data, name: str, k: int, p: int, axes: list[Any]) -> Array:
    """An argument of shape (p,) or (k, p), as (k, p)."""
    values, _ = read_aligned(data, name, axes, exact=name == "w")
    if values.shape not in ((p,), (k, p)):
        raise ValueError(f"{name} must have shape ({p},) or ({k}, {p}), got {values.shape}")
    return np.broadcast_to(values, (k, p))


class Rolling:
    """The windows of a history, as returned by `rolling`. Each method is one pass over them.

    Every result equals `fit` on that window's rows. A window that cannot be estimated gives NaN,
    and the call gives one RuntimeWarning that names the first such window. Indexing and iteration
    give a Shrinkage for each window; for such a window, indexing raises and iteration gives one
    that is all NaN.
    """

    def __init__(self, history: History, schedule: Schedule, progress: bool = False) -> None:
        self._history, self._schedule, self._progress = history, schedule, progress
        self._p, self._dtype = history.values.shape[1], history.values.dtype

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
        estimates = history.pipeline(self._schedule[k : k + 1]).estimates(slice(0, 1))
        return make_shrinkage(estimates, (), history.labels, history.options.variant)

    def __iter__(self) -> Iterator[Shrinkage]:
        history, warned = self._history, False
        with self._bar() as advance:
            for k in range(len(self)):
                try:
                    item = self[k]
                except Unestimable as error:
                    if not warned:
                        self._warn("a window", k, str(error), stacklevel=3)
                    warned, nothing = True, [no_estimate(self._p, self._dtype)]
                    item = make_shrinkage(nothing, (), history.labels, history.options.variant)
                yield item
                advance(1)

    @contextmanager
    def _bar(self) -> Iterator[Callable[[int], object]]:
        if not self._progress:
            yield lambda count: None
            return
        with _tqdm()(total=len(self), unit="window") as bar:
            yield bar.update

    def _warn(self, which: str, first: int, reason: str, stacklevel: int) -> None:
        row = self._history.labels.row(int(self._schedule.stops[first] - 1))
        warnings.warn(
            f"{which} could not be estimated and gave NaN. The first ends at {row}: {reason}",
            RuntimeWarning,
            stacklevel=stacklevel,
        )

    def _run(self, job: jobs.Job) -> Array:
        with self._bar() as advance:
            failures = run_job(self._history, self._schedule, job, advance)
        if failures.count:
            self._warn(
                f"{failures.count} of {len(self)} windows", failures.first, failures.reason, 4
            )
        return job.result

    def _vectors(self, data: Data, name: str) -> Array:
        axes = [self._index, self._history.labels.columns]
        return read_vectors(data, name, len(self), self._p, axes)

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
            rehearsal = jobs.Intensity(history, np.empty(len(self)))
            run_job(history, self._schedule, rehearsal, lambda count: None)
        self._run(jobs.Covariance(history, result))
        return out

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
    window: int | None,
    variant: str = "u",
    *,
    step: int = 1,
    at: Any = None,
    min_periods: int | None = None,
    progress: bool = False,
    target: str | Data = "identity",
    sample_weight: Data | None = None,
    halflife: float | None = None,
    intensity: float | None = None,
    assume_centered: bool = False,
    standardize: bool = False,
    nan_policy: str = "raise",
    min_observations: int | None = None,
    workers: int = 1,
) -> Rolling:
    """The windows of a backtest, which share their work. Nothing is computed until it is asked for.

    `X` is not copied, so do not change it while the result is in use.

    Parameters
    ----------
    X : array-like or DataFrame of shape (n, p)
        The whole history, oldest row first.
    window : int or None
        The window that ends at row e holds rows e - window + 1 to e. With None, it holds all the
        rows up to e.
    step : int
        The distance between the windows' ends.
    at : sequence, optional
        The end rows, in place of `step`: positions, index labels, or a boolean mask.
    min_periods : int, optional
        The length of the first window. By default `window`, or the least that the variant allows.
    progress : bool
        Show a progress bar, which needs tqdm.
    sample_weight : array-like of shape (window,) or (n,), optional
        Weights by position in the window, or for each row of `X`.
    variant, and the other options
        As for `fit`. `workers` is the number of threads over the windows.
    """
    options = Options(
        variant,
        target,
        sample_weight,
        halflife,
        intensity,
        assume_centered,
        standardize,
        nan_policy,
        min_observations,
        workers,
    )
    check_flag("progress", progress)
    if progress:
        _tqdm()
    table = read_table(X)
    if table.leading:
        raise ValueError(f"X must be one history of shape (n, p), got a stack of {table.leading}")
    values, labels, (_, n, p) = table.values[0], table.labels, table.values.shape
    schedule = make_schedule(n, labels, options, window, min_periods, step, at)
    history = History(values, labels, *bind_weights(options, labels, n, p, window))
    return Rolling(history, schedule, progress)
