"""The sums of one window or a stack, from passes over its rows."""

from collections.abc import Callable
from typing import Any

import numpy as np

from lwfast._kernels import moments
from lwfast._kernels.assembly import assemble, compare
from lwfast._kernels.moments import Moments
from lwfast._kernels.product import cross_product
from lwfast._kernels.row_sums import column_sums, fourth_sum, market_sums, pair_sums, write_rows
from lwfast._kernels.vectors import inner
from lwfast._lib.lazy import lazy
from lwfast._lib.memory import allocate
from lwfast._lib.threads import SERIAL_WORK, measure_guard, product_guard
from lwfast._lib.typing import Array, Numbers
from lwfast._moments.blend import Blend
from lwfast._moments.numbers import EPS, anywhere, as_array, ratio
from lwfast._moments.stored import InThreads, Stored
from lwfast._moments.sums import Market, Pairs, WindowRows

#: A function of centred rows and further arguments. Its results for separate chunks of rows add
#: up term by term.
RowFunction = Callable[..., Any]


def gram(rows: Array, full: bool = False) -> Array:
    """UU' for each U of a stack."""
    k, n, p = rows.shape
    result = allocate((k, n, n), rows.dtype)
    with product_guard(n, p):
        cross_product(rows.transpose(0, 2, 1), result, False, full)
    return result


class Sample(Stored):
    """`values` (k, n, p) is read again when a target asks for more, until `detach`."""

    standardised = False
    values: Array
    sqrt_weights: Numbers

    def __init__(
        self,
        found: Moments,
        shape: tuple[int, ...],
        dtype: np.dtype,
        known_mean: bool,
        scatter: Array | None,
        rows: Array | None = None,
    ) -> None:
        self.found, self.scatter, self.rows = found, scatter, rows
        self.k, self.n_samples, self.p = shape
        self.known_mean, self.rescaled = known_mean, found.rescaled
        self.count, self.dtype, self.eps = self.p, dtype, EPS[dtype.itemsize]
        self.trace, self.fourth, self.norm = found.trace, found.fourth, found.norm
        self.distance, self.concentration = found.distance, found.concentration

    def mark_standardised(self) -> None:
        """A constant column cannot be standardised, so it stops counting."""
        self.standardised = self.rescaled = True
        self.count = inner(self.ones)
        if anywhere(self.count < self.p):
            mean = np.reshape(ratio(self.trace, self.count), (-1, 1))
            apart = self.variances - mean * self.ones
            self.distance = self.off_norm + inner(apart, apart)

    def detach(self) -> None:
        """Let go of the caller's data."""
        del self.values
        self.in_threads = None

    @lazy
    def by_column(self) -> Array:
        return self.found.columns()

    @lazy
    def location(self) -> Array:
        return np.asarray(self.by_column[:, 0] + self.by_column[:, 1])

    @lazy
    def scale(self) -> Array:
        return np.ascontiguousarray(self.by_column[:, 2])

    @lazy
    def prescale(self) -> Numbers:
        return self.found.prescale

    @lazy
    def rank(self) -> int:
        return self.n_samples - (not self.known_mean)

    @lazy
    def off_norm(self) -> Numbers:
        if self.rows is None:
            return self.found.off_norm
        result = as_array(self.norm - inner(self.variances, self.variances), self.k)
        # One dominant column makes that difference cancel, so it is then measured apart.
        for k in np.flatnonzero(self.variances.max(axis=1) ** 2 > 0.99 * self.norm):
            rest, largest = self.rows[k : k + 1].copy(), self.variances[k].argmax()
            column = rest[:, :, largest].astype(np.float64)
            rest[:, :, largest] = 0
            result[k] = (
                np.square(gram(rest, full=True), dtype=np.float64).sum()
                - (column_sums(rest) ** 2).sum()
                + 2 * (column_sums(rest, column) ** 2).sum()
            )
        return np.maximum(result, 0) if self.k > 1 else max(result.item(), 0.0)

    def over_rows(self, function: RowFunction, *arguments: Any) -> Any:
        if self.rows is not None:
            return function(self.rows, *arguments)
        return function((self.values, self.sqrt_weights, self.by_column), *arguments)

    def market(self, with_pairs: bool = False) -> Market:
        return Market(*self.over_rows(market_sums, self.ones, with_pairs))

    def pairs(self, *terms: Pairs, market_scale: Numbers = 0.0) -> list[Numbers]:
        return self.over_rows(pair_sums, terms, self.ones, market_scale)  # type: ignore[no-any-return]

    def compare(self, matrix: Array) -> tuple[Numbers, Numbers]:
        assert self.scatter is not None
        found = compare(self.scatter, 1.0, self.ones, matrix)
        return found.inner, found.norm

    def off_distance(self, inner: Numbers, norm: Numbers, target: Blend) -> Numbers:
        """Where the difference cancels, the distance is summed entry by entry if S is at hand."""
        distance = super().off_distance(inner, norm, target)
        if self.scatter is not None and anywhere(distance < 0.01 * self.off_norm):
            assert target.loading is not None
            return compare(self.scatter, target.weight, target.loading, target.pattern).distance
        return distance

    def centred_rows(self, k: int) -> WindowRows:
        if self.rows is not None:
            rows = self.rows[k]
        else:
            one = slice(k, k + 1)
            rows = allocate(self.values.shape[1:], self.dtype)
            write_rows((self.values[one], self.sqrt_weights, self.by_column[one]), rows)
        sqrt_weights = self.sqrt_weights * np.ones(len(rows))
        return WindowRows(rows.astype(np.float64, copy=False), sqrt_weights, slice(None))

    def with_rows(self, extra: Array, scatter: Array | None) -> "Sample":
        """For one window, the Sample of S + B'B. `extra` is B (r, p), in the data's units.

        Only its second moments have a meaning. `scatter` is as for `measure`.
        """
        rows = np.concatenate([self.centred_rows(0).rows, ratio(extra, self.scale)])
        joined = measure(rows.astype(self.dtype, copy=False)[None], 1.0, True, scatter=scatter)
        assert joined is not None
        joined.scale, joined.prescale = joined.scale * self.scale, joined.prescale * self.prescale
        joined.location, joined.columns = self.location, self.columns
        joined.n_samples, joined.rank = self.n_samples, self.rank + len(extra)
        joined.rescaled, joined.concentration = joined.rescaled or self.rescaled, self.concentration
        if self.standardised:
            joined.mark_standardised()
        return joined


def measure(
    values: Array,
    sqrt_weights: Numbers,
    known_mean: bool = False,
    added: Array | None = None,
    scatter: Array | None = None,
    decline_rescaling: bool = False,
    in_threads: InThreads | None = None,
    stored: bool = True,
) -> Sample | None:
    """Measure a stack (k, n, p), or return None: `moments.measure` has the arguments, and when.

    S goes into `scatter` if that is given, and otherwise the smaller of S and U is kept; or unless
    `stored`, neither, which leaves the sums that the identity's intensity needs.
    """
    k, n, p = shape = values.shape
    rows = None
    if scatter is None and stored and n < p:
        rows = allocate(shape, values.dtype)
    elif scatter is None and stored:
        scatter = allocate((k, p, p), values.dtype)
    given = (values, sqrt_weights, known_mean, added, scatter, rows, True, decline_rescaling)
    if n * p * p <= SERIAL_WORK:
        found = moments.measure(*given)
    elif in_threads is not None and scatter is not None:
        found = moments.measure(*given, in_threads)
    else:
        with measure_guard(n, p, scatter is not None):
            found = moments.measure(*given)
    if found is None:
        return None
    sample = Sample(found, shape, values.dtype, known_mean, scatter, rows)
    sample.values, sample.sqrt_weights = values, sqrt_weights
    if added is not None:
        sample.mark_standardised()
    return sample


def measure_known(
    values: Array, sqrt_weights: Numbers, known_mean: bool, standardize: bool, scatter: Array
) -> Sample | None:
    """`measure` when `scatter` already holds each S, so that only O(np + p^2) work remains.

    Returns None if the data is of a scale at which S may have overflowed or underflowed.
    """
    added = np.zeros((1, values.shape[2])) if standardize else None
    found = moments.measure(values, sqrt_weights, known_mean, added, multiplied=False)
    if found is None or anywhere(found.prescale != 1):
        return None
    by_column = found.columns()
    scale = by_column[:, 2]
    if ((scale != 0) & ((scale < 1e-12) | (scale > 1e12))).any():
        return None
    if standardize:
        assemble(scatter, 1.0, 0.0, scale=ratio(1, scale))
    sample = Sample(moments.summarise(scatter), values.shape, scatter.dtype, known_mean, scatter)
    sample.values, sample.sqrt_weights, sample.by_column = values, sqrt_weights, by_column
    sample.fourth = sample.over_rows(fourth_sum)
    sample.concentration = ratio(sample.fourth, sample.trace * sample.trace)
    if standardize:
        sample.concentration = found.concentration
        sample.mark_standardised()
    return sample
