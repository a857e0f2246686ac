"""Choosing, for the next windows, the cheapest way to estimate them.

Costs are in floating-point operations at the speed of the symmetric product; the other terms
are rough estimates. They decide speed alone: every route gives the same numbers, to rounding.
"""

from enum import Enum, auto

import numpy as np

from lwfast._kernels.block import GROUP, shared_extent
from lwfast._kernels.product import even_share
from lwfast._linear.pipeline import batch_size
from lwfast._moments.block import group_size
from lwfast._moments.conjugate import most_advance
from lwfast._rolling.history import History
from lwfast._rolling.schedule import Schedule

GRAM_ROWS = 2048
SHIFTED_ENTRIES = 1 << 23
SCATTER_WINDOWS = 192
VECTOR_ENTRIES = 1 << 18
RUN_WINDOWS = 4096
BLOCK_OVERHEAD = 8e6
WINDOW_OVERHEAD = 2e6  # of a window that cannot join a stack
#: Of a block's first universe, how many columns may enter or leave within it.
MOST_TURNOVER = 0.25


class Route(Enum):
    """docs/contributing.md says when each is taken."""

    DIRECT = auto()  # as `fit` does it
    GRAM = auto()  # a GramBlock; or for intensities under the identity, a GramRun
    SCATTER = auto()  # a ScatterBlock, for the identity
    PASSES = auto()  # S from a ScatterBlock, and then a target's O(np) passes for each window


class Need(Enum):
    INTENSITIES = auto()
    VARIANCES = auto()
    MATRICES = auto()
    SOLVES = auto()


def width(history: History, schedule: Schedule) -> int:
    """The columns that the first window may use."""
    members = schedule.members(0)
    return history.values.shape[1] if members is None else int(members.sum())


def extent(
    schedule: Schedule, halflife: float | None, limit: int, rows: int, changes: float
) -> int:
    """How many of the first windows can share a core that carries enough of each one's weight,
    while columns enter or leave the universe at most `changes` times."""
    advance = rows if halflife is None else 2 * halflife
    k = shared_extent(schedule.starts[:limit], schedule.stops[:limit], advance, rows)
    if schedule.universes is not None and schedule.universe_rows is not None:
        universes, used = schedule.universes, schedule.universe_rows
        for at in np.flatnonzero(np.diff(used[:k])).tolist():
            changes -= max(int((universes[used[at]] != universes[used[at + 1]]).sum()), 1)
            if changes < 0:
                return int(at + 1)
    return k


def scatter_extent(history: History, schedule: Schedule) -> int:
    n, p = int(schedule.stops[0] - schedule.starts[0]), max(width(history, schedule), 1)
    rows = n + SHIFTED_ENTRIES // (4 * p)
    return extent(schedule, history.options.halflife, SCATTER_WINDOWS, rows, 0)


def gram_extent(history: History, schedule: Schedule) -> int:
    n, p = int(schedule.stops[0] - schedule.starts[0]), max(width(history, schedule), 1)
    rows = min(GRAM_ROWS, max(SHIFTED_ENTRIES // p, n + n // 4))
    limit = GRAM_ROWS
    if (
        not history.options.needs_only_moments
    ):  # a target has many vectors, which should stay in the cache
        limit = min(max(VECTOR_ENTRIES // p, 96), 192)
    return extent(schedule, history.options.halflife, limit, rows, 8 + MOST_TURNOVER * p)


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
        return even_share(len(run), k), len(run)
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


def _passes_cost(n: int, p: int) -> float:
    """Of a target's passes over one window's rows."""
    return n * (40.0 * p + 5000)


def _gram_cost(history: History, schedule: Schedule, k: int, p: int, need: Need) -> float:
    core, extras = _sides(schedule, k)
    m, n, options = core + extras, core + extras // 2, history.options
    if m > GRAM_ROWS:
        return np.inf
    identity, matrices = (
        history.options.needs_only_moments,
        _matrices_cost(core if k < GROUP else n, extras / k, p, min(k, GROUP)),
    )
    overhead = BLOCK_OVERHEAD / (10 if identity and need is Need.INTENSITIES else 1)  # `gram_run`
    cost = (50 * m * p + overhead) / k
    cost += matrices + 20 * m * p if options.standardize else m * m * (0.9 * p + 50) / k
    if not identity:
        cost += (100 * m * p + 2 * BLOCK_OVERHEAD) / k + 4 * m * p + 500 * (m + p)
    if need is Need.MATRICES or (need is Need.SOLVES and p < n):
        cost += matrices
    elif need is Need.SOLVES and (options.target_name != "identity" or options.standardize):
        group = 1 + min(k - 1, most_advance(n, p) * 2 * (k - 1) / max(extras, 1))
        cost += (n * n * (1.6 * p + 2 * n) + 250 * n * p + 4 * BLOCK_OVERHEAD) / group + 80 * n * p
    return cost


def plan(history: History, schedule: Schedule, need: Need) -> tuple[Route, int]:
    """The route for the first windows of `schedule`, and how many take it."""
    options, p = history.options, width(history, schedule)
    n = int(schedule.stops[0] - schedule.starts[0])
    batch = min(len(schedule), max(8, batch_size(n, max(p, 1), history.values.itemsize)), 256)
    if len(schedule) == 1 or options.sample_weight is not None:
        return Route.DIRECT, batch
    if n < max(options.min_observations or 0, 4) or not p:
        return Route.DIRECT, min(batch, 8)

    wide_solves = need is Need.SOLVES and p >= n
    square = need is Need.MATRICES or options.target_name == "matrix"
    order = p if square else min(n, p)
    direct: float = n * p * (order + 25) + 25 * order * order
    direct += (not history.options.needs_only_moments) * _passes_cost(
        n, p
    ) + wide_solves * n * n * (p + n)
    direct += WINDOW_OVERHEAD * bool(
        wide_solves
        or schedule.starts[1] - schedule.starts[0] != schedule.stops[1] - schedule.stops[0]
        or options.nan_policy == "omit_columns"
        or history.row_weights is not None
    )
    choices = [(float(direct), Route.DIRECT, batch)]
    if options.target_name != "matrix" and (k := gram_extent(history, schedule)) > 1:
        choices.append((_gram_cost(history, schedule, k, p, need), Route.GRAM, k))
    if history.row_weights is None and (square or not wide_solves):
        k = scatter_extent(history, schedule)
        sample = _scatter_cost(schedule, k, p, False)
        if history.options.needs_only_moments:
            cost = _scatter_cost(schedule, k, p, True)
            choices.append((cost + sample * (square or need is Need.SOLVES), Route.SCATTER, k))
        elif options.variant != "likelihood":
            choices.append(
                (sample + 30 * n * p + _passes_cost(n, p) + 110 * p * p, Route.PASSES, k)
            )
    return min(choices, key=lambda choice: choice[0])[1:]
