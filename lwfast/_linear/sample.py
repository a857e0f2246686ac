"""What the kernels measured in a stack of windows, and the further sums that targets ask for."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lwfast._input.options import Options
from lwfast._kernels import moments
from lwfast._kernels.assembly import assemble, compare
from lwfast._kernels.moments import SUM_COUNT
from lwfast._kernels.product import cross_product
from lwfast._kernels.sums import column_sums, row_squares
from lwfast._lazy import lazy
from lwfast._linear.coefficients import EPS
from lwfast._linear.numbers import anywhere, as_array, numbers
from lwfast._memory import allocate
from lwfast._threads import measure_guard, product_guard
from lwfast._typing import Array, Numbers, Rows

BLOCK_ROWS = 2048

RowFunction = Callable[[Rows], Array]
#: Sums a function of centred rows (k, rows, p) over all the blocks of rows.
Total = Callable[[RowFunction], Array]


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

    sums: Array  # see Sums in _kernels/moments.pyx
    location: Array
    scale: Array
    standardised: bool
    scatter: Array | None
    rows: Array | None
    total: Total

    def __post_init__(self) -> None:
        self.held: Array = self.rows if self.scatter is None else self.scatter  # type: ignore[assignment]
        self.eps, (self.k, self.p) = EPS[self.held.itemsize], self.scale.shape
        self.unit, self.trace, self.fourth, self.norm, self.distance, self._off = numbers(
            self.sums.T
        )

    @lazy
    def live(self) -> Array:
        """1 for each column, but 0 for a constant one that could not be standardised."""
        return np.sign(self.scale)

    @lazy
    def live_count(self) -> Numbers:
        return numbers(self.live.sum(axis=1)) if self.standardised else self.p

    @lazy
    def variances(self) -> Array:
        if self.scatter is None:
            return column_sums(self.held)
        return self.scatter.diagonal(0, 1, 2).astype(np.float64, "C")

    @lazy
    def off_norm(self) -> Numbers:
        """The sum over i != j of s_ij^2."""
        if self.scatter is not None:
            return self._off
        result = self.norm - (self.variances**2).sum(axis=1)
        # One dominant column makes that difference cancel, so it is then measured apart.
        for k in np.flatnonzero(self.variances.max(axis=1) ** 2 > 0.99 * self.norm):
            rest, largest = self.held[k : k + 1].copy(), self.variances[k].argmax()
            column = rest[:, :, largest].astype(np.float64)
            rest[:, :, largest] = 0
            result[k] = (
                np.square(gram(rest, full=True), dtype=np.float64).sum()
                - (column_sums(rest) ** 2).sum()
                + 2 * (column_sums(rest, column) ** 2).sum()
            )
        return numbers(np.maximum(result, 0))

    def row_total(self, function: RowFunction) -> Numbers:
        """The sum of a function that gives one number for each row."""
        return numbers(self.total(lambda u: np.add.reduce(function(u), -1)))

    def off_distance(
        self, inner: Numbers, norm: Numbers, weight: Numbers, loading: Array, pattern: Array | None
    ) -> Numbers:
        """The sum over i != j of (s_ij - P_ij)^2, from those of s_ij P_ij and P_ij^2.

        Where that difference cancels, it is summed from P_ij = weight loading_i loading_j
        pattern_ij if S is at hand.
        """
        distance = self.off_norm - 2 * inner + norm
        if self.scatter is not None and anywhere(distance < 0.01 * self.off_norm):
            return numbers(compare(self.scatter, as_array(weight, self.k), loading, pattern))[2]
        return distance * (distance > 0)


def _total_over_blocks(values: Array, root: Array, columns: Array, rows: Array | None) -> Total:
    n = values.shape[1]

    def total(function: RowFunction) -> Array:
        if rows is not None or n <= BLOCK_ROWS:
            return function((values, root, columns) if rows is None else rows)
        blocks = (slice(top, top + BLOCK_ROWS) for top in range(0, n, BLOCK_ROWS))
        return sum(  # type: ignore[return-value]
            function((values[:, b], root[b] if len(root) > 1 else root, columns)) for b in blocks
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
    sums, columns = np.empty((k, SUM_COUNT)), np.empty((k, 3, p))
    with measure_guard(n, p, rows is None):
        if not moments.measure(values, root, centred, added, sums, columns, scatter, rows):
            return None
    return _sample(values, root, sums, columns, added is not None, scatter, rows)


def measure_known(values: Array, root: Array, options: Options, scatter: Array) -> Sample | None:
    """`measure` when `scatter` already holds each S, so that only O(np + p^2) work remains.

    Returns None if the data is of a scale at which S may have overflowed or underflowed.
    """
    k, _, p = values.shape
    sums, columns = np.empty((k, SUM_COUNT)), np.empty((k, 3, p))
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
    sample = _sample(values, root, sums, columns, added is not None, scatter, None)
    sample.fourth = sample.row_total(lambda u: row_squares(u) ** 2)
    return sample


def _sample(
    values: Array,
    root: Array,
    sums: Array,
    columns: Array,
    standardised: bool,
    scatter: Array | None,
    rows: Array | None,
) -> Sample:
    total = _total_over_blocks(values, root, columns, rows)
    location = columns[:, 0] + columns[:, 1]
    return Sample(
        sums, location, np.ascontiguousarray(columns[:, 2]), standardised, scatter, rows, total
    )
