"""Blocks of overlapping windows that share their cubic work.

The windows of a block have a core of rows in common, and the data is shifted by the core's mean.
That mean lies inside every window, so nothing looks ahead, and it is near enough to each window's
own mean that little cancels. No sum ever has a row taken out of it.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from lwfast._blocks.shared_core import LEAST_RIDGE_SHARE, is_worth_reducing, solve_by_reduction
from lwfast._input.options import Options
from lwfast._kernels.blocks.block import GROUP, padded_empty, window_matrices, window_sums
from lwfast._kernels.linalg.factor import solve_matrices
from lwfast._kernels.linalg.product import cross_product, even_share
from lwfast._lib.lazy import lazy
from lwfast._lib.memory import allocate
from lwfast._lib.threads import blas
from lwfast._lib.typing import Array, Numbers
from lwfast._moments.blend import LEAST_RIDGE, Blend, pivot_tolerance
from lwfast._moments.forms import Form, dense_form
from lwfast._moments.numbers import EPS
from lwfast._moments.row_weights import POWERS, divisor, powers_of
from lwfast._moments.spans import Spans
from lwfast._moments.summary import MomentSummary

#: Entries of the matrices that are held at once: as working memory, and for the caller to take.
WORKING_ENTRIES = 1 << 22
YIELDED_ENTRIES = 1 << 25

SAMPLE_COVARIANCE = Blend(1.0, 0.0)


class Unshareable(Exception):
    """These windows must be estimated one at a time."""


def group_size(p: int, entries: int = WORKING_ENTRIES) -> int:
    """How many matrices to hold at once, where they are not the result itself."""
    return min(max(entries // (p * p), 2), GROUP)


def window_powers(weights: Array, local: Spans) -> Array:
    """(5, k): the power sums of each window's weights."""
    if (weights == 1).all():
        return np.tile(local.lengths * 1.0, (len(POWERS), 1))
    powers = np.ascontiguousarray(powers_of(weights).T)
    return window_sums(powers, np.ones(len(weights)), local.starts, local.stops).T


class SharedSums:
    """Windows whose sums are found together. _rolling/trust.py says which of them can be used."""

    def __init__(self, dtype: np.dtype, p: int, options: Options, powers: Array) -> None:
        self.dtype = dtype
        self.eps = EPS[dtype.itemsize]
        self.k = powers.shape[1]
        self.p = p
        self.known_mean = bool(options.assume_centered)
        self.powers = powers
        self.total_weight = powers[0]
        self.divisor = divisor(powers, self.known_mean)

    def take_totals(self, *totals: Numbers) -> None:
        """For constructors. `cancelled` is the size of the terms whose difference is a distance."""
        self.count, self.trace, self.fourth, self.norm, self.distance, self.cancelled = totals
        self.concentration = self.fourth / (self.trace * self.trace)
        self.data_trace = self.trace


class Block(SharedSums):
    """The matrices of a block's windows."""

    columns: Array | None
    active: Array  # (k, p)
    z: Array  # rows, shifted and multiplied by `sqrt_weights`, with zeros in the gaps
    sqrt_weights: Array
    local: Spans  # the windows within `z`
    core: MomentSummary | None = None  # rows that every window holds besides
    deviations: Array | None = None  # (k, p): of the columns, if S is standardised

    @lazy
    def inactive(self) -> Array | None:
        return None if self.active.all() else ~self.active

    def with_inactive(self, vectors: Array, value: float) -> Array:
        """The vectors (k, p), changed to have this value in inactive columns."""
        if self.inactive is not None:
            vectors[self.inactive] = value
        return vectors

    @lazy
    def ones(self) -> Array:
        return self.active.astype(np.float64, "C")

    @lazy
    def mean(self) -> Array:
        """(k, p), padded: each window's mean of the shifted rows; 0 in an inactive column."""
        if self.known_mean:
            mean = padded_empty(self.k, self.p)
            mean[:] = 0
            return mean
        mean = window_sums(self.z, self.sqrt_weights, self.local.starts, self.local.stops)
        if self.core is not None:
            mean += self.core.first
        mean *= 1 / self.total_weight[:, None]
        return self.with_inactive(mean, 0)

    @lazy
    def data_variances(self) -> Array:
        """Before any standardising."""
        unweighted = np.ones(len(self.z))
        squares = window_sums(self.z, unweighted, self.local.starts, self.local.stops, squared=True)
        if self.core is not None and self.core.second is not None:
            squares += self.core.second.diagonal()
        if not self.known_mean:
            squares -= self.mean * self.mean * self.total_weight[:, None]
        squares *= (1 / self.divisor)[:, None]
        return self.with_inactive(np.maximum(squares, 0, out=squares), 0)

    @lazy
    def variances(self) -> Array:
        return self.data_variances if self.deviations is None else self.ones

    def in_data_units(self, blend: Blend) -> Blend:
        """With alpha the factor on a window's weighted sum of squares, and full arrays."""
        full = blend.scaled(self.k, self.p, self.deviations)
        return replace(full, alpha=full.alpha / self.divisor)

    def _terms(self, blend: Blend, inactive: float) -> dict[str, Any]:
        """The arguments of `window_matrices` that have an entry for each window."""
        with np.errstate(all="ignore"):
            blend = self.in_data_units(blend)
            mean = padded_empty(self.k, self.p)
            loading = None
            np.multiply(self.mean, np.sqrt(self.total_weight)[:, None], out=mean)
            if blend.loading is not None:
                size = np.sqrt(np.abs(blend.weight))[:, None]
                loading = np.multiply(blend.loading, size, out=padded_empty(self.k, self.p))
        self.with_inactive(mean, inactive)  # a NaN spreads over its row and column of the matrix
        ridge = np.ascontiguousarray(blend.ridge)
        sign = np.sign(blend.weight)
        return dict(mean=mean, alpha=blend.alpha, ridge=ridge, sign=sign, loading=loading)

    @property
    def _base(self) -> Array | None:
        return None if self.core is None else self.core.second

    def write(self, blend: Blend, out: Array, stream: bool = False) -> None:
        spans = (self.local.starts, self.local.stops)
        terms = self._terms(blend, np.nan)
        window_matrices(out, self.z, *spans, base=self._base, stream=stream, upper=False, **terms)

    def _around_core(self, local: Spans) -> tuple[Array | None, Array, Spans]:
        """The sum of z z' over the core of these windows, their other rows, and their spans."""
        base = self._base
        core = self.z[local.core]
        if len(core):
            base = np.zeros((self.p, self.p)) if base is None else base.copy()
            cross_product(core, base, True, True)
        positions, outer = local.without_core()
        z = padded_empty(len(positions) + 1, self.p)  # the last row keeps it from being empty
        z[:-1] = self.z[positions]
        z[-1] = 0
        return base, z, outer

    def groups(
        self, blend: Blend, size: int, room: Callable[[int], Any], upper: bool, inactive: float
    ) -> Iterator[tuple[slice, Any]]:
        """`write`, at most `size` windows at a time, each time into what `room` gives for so many.

        Small groups would each multiply their whole core, so several first share most of that.
        """
        terms = self._terms(blend, inactive)
        together = even_share(self.k, GROUP)
        for start in range(0, self.k, together):
            base = self._base
            z = self.z
            local = self.local[start : start + together]
            if size < len(local):
                with blas():
                    base, z, local = self._around_core(local)
            step = even_share(len(local), size)
            for first in range(0, len(local), step):
                spans = local[first : first + step]
                part = slice(start + first, start + first + len(spans))
                out = room(len(spans))
                own: Any = {name: None if a is None else a[part] for name, a in terms.items()}
                own |= {"base": base, "stream": False, "upper": upper}
                with blas():
                    window_matrices(out, z, spans.starts, spans.stops, **own)
                yield part, out

    def working_matrices(
        self, blend: Blend, upper: bool, dtype: DTypeLike = np.float64, inactive: float = np.nan
    ) -> Iterator[tuple[slice, Array]]:
        """`groups`, into one buffer."""
        size = even_share(self.k, group_size(self.p))
        buffer = allocate((size, self.p, self.p), dtype)
        return self.groups(blend, size, lambda count: buffer[:count], upper, inactive)

    def matrices(self, blend: Blend) -> Iterator[Array]:
        p = self.p
        size = max(group_size(p), min(group_size(p, YIELDED_ENTRIES), 8))

        def room(count: int) -> list[Array]:
            return [allocate((p, p), self.dtype) for _ in range(count)]

        for _, matrices in self.groups(blend, size, room, False, np.nan):
            while matrices:
                yield matrices.pop(0)

    def has_enough_ridge(self, blend: Blend) -> Array:
        """(k,): where no column has so little ridge that a Factorisation would set it apart, or
        refuse it. A blend of NaN has not."""
        share = max(LEAST_RIDGE, pivot_tolerance(self.eps, self.p))
        unshrunk = blend.unshrunk(blend.diagonal(self.variances), share) & self.active
        return np.asarray(np.isfinite(blend.alpha) & ~unshrunk.any(axis=1))

    def _can_reduce(self, blend: Blend) -> bool:
        """Whether the solves can share a reduction of their core, and would gain by it."""
        if not is_worth_reducing(self.p, self.local.step, self.k):
            return False
        if self.deviations is not None or np.shape(blend.ridge)[1] > 1 or np.any(blend.weight < 0):
            return False
        is_suited = self.has_enough_ridge(blend) & (
            blend.ridge[:, 0] > LEAST_RIDGE_SHARE * self.trace
        )
        return bool((is_suited | np.isnan(blend.alpha)).all())

    def solve(self, blend: Blend, sides: Array) -> Array:
        """By a reduction that the windows share, or else by a Cholesky factor of each matrix."""
        if self._can_reduce(blend):
            return solve_by_reduction(self, self.in_data_units(blend), sides, self.active)
        result = np.array(sides, order="C")
        tolerance = pivot_tolerance(self.eps, self.p)
        for part, matrices in self.working_matrices(blend, upper=True):
            solve_matrices(matrices, result[part], tolerance)
        return result

    def solve_over(self, blend: Blend, sides: Array, columns: Array) -> Array:
        if self.p < self.local.lengths.min() and self._can_reduce(blend):
            return solve_by_reduction(self, self.in_data_units(blend), sides, self.active & columns)
        return np.full(sides.shape, np.nan)

    def forms(self, blend: Blend, mostly_free: bool) -> Iterator[Form]:
        full = self.in_data_units(blend)
        for part, matrices in self.working_matrices(blend, upper=False):
            yield dense_form(part, matrices, full.window(part))
