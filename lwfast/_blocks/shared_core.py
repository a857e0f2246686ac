"""Groups of a block's windows that share the p x p sum of squares of their core.

Each window then differs from that by a few rows. So its bounded solve passes over those rows alone,
and with one ridge for all columns, the group's unbounded solves share one reduction of the core.
"""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from lwfast._kernels.blocks.block import subtract_outer
from lwfast._kernels.blocks.core_solves import solve_around_core
from lwfast._kernels.linalg.product import cross_product, even_share
from lwfast._lib.threads import checkpoint
from lwfast._lib.typing import Array
from lwfast._moments.blend import Blend
from lwfast._moments.forms import Form, factored
from lwfast._moments.numbers import of_window
from lwfast._moments.spans import Spans
from lwfast._moments.summary import MomentSummary

#: A reduction beats a Cholesky factor for each window from so many columns, and so many windows.
FEWEST_COLUMNS = 160
FEWEST_WINDOWS = 24
#: An answer is kept if its residual, over the ridge, is at most this share of it. That bounds its
#: relative error.
MOST_RESIDUAL = 1e-9
#: Rounding alone would fail that check if the ridge were below this share of the trace.
LEAST_RIDGE_SHARE = 1e-6
#: With more columns than this, a bounded solve forms no p x p matrix for the core either.
MOST_BOUNDED_COLUMNS = 1024


class BlockRows(Protocol):
    """What is needed here of a Block, which explains each."""

    p: int
    known_mean: bool
    local: Spans
    core: MomentSummary | None
    sqrt_weights: Array

    @property
    def z(self) -> Array: ...
    @property
    def active(self) -> Array: ...
    @property
    def mean(self) -> Array: ...


def rows_for_reduction(p: int, step: float) -> float:
    """The rows outside the core at which a window's own system, of that order, takes half as long
    as its part of the reduction. Together they are then least."""
    return float((2.6 * p * p * step) ** (1 / 3))


def is_worth_reducing(p: int, step: float, windows: int) -> bool:
    sharing = min(rows_for_reduction(p, step) / step, windows)
    return p >= FEWEST_COLUMNS and sharing >= FEWEST_WINDOWS


def rows_for_bounds(n: int, p: int, step: float) -> float:
    """Likewise for the bounded solver's passes, against the product that forms the core."""
    return float((n * p * step / 35) ** 0.5)


def _groups(spans: Spans, most_rows: float) -> Iterator[slice]:
    """Runs of windows in which none has more than so many rows outside their core."""
    first = 0
    while first < len(spans):
        checkpoint()
        rest = spans[first:]
        moved = np.maximum(rest.starts - rest.starts[0], rest.stops - rest.stops[0])
        size = even_share(len(rest), int(np.count_nonzero(moved <= most_rows)))
        yield slice(first, first + size)
        first += size


def _block_core(block: BlockRows) -> Array:
    """The sum of z z' over the rows that all of a block's windows hold, in its upper triangle."""
    matrix = np.zeros((block.p, block.p))
    if block.core is not None and block.core.second is not None:
        matrix[:] = block.core.second
    if len(rows := block.z[block.local.core]):
        cross_product(rows, matrix, True)
    return matrix


def _cores(block: BlockRows, most_rows: float) -> Iterator[tuple[slice, "SharedCore"]]:
    """The block's groups, each of whose cores is the block's own and a few more rows."""
    of_block = _block_core(block)
    for part in _groups(block.local, most_rows):
        is_last = part.stop == len(block.local)
        yield part, SharedCore(block, part, of_block if is_last else of_block.copy())


class SharedCore:
    """For the windows `part` of a block, with every row less the mean of their core. It takes over
    `matrix`, which has the block's own core."""

    def __init__(self, block: BlockRows, part: slice, matrix: Array) -> None:
        local = block.local[part]
        own, inner = local.core, block.local.core
        sqrt_weights = block.sqrt_weights[own]
        self.matrix = matrix
        self.weight = sqrt_weights @ sqrt_weights
        if block.core is not None and block.core.second is not None:
            self.weight += block.core.total_weight
        more = np.concatenate([block.z[own.start : inner.start], block.z[inner.stop : own.stop]])
        cross_product(more if len(more) else np.zeros((1, block.p)), matrix, True, True)

        positions, self.spans = local.without_core()
        self.rows = block.z[positions]
        self.sqrt_weights = block.sqrt_weights[positions]
        self.mean = np.zeros(block.p)
        if not block.known_mean:  # the block is shifted by nearly this mean, so little cancels
            total = sqrt_weights @ block.z[own]
            if block.core is not None and block.core.second is not None:
                total += block.core.first
            self.mean = total / self.weight
            subtract_outer(self.matrix, total, self.mean)
            self.rows -= np.outer(self.sqrt_weights, self.mean)
        self.shares = self.sqrt_weights / self.weight**0.5 * (not block.known_mean)

    def keep_columns(self, columns: Array) -> None:
        self.matrix = self.matrix[np.ix_(columns, columns)]
        self.rows = self.rows[:, columns]

    def times(self, x: Array) -> Array:
        """Each window's centred sum of squares times its vector."""
        inside = self.spans.contains(len(self.rows))
        gains = np.where(inside, x @ self.rows.T, 0)
        shares = inside * self.shares
        drift = (gains @ self.shares) / (1 + shares @ self.shares)
        return np.asarray(x @ self.matrix + (gains - drift[:, None] * shares) @ self.rows)


def _solve_group(core: SharedCore, blend: Blend, active: Array, sides: Array) -> Array:
    """NaN for a window whose answer, times its matrix, does not give back its side."""
    ridge = np.ascontiguousarray(blend.ridge[:, 0])
    loading = None if blend.loading is None else blend.loading * np.sqrt(blend.weight)[:, None]
    x = solve_around_core(
        core.matrix,
        core.rows,
        shares=core.shares,
        start=core.spans.starts,
        stop=core.spans.stops,
        alpha=blend.alpha,
        ridge=ridge,
        loading=loading,
        active=active,
        sides=sides,
    )
    x = np.where(active, x, 0)
    missed = blend.alpha[:, None] * core.times(x) + ridge[:, None] * x - sides
    if loading is not None:
        missed += loading * np.einsum("kj,kj->k", loading, x)[:, None]
    residual = np.linalg.norm(np.where(active, missed, 0), axis=1)
    x[~(residual <= MOST_RESIDUAL * ridge * np.linalg.norm(x, axis=1))] = np.nan
    return x


def solve_by_reduction(block: BlockRows, blend: Blend, sides: Array, columns: Array) -> Array:
    """(k, p). `blend` is in the data's units, with one ridge for all of a window's columns, and no
    negative rank-one term. Each window is solved over its `columns` (k, p), and others get 0."""
    result = np.zeros(sides.shape)
    for part, core in _cores(block, rows_for_reduction(block.p, block.local.step)):
        active = columns[part]
        own = blend.window(part)
        used = np.asarray(active.any(axis=0))
        if used.all():
            result[part] = _solve_group(core, own, active, sides[part])
        else:
            core.keep_columns(used)
            found = _solve_group(core, own.over(used), active[:, used], sides[part][:, used])
            result[part, used] = found
    return result


def forms_around_cores(
    block: BlockRows, blend: Blend, diagonals: Array, scale: Array | None
) -> Iterator[Form]:
    """As `factored` gives for the whole block. `blend` is in the data's units."""
    n = int(block.local.lengths.min())
    for part, core in _cores(block, rows_for_bounds(n, block.p, block.local.step)):
        rows, sqrt_weights, spans = core.rows, core.sqrt_weights, core.spans
        mean = block.mean[part]
        # The core is one more row: its mean, now 0, with all its weight. Centring needs that, and
        # so does a window that has no other rows.
        if not (block.known_mean and spans.lengths.all()):
            middle = spans.starts[-1]
            rows = np.insert(rows, middle, 0, axis=0)
            sqrt_weights = np.insert(sqrt_weights, middle, core.weight**0.5)
            spans = Spans(spans.starts, spans.stops + 1)
            mean = mean - core.mean
        own = blend.window(part)
        matrices = factored(
            rows,
            sqrt_weights,
            spans,
            mean,
            own,
            diagonals[part],
            of_window(scale, part),
            core.matrix,
        )
        yield Form(part, matrices, diagonals[part], own)
        del core, matrices  # before the next are made
