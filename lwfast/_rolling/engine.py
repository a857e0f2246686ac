"""Running a job over all the windows."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise, repeat

import numpy as np
from numpy.linalg import LinAlgError

from lwfast._input.missing import Unestimable
from lwfast._input.mistakes import SUSPECT
from lwfast._lib.memory import allocate
from lwfast._lib.threads import checkpoint, run, thread_count
from lwfast._lib.typing import Array
from lwfast._rolling.history import History
from lwfast._rolling.jobs import Job
from lwfast._rolling.plan import Need
from lwfast._rolling.routes import Piece, Routes, attempt
from lwfast._rolling.schedule import Schedule


@dataclass
class Findings:
    """What a pass has to warn of."""

    failed: int = 0  # windows that could not be estimated
    first: int = 0  # of those
    reason: str = ""
    doubt: str | None = None
    told_failure: bool = False
    told_doubt: bool = False

    def fail(self, k: int, error: Exception) -> None:
        if not self.failed:
            self.first, self.reason = k, str(error)
        self.failed += 1

    def look_for_outlier(self, history: History, schedule: Schedule, piece: Piece) -> None:
        if piece.estimate is not None and self.doubt is None:
            concentration = np.where(piece.exact, piece.estimate.sums.concentration, 0)
            if concentration.max() > SUSPECT:
                k = piece.at.start + int(concentration.argmax())
                pipeline = history.pipeline(schedule[k : k + 1])
                pipeline.look_for_outlier(0)
                self.doubt = pipeline.doubt
            self.doubt = self.doubt or piece.estimate.doubt


@dataclass
class _Runner:
    """One thread's pass over consecutive windows."""

    history: History
    schedule: Schedule
    job: Job
    advance: Callable[[int], object]
    findings: Findings

    def run(self, first: int, last: int) -> Findings:
        history, schedule = self.history, self.schedule
        for piece in Routes(history, schedule, self.job.need).pieces(first, last):
            done = np.zeros_like(piece.exact)
            if piece.estimate is not None and piece.exact.any():
                with attempt():
                    done = piece.exact & self.job.answer(piece.estimate, piece.at)
            self.findings.look_for_outlier(history, schedule, piece)
            if not done.all():
                edges = piece.at.start + np.flatnonzero(np.diff(np.r_[True, done, True]))
                for start, stop in edges.reshape(-1, 2).tolist():
                    for stack in history.stacks(schedule[start:stop]):
                        self._direct(slice(start + stack.start, start + stack.stop))
            self.advance(len(done))
            del piece  # before the next is made
        return self.findings

    def _direct(self, at: slice) -> None:
        """Messages name the right row only for one window, so a stack that has any is split."""
        findings, single = self.findings, at.stop - at.start == 1
        try:
            self.job.run(pipeline := self.history.pipeline(self.schedule[at]), at)
            if single or findings.doubt or not pipeline.doubt:
                findings.doubt = findings.doubt or pipeline.doubt
                return
        except ValueError as error:  # LinAlgError is one
            if single:
                if not isinstance(error, Unestimable | LinAlgError):
                    raise
                self.job.result[at] = np.nan
                findings.fail(at.start, error)
                return
        for k in range(at.start, at.stop):
            checkpoint()
            self._direct(slice(k, k + 1))


def run_job(
    history: History, schedule: Schedule, job: Job, advance: Callable[[int], object]
) -> Findings:
    """Fill `job.result`, with NaN for each window that cannot be estimated."""
    schedule, workers = history.trimmed(schedule), thread_count(history.options.workers)
    if workers > 1 and len(schedule) > 1:
        history = replace(history, options=history.options.having(workers=1))
    spans = max(min(workers, len(schedule)), 1)
    edges = [len(schedule) * i // spans for i in range(spans + 1)]

    def one_span(span: tuple[int, int]) -> Findings:
        return _Runner(history, schedule, job, advance, Findings()).run(*span)

    found = run(one_span, list(pairwise(edges)), workers)
    earliest = next((findings for findings in found if findings.failed), Findings())
    doubt = next((findings.doubt for findings in found if findings.doubt), None)
    return replace(earliest, failed=sum(findings.failed for findings in found), doubt=doubt)


def each_covariance(history: History, schedule: Schedule, findings: Findings) -> Iterator[Array]:
    """Each window's matrix in turn; NaN for one that cannot be estimated."""
    schedule, p = history.trimmed(schedule), history.values.shape[1]
    for piece in Routes(history, schedule, Need.MATRICES).pieces(0, len(schedule)):
        findings.look_for_outlier(history, schedule, piece)
        matrices: Iterator[Array | None] = repeat(None)
        if piece.estimate is not None and piece.exact.any():
            with suppress(Unestimable):
                matrices = piece.estimate.covariances()
        for k, exact in enumerate(piece.exact.tolist(), piece.at.start):
            matrix = next(matrices)
            if matrix is None or not exact:
                matrix = allocate((p, p), history.values.dtype)
                try:
                    pipeline = history.pipeline(schedule[k : k + 1])
                    pipeline.write(matrix[None])
                    findings.doubt = findings.doubt or pipeline.doubt
                except Unestimable as error:
                    matrix.fill(np.nan)
                    findings.fail(k, error)
            yield matrix
