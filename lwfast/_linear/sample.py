"""What the kernels measured in a stack of windows, and the further sums that targets ask for."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lwfast._input.options import Options
from lwfast._kernels import moments
from lwfast._kernels.assembly import assemble, compare
from lwfast._kernels.product import cross_product
from lwfast._kernels.sums import column_sums, pair_sums, row_sums
from lwfast._linear.coefficients import ROUNDING
from lwfast._memory import allocate
from lwfast._threads import product_guard
from lwfast._typing import Array

BLOCK_ENTRIES = 1 << 20

#: Sums a function of centred rows (k, rows, p) over all the blocks of rows.
Total = Callable[[Callable[[Array], Array]], Array]


def pair_total(a: Array, b: Array) -> Array:
    """The sum over i != j of a[k, i] b[k, j]."""
    return pair_sums(np.ones((len(a), 1, a.shape[1])), a, 1, b, 1)[:, 0]


def gram(rows: Array, full: bool = False) -> Array:
    """UU' for each U of a stack."""
    k, n, p = rows.shape
    result = allocate((k, n, n), rows.dtype)
    with product_guard(n, p):
        cross_product(rows.transpose(0, 2, 1), result, False, full)
    return result


@dataclass
class Sample:
    """S = U'U for k windows, held as `scatter` (its upper triangle) or as `rows` (U).

    U may be rescaled: entry (i, j) of the data's covariance is S[i, j] scale[i] scale[j].
    """

    sums: Array  # (k, 5): unit, trace, fourth, norm, distance; see _kernels/moments.pyx
    location: Array
    scale: Array
    scatter: Array | None
    rows: Array | None
    total: Total

    @cached_property
    def eps(self) -> float:
        return float(np.finfo(self.held.dtype).eps)

    @property
    def held(self) -> Array:
        held = self.rows if self.scatter is None else self.scatter
        assert held is not None
        return held

    @cached_property
    def live(self) -> Array:
        """1 for each column, but 0 for a constant one that could not be standardised."""
        return (self.scale > 0).astype(np.float64)

    @cached_property
    def variances(self) -> Array:
        if self.scatter is None:
            return column_sums(self.held)
        return np.array(self.scatter.diagonal(axis1=1, axis2=2), dtype=np.float64, order="C")

    @cached_property
    def off_norm(self) -> Array:
        """The sum over i != j of s_ij^2."""
        if self.scatter is not None:
            return compare(self.scatter, np.zeros(len(self.sums)), self.live, None)[2]
        result = self.sums[:, 3] - (self.variances**2).sum(axis=1)
        # One dominant column makes that difference cancel, so it is then measured apart.
        for k in np.flatnonzero(self.variances.max(axis=1) ** 2 > 0.99 * self.sums[:, 3]):
            rest, largest = self.held[k : k + 1].copy(), self.variances[k].argmax()
            column = rest[:, :, largest].astype(np.float64)
            rest[:, :, largest] = 0
            result[k] = (
                np.square(gram(rest, full=True), dtype=np.float64).sum()
                - (column_sums(rest) ** 2).sum()
                + 2 * (column_sums(rest, column) ** 2).sum()
            )
        return np.maximum(result, 0)

    def times(self, x: Array) -> Array:
        """S x."""
        return self.total(lambda u: column_sums(u, row_sums(u, x)))

    def off_form(self, x: Array) -> Array:
        """The sum over i != j of x_i s_ij x_j."""
        return self.total(lambda u: pair_sums(u, x, 1, x, 1).sum(axis=1))

    def off_distance(self, weight: Array, loading: Array, pattern: Array | None = None) -> Array:
        """The sum over i != j of (s_ij - weight loading_i loading_j pattern_ij)^2."""
        if self.scatter is not None:
            return compare(self.scatter, weight, loading, pattern)[2]
        squares = loading * loading
        distance = self.off_norm + weight * (
            weight * pair_total(squares, squares) - 2 * self.off_form(loading)
        )
        return distance * (distance > ROUNDING * self.eps * self.off_norm)


def centred_rows(values: Array, root: Array, columns: Array) -> Array:
    rows = np.empty(values.shape, values.dtype)
    moments.centre(values, root, columns, rows)
    return rows


def _total_over_blocks(values: Array, root: Array, columns: Array, rows: Array | None) -> Total:
    k, n, p = values.shape
    step = max(p, BLOCK_ENTRIES // (k * p))

    def total(function: Callable[[Array], Array]) -> Array:
        nonlocal rows
        if rows is None and n <= step:
            rows = centred_rows(values, root, columns)
        if rows is not None:
            return function(rows)
        blocks = (slice(top, top + step) for top in range(0, n, step))
        return sum(  # type: ignore[return-value]
            function(centred_rows(values[:, b], root[b] if len(root) > 1 else root, columns))
            for b in blocks
        )

    return total


def measure(
    values: Array,
    root: Array,
    centred: bool = False,
    added: Array | None = None,
    scatter: Array | None = None,
) -> Sample | None:
    """Measure a stack, or return None if it holds a value that is not finite.

    `added` standardises: see the kernel. S goes into `scatter` if that is given, and otherwise
    the smaller of S and U is kept.
    """
    k, n, p = values.shape
    rows = None
    if scatter is None and n < p:
        rows = allocate(values.shape, values.dtype)
    elif scatter is None:
        scatter = allocate((k, p, p), values.dtype)
    sums, columns = np.empty((k, 5)), np.empty((k, 3, p))
    with product_guard(p, n) if rows is None else product_guard(n, p):
        if not moments.measure(values, root, centred, added, sums, columns, scatter, rows):
            return None
    return _sample(values, root, sums, columns, scatter, rows)


def measure_known(values: Array, root: Array, options: Options, scatter: Array) -> Sample | None:
    """`measure` when `scatter` already holds each S, so that only O(np + p^2) work remains.

    Returns None if the data is of a scale at which S may have overflowed or underflowed.
    """
    k, _, p = values.shape
    sums, columns = np.empty((k, 5)), np.empty((k, 3, p))
    added, centred = np.zeros(p) if options.standardize else None, options.assume_centered
    if not moments.measure(values, root, centred, added, sums, columns, None, None, False):
        return None
    scale = columns[:, 2]
    if (sums[:, 0] != 1).any() or ((scale != 0) & ((scale < 1e-12) | (scale > 1e12))).any():
        return None
    if options.standardize:
        factors = 1 / np.where(scale > 0, scale, np.inf)
        diagonal = scatter.diagonal(axis1=1, axis2=2) * factors * factors
        assemble(scatter, np.ones(k), np.zeros(k), factors, None, factors, diagonal)
    moments.summarise(scatter, sums)
    sample = _sample(values, root, sums, columns, scatter, None)
    sums[:, 2] = sample.total(lambda u: (row_sums(u) ** 2).sum(axis=1))
    return sample


def _sample(
    values: Array,
    root: Array,
    sums: Array,
    columns: Array,
    scatter: Array | None,
    rows: Array | None,
) -> Sample:
    total = _total_over_blocks(values, root, columns, rows)
    location = columns[:, 0] + columns[:, 1]
    return Sample(sums, location, np.ascontiguousarray(columns[:, 2]), scatter, rows, total)
