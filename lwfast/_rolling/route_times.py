"""The processor time that each route takes for a window, by rough estimates from profiles.

The unit is one operation of the symmetric product, about 30 picoseconds: n rows of p columns cost
n p^2. Everything else is bound by memory or by Python, and counts for many.
"""

from typing import NamedTuple

from lwfast._blocks.block import group_size
from lwfast._blocks.conjugate import is_worth_iterating, most_advance
from lwfast._blocks.shared_core import is_worth_reducing
from lwfast._input.options import Options
from lwfast._kernels.blocks.block import GROUP
from lwfast._rolling.jobs import Need
from lwfast._rolling.schedule import Schedule

#: Reading or writing one entry in a compiled pass. In NumPy, with its temporaries, about ten times.
PASS = 25
NUMPY_PASS = 10 * PASS
#: The Python around a window that joins no stack, and around a block: 60 and 250 microseconds.
WINDOW_CALLS = 2e6
BLOCK_CALLS = 8e6
#: The Python around a wide window and its Factorisation: 180 microseconds.
SOLVER_CALLS = 6e6
#: Of a block's calls, the share that is left when a run makes them for many blocks.
RUN_SHARE = 0.1
#: A target's passes: over each entry, and to begin each row.
TARGET_PASSES = 40
TARGET_ROW = 5000
#: A target in a block: the products for each entry of its rows, and the passes over its vectors.
TARGET_PRODUCTS = 4
TARGET_VECTORS = 20 * PASS
#: Adding one row to a window's matrix, for each entry: it cannot be tiled as a product is.
ROW_UPDATE = 2.5
#: An iteration's matrix products, for each entry of a window: four operations in each of 16 steps.
ITERATION = 64
#: The bounded solver's passes, for each entry of a window: in two or three steps, from the cache.
BOUNDED_PASSES = 20


class Workload(NamedTuple):
    n: int
    p: int
    need: Need
    options: Options
    has_row_weights: bool

    @property
    def is_wide_solve(self) -> bool:
        return self.need is Need.SOLVES and self.p >= self.n


def _target_passes(n: int, p: int) -> float:
    return n * (TARGET_PASSES * p + TARGET_ROW)


def _sides(block: Schedule) -> tuple[int, int]:
    """The number of rows in the block's core, and outside it."""
    start, stop = block.starts.item, block.stops.item
    return stop(0) - start(-1), start(-1) - start(0) + stop(-1) - stop(0)


def _matrices(p: int, rows: float, group: int, own_rows: float) -> float:
    """With `rows` to multiply for each group of windows, and `own_rows` to add for each window."""
    return p * p * ((rows + 2 * PASS) / group + ROW_UPDATE * own_rows + PASS)


def _tall_solve(workload: Workload, block: Schedule, matrices: float) -> float:
    """Beyond what the direct way takes to solve. `matrices` is the time to form each window's."""
    options = workload.options
    has_one_ridge = (
        options.target_name in ("identity", "common_covariance") and not options.standardize
    )
    return (
        0 if has_one_ridge and is_worth_reducing(workload.p, block.step, len(block)) else matrices
    )


def direct(workload: Workload, block: Schedule) -> float:
    n, p, need, options, has_row_weights = workload
    order = p if need is Need.MATRICES or options.target_name == "matrix" else min(n, p)
    cost: float = n * p * (order + PASS) + PASS * order * order
    cost += 0 if options.needs_only_totals else _target_passes(n, p)
    if workload.is_wide_solve:  # a named target needs a second Gram matrix, and its factor
        return cost + (order <= n) * n * n * (p + n) + SOLVER_CALLS
    is_ragged = block.stops.item(-1) - block.starts.item(-1) != n
    is_alone = is_ragged or has_row_weights or options.nan_policy == "omit_columns"
    return cost + WINDOW_CALLS * is_alone


def gram(workload: Workload, block: Schedule, share_of_calls: float = 1) -> float:
    core, outer = _sides(block)
    k = len(block)
    _, p, need, options, _ = workload
    m = core + outer
    n = core + outer // 2
    matrices = _matrices(p, core if k < GROUP else n, min(k, GROUP), outer / k)
    cost = (2 * PASS * m * p + BLOCK_CALLS * share_of_calls) / k
    cost += matrices + PASS * m * p if options.standardize else m * m * (p + 2 * PASS) / k
    if not options.needs_only_totals:
        cost += (4 * PASS * m * p + 2 * BLOCK_CALLS) / k
        cost += TARGET_PRODUCTS * m * p + TARGET_VECTORS * (m + p)
    if need is Need.PORTFOLIOS:
        cost += min(matrices, BOUNDED_PASSES * n * p)
    elif need is Need.MATRICES:
        cost += matrices
    elif need is Need.SOLVES and not workload.is_wide_solve:
        cost += _tall_solve(workload, block, matrices)
    elif need is Need.SOLVES and (options.target_name != "identity" or options.standardize):
        if not is_worth_iterating(n, p):
            return cost + matrices + p**3 / 3
        group = 1 + min(k - 1, most_advance(n, p) * 2 * (k - 1) / max(outer, 1))
        preconditioner = 2 * n * n * (p + n) + NUMPY_PASS * n * p + 4 * BLOCK_CALLS
        cost += preconditioner / group + ITERATION * n * p
    return cost


def _scatter_windows(workload: Workload, block: Schedule, summaries: int) -> float:
    """Each window's S. The fourth moments of the core count as a second summary."""
    core, outer = _sides(block)
    k = len(block)
    p = workload.p
    if block.starts.item(-1) == block.starts.item(0):
        core = outer  # expanding windows extend the last core
    summary = core * p * (p + NUMPY_PASS) + 2 * PASS * p * p + 2 * BLOCK_CALLS
    shared = summaries * summary + NUMPY_PASS * outer * p
    return shared / k + _matrices(p, outer / 2, min(k, group_size(p)), outer / k / 2)


def scatter(workload: Workload, block: Schedule) -> float:
    p = workload.p
    outer = _sides(block)[1]
    cost = _scatter_windows(workload, block, 2) + PASS * p * p / 2 + outer * (2 * p + NUMPY_PASS)
    shrunk = _scatter_windows(workload, block, 1)  # the matrices again, now with their targets
    if workload.need is Need.SOLVES:
        cost += _tall_solve(workload, block, shrunk)
    elif workload.need in (Need.MATRICES, Need.PORTFOLIOS):
        cost += shrunk
    return cost


def passes(workload: Workload, block: Schedule) -> float:
    n, p = workload.n, workload.p
    own = PASS * (n * p + 4 * p * p) + _target_passes(n, p)
    return _scatter_windows(workload, block, 1) + own
