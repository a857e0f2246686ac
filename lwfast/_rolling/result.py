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
from lwfast._input.labels import Names
from lwfast._input.missing import has_bad_values
from lwfast._input.portfolio_arguments import Request
from lwfast._input.table import read_per_window
from lwfast._kernels.screens import find_stale
from lwfast._lib.memory import allocate, check_out
from lwfast._lib.optional import import_tqdm
from lwfast._lib.typing import Array, Data
from lwfast._lib.warn import OneWarning, report, warn
from lwfast._portfolio.held_out import held_out
from lwfast._rolling.base import RollingBase
from lwfast._rolling.engine import Walk, run_job
from lwfast._rolling.jobs import Job, Matrices, Need, OneByOne
from lwfast._rolling.schedule import Schedule
from lwfast._rolling.vector_jobs import Portfolios, Risks, Vectors, WithVectors

#: The rows on which `expected` is compared with X.
SAMPLED_ROWS = 128


class Rolling(RollingBase):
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
            report(next((walk.warning for walk in walks if walk.warning), None), job.warning())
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

    def _report_holdings(self, weights: Array) -> None:
        """Warn of prices in place of returns, and of a holding whose price stands still."""
        values = self._history.returns
        schedule = self._schedule
        if len(self):
            last = values[schedule.starts[-1] : schedule.stops[-1]]
            report(mistakes.about_prices(last, schedule.members(-1)))
        stops = np.where(schedule.lengths >= mistakes.STALE_ROWS, schedule.stops, 0)
        if found := find_stale(values, mistakes.STALE_ROWS, stops, weights):
            k, columns = found
            report(mistakes.stale(columns, self._history.labels, f" at {self._end(k)}"))

    # The jobs

    def intensity(self) -> Data:
        """(k,): the weight on the target."""
        job = Job(Need.INTENSITIES, operator.attrgetter("intensity"), self._numbers(np.float64))
        return self._labelled(self._run(job))

    def covariance(self, out: Array | None = None) -> Data:
        """(k, p, p): the estimates; for pandas, laid out as by `DataFrame.rolling().cov()`.

        `out`, which may be a memmap, receives them and is returned. If the input is refused, `out`
        is left as it was.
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

    def iter_covariance(self) -> Iterator[Data]:
        """Each window's matrix in turn, labelled as by `shrink`.

        The work is shared as in `covariance`, but memory does not grow with the number of windows.
        Each matrix is a new array, which stays valid after the loop moves on.
        """
        missing = partial(np.full, (self._p, self._p), np.nan, self._dtype)
        for matrix in self._iterate(OneByOne(Need.MATRICES, WindowStack.covariance, missing)):
            yield self._history.labels.matrix(matrix)

    def _optimal(self, request: Request) -> Data:
        with OneWarning():
            vectors = self._vectors(request.vectors)
            weights = self._run(Portfolios(request, self._rows(), vectors))
            if "expected" in vectors.by_name:
                report(self._about_expected(vectors.by_name["expected"]))
            self._report_holdings(weights)
        return self._labelled(weights)

    def solve(self, b: Data) -> Data:
        """(k, p): each estimate's inverse times `b`, (p,) or (k, p). A row of NaN gives NaN."""
        with OneWarning():
            job = WithVectors(Need.SOLVES, _solve, self._rows(), self._vectors({"b": b}))
            return self._labelled(self._run(job))

    def portfolio_variance(self, w: Data) -> Data:
        """(k,): the variance of `w`, (p,) or (k, p); NaN where it holds an inactive column.

        It is too low for weights that were optimised on these windows: see `held_out_variance`.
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


def _solve(estimate: Estimate, vectors: dict[str, Array]) -> Array:
    return estimate.solve(vectors["b"])


def _variance(estimate: Estimate, vectors: dict[str, Array]) -> Array:
    return estimate.portfolio_variance(vectors["w"][:, None])[:, 0]
