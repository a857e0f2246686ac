"""The forecast's pass over a history, which takes out the market and each column's volatility.

It is steps 1 to 6 of the forecast in docs/estimators.md, whose letters the comments here use.
"""

cimport cython
from libc.math cimport NAN, exp2, fabs, frexp, isfinite, ldexp, pow, sqrt
from libc.string cimport memset

from collections import namedtuple

import numpy as np

from ..runtime cimport (SUMS, Scratch, Stack, borrow, entry_at, give_back, idx, put, view,
                        view_result)

cdef enum:
    WARM_UP = 20  # a column's residuals are used from this one on, and later returns are clipped
    HALT_ZEROS = 10  # so many exact zeros in a row, and then a move, are a halt
    RECENT_ROWS = 10  # a column is active only if it has a value among so many last rows
    QUICK = 3  # the number of half-lives in a quick mean

cdef double FLOOR = 0.8  # of the slow scale or the common regime, below which a column's own is not
cdef double MOST_MOVE = 8  # in a column's usual moves, times the day's size
cdef double MOST_STANDARDISED = 5
cdef double MOST_SQUARED = 400
#: A new listing's residual volatility, as a multiple of the median member's.
cdef double NEW_LISTING = 2

Parts = namedtuple("Parts", ["z", "active", "totals", "scales", "loadings"])


# An exponentially weighted mean. Kept as the mean itself, it stands still through any gap.
cdef struct Mean:
    double value, weight


cdef inline void take_in(Mean *mean, double value, double weight) noexcept nogil:
    mean.weight += weight
    cdef double share = weight / mean.weight
    mean.value = (1 - share) * mean.value + share * value


cdef inline double over_rows(double decay, idx rows) noexcept nogil:
    return decay if rows == 1 else pow(decay, rows)


cdef inline double quick_value(const Mean *means) noexcept nogil:
    return (means[0].value + means[1].value + means[2].value) / QUICK


cdef double select(double *values, idx count, idx rank) noexcept nogil:
    """The value that has `rank` others before it in order. Those end up first (Hoare's FIND)."""
    cdef idx left = 0, right = count - 1, i, j
    cdef double pivot
    while left < right:
        pivot = values[rank]
        i, j = left, right
        while i <= j:
            while values[i] < pivot:
                i += 1
            while values[j] > pivot:
                j -= 1
            if i <= j:
                values[i], values[j] = values[j], values[i]
                i += 1
                j -= 1
        if j < rank:
            left = i
        if rank < i:
            right = j
    return values[rank]


cdef double median(double *values, idx count) noexcept nogil:
    cdef double upper = select(values, count, count // 2)
    return upper if count % 2 else (select(values, count // 2, count // 2 - 1) + upper) / 2


# What a column has learnt from its own rows.
cdef struct Memory:
    Mean move  # a, of |x|
    Mean with_market, market_square  # of x m and m^2
    Mean size, slow_size  # of |e|, at h and 6h
    Mean[QUICK] regime  # of the column alone, if `individual` asks for it
    double beta
    double scale  # s, or 0 while that is rounding
    idx values, residuals  # how many it has had


cdef struct Column:
    Memory own
    idx last  # the row of its latest value
    idx zeros  # how many of its latest values are exactly 0
    idx rows_alone  # on which no other member had a value, since two last moved
    # Of the present row:
    double x  # or NaN
    double clipped
    double standardised  # e/s, or 0 if it is not used


# What a column had learnt before its latest zeros, in case they prove to be a halt.
cdef struct Pause:
    Memory before
    idx row


@cython.final
cdef class Volatilities:
    cdef Column *columns
    cdef Pause *pauses
    cdef double *ratios  # room for (p,)
    cdef idx p
    cdef double individual  # g
    cdef bint is_guarded  # against jumps, halts and a lone member
    cdef const unsigned char *members  # of the present row
    cdef double rounding  # the share of a number that may be rounding error
    cdef double unit  # a power of two that the returns are divided by; 0 until one has moved
    cdef double decay, slow_decay, error_decay  # the factors on a weight at h, 6h and 3h
    cdef double[QUICK] quick_decays
    cdef Mean[QUICK] market_square, regime
    cdef Mean squared_error  # k^2

    cdef inline void age(self, Memory *own, idx rows) noexcept nogil:
        cdef double decay = over_rows(self.decay, rows)
        cdef idx j
        own.move.weight *= decay
        own.with_market.weight *= decay
        own.market_square.weight *= decay
        own.size.weight *= decay
        own.slow_size.weight *= over_rows(self.slow_decay, rows)
        for j in range(QUICK if self.individual else 0):
            own.regime[j].weight *= over_rows(self.quick_decays[j], rows)

    cdef inline double regime_of(self, const Memory *own, double common) noexcept nogil:
        if not self.individual:
            return common
        return ((1 - self.individual) * common
                + self.individual * max(quick_value(own.regime), FLOOR * common))

    cdef inline void watch_for_halt(self, idx j, idx t) noexcept nogil:
        """For a column that has a value on row t. If that ends a halt, it forgets the zeros."""
        cdef Column *column = self.columns + j
        if column.x == 0:
            if not column.zeros:
                self.pauses[j] = Pause(column.own, t)
            column.zeros += 1
            return
        if column.zeros >= HALT_ZEROS:
            column.own = self.pauses[j].before
            self.age(&column.own, t - self.pauses[j].row)
        column.zeros = 0

    cdef void read_row(self, const Stack *x, idx t) noexcept nogil:
        """Take in row t, and let every weight decay by one row."""
        cdef Column *column
        cdef double value, largest = 0
        cdef int exponent
        cdef idx j
        for j in range(self.p):
            column = self.columns + j
            value = entry_at(x, t, j)
            column.x = value if isfinite(value) else NAN
            column.standardised = 0
            self.age(&column.own, 1)
            if isfinite(value):
                if self.is_guarded:
                    self.watch_for_halt(j, t)
                column.own.values += 1
                column.last = t
                if self.members[j]:
                    largest = max(largest, fabs(value))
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

    cdef inline double usual_move(self, const Column *column) noexcept nogil:
        """a, at the row before; or 0 for a column that is not clipped."""
        cdef bint is_known = column.own.values > WARM_UP and isfinite(column.own.move.value)
        return column.own.move.value if self.is_guarded and is_known else 0

    cdef double size_of_day(self) noexcept nogil:
        cdef idx count = 0, large = 0, j
        cdef const Column *column
        for j in range(self.p):
            column = self.columns + j
            if self.members[j] and column.x == column.x and self.usual_move(column) > 0:
                self.ratios[count] = fabs(column.x) / self.usual_move(column)
                large += self.ratios[count] > 1
                count += 1
        return max(median(self.ratios, count), 1) if large and 2 * large >= count else 1

    cdef void clip_jumps(self) noexcept nogil:
        """Step 1. The day's size is found only if some return may need it."""
        cdef double day = 0, limit
        cdef Column *column
        cdef idx j
        for j in range(self.p):
            column = self.columns + j
            column.clipped = column.x
            limit = MOST_MOVE * self.usual_move(column)
            if fabs(column.x) > limit > 0:
                day = day or self.size_of_day()
                column.clipped = min(max(column.x, -limit * day), limit * day)
        for j in range(self.p):
            column = self.columns + j
            if column.x == column.x:
                take_in(&column.own.move, fabs(column.x), 1)

    cdef double find_market(self, idx *moving, double *whole) noexcept nogil:
        """Step 1: m, or NaN if no member has a value. `moving` counts the members that move, and
        `whole` is their sum before they were clipped."""
        cdef double total = 0, sizes = 0, unclipped = 0, x
        cdef idx count = 0, moves = 0, j
        for j in range(self.p):
            x = self.columns[j].clipped
            if self.members[j] and x == x:
                total += x
                sizes += fabs(x)
                count += 1
                moves += x != 0
                unclipped += self.columns[j].x
        moving[0] = moves
        whole[0] = unclipped
        if not count:
            return NAN
        return 0 if fabs(total) < self.rounding * sizes else total / count

    cdef void update_betas(self, double market) noexcept nogil:
        """Step 2."""
        cdef Memory *own
        cdef double x
        cdef idx j
        for j in range(QUICK):
            take_in(&self.market_square[j], market * market, 1)
        for j in range(self.p):
            own = &self.columns[j].own
            x = self.columns[j].clipped
            if x == x:
                take_in(&own.with_market, x * market, 1)
                take_in(&own.market_square, market * market, 1)
                if own.market_square.value != 0:
                    own.beta = own.with_market.value / own.market_square.value

    cdef void update_scales(self, double market) noexcept nogil:
        """Steps 3, 4 and 6."""
        cdef double regime_before = quick_value(self.regime)
        cdef double sizes = 0, errors = 0, residual, scale_before, scale, size, error
        cdef idx size_count = 0, error_count = 0, i, j
        cdef Column *column
        cdef Memory *own
        for j in range(self.p):
            column = self.columns + j
            own = &column.own
            column.rows_alone = 0
            if column.x != column.x:
                continue
            residual = column.x - own.beta * market
            take_in(&own.size, fabs(residual), 1)
            take_in(&own.slow_size, fabs(residual), 1)
            own.residuals += 1
            scale_before = own.scale * self.regime_of(own, regime_before)
            scale = max(own.size.value, FLOOR * own.slow_size.value)
            if scale * scale <= self.rounding ** 2 * own.beta * own.with_market.value:
                scale = 0
            own.scale = scale
            if own.residuals < WARM_UP or not scale > 0:
                continue
            column.standardised = residual / scale
            size = min(fabs(column.standardised), MOST_STANDARDISED)
            for i in range(QUICK if self.individual else 0):
                take_in(&own.regime[i], size, 1)
            if self.members[j]:
                sizes += size
                size_count += 1
                if scale_before > 0:
                    error = residual / scale_before
                    errors += min(error * error, MOST_SQUARED)
                    error_count += 1
        if size_count:
            for j in range(QUICK):
                take_in(&self.regime[j], sizes / size_count, size_count)
        if error_count:
            take_in(&self.squared_error, errors / error_count, error_count)

    cdef void count_rows_alone(self) noexcept nogil:
        """For a row on which fewer than two members move."""
        cdef idx count = 0, last = 0, j
        for j in range(self.p):
            if self.members[j] and self.columns[j].x == self.columns[j].x:
                count += 1
                last = j
        self.columns[last].rows_alone += count == 1

    cdef double share_of_residual(self, const Column *column) noexcept nogil:
        """A lone member is the market. Its residual fades as the market's variance takes it in."""
        cdef double share = 0
        cdef idx j
        if column.rows_alone < RECENT_ROWS:
            return 1
        for j in range(QUICK):
            share += pow(self.quick_decays[j], column.rows_alone) / QUICK
        return sqrt(share)

    cdef void write_z(self, const Stack *z, idx t) noexcept nogil:
        """Step 5."""
        cdef double regime = quick_value(self.regime)
        cdef double inverse = 1 / regime if regime > 0 else 0, value
        cdef idx j
        for j in range(self.p):
            if self.individual and regime > 0:
                inverse = 1 / self.regime_of(&self.columns[j].own, regime)
            value = self.columns[j].standardised * inverse
            value = min(max(value, -MOST_STANDARDISED), MOST_STANDARDISED)
            value = value if value == value else 0
            put(<void *>z.first.data, z.ops.itemsize, t * self.p + j, value)

    cdef void write_terms(self, double *scales, double *loadings) noexcept nogil:
        """For step 8: the diagonal of D, and beta times the market's volatility."""
        cdef double k = sqrt(self.squared_error.value), regime = quick_value(self.regime), factor
        cdef double volatility = sqrt(quick_value(self.market_square)) * self.unit
        cdef const Column *column
        cdef idx j
        for j in range(self.p):
            column = self.columns + j
            factor = k * self.regime_of(&column.own, regime) * self.unit
            scales[j] = factor * column.own.scale * self.share_of_residual(column)
            loadings[j] = volatility * column.own.beta

    cdef void write_stand_ins(self, const unsigned char *active, double *scales,
                              double *loadings) noexcept nogil:
        """After `write_terms`, for the inactive columns that are too new for terms of their own."""
        cdef double usual = NAN
        cdef idx count = 0, values, i, j
        for j in range(self.p):
            values = self.columns[j].own.values
            if active[j] or values >= WARM_UP:
                continue
            if values and not count:
                for i in range(self.p):
                    self.ratios[count] = scales[i]
                    count += active[i]
                usual = median(self.ratios, count) if count else NAN
            scales[j] = NEW_LISTING * usual if values else NAN
            loadings[j] = sqrt(quick_value(self.market_square)) * self.unit if values else NAN


def split_history(x, double halflife, const unsigned char[:, ::1] universes,
                  const idx[::1] universe_rows, const idx[::1] ends, idx min_observations,
                  double individual, bint is_guarded):
    """The Parts of returns x (n, p). A value that is not finite is a gap.

    universes: (r, p) masks.  universe_rows: (n,), each row's members among those.
    ends: (k,), increasing: the rows to keep `scales` and `loadings` of, which are each (k, p).
    They are NaN for a column that has not yet had a value.
    is_guarded: whether to allow for jumps, halts and a lone member.
    z and `active` are (n, p). `totals` (n,) has the sum of each row's members.
    """
    cdef Stack data, residuals
    view(x, &data)
    cdef idx n = data.first.rows, p = data.first.columns, kept = 0, moving, t, j
    result = Parts(np.empty((n, p), x.dtype), np.empty((n, p), bool), np.empty(n),
                   *np.empty((2, ends.shape[0], p)))
    view_result(result.z, &residuals, 1, n, p, data.ops.itemsize)
    cdef unsigned char[:, ::1] active = result.active.view(np.uint8)
    cdef double[::1] totals = result.totals
    cdef double[:, ::1] scales = result.scales, loadings = result.loadings
    cdef double market, total
    cdef const Column *column

    cdef Scratch scratch = borrow()
    cdef Volatilities state = Volatilities()
    state.p = p
    state.individual = individual
    state.is_guarded = is_guarded
    state.columns = <Column *>scratch.take(SUMS, p * (sizeof(Column) + sizeof(Pause) + 8))
    state.pauses = <Pause *>(state.columns + p)
    state.ratios = <double *>(state.pauses + p)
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
            state.clip_jumps()
            market = state.find_market(&moving, &total)
            if market == market:
                state.update_betas(market)
            if moving >= 2:
                state.update_scales(market)
            elif is_guarded:
                state.count_rows_alone()
            state.write_z(&residuals, t)
            totals[t] = total * state.unit
            for j in range(p):
                column = state.columns + j
                active[t, j] = (state.members[j] and column.own.values >= min_observations
                                and t - column.last < RECENT_ROWS)
            if kept < ends.shape[0] and ends[kept] == t:
                state.write_terms(&scales[kept, 0], &loadings[kept, 0])
                state.write_stand_ins(&active[t, 0], &scales[kept, 0], &loadings[kept, 0])
                kept += 1
            scratch.spend(400.0 * p)
    give_back(scratch)
    return result
