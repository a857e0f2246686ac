"""`rolling`: the estimates of a backtest."""

import operator
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, overload

import numpy as np

from lwfast._input import mistakes
from lwfast._input.goal import Goal, are_bounded, read_bounds, read_goal
from lwfast._input.labels import Names
from lwfast._input.missing import has_bad_values
from lwfast._input.options import check_flag
from lwfast._input.table import read_per_window, read_table
from lwfast._kernels.screens import find_stale
from lwfast._lib.memory import allocate, check_out
from lwfast._lib.optional import needs
from lwfast._lib.typing import Array, Data
from lwfast._lib.warn import OneWarning, report, warn
from lwfast._linear.estimate import Estimate
from lwfast._linear.held_out import held_out
from lwfast._linear.portfolio import optimal
from lwfast._linear.shrinkage import Shrinkage, make_shrinkage
from lwfast._linear.stored_estimate import no_estimate
from lwfast._linear.windows import Windows
from lwfast._rolling.arguments import read_backtest, read_refit, read_shared_options
from lwfast._rolling.backtest import Backtest
from lwfast._rolling.engine import Walk, run_job
from lwfast._rolling.jobs import Covariance, Each, Job, Need, Portfolios, Risks, WithVectors
from lwfast._rolling.schedule import Schedule

SAMPLED_ROWS = 128


class Rolling(Backtest):
    """The windows of a history, as returned by `rolling`. Each method is one pass over them.

    Every result equals `fit` on that window's rows. A window that cannot be estimated gives NaN,
    and the call gives one RuntimeWarning that names the first such window. Indexing and iteration
    give a Shrinkage for each window; for such a window, indexing raises and iteration gives one
    that is all NaN.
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
        return self._iterate(Each(Need.ROWS, Windows.shrinkage, missing))

    # Running jobs

    def _with_choices(self, which: slice = slice(None)) -> Schedule:
        """The schedule of these windows, with the intensities that `refit` gives them."""
        schedule = self._schedule[which]
        if self._refit is None or not len(schedule):
            return schedule
        places = self._refit.places(schedule)
        chosen = self._refit.chosen(self._history, int(places.max()) + 1)
        report(chosen.warning)
        return replace(schedule, intensities=chosen.intensities[places])

    @contextmanager
    def _bar(self) -> Iterator[Callable[[int], object]]:
        if not self._progress:
            yield lambda count: None
            return
        with _tqdm()(total=len(self), unit="window") as bar:
            yield bar.update

    def _end(self, k: int) -> str:
        return self._history.labels.row(int(self._schedule.stops[k] - 1))

    def _warn_of(self, failures: list[tuple[int, str]], which: str) -> None:
        k, reason = failures[0]
        message = f"could not be estimated and gave NaN. The first ends at {self._end(k)}: {reason}"
        warn(f"{which} {message}", RuntimeWarning)

    def _iterate(self, job: Each) -> Iterator[Any]:
        """Each window's answer in turn. Each kind of warning comes once, when it is found."""
        walk, failed, warned = Walk(self._history, self._with_choices(), job), False, False
        with self._bar() as advance:
            for at in walk.run(0, len(self)):
                if walk.failures and not failed:
                    self._warn_of(walk.failures, "a window")
                report(None if warned else walk.warning)
                failed, warned = bool(walk.failures), bool(walk.warning)
                for k in range(at.start, at.stop):
                    yield job.take(k)
                    advance(1)

    def _run(self, job: Job) -> Array:
        with OneWarning(), self._bar() as advance:
            walks = run_job(self._history, self._with_choices(), job, advance)
            report(next((walk.warning for walk in walks if walk.warning), None), job.warning())
        if failures := [failure for walk in walks for failure in walk.failures]:
            self._warn_of(failures, f"{len(failures)} of {len(self)} windows")
        return job.result

    def _number_job(self, need: Need, function: Callable[..., Any], dtype: Any = None) -> Job:
        """A job whose function gives a number for each window."""
        return Job(need, function, np.empty(len(self), dtype or self._dtype))

    def _vector_job(self, need: Need, function: Callable[..., Any]) -> Job:
        """A job whose function gives a vector (p,) for each window."""
        return Job(need, function, allocate((len(self), self._p), self._dtype))

    def _given(self, job: Job, arguments: dict[str, Data]) -> WithVectors:
        """The job, with these arguments of shape (p,) or (k, p) for its function."""
        labels, ends = self._history.labels, self.ends
        read = {
            name: read_per_window(data, name, labels, ends, self._p, no_extras=name != "b")
            for name, data in arguments.items()
        }
        return WithVectors(job, read, labels, ends)

    def _labelled(self, result: Array) -> Data:
        labels = self._history.labels
        return (labels.vector if result.ndim == 1 else labels.table)(result, self._index)

    def _about_expected(self, expected: Array) -> str | None:
        """Judged on evenly spaced rows of it and of X."""
        rows = self._history.values[:: 1 + len(self._history.values) // SAMPLED_ROWS]
        expected = expected[:: 1 + len(expected) // SAMPLED_ROWS]
        return mistakes.about_expected(expected, mistakes.usual_moves(rows), self._history.labels)

    def _run_portfolios(self, job: WithVectors) -> Data:
        """`_run`, with the warnings about what portfolios hold."""
        (values, labels), schedule = (self._history.values, self._history.labels), self._schedule
        with OneWarning():
            weights = self._run(Portfolios(job, schedule.lengths))
            if "expected" in job.arguments:
                report(self._about_expected(job.arguments["expected"]))
            stops = np.where(schedule.lengths >= mistakes.STALE_ROWS, schedule.stops, 0)
            if len(self):
                last = values[schedule.starts[-1] : schedule.stops[-1]]
                report(mistakes.about_prices(last, schedule.members(-1)))
            if found := find_stale(values, mistakes.STALE_ROWS, stops, weights):
                report(mistakes.stale(found[1], labels, f" at {self._end(found[0])}"))
        return self._labelled(weights)

    # The jobs

    def intensity(self) -> Data:
        """(k,): the weight on the target."""
        job = self._number_job(Need.INTENSITIES, operator.attrgetter("intensity"), np.float64)
        return self._labelled(self._run(job))

    def covariance(self, out: Array | None = None) -> Data:
        """(k, p, p): the estimates; for pandas, laid out as by `DataFrame.rolling().cov()`.

        `out`, which may be a memmap, receives them and is returned. If the input is refused, `out`
        is left as it was.
        """
        history, shape = self._history, (len(self), self._p, self._p)
        if out is None:
            result = self._run(Covariance(allocate(shape, self._dtype)))
            return history.labels.matrices(result, self._index)
        result = check_out(out, shape, history.values)
        # Only a bad value can be refused. If there is one, a trial shows whether a window uses it.
        schedule, gaps_allowed = self._schedule, history.options.nan_policy != "raise"
        rows = slice(
            schedule.starts.min(initial=len(history.values)), schedule.stops.max(initial=0)
        )
        if has_bad_values(history.values[rows], gaps_allowed):
            run_job(history, schedule, self._number_job(Need.INTENSITIES, lambda estimate: 0))
        self._run(Covariance(result))
        return out

    def iter_covariance(self) -> Iterator[Data]:
        """Each window's matrix in turn, labelled as by `shrink`.

        The work is shared as in `covariance`, but memory does not grow with the number of windows.
        Each matrix is a new array, which stays valid after the loop moves on.
        """
        missing = partial(np.full, (self._p, self._p), np.nan, self._dtype)
        for matrix in self._iterate(Each(Need.MATRICES, Windows.covariance, missing)):
            yield self._history.labels.matrix(matrix)

    def _optimal(self, goal: Goal, arguments: dict[str, Data]) -> Data:
        need = Need.PORTFOLIOS if are_bounded(arguments) else Need.SOLVES
        job = self._vector_job(need, partial(optimal, goal))
        return self._run_portfolios(self._given(job, arguments))

    def min_variance(self, bounds: Any = None) -> Data:
        """(k, p): the fully invested portfolios of least variance. Inactive columns get 0.

        `bounds` is (low, high). Each is None, a number, (p,) or (k, p); (0, None) is long-only. A
        window whose bounds cannot sum to 1 gives NaN.
        """
        if bounds is None:
            job = self._vector_job(Need.SOLVES, Estimate.min_variance)
            return self._run_portfolios(self._given(job, {}))
        with OneWarning():
            return self._optimal(Goal(), read_bounds(bounds))

    def mean_variance(
        self,
        expected: Data,
        risk_aversion: float = 1.0,
        *,
        bounds: Any = None,
        budget: float | None = 1.0,
    ) -> Data:
        """(k, p): as `Shrinkage.mean_variance`. `expected` and each bound may also be (k, p); a
        DataFrame is read at each window's last label, and a row that is all NaN gives NaN."""
        goal = read_goal(risk_aversion, budget)
        with OneWarning():
            return self._optimal(goal, read_bounds(bounds) | {"expected": expected})

    def solve(self, b: Data) -> Data:
        """(k, p): each estimate's inverse times `b`, (p,) or (k, p). A row of NaN gives NaN."""
        job = self._vector_job(Need.SOLVES, Estimate.solve)
        with OneWarning():
            return self._labelled(self._run(self._given(job, {"b": b})))

    def portfolio_variance(self, w: Data) -> Data:
        """(k,): the variance of `w`, (p,) or (k, p); NaN where it holds an inactive column.

        It is too low for weights that were optimised on these windows: see `held_out_variance`.
        """
        job = self._number_job(Need.VARIANCES, lambda e, w: e.portfolio_variance(w[:, None])[:, 0])
        with OneWarning():
            return self._labelled(self._run(Risks(self._given(job, {"w": w}))))

    def _held_out(self, arguments: dict[str, Data]) -> Data:
        job = self._number_job(Need.ROWS, held_out)
        return self._labelled(self._run(Risks(self._given(job, arguments))))

    def held_out_variance(self, w: Data, bounds: Any = None) -> Data:
        """(k,): the variance to expect of `w`, (k, p), which was optimised on these windows between
        these `bounds`. See `lwfast.held_out_variance`. It costs about one `fit` a window."""
        with OneWarning():
            return self._held_out(read_bounds(bounds) | {"w": w})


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
    refit: Any = None,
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
    refit : int or pandas frequency, optional
        How often the intensity is chosen: at the first window and every so many after it, or at the
        first and the last of each period, such as "ME". Each other window takes the latest.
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
        With `intensity`, `covariance`, `iter_covariance`, `min_variance`, `mean_variance`,
        `solve`, `portfolio_variance` and `held_out_variance`. Indexing and iteration give a
        Shrinkage for each window.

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
    stack, names = read_table(X)
    if names.leading:
        raise ValueError(f"X must be one history of shape (n, p), got a stack of {names.leading}")
    values, labels = stack[0], names.labels
    with OneWarning():
        report(*mistakes.about_labels(values, labels, ordered=True))
        history, schedule = read_backtest(arguments, options, values, labels)
    return Rolling(history, schedule, read_refit(refit, history, schedule), progress)
