"""Running a job over all the windows."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from numpy.linalg import LinAlgError

from lwfast._input.missing import Unestimable
from lwfast._linear.estimate import is_delicate, shrink_sample
from lwfast._linear.pipeline import batches
from lwfast._linear.sample import measure_known
from lwfast._linear.weights import weigh
from lwfast._threads import blas, checkpoint, run, thread_count
from lwfast._typing import Array
from lwfast._windows.blend import Unshareable
from lwfast._windows.blocks import Block
from lwfast._windows.gram_block import GramBlock, GramRun
from lwfast._windows.history import History
from lwfast._windows.jobs import Job
from lwfast._windows.plan import Need, Route, gram_run, plan
from lwfast._windows.scatter_block import Cores, ScatterBlock
from lwfast._windows.schedule import Schedule


@dataclass
class Failures:
    """The windows that could not be estimated."""

    count: int = 0
    first: int = 0
    reason: str = ""


@dataclass
class _Runner:
    """One thread's pass over consecutive windows."""

    history: History
    schedule: Schedule
    job: Job
    advance: Callable[[int], object]
    failures: Failures = field(default_factory=Failures)

    def __post_init__(self) -> None:
        self.cores = Cores(self.history.values, self.history.options)

    def run(self, first: int, last: int) -> Failures:
        while first < last:
            checkpoint()
            route, count = plan(self.history, self.schedule[first:last], self.job.need)
            size = None
            if route is Route.GRAM and self.job.need is Need.INTENSITIES:
                size, count = gram_run(self.history, self.schedule[first:last], count)
            at = slice(first, first + count)
            done = np.zeros(count, dtype=bool)
            if route is not Route.DIRECT:
                # Rows outside a window may hold anything. `done` says which windows overflowed.
                with blas(), np.errstate(all="ignore"), suppress(Unshareable):
                    if route is Route.TARGET:
                        self._targets(at, done)
                    elif size is not None:
                        self._intensities(size, at, done)
                    else:
                        self._identity(route, at, done)
            if not done.all():
                edges = first + np.flatnonzero(np.diff(np.concatenate([[True], done, [True]])))
                for start, stop in edges.reshape(-1, 2).tolist():
                    for stack in self.history.stacks(self.schedule[start:stop]):
                        self._direct(slice(start + stack.start, start + stack.stop))
            self.advance(count)
            first += count
        return self.failures

    def _direct(self, at: slice) -> None:
        try:
            self.job.from_pipeline(self.history.pipeline(self.schedule[at]), at)
            return
        except ValueError as error:  # LinAlgError is one
            if at.stop - at.start == 1:
                if not isinstance(error, Unestimable | LinAlgError):
                    raise
                self.job.result[at] = np.nan
                if not self.failures.count:
                    self.failures.first, self.failures.reason = at.start, str(error)
                self.failures.count += 1
                return
        for k in range(at.start, at.stop):
            checkpoint()
            self._direct(slice(k, k + 1))

    def _intensities(self, size: int, at: slice, done: Array) -> None:
        blend = GramRun(self.history.values, self.schedule[at], self.history.options, size).blend()
        self.job.result[at], done[:] = blend.intensity, blend.exact

    def _identity(self, route: Route, at: slice, done: Array) -> None:
        history, schedule = self.history, self.schedule[at]
        block: Block
        if route is Route.SCATTER:
            block = ScatterBlock(self.cores, schedule, fourth=True)
        else:
            block = GramBlock(history.values, schedule, history.options)
        blend = block.blend()
        done[:] = blend.exact & self.job.from_block(block, blend, at)

    def _targets(self, at: slice, done: Array) -> None:
        history, schedule = self.history, self.schedule[at]
        block = ScatterBlock(self.cores, schedule, fourth=False)
        if not block.active.all():
            raise Unshareable
        ones, zeros = np.ones(len(schedule)), np.zeros(len(schedule))
        for group, scatter in block.matrices(ones, zeros, True, history.values.dtype):
            for stack in history.stacks(schedule[group]):
                values = history.pipeline(schedule[group][stack]).table.values
                for batch in batches(values):
                    first, count = group.start + stack.start + batch.start, batch.stop - batch.start
                    place = slice(at.start + first, at.start + first + count)
                    with suppress(Unestimable, LinAlgError, Unshareable):
                        self._finish(values[batch], scatter[stack][batch], place)
                        done[first : first + count] = True

    def _finish(self, values: Array, scatter: Array, at: slice) -> None:
        """Answer for a stack of windows whose S is known."""
        options, n = self.history.options, values.shape[1]
        root, rule = weigh(options, n)
        if (sample := measure_known(values, root, options, scatter)) is None:
            raise Unshareable
        estimate = shrink_sample(sample, rule, options, n)
        if is_delicate(sample, estimate, options):
            raise Unshareable
        self.job.from_estimate(estimate, at)


def run_job(
    history: History, schedule: Schedule, job: Job, advance: Callable[[int], object]
) -> Failures:
    """Fill `job.result`, with NaN for each window that cannot be estimated."""
    schedule, workers = history.trimmed(schedule), thread_count(history.options.workers)
    edges = np.linspace(0, len(schedule), min(workers, len(schedule)) + 1).astype(int).tolist()
    spans = list(pairwise(edges))
    found = run(lambda span: _Runner(history, schedule, job, advance).run(*span), spans, workers)
    failed = [failures for failures in found if failures.count]
    if not failed:
        return Failures()
    return Failures(sum(failures.count for failures in failed), failed[0].first, failed[0].reason)
