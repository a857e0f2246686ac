"""What can be asked of the windows. docs/contributing.md says how to add a job."""

from collections.abc import Callable, Iterator
from enum import Enum, auto
from typing import Any

import numpy as np

from lwfast._input.goal import HIGH, LOW, check_arguments
from lwfast._input.labels import Labels
from lwfast._input.mistakes import about_inactive
from lwfast._lib.typing import Array
from lwfast._linear.estimate import Estimate
from lwfast._linear.portfolio import about_calm_column
from lwfast._linear.stored_estimate import StoredEstimate
from lwfast._linear.windows import Windows
from lwfast._moments.sample import Sample

#: A larger result may be written past the cache, where it would only displace the sums.
STREAMED_BYTES = 32 << 20

Direct = Callable[[Windows], tuple[Any, str | None]]


class Need(Enum):
    """The most that a job asks of an estimate, by which its route is chosen."""

    INTENSITIES = auto()  # `intensity` alone, so the job may be given a Choice for an Estimate
    VARIANCES = auto()  # `portfolio_variance`
    MATRICES = auto()
    SOLVES = auto()
    PORTFOLIOS = auto()  # between bounds
    ROWS = auto()  # each window's own Sample, which the function is given too; nothing is shared


class Job:
    """Fills `result` with function(estimate), which has one entry or row for each window."""

    one_at_a_time = False  # whether windows that go the direct way may not be stacked

    def __init__(self, need: Need, function: Callable[..., Any], result: Array) -> None:
        self.need, self.function, self.result = need, function, result

    def answer(self, estimate: Estimate, at: slice, *sample: Sample) -> Array | bool:
        """For the windows `at`. Returns which have an answer: one that is all NaN is none."""
        self.result[at] = self.function(estimate, *sample)
        return self._answered(at)

    def _answered(self, at: slice) -> Array:
        return np.asarray(~np.isnan(self.result[at]).all(axis=tuple(range(1, self.result.ndim))))

    def answer_directly(self, windows: Windows, at: slice) -> str | None:
        """Returns any warning about the windows."""

        def answer(estimate: StoredEstimate, sample: Sample) -> None:
            own = slice(at.start + estimate.at.start, at.start + estimate.at.stop)
            self.answer(estimate, own, *([sample] if self.need is Need.ROWS else []))

        return windows.map(answer)[1]

    def fail(self, k: int) -> None:
        self.result[k] = np.nan

    def warning(self) -> str | None:
        """About its answers, once all are in."""
        return None


class WithVectors(Job):
    """The function also takes these arguments, in order, which each have a vector for each window.
    One that is all NaN, as a failed window leaves it, gives NaN."""

    def __init__(self, job: Job, arguments: dict[str, Array], labels: Labels, ends: Array) -> None:
        super().__init__(job.need, job.function, job.result)
        self.arguments, self.labels, self.ends = arguments, labels, ends

    def answer(self, estimate: Estimate, at: slice, *sample: Sample) -> Array:
        own = {name: vectors[at] for name, vectors in self.arguments.items()}
        absent = np.zeros(at.stop - at.start, dtype=bool)
        for vectors in own.values():
            absent |= np.isnan(vectors).all(axis=1)
        if absent.any():  # any values will do that can be answered
            fills = {LOW: -1.0, HIGH: 1.0}
            own = {name: np.where(absent[:, None], fills.get(name, 0), own[name]) for name in own}
        if own:
            check_arguments(own, estimate.active(), self.labels, self.ends[at])
        if not absent.all():
            self.result[at] = self.function(estimate, *sample, *own.values())
        self.result[at][absent] = np.nan
        return np.asarray(absent | self._answered(at))


class Portfolios(WithVectors):
    """Its function optimises weights."""

    def __init__(self, job: WithVectors, lengths: Array) -> None:
        super().__init__(job, job.arguments, job.labels, job.ends)
        self.lengths = lengths
        self.calm: str | None = None

    def answer(self, estimate: Estimate, at: slice, *sample: Sample) -> Array:
        rows = int(self.lengths[at.start])
        self.calm = self.calm or about_calm_column(estimate, rows, self.labels)
        return super().answer(estimate, at, *sample)

    def warning(self) -> str | None:
        return self.calm


class Risks(WithVectors):
    """Its function gives the variance of the argument "w": NaN if it holds an inactive column."""

    def __init__(self, job: WithVectors) -> None:
        super().__init__(job, job.arguments, job.labels, job.ends)
        self.inactive = np.full(len(job.ends), -1)  # for each window, the first such column

    def answer(self, estimate: Estimate, at: slice, *sample: Sample) -> Array:
        held = (np.abs(self.arguments["w"][at]) > 0) & ~estimate.active()
        self.inactive[at] = np.where(held.any(axis=1), held.argmax(axis=1), -1)
        return np.asarray(super().answer(estimate, at, *sample) | (self.inactive[at] >= 0))

    def fail(self, k: int) -> None:
        super().fail(k)
        self.inactive[k] = -1

    def warning(self) -> str | None:
        if not (self.inactive >= 0).any():
            return None
        k = int(np.argmax(self.inactive >= 0))
        where = f" at {self.labels.row(int(self.ends[k]))}"
        return about_inactive(self.labels.column(int(self.inactive[k])), where)


class Covariance(Job):
    """Matrices are too large to copy, so they are written in place."""

    def __init__(self, result: Array) -> None:
        self.need, self.result = Need.MATRICES, result

    def answer(self, estimate: Estimate, at: slice, *sample: Sample) -> bool:
        estimate.write_covariance(self.result[at], stream=self.result.nbytes > STREAMED_BYTES)
        return True

    def answer_directly(self, windows: Windows, at: slice) -> str | None:
        return windows.write(self.result[at])


class Each(Job):
    """For iteration: a window's answer is kept only until it is taken. `function` gives that of
    one window, and any warning; `missing` gives what stands for a window that failed."""

    one_at_a_time = True

    def __init__(self, need: Need, function: Direct, missing: Callable[[], Any]) -> None:
        self.need, self.directly, self.missing = need, function, missing
        self.direct: dict[int, Any] = {}
        self.shared: Iterator[tuple[int, Array]] = iter(())

    def answer(self, estimate: Estimate, at: slice, *sample: Sample) -> bool:
        """Only matrices are ever shared. They are made as they are taken."""
        self.shared = enumerate(estimate.covariances(), at.start)
        return True

    def answer_directly(self, windows: Windows, at: slice) -> str | None:
        self.direct[at.start], warning = self.directly(windows)
        return warning

    def fail(self, k: int) -> None:
        self.direct[k] = self.missing()

    def take(self, k: int) -> Any:
        if k in self.direct:
            return self.direct.pop(k)
        return next(matrix for place, matrix in self.shared if place == k)
