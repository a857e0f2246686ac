"""The state of a `Rolling`, and how a job is run over its windows."""

import operator
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from lwfast._fit.shrinkage import Shrinkage
from lwfast._input.labels import Labels
from lwfast._lib.lazy import lazy
from lwfast._lib.memory import allocate
from lwfast._lib.optional import import_tqdm
from lwfast._lib.typing import Array, Data
from lwfast._lib.warn import report, warn
from lwfast._problem.doubts import usual_moves
from lwfast._problem.windows import DatedWindows
from lwfast._rolling.activity import active_columns
from lwfast._rolling.engine import Chooser, Walk, run_job
from lwfast._rolling.history import History
from lwfast._rolling.jobs import Job, OneByOne
from lwfast._rolling.schedule import Schedule
from lwfast._rolling.tradability import Standing, taken_for_cash


@dataclass
class Backtest:
    history: History
    schedule: Schedule
    chooser: Chooser | None = None  # None if each window has its own intensity, or is given one
    progress: bool = False

    def __len__(self) -> int:
        return len(self.schedule)

    @property
    def ends(self) -> Array:
        return self.schedule.stops - 1

    @property
    def labels(self) -> Labels:
        return self.history.labels

    @property
    def p(self) -> int:
        return int(self.history.values.shape[1])

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.history.values.dtype)

    @property
    def index(self) -> Any:
        """The label of each window's last row, if X was a DataFrame."""
        return self.labels.index[self.ends] if self.labels.library == "pandas" else None

    @lazy
    def standing(self) -> Standing:
        return Standing(self.history, self.schedule)

    def scheduled(self, estimate: Shrinkage, k: int) -> Shrinkage:
        """Tell window k's estimate what the backtest knows on its date."""
        index = self.labels.index
        label = None if index is None else index[self.schedule.stops[k] - 1]
        standing = self.standing.of(slice(k, k + 1)).copy()
        found = taken_for_cash(
            self.history.returns, self.schedule[k : k + 1], 1.0 * (standing == 0)
        )
        return estimate._on_schedule(standing, label, found[1] if found else [])

    def position(self, k: int) -> int:
        """Window k's place, where k may count from the end."""
        k = operator.index(k)
        if not -len(self) <= k < len(self):
            raise IndexError(f"there is no window {k}: there are {len(self)}")
        return k % len(self)

    def windows(self) -> DatedWindows:
        """What arguments are aligned with."""
        history = self.history
        find_active = partial(active_columns, history, self.schedule)
        find_moves = partial(usual_moves, history.returns)
        finders = find_active, find_moves, self.standing.of
        return DatedWindows(self.labels, self.ends, history.returns, *finders)

    def room_for_numbers(self, dtype: Any = None) -> Array:
        return np.empty(len(self), dtype or self.dtype)

    def room_for_vectors(self, dtype: Any = None) -> Array:
        return allocate((len(self), self.p), dtype or self.dtype)

    def labelled(self, result: Array) -> Data:
        """Label a result that has a number or a vector for each window."""
        return (self.labels.vector if result.ndim == 1 else self.labels.table)(result, self.index)

    def run(self, job: Job) -> Array:
        """Fill the job's result, and warn of the windows that failed."""
        with self._bar() as advance:
            walks = run_job(self.history, self.schedule, job, self.chooser, advance)
        report(next((walk.warning for walk in walks if walk.warning), None))
        if failures := [failure for walk in walks for failure in walk.failures]:
            self._warn_of(failures, f"{len(failures)} of {len(self)} windows")
        return job.result

    def iterate(self, job: OneByOne) -> Iterator[Any]:
        """Each window's answer in turn. Each kind of warning comes once, when it is found."""
        walk = Walk(self.history, self.schedule, job, self.chooser)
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

    @contextmanager
    def _bar(self) -> Iterator[Callable[[int], object]]:
        if not self.progress:
            yield lambda count: None
            return
        with import_tqdm()(total=len(self), unit="window") as bar:
            yield bar.update

    def _warn_of(self, failures: list[tuple[int, str]], which: str) -> None:
        k, reason = failures[0]
        end = self.labels.row(int(self.ends[k]))
        message = f"could not be estimated and gave NaN. The first ends at {end}: {reason}"
        warn(f"{which} {message}", RuntimeWarning)
