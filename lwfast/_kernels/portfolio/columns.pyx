"""The weights of an active-set method, each of which is free or fixed.

A column's cost has a kink at `previous`, which cuts its range into two stretches. Each column is
either free on one stretch, or fixed at a bound or at its kink. A solver is a subclass, which finds
the moves of the free weights, and the reduced costs of the fixed ones.
"""

from libc.math cimport fabs, isfinite, sqrt
from libc.string cimport memset

from ..runtime cimport SUMS

#: An optimum of zero has no terms to be judged by, so steps only approach it. Weights count as zero
#: once they have shrunk to this share of the start, or of the budget.
cdef double VANISHED = 1e-24
#: A move is riskless if it has no more than this share of the variance that its parts could give.
cdef double RISKLESS = 1e-13
#: Bounds meet the budget if they miss it by no more than this share, as ten of 0.1 miss 1.
cdef double BUDGET_ROUNDING = 1e-13


cdef double careful_sum(const double *values, idx count, double *sizes) noexcept nogil:
    """Runs of a few values are added by Kahan's method, since thousands of equal bounds would all
    be rounded the same way."""
    cdef double total = 0, lost = 0, term, size, before
    cdef idx first, j
    sizes[0] = 0
    for first in range(0, count, 16):
        term = size = 0
        for j in range(first, min(first + 16, count)):
            term += values[j]
            size += fabs(values[j])
        if not isfinite(term):
            return term
        sizes[0] += size
        term -= lost
        before = total
        total += term
        lost = (total - before) - term
    return total


cdef class Columns:
    """`matrix` must have its scratch."""

    def __init__(self, Quadratic matrix, budget, bint has_costs, idx slacks=0):
        cdef idx n = matrix.p + slacks
        self.matrix = matrix
        self.gradient = Gradient(matrix)
        self.p = matrix.p
        self.n = n
        self.has_budget = budget is not None
        self.budget = budget or 0
        self.has_costs = has_costs
        self.w = <double *>matrix.scratch.take(SUMS, 8 * n * 8 + 5 * n * sizeof(idx))
        self.volatility = self.w + n
        self.floor = self.volatility + n
        self.ceiling = self.floor + n
        self.slope = self.ceiling + n
        self.reduced_cost = self.slope + n
        self.move = self.reduced_cost + n
        self.state = <idx *>(self.move + 2 * n)
        self.free = self.state + n
        self.candidates = self.free + n
        self.movable = self.candidates + n
        self.shortlist = self.movable + n

    cdef Outcome solve(self, bint warm) except? NOT_CONVERGED nogil:
        """Leave the window's optimum in `w`. With `warm`, the last window's is still there."""
        with gil:
            raise NotImplementedError

    cdef bint is_tied(self, idx j) noexcept nogil:
        """Whether the column may have a reduced cost of 0 at the optimum."""
        return True

    cdef double beyond_bounds(self, double *sums) noexcept nogil:
        """How far the budget lies above the sum of the highs, or below that of the lows; or 0.
        Those two are put in `sums`."""
        cdef double low_sizes, high_sizes
        sums[0] = careful_sum(self.low, self.p, &low_sizes)
        sums[1] = careful_sum(self.high, self.p, &high_sizes)
        if self.budget < sums[0] - BUDGET_ROUNDING * low_sizes:
            return self.budget - sums[0]
        return self.budget - sums[1] if self.budget > sums[1] + BUDGET_ROUNDING * high_sizes else 0

    cdef void begin(self) noexcept nogil:
        """For a new window, once its starting weights are in place."""
        cdef idx j
        self.list_movable()
        self.steps = 0
        self.descents = 0
        self.benchmark_size = 0
        for j in range(self.p):
            self.volatility[j] = sqrt(self.matrix.diagonal[j]) if self.matrix.diagonal[j] > 0 else 0
            if self.benchmark != NULL:
                self.benchmark_size += fabs(self.benchmark[j]) * self.volatility[j]
        self.dust = VANISHED * max(self.gross(), fabs(self.budget))
        self.gradient.start(self.linear, self.benchmark)

    cdef void list_movable(self) noexcept nogil:
        cdef idx count = 0, i, j
        for i in range(self.matrix.scope_count):
            j = self.matrix.scope[i]
            self.movable[count] = j
            count += self.low[j] < self.high[j]
        self.movable_count = count

    cdef bint narrow(self, double kink) noexcept nogil:
        """Set aside the columns that are fixed at 0, and would stay there even if trading were
        free, if they are most. That is a guess, which spares their gradient until `widen`. It goes
        by `reduced_cost`, taken without any kinks, and by the slope of any `kink` at 0."""
        cdef idx count = 0, j
        for j in range(self.p):
            self.shortlist[count] = j
            count += ((self.w[j] != 0) | (self.state[j] == FREE)
                      | (self.reduced_cost[j] <= -kink) & (self.high[j] > 0)
                      | (self.reduced_cost[j] >= kink) & (self.low[j] < 0))
        if not 0 < 2 * count < self.p:
            return False
        self.matrix.narrow(self.shortlist, count)
        self.list_movable()
        return True

    cdef void widen(self) noexcept nogil:
        self.matrix.widen()
        self.list_movable()

    cdef void list_free(self) noexcept nogil:
        cdef idx count = 0, i, j
        for i in range(self.matrix.scope_count):
            j = self.matrix.scope[i]
            self.free[count] = j
            count += self.state[j] == FREE
        self.free_count = count

    cdef double gross(self) noexcept nogil:
        cdef double gross = 0
        cdef idx i
        for i in range(self.matrix.scope_count):
            gross += fabs(self.w[self.matrix.scope[i]])
        return gross

    cdef void measure(self) noexcept nogil:
        """Find `size`. Free weights that have vanished become 0: all, or all that have risk."""
        cdef double size = 0, risky = 0, gross
        cdef idx i, j
        for i in range(self.matrix.scope_count):
            j = self.matrix.scope[i]
            size += fabs(self.w[j]) * self.volatility[j]
            risky += fabs(self.w[j]) if self.volatility[j] else 0
        self.size = size + self.benchmark_size
        if risky > self.dust:
            return
        gross = self.gross()
        for i in range(self.free_count):
            j = self.free[i]
            if (j < self.p and (gross <= self.dust or self.volatility[j])
                    and self.floor[j] <= 0 <= self.ceiling[j]):
                self.w[j] = 0

    cdef int find_gradient(self) except -1 nogil:
        """At every column that can move."""
        self.measure()
        self.gradient.limit_rounding(self.size)
        return self.gradient.find(self.w, self.movable, self.movable_count)

    cdef idx take_strongest(self, idx direction) noexcept nogil:
        """The candidate that gains most by moving that way, which is then no longer one; or -1."""
        cdef idx best = -1, i, j
        cdef double strongest = 0, gain
        for i in range(self.candidate_count):
            gain = self.reduced_cost[self.candidates[i]]
            gain = fabs(gain) if direction == EITHER else -direction * gain
            if gain > strongest:
                best = i
                strongest = gain
        if best < 0:
            return -1
        j = self.candidates[best]
        self.candidate_count -= 1
        self.candidates[best] = self.candidates[self.candidate_count]
        return j

    cdef idx fix_those_outside(self, double margin) noexcept nogil:
        """Fix the free weights that are within `margin` of their stretch's end, or past it."""
        cdef idx before = self.free_count, i, j
        for i in range(self.free_count):
            j = self.free[i]
            if self.w[j] <= self.floor[j] + margin:
                fix(self, j, self.floor[j])
            elif self.w[j] >= self.ceiling[j] - margin:
                fix(self, j, self.ceiling[j])
        self.list_free()
        return before - self.free_count

    cdef double advance(self) noexcept nogil:
        """Follow `move` up to the first end of a stretch. Returns the share that was taken."""
        cdef double share = 1, reach
        cdef idx blocking = -1, i, j
        for i in range(self.free_count):
            j = self.free[i]
            if self.move[i] != 0:
                reach = (end(self, j, UP if self.move[i] > 0 else DOWN) - self.w[j]) / self.move[i]
                if reach < share:
                    share = reach
                    blocking = i
        for i in range(self.free_count):
            j = self.free[i]
            self.w[j] = min(max(self.w[j] + share * self.move[i], self.floor[j]), self.ceiling[j])
        if blocking >= 0:
            j = self.free[blocking]
            fix(self, j, end(self, j, UP if self.move[blocking] > 0 else DOWN))
        return share

    cdef Outcome why_unsolved(self) except? NOT_CONVERGED nogil:
        """After whole steps that never passed the check. The problem is unbounded if the last one
        was long, had no risk, and could have gone on for ever."""
        cdef double *ray = self.reduced_cost
        cdef double *product = self.gradient.values
        cdef double length = 0, size = 0, variance = 0, largest = 0
        cdef idx i, j
        if not isfinite(self.gross()):
            return OVERFLOWED
        for i in range(self.free_count):
            length += fabs(self.move[i])
        memset(ray, 0, self.n * 8)
        for i in range(self.free_count):
            j = self.free[i]
            ray[j] = self.move[i] / length
            if fabs(ray[j]) > 1e-6 and isfinite(end(self, j, UP if ray[j] > 0 else DOWN)):
                return NOT_CONVERGED
        self.matrix.multiply(ray, self.movable, self.movable_count, product)
        for i in range(self.movable_count):
            j = self.movable[i]
            variance += ray[j] * product[j]
            size += fabs(ray[j]) * self.volatility[j]
            largest = max(largest, self.volatility[j])
        if length > 1e-3 * self.gross() and variance <= RISKLESS * max(size, 1e-3 * largest) ** 2:
            return UNBOUNDED
        return NOT_CONVERGED

    cdef bint trades_by_choice(self) noexcept nogil:
        """Whether it trades more than the bounds and the budget force it to."""
        cdef bint buys = False, sells = False
        cdef double start
        cdef idx j
        for j in range(self.p):
            start = min(max(self.previous[j], self.low[j]), self.high[j])
            buys |= self.w[j] > start
            sells |= self.w[j] < start
        return buys and sells if self.has_budget else buys or sells
