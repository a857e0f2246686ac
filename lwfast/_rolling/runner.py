"""What every method of `Rolling` does: read its arguments, run a job, and label the result."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from lwfast._input.table import read_per_window
from lwfast._lib.memory import allocate
from lwfast._lib.optional import import_tqdm
from lwfast._lib.typing import Array, Data
from lwfast._lib.warn import OneWarning, report, warn
from lwfast._rolling.base import RollingBase
from lwfast._rolling.engine import Walk, run_job
from lwfast._rolling.history import History
from lwfast._rolling.jobs import Job, OneByOne
from lwfast._rolling.schedule import Schedule
from lwfast._rolling.vector_jobs import Vectors


class Runner(RollingBase):
    @property
    def _index(self) -> Any:
        labels = self._history.labels
        return labels.index[self.ends] if labels.library == "pandas" else None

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

    def _walk(self, job: Job, advance: Callable[[int], object]) -> list[Walk]:
        """While answers go in order, the other workers are free to choose the later intensities."""
        chooser = self._refit
        has_turns = job.in_order and self._history.options.workers != 1
        if not (has_turns and chooser is not None and chooser.is_piecemeal):
            return run_job(self._history, self._with_choices(), job, advance)
        intensities = np.full(len(self), np.nan)

        def choose(history: History, at: slice) -> None:
            intensities[at] = chooser.intensities(history, self._schedule[at])[0]

        schedule = replace(self._schedule, intensities=intensities)
        walks = run_job(self._history, schedule, job, advance, choose)
        self._with_choices()  # for its warning
        return walks

    def _run(self, job: Job) -> Array:
        with OneWarning(), self._bar() as advance:
            walks = self._walk(job, advance)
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

    def _read(self, data: Data, name: str, rows: Array) -> Array:
        """An argument of shape (p,), or with a vector for each of these rows of X."""
        return read_per_window(data, name, self._history.labels, rows, self._p, name != "b")

    def _vectors(self, arguments: dict[str, Data]) -> Vectors:
        by_name = {name: self._read(data, name, self.ends) for name, data in arguments.items()}
        return Vectors(by_name, self._history.labels, self._schedule)

    def _labelled(self, result: Array) -> Data:
        labels = self._history.labels
        return (labels.vector if result.ndim == 1 else labels.table)(result, self._index)
