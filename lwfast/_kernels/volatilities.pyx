"""The forecast's pass over a history, which takes out the market and each column's volatility.

It is steps 1 to 6 of the model in docs/forecast.md, whose letters the comments here use.
"""

cimport cython
from libc.math cimport NAN, exp2, fabs, frexp, isfinite, ldexp, sqrt
from libc.string cimport memset

from collections import namedtuple

import numpy as np

from .runtime cimport SUMS, Scratch, Stack, borrow, get, give_back, idx, put, view, view_result

cdef enum:
    WARM_UP = 20  # a column's residuals are used from this one on
    RECENT_ROWS = 10  # a column is active only if it has a value among so many last rows
    QUICK = 3  # the number of half-lives in a quick mean

cdef double FLOOR = 0.8  # of the slow scale, below which a column's scale does not fall
cdef double MOST_STANDARDISED = 5
cdef double MOST_SQUARED = 400

Parts = namedtuple("Parts", ["z", "active", "market", "scales", "loadings"])


# An exponentially weighted mean. Kept as the mean itself, it stands still through any gap.
cdef struct Mean:
    double value, weight


cdef inline void take_in(Mean *mean, double value, double weight) noexcept nogil:
    mean.weight += weight
    cdef double share = weight / mean.weight
    mean.value = (1 - share) * mean.value + share * value


cdef inline double quick_value(const Mean *means) noexcept nogil:
    return (means[0].value + means[1].value + means[2].value) / QUICK


cdef struct Column:
    Mean with_market, market_square  # of x m and m^2, over the column's own rows
    Mean size, slow_size  # of |e|, at h and 6h
    double beta
    double scale  # s, or 0 while that is rounding
    idx values, residuals  # how many it has had
    idx last  # the row of its latest value
    # Of the present row:
    double x  # or NaN
    double standardised  # e/s, or 0 if it is not used


@cython.final
cdef class Volatilities:
    cdef Column *columns
    cdef idx p
    cdef const unsigned char *members  # of the present row
    cdef double rounding  # the share of a number that may be rounding error
    cdef double unit  # a power of two that the returns are divided by; 0 until one has moved
    cdef double decay, slow_decay, error_decay  # the factors on a weight at h, 6h and 3h
    cdef double[QUICK] quick_decays
    cdef Mean[QUICK] market_square, regime
    cdef Mean squared_error  # k^2

    cdef void read_row(self, const Stack *x, idx t) noexcept nogil:
        """Take in row t, and let every weight decay by one row."""
        cdef Column *column
        cdef double value, largest = 0
        cdef int exponent
        cdef idx j
        for j in range(self.p):
            column = self.columns + j
            value = get(x.first.data, x.ops.itemsize,
                        t * x.first.row_stride + j * x.first.column_stride)
            column.x = value if isfinite(value) else NAN
            column.standardised = 0
            if isfinite(value):
                column.values += 1
                column.last = t
                if self.members[j]:
                    largest = max(largest, fabs(value))
            column.with_market.weight *= self.decay
            column.market_square.weight *= self.decay
            column.size.weight *= self.decay
            column.slow_size.weight *= self.slow_decay
        for j in range(QUICK):
            self.market_square[j].weight *= self.quick_decays[j]
            self.regime[j].weight *= self.quick_decays[j]
        self.squared_error.weight *= self.error_decay
        if largest and not self.unit:
            frexp(largest, &exponent)
            self.unit = ldexp(1, max(exponent, -1000))
        if self.unit:
            for j in range(self.p):
                self.columns[j].x *= 1 / self.unit

    cdef double find_market(self, idx *moving) noexcept nogil:
        """Step 1: m, or NaN if no member has a value. `moving` counts the members that move."""
        cdef double total = 0, sizes = 0, x
        cdef idx count = 0, j
        moving[0] = 0
        for j in range(self.p):
            x = self.columns[j].x
            if self.members[j] and x == x:
                total += x
                sizes += fabs(x)
                count += 1
                moving[0] += x != 0
        if not count:
            return NAN
        return 0 if fabs(total) < self.rounding * sizes else total / count

    cdef void update_betas(self, double market) noexcept nogil:
        """Step 2."""
        cdef Column *column
        cdef idx j
        for j in range(QUICK):
            take_in(&self.market_square[j], market * market, 1)
        for j in range(self.p):
            column = self.columns + j
            if column.x == column.x:
                take_in(&column.with_market, column.x * market, 1)
                take_in(&column.market_square, market * market, 1)
                if column.market_square.value != 0:
                    column.beta = column.with_market.value / column.market_square.value

    cdef void update_scales(self, double market) noexcept nogil:
        """Steps 3, 4 and 6."""
        cdef double regime_before = quick_value(self.regime)
        cdef double sizes = 0, errors = 0, residual, scale_before, scale, error
        cdef idx size_count = 0, error_count = 0, j
        cdef Column *column
        for j in range(self.p):
            column = self.columns + j
            if column.x != column.x:
                continue
            residual = column.x - column.beta * market
            take_in(&column.size, fabs(residual), 1)
            take_in(&column.slow_size, fabs(residual), 1)
            column.residuals += 1
            scale_before = column.scale
            scale = max(column.size.value, FLOOR * column.slow_size.value)
            if scale * scale <= self.rounding ** 2 * column.beta * column.with_market.value:
                scale = 0
            column.scale = scale
            if column.residuals < WARM_UP or not scale > 0:
                continue
            column.standardised = residual / scale
            if self.members[j]:
                sizes += min(fabs(column.standardised), MOST_STANDARDISED)
                size_count += 1
                if scale_before * regime_before > 0:
                    error = residual / (scale_before * regime_before)
                    errors += min(error * error, MOST_SQUARED)
                    error_count += 1
        if size_count:
            for j in range(QUICK):
                take_in(&self.regime[j], sizes / size_count, size_count)
        if error_count:
            take_in(&self.squared_error, errors / error_count, error_count)

    cdef void write_z(self, const Stack *z, idx t) noexcept nogil:
        """Step 5."""
        cdef double regime = quick_value(self.regime)
        cdef double inverse = 1 / regime if regime > 0 else 0, value
        cdef idx j
        for j in range(self.p):
            value = self.columns[j].standardised * inverse
            value = min(max(value, -MOST_STANDARDISED), MOST_STANDARDISED)
            value = value if value == value else 0
            put(<void *>z.first.data, z.ops.itemsize, t * self.p + j, value)

    cdef void write_terms(self, double *scales, double *loadings) noexcept nogil:
        """For step 8: the diagonal of D, and beta times the market's volatility."""
        cdef double factor = sqrt(self.squared_error.value) * quick_value(self.regime) * self.unit
        cdef double volatility = sqrt(quick_value(self.market_square)) * self.unit
        cdef idx j
        for j in range(self.p):
            scales[j] = factor * self.columns[j].scale
            loadings[j] = volatility * self.columns[j].beta


def split_history(x, double halflife, const unsigned char[:, ::1] universes,
                  const idx[::1] universe_rows, const idx[::1] ends, idx min_observations):
    """The Parts of returns x (n, p). A value that is not finite is a gap.

    universes: (r, p) masks.  universe_rows: (n,), each row's members among those.
    ends: (k,), increasing: the rows to keep `scales` and `loadings` of, which are each (k, p).
    z and `active` are (n, p), and `market` is (n,).
    """
    cdef Stack data, residuals
    view(x, &data)
    cdef idx n = data.first.rows, p = data.first.columns, kept = 0, moving, t, j
    result = Parts(np.empty((n, p), x.dtype), np.empty((n, p), bool), np.empty(n),
                   *np.empty((2, ends.shape[0], p)))
    view_result(result.z, &residuals, 1, n, p, data.ops.itemsize)
    cdef unsigned char[:, ::1] active = result.active.view(np.uint8)
    cdef double[::1] markets = result.market
    cdef double[:, ::1] scales = result.scales, loadings = result.loadings
    cdef double market
    cdef const Column *column

    cdef Scratch scratch = borrow()
    cdef Volatilities state = Volatilities()
    state.p = p
    state.columns = <Column *>scratch.take(SUMS, p * sizeof(Column))
    memset(state.columns, 0, p * sizeof(Column))
    state.rounding = 1e-12 if data.ops.itemsize == 8 else 1e-5
    state.decay = exp2(-1 / halflife)
    state.slow_decay = exp2(-1 / (6 * halflife))
    state.error_decay = exp2(-1 / (3 * halflife))
    state.quick_decays = [exp2(-16 / halflife), exp2(-4 / halflife), state.decay]
    with nogil:
        for t in range(n):
            state.members = &universes[universe_rows[t], 0]
            state.read_row(&data, t)
            market = state.find_market(&moving)
            if market == market:
                state.update_betas(market)
            if moving >= 2:
                state.update_scales(market)
            state.write_z(&residuals, t)
            markets[t] = market * state.unit
            for j in range(p):
                column = state.columns + j
                active[t, j] = (state.members[j] and column.values >= min_observations
                                and t - column.last < RECENT_ROWS)
            if kept < ends.shape[0] and ends[kept] == t:
                state.write_terms(&scales[kept, 0], &loadings[kept, 0])
                kept += 1
            scratch.spend(400.0 * p)
    give_back(scratch)
    return result
