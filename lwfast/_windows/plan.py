"""Choosing, for the next windows, the cheapest way to estimate them.

Costs are in floating-point operations at the speed of the symmetric product; the other terms
are rough estimates. They decide speed alone: every route gives the same numbers, to rounding.
"""

import math
from enum import Enum, auto

import numpy as np

from lwfast._kernels.windows import GROUP, shared_extent
from lwfast._linear.pipeline import batch_size
from lwfast._windows.blocks import group_size
from lwfast._windows.history import History
from lwfast._windows.schedule import Schedule

GRAM_ROWS = 2048
SHIFTED_ENTRIES = 1 << 23
SCATTER_WINDOWS = 192
RUN_WINDOWS = 4096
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


def extent(schedule: Schedule, halflife: float | None, limit: int, rows: int) -> int:
    """How many of the first windows can share a core that carries enough of each one's weight."""
    advance = rows if halflife is None else 2 * halflife
    return shared_extent(schedule.starts[:limit], schedule.stops[:limit], advance, rows)


def scatter_extent(history: History, schedule: Schedule) -> int:
    n, p = int(schedule.stops[0] - schedule.starts[0]), history.values.shape[1]
    return extent(
        schedule, history.options.halflife, SCATTER_WINDOWS, n + SHIFTED_ENTRIES // (4 * p)
    )


def gram_run(history: History, schedule: Schedule, k: int) -> tuple[int, int]:
    """(size, count): the first `count` windows fall into blocks of `size`, at most k, that differ
    only in their first row. That is k windows, or more if their length and step stay the same.

    Such a run is one compiled call, during which other workers have the GIL.
    """
    if k in (1, len(schedule)):
        return k, k
    run = schedule[:RUN_WINDOWS]
    steps, rows = np.diff(run.stops), SHIFTED_ENTRIES // (4 * history.values.shape[1])
    like = (steps == steps[0]) & (np.diff(run.starts) == steps[0])
    like &= run.stops[1:] - run.starts[0] <= rows
    if like.all() and len(run) == len(schedule):
        blocks = math.ceil(len(run) / k)
        return math.ceil(len(run) / blocks), len(run)
    return k, max((1 + int(np.append(like, False).argmin())) // k, 1) * k


def _sides(schedule: Schedule, k: int) -> tuple[int, int]:
    """The number of rows in the core of the first k windows, and outside it."""
    start, stop = schedule.starts.item, schedule.stops.item
    return stop(0) - start(k - 1), start(k - 1) - start(0) + stop(k - 1) - stop(0)


def _matrices_cost(rows: float, extras: float, p: int, group: int) -> float:
    """For each window, with `rows` to multiply for each group, and `extras` for each window."""
    return p * p * ((rows + 40) / group + 2.5 * extras + 20)


def _scatter_cost(schedule: Schedule, k: int, p: int, fourth: bool) -> float:
    core, extras = _sides(schedule, k)
    if schedule.starts[k - 1] == schedule.starts[0]:
        core = extras  # expanding windows extend the last core
    summary = (core * p * (p + 250) + 60 * p * p + 2 * BLOCK_OVERHEAD) * (1 + fourth)
    matrices = _matrices_cost(extras / 2, extras / k / 2, p, min(k, group_size(p)))
    return (
        (summary + 200 * extras * p) / k + matrices + fourth * (10 * p * p + extras * (2 * p + 200))
    )


def plan(history: History, schedule: Schedule, need: Need) -> tuple[Route, int]:
    """The route for the first windows of `schedule`, and how many take it."""
    options, p = history.options, history.values.shape[1]
    n = int(schedule.stops[0] - schedule.starts[0])
    batch = min(len(schedule), max(8, batch_size(n, p, history.values.itemsize)), 256)
    if (
        len(schedule) == 1
        or options.sample_weight is not None
        or history.row_weights is not None
        or n < (options.min_observations or 0)
    ):
        return Route.DIRECT, batch

    square = need is Need.MATRICES or options.target_name == "matrix"
    square = square or (need is Need.SOLVES and p < n)
    order = p if square else min(n, p)
    direct = n * p * (order + 25) + 25 * order * order
    direct += WINDOW_OVERHEAD * bool(
        need is Need.VARIANCES
        or (need is Need.SOLVES and p >= n)
        or schedule.starts[1] == schedule.starts[0]
        or options.nan_policy == "omit_columns"
    )
    choices = [(float(direct), Route.DIRECT, batch)]
    k = scatter_extent(history, schedule)
    if options.target_name != "identity" or options.standardize:
        if need is not Need.SOLVES or square:
            cost = _scatter_cost(schedule, k, p, False) + 30 * n * p + 110 * p * p
            choices.append((cost, Route.TARGET, k))
        return min(choices, key=lambda choice: choice[0])[1:]

    if need is not Need.SOLVES or square:
        cost = _scatter_cost(schedule, k, p, True) + square * _scatter_cost(schedule, k, p, False)
        choices.append((cost, Route.SCATTER, k))
    rows = min(GRAM_ROWS, max(SHIFTED_ENTRIES // p, n + n // 4))
    k = extent(schedule, options.halflife, GRAM_ROWS, rows)
    core, extras = _sides(schedule, k)
    if (m := core + extras) <= GRAM_ROWS:
        overhead = BLOCK_OVERHEAD / (10 if need is Need.INTENSITIES else 1)  # see `gram_run`
        cost = (m * m * (0.9 * p + 50) + 50 * m * p + overhead) / k
        if square:
            cost += _matrices_cost(core if k < GROUP else n, extras / k, p, min(k, GROUP))
        choices.append((cost, Route.GRAM, k))
    return min(choices, key=lambda choice: choice[0])[1:]
