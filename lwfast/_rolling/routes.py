"""From consecutive windows to their estimates, by the route that `plan` chooses."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from lwfast._input.missing import Unestimable
from lwfast._input.universe import within
from lwfast._lib.threads import blas, checkpoint
from lwfast._lib.typing import Array
from lwfast._linear import coefficients
from lwfast._linear.estimate import Estimate, loses_digits, shrink_sums
from lwfast._linear.pipeline import batches
from lwfast._linear.weights import weigh
from lwfast._moments.block import SAMPLE_COVARIANCE, Shared, Unshareable
from lwfast._moments.gram_block import GramBlock, GramRun
from lwfast._moments.sample import measure_known
from lwfast._moments.scatter_block import Cores, ScatterBlock
from lwfast._rolling.history import History
from lwfast._rolling.plan import Need, Route, gram_run, plan
from lwfast._rolling.schedule import Schedule


class Piece(NamedTuple):
    """Consecutive windows. Those that are not `exact` must each go the direct way."""

    at: slice
    estimate: Estimate | None
    exact: Array


@contextmanager
def attempt() -> Iterator[None]:
    """Shared work. Rows outside a window may hold anything, and whatever fails here is left to the
    direct way, which answers or says why not."""
    with blas(), np.errstate(all="ignore"), suppress(Unshareable, Unestimable, LinAlgError):
        yield


def _unshared(at: slice) -> Piece:
    return Piece(at, None, np.zeros(at.stop - at.start, dtype=bool))


class Routes:
    """For one thread. A Piece's memory may be used again for the next."""

    def __init__(self, history: History, schedule: Schedule, need: Need) -> None:
        self.history, self.schedule, self.need = history, schedule, need
        self.cores = Cores(history.values, history.options)

    def pieces(self, first: int, last: int) -> Iterator[Piece]:
        history = self.history
        while first < last:
            checkpoint()
            rest, size = self.schedule[first:last], None
            route, count = plan(history, rest, self.need)
            plain = (
                history.options.needs_only_moments
                and rest.universes is None
                and history.row_weights is None
            )
            if route is Route.GRAM and plain and self.need is Need.INTENSITIES:
                size, count = gram_run(history, rest, count)
            at = slice(first, first := first + count)
            if route is Route.PASSES:
                yield from self._passes(at)
                continue
            piece = _unshared(at)
            if route is not Route.DIRECT:
                with attempt():
                    piece = self._shrunk(self._block(route, rest[:count], size), at)
            yield piece

    def _cores(self, schedule: Schedule) -> Cores:
        members = schedule.members(0)
        if members is not None and not np.array_equal(members, self.cores.columns):  # type: ignore[arg-type]
            self.cores = Cores(self.history.values, self.history.options, members)
        return self.cores

    def _block(self, route: Route, schedule: Schedule, size: int | None) -> Shared:
        values, options, weights = (
            self.history.values,
            self.history.options,
            self.history.row_weights,
        )
        if route is Route.SCATTER:
            return ScatterBlock(self._cores(schedule), schedule, measured=True)
        if size is not None:
            return GramRun(values, schedule, options, size)
        return GramBlock(values, schedule, options, schedule.members(), weights)

    def _shrunk(self, block: Shared, at: slice) -> Piece:
        options, weights, schedule = (
            self.history.options,
            self.history.row_weights,
            self.schedule[at],
        )
        known_mean, n = options.assume_centered, schedule.lengths
        if weights is not None and options.min_observations:
            n = n - np.count_nonzero(weights[schedule.span] == 0)
        fewest = coefficients.fewest_rows(options.variant, known_mean)
        if n.min() < max(fewest, options.min_observations or 0):
            raise Unshareable
        if options.halflife is None and weights is None:
            rule = coefficients.unweighted(
                options.variant, int(n[0]) if (n == n[0]).all() else n, known_mean
            )
        else:
            rule = coefficients.weighted(block.powers, known_mean)
        if schedule.intensities is not None:
            options = options.having(intensity=schedule.intensities)
            block.exact &= ~np.isnan(schedule.intensities)
        if schedule.min_periods:
            block.exact &= schedule.lengths >= schedule.min_periods
        estimate = shrink_sums(block, rule, options)
        return Piece(
            at, estimate, block.is_exact(estimate.distance if options.intensity is None else None)
        )

    def _passes(self, at: slice) -> Iterator[Piece]:
        history, schedule, groups = self.history, self.schedule[at], None
        with attempt():
            block = ScatterBlock(self._cores(schedule), schedule, measured=False)
            if (block.active == block.active[0]).all():
                groups = block.working_matrices(SAMPLE_COVARIANCE, True, history.values.dtype)
        if groups is None:
            yield _unshared(at)
            return
        active = block.active[0]
        for group, scatter in groups:
            if not active.all():
                scatter = scatter.compress(active, axis=1).compress(active, axis=2)
            for stack in history.stacks(schedule[group]):
                values = history.windows(schedule[group][stack])
                for batch in batches(values):
                    first = at.start + group.start + stack.start + batch.start
                    piece = _unshared(slice(first, first + batch.stop - batch.start))
                    with attempt():
                        columns = within(block.columns, active)
                        piece = self._known(values[batch], scatter[stack][batch], columns, piece.at)
                    yield piece

    def _known(self, values: Array, scatter: Array, columns: Array | None, at: slice) -> Piece:
        """For a stack of windows whose S is known."""
        options = self.history.options_for(self.schedule[at])
        if columns is not None:
            values = values.compress(columns, axis=2)
        sqrt_weights, rule = weigh(options, values.shape[1])
        known_mean, standardize = options.assume_centered, options.standardize
        sample = measure_known(values, sqrt_weights, known_mean, standardize, scatter)
        if sample is None or values.shape[1] < (options.min_observations or 0):
            raise Unshareable
        sample.columns = columns
        estimate = shrink_sums(sample, rule, options)
        if loses_digits(estimate):
            raise Unshareable
        return Piece(at, estimate, np.ones(len(values), dtype=bool))
