"""From consecutive windows to their shared estimates, by the route that `plan` chooses."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lwfast._input.labels import Names
from lwfast._input.missing import take_columns
from lwfast._input.options import Options
from lwfast._kernels.product import even_share
from lwfast._lib.threads import checkpoint
from lwfast._lib.typing import Array
from lwfast._linear.choice import Choice, choose, choose_from_totals
from lwfast._linear.coefficients import rule_for
from lwfast._linear.estimate import Estimate
from lwfast._linear.stored_estimate import StoredEstimate
from lwfast._linear.targets import NAMED, Target, identity, make_target
from lwfast._linear.weights import weigh
from lwfast._linear.windows import batches
from lwfast._moments.block import SAMPLE_COVARIANCE, SharedSums, Unshareable
from lwfast._moments.gram_block import GramBlock, GramRun, StandardisedBlock
from lwfast._moments.sample import measure
from lwfast._moments.scatter_block import Cores, ScatterBlock, ScatterWindows
from lwfast._rolling.history import History
from lwfast._rolling.jobs import Need
from lwfast._rolling.plan import Route, block_size, plan
from lwfast._rolling.schedule import Schedule
from lwfast._rolling.trust import attempt, trusted


class Shared(NamedTuple):
    """What a route found for consecutive windows."""

    trusted: Array
    choice: Choice
    estimate: Estimate | None  # None from a run, which finds the intensities alone


class Routes:
    """For one thread. The memory of each Shared may be used again for the next."""

    def __init__(self, history: History, schedule: Schedule, need: Need) -> None:
        self.history, self.schedule, self.need = history, schedule, need
        self.cores = Cores(history.values, history.options)

    def blocks(self, first: int, last: int) -> Iterator[tuple[slice, Shared | None]]:
        """In order: some windows, and what they share, if anything."""
        by_route = {Route.RUN: self._run, Route.GRAM: self._gram, Route.SCATTER: self._scatter}
        while first < last:
            checkpoint()
            route, count = plan(self.history, self.schedule[first:last], self.need)
            at, shared = slice(first, first := first + count), None
            if route is Route.PASSES:
                yield from self._passes(at)
                continue
            if route is not Route.DIRECT:
                with attempt():
                    shared = by_route[route](self.schedule[at])
            yield at, shared

    def _options(self, schedule: Schedule) -> Options:
        options, given = self.history.options, schedule.intensities
        return options if given is None else options.having(intensity=given)

    def _cores(self, schedule: Schedule) -> Cores:
        members, known = schedule.members(0), self.cores.columns
        if members is not None and (known is None or (members != known).any()):
            self.cores = Cores(self.history.values, self.history.options, members)
        return self.cores

    def _run(self, schedule: Schedule) -> Shared:
        size = even_share(len(schedule), block_size(Route.RUN, self.history, schedule))
        run = GramRun(self.history.values, schedule, self.history.options, size)
        return Shared(*self._by_identity(run, schedule)[:2], None)

    def _scatter(self, schedule: Schedule) -> Shared:
        block = ScatterBlock(self._cores(schedule), schedule)
        usable, choice, target = self._by_identity(block, schedule)
        return Shared(usable, choice, Estimate(block, choice.blend(target.shape), choice))

    def _by_identity(self, sums: SharedSums, schedule: Schedule) -> tuple[Array, Choice, Target]:
        options = self._options(schedule)
        rule = rule_for(options, schedule.lengths, sums.powers)
        target = identity(sums, rule)
        choice = choose_from_totals(sums, rule, target, options.intensity)
        return trusted(sums, target, self.history, schedule), choice, target

    def _gram(self, schedule: Schedule) -> Shared:
        history, options, span = self.history, self._options(schedule), schedule.span
        weights = None if history.row_weights is None else history.row_weights[span]
        rows = history.values[span], schedule.shifted(-span.start), schedule.members(), weights
        block = (StandardisedBlock if options.standardize else GramBlock)(options, *rows)
        rule = rule_for(options, schedule.lengths, block.powers)
        target = NAMED[options.target](block, rule)
        usable = trusted(block, target, history, schedule)
        choice = choose(block, rule, target, options, wanted=usable)
        # NaN keeps the other windows out of the work that solves share.
        choice = replace(choice, intensity=np.where(usable, choice.intensity, np.nan))
        return Shared(usable, choice, Estimate(block, choice.blend(target.shape), choice))

    def _passes(self, at: slice) -> Iterator[tuple[slice, Shared | None]]:
        history, schedule, groups = self.history, self.schedule[at], None
        with attempt():
            block = ScatterWindows(self._cores(schedule), schedule)
            if block.inactive is None:
                groups = block.working_matrices(SAMPLE_COVARIANCE, True, history.values.dtype)
        if groups is None:
            yield at, None
        for group, scatter in groups or ():
            for stack in history.stacks(schedule[group]):
                for batch in batches(history.stacked(schedule[group][stack])):
                    first, shared = at.start + group.start + stack.start + batch.start, None
                    own = slice(first, first + batch.stop - batch.start)
                    with attempt():
                        shared = self._known(self.schedule[own], scatter[stack][batch])
                    yield own, shared

    def _known(self, stack: Schedule, scatter: Array) -> Shared:
        """For a stack of windows whose S is known."""
        windows = self.history.windows(stack)
        options, values, columns = windows.options, windows.values, self.cores.columns
        values = values if columns is None else take_columns(values, columns)
        sqrt_weights, rule = weigh(options, values.shape[1])
        added = np.zeros((1, values.shape[2])) if options.standardize else None
        sample = measure(
            values, sqrt_weights, options.assume_centered, added, scatter, columns, is_known=True
        )
        if sample is None:
            raise Unshareable
        target = make_target(options.target, sample, rule)
        choice, names = choose(sample, rule, target, options), Names(self.history.labels)
        estimate = StoredEstimate(sample.stored, choice.blend(target.shape), choice, names)
        return Shared(trusted(sample, target, self.history, stack), choice, estimate)
