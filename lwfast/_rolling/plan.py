"""Choosing the route for the next windows: first which are valid, then which is cheapest.

Every valid route gives the same numbers, to rounding, so the costs decide speed alone.
"""

from collections.abc import Callable
from enum import Enum, auto
from functools import partial

import numpy as np

from lwfast._kernels.block import shared_extent
from lwfast._linear.windows import batch_size
from lwfast._rolling import costs
from lwfast._rolling.history import History
from lwfast._rolling.jobs import Need
from lwfast._rolling.schedule import Schedule

#: A block's rows, whose Gram matrix then takes 32 MB; and its entries, which take 64 MB.
GRAM_ROWS, BLOCK_ENTRIES = 2048, 1 << 23
#: A block's windows, where each has a few vectors or a matrix; and half as many where their
#: vectors would otherwise have more than VECTOR_ENTRIES, and leave the cache.
BLOCK_WINDOWS, VECTOR_ENTRIES = 192, 1 << 18
#: The windows of one compiled call, during which other workers have the GIL.
RUN_WINDOWS = 4096
#: Windows that go the direct way before the route is chosen again: from the first to the second.
DIRECT_WINDOWS = (8, 256)
#: Each column that enters or leaves a block costs a pass. So many may, and this share of the first.
MOST_CHANGES, MOST_TURNOVER = 8, 0.25


class Route(Enum):
    DIRECT = auto()  # as `fit` does it
    RUN = auto()  # a GramRun
    GRAM = auto()  # a GramBlock, or a StandardisedBlock
    SCATTER = auto()  # a ScatterBlock
    PASSES = auto()  # S from ScatterWindows, and then a target's O(np) passes for each window


COSTS: dict[Route, Callable[[costs.Problem, Schedule], float]] = {
    Route.DIRECT: costs.direct,
    Route.RUN: partial(costs.gram, share_of_calls=costs.RUN_SHARE),
    Route.GRAM: costs.gram,
    Route.SCATTER: costs.scatter,
    Route.PASSES: costs.passes,
}


def valid_routes(problem: costs.Problem, schedule: Schedule) -> list[Route]:
    """Those besides DIRECT whose sums can honour the options and meet the need."""
    n, p, need, options, by_row = problem
    if need is Need.ROWS or options.sample_weight is not None or not p:
        return []
    only_totals = options.needs_only_totals and not by_row
    is_fixed = schedule.universes is schedule.intensities is None
    # Wide portfolios must form no p x p matrix, whose factor would not see, either, that too few
    # rows are to blame for a singular estimate.
    is_wide = p >= n and need in (Need.SOLVES, Need.PORTFOLIOS) and options.target_name != "matrix"
    has_run = only_totals and is_fixed and need is Need.INTENSITIES
    is_valid = {
        Route.RUN: has_run,
        Route.GRAM: options.target_name != "matrix" and not has_run,
        Route.SCATTER: only_totals and not is_wide,
        Route.PASSES: not options.needs_only_totals and not (by_row or is_wide),
    }
    return [route for route in is_valid if is_valid[route]]


def block_size(route: Route, history: History, schedule: Schedule) -> int:
    """How many of the first windows can share a core that carries enough of each one's weight."""
    n, p = int(schedule.stops[0] - schedule.starts[0]), history.member_count(schedule)
    limit, rows, changes = BLOCK_WINDOWS, n + BLOCK_ENTRIES // (4 * p), 0.0
    if route in (Route.RUN, Route.GRAM):
        rows = min(GRAM_ROWS, max(BLOCK_ENTRIES // p, n + n // 4))
        limit = min(max(VECTOR_ENTRIES // p, limit // 2), limit)
        limit = GRAM_ROWS if history.options.needs_only_totals else limit
        changes = MOST_CHANGES + MOST_TURNOVER * p
    advance = rows if history.options.halflife is None else 2 * history.options.halflife
    k = shared_extent(schedule.starts[:limit], schedule.stops[:limit], advance, rows)
    if schedule.universes is not None and schedule.universe_rows is not None:
        universes, used = schedule.universes, schedule.universe_rows
        for at in np.flatnonzero(np.diff(used[:k])).tolist():
            changes -= max(int((universes[used[at]] != universes[used[at + 1]]).sum()), 1)
            if changes < 0:
                return int(at + 1)
    return k


def _run_size(history: History, schedule: Schedule, k: int) -> int:
    """How many of the first windows fall into blocks of k that differ only in their first row."""
    run = schedule[:RUN_WINDOWS]
    steps, rows = np.diff(run.stops), BLOCK_ENTRIES // (4 * history.values.shape[1])
    like = (steps == steps[0]) & (np.diff(run.starts) == steps[0])
    like &= run.stops[1:] - run.starts[0] <= rows
    if like.all() and len(run) == len(schedule):
        return len(run)
    return max((1 + int(np.append(like, False).argmin())) // k, 1) * k


def plan(history: History, schedule: Schedule, need: Need) -> tuple[Route, int]:
    """The route for the first windows of `schedule`, and how many take it."""
    n, p = int(schedule.stops[0] - schedule.starts[0]), history.member_count(schedule)
    fewest, most = DIRECT_WINDOWS
    batch = min(max(fewest, batch_size(n, max(p, 1), history.values.itemsize)), most)
    sizes = {Route.DIRECT: min(len(schedule), batch if p else fewest)}
    problem = costs.Problem(n, p, need, history.options, history.row_weights is not None)
    for route in valid_routes(problem, schedule):
        if (size := block_size(route, history, schedule)) > 1:
            sizes[route] = size
    best = min(sizes, key=lambda route: COSTS[route](problem, schedule[: sizes[route]]))
    return best, _run_size(history, schedule, sizes[best]) if best is Route.RUN else sizes[best]
