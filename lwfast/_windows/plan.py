"""Choosing, for the next windows, the cheapest way to estimate them.

Costs are in floating-point operations at the speed of the symmetric product; the other terms
were fitted to timings. They decide speed alone: every route gives the same numbers.
"""

from enum import Enum, auto

from lwfast._linear.pipeline import BATCH_BYTES
from lwfast._windows.history import History
from lwfast._windows.schedule import Schedule

GRAM_ROWS = 2048
GRAM_ENTRIES = 1 << 23  # of the shifted rows
SCATTER_WINDOWS = 48  # keeps the sums for one piece of a row in the cache
SCATTER_ENTRIES = 1 << 23  # of a block's matrices, where they are not the result itself
BLOCK_OVERHEAD = 8e6
WINDOW_OVERHEAD = 5e6  # of a window that cannot join a stack


class Route(Enum):
    DIRECT = auto()  # one compiled call a window
    GRAM = auto()
    SCATTER = auto()
    TARGET = auto()  # S from a ScatterBlock, and then the target's O(np) passes for each window


class Need(Enum):
    INTENSITIES = auto()
    VARIANCES = auto()
    MATRICES = auto()
    SOLVES = auto()


def extent(schedule: Schedule, halflife: float | None, limit: int, rows: int | None = None) -> int:
    """How many of the first windows can share a core that carries enough of each one's weight."""
    starts, stops = schedule.starts[:limit], schedule.stops[:limit]
    fits = 4 * (stops[0] - starts) >= stops - starts
    fits[1:] &= (starts[1:] >= starts[:-1]) & (stops[1:] >= stops[:-1])
    if halflife is not None:
        fits &= stops - stops[0] <= 2 * halflife
    if rows is not None:
        fits &= stops - starts[0] <= rows
    return len(fits) if fits.all() else max(1, int(fits.argmin()))


def scatter_extent(history: History, schedule: Schedule, in_place: bool) -> int:
    p = history.values.shape[1]
    limit = min(max(SCATTER_WINDOWS, int(schedule.stops[0] - schedule.starts[0]) // 8), 256)
    if not in_place:
        limit = min(limit, max(2, SCATTER_ENTRIES // (p * p)))
    rows = int(schedule.stops[0] - schedule.starts[0]) + max(GRAM_ENTRIES // (4 * p), 2 * limit)
    return extent(schedule, history.options.halflife, min(limit, len(schedule)), rows)


def _scatter_cost(schedule: Schedule, k: int, p: int, fourth: bool) -> float:
    starts, stops = schedule.starts, schedule.stops
    extras = int(starts[k - 1] - starts[0] + stops[k - 1] - stops[0])
    expanding = starts[k - 1] == starts[0]
    core = extras if expanding else int(stops[0] - starts[k - 1])
    per_block = (core * p * (p + 250) + 60 * p * p + 2 * BLOCK_OVERHEAD) * (1 + fourth)
    per_window = 30 * p * p + fourth * (30 * p * p + extras * (2 * p + 200))
    return (per_block + extras * p * (4 * p + 200)) / k + per_window


def plan(history: History, schedule: Schedule, need: Need) -> tuple[Route, int]:
    """The route for the first windows of `schedule`, and how many take it."""
    options, p = history.options, history.values.shape[1]
    n = int(schedule.stops[0] - schedule.starts[0])
    batch = min(len(schedule), max(1, BATCH_BYTES // (8 * p * max(p, n // 4))), 256)
    if (
        len(schedule) == 1
        or options.sample_weight is not None
        or history.row_weights is not None
        or n < (options.min_observations or 0)
    ):
        return Route.DIRECT, batch

    square = need is Need.MATRICES or options.target_name == "matrix"
    order = p if square else min(n, p)
    direct = n * p * (order + 25) + 40 * order * order
    direct += WINDOW_OVERHEAD * (
        need in (Need.SOLVES, Need.VARIANCES)
        or schedule.starts[1] == schedule.starts[0]
        or options.nan_policy == "omit_columns"
    )
    choices = [(float(direct), Route.DIRECT, batch)]
    k = scatter_extent(history, schedule, in_place=False)
    if options.target_name != "identity" or options.standardize:
        if need is not Need.SOLVES or p < n or square:
            choices.append(
                (_scatter_cost(schedule, k, p, False) + 25 * p * (n + p), Route.TARGET, k)
            )
        return min(choices, key=lambda choice: choice[0])[1:]

    if need is not Need.SOLVES or p < n:
        choices.append(
            (_scatter_cost(schedule, k, p, True) + 30 * p * p * square, Route.SCATTER, k)
        )
    rows = min(GRAM_ROWS, max(GRAM_ENTRIES // p, n + n // 4))
    k = extent(schedule, options.halflife, GRAM_ROWS, rows)
    if (m := int(schedule.stops[k - 1] - schedule.starts[0])) <= GRAM_ROWS:
        cost = (m * m * (0.9 * p + 50) + 50 * m * p + BLOCK_OVERHEAD) / k
        if square or (need is Need.SOLVES and p < n):
            cost += _scatter_cost(schedule, scatter_extent(history, schedule, square), p, False)
        choices.append((cost, Route.GRAM, k))
    return min(choices, key=lambda choice: choice[0])[1:]
