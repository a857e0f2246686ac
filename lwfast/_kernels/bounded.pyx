"""The w that minimises w'Aw/2 - linear'w between bounds, with sum(w) = budget if there is one.

Each column is free or at a bound. With g = Aw - linear, w is optimal if there is a `level` (0 with
no budget) that g equals where w is free, exceeds at a low bound, and stays under at a high one.

`exchange` is the primal-dual active-set method: it solves for the free weights, and moves every
column that is on the wrong side. From the last window's answer that takes about two steps. But it
can cycle, or leave no column free. `descend`, the classical primal method, then takes over: it
stays feasible and lowers the objective at every step. Either returns only what `is_optimal` passes.
"""

cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, NAN, fabs, isfinite, sqrt

from collections import namedtuple

import numpy as np

from .quadratic cimport Quadratic
from .runtime cimport SUMS, borrow, give_back, idx

cdef enum:
    LOW = -1
    FREE = 0
    HIGH = 1
    PATIENCE = 4  # exchanges that may pass without fewer columns on the wrong side
    FEWEST_FREED = 8  # an exchange frees the worst so many, or as many as are free already
    MOST_REFINEMENTS = 40  # steps in a row that move no column

#: An answer may miss the level, or the budget, by this share of the terms that make it up.
cdef double TOLERANCE = 1e-12

Optima = namedtuple("Optima", ["weights", "tied", "steps", "descents"])


@cython.final
cdef class ActiveSet:
    cdef Quadratic matrix
    cdef idx p, steps, descents
    cdef bint has_budget
    cdef double budget, level
    cdef const double *linear
    cdef const double *low
    cdef const double *high
    # Each is (p,), but `sides` is (3, p).
    cdef double *w
    cdef double *gradient
    cdef double *spread  # the roots of A's diagonal
    cdef double *pull  # by how much a column at a bound is on the wrong side, or 0
    cdef double *sides
    cdef idx *state
    # The columns that are free, and those whose bounds differ.
    cdef idx *free
    cdef idx *movable
    cdef idx free_count, movable_count
    cdef double size  # the sum of |w| spread: times a column's spread, it bounds the terms of Aw

    cdef inline void fix(self, idx j, idx side) noexcept nogil:
        self.state[j] = side
        self.w[j] = self.low[j] if side == LOW else self.high[j]

    cdef void begin(self, bint warm) noexcept nogil:
        """From the last window's answer if `warm`, and otherwise from as near 0 as may be."""
        cdef idx j
        self.movable_count = self.steps = self.descents = 0
        for j in range(self.p):
            if not warm:
                self.state[j] = FREE
                self.w[j] = 0
            if self.low[j] < self.high[j]:
                self.movable[self.movable_count] = j
                self.movable_count += 1
            if self.state[j] == HIGH and self.high[j] < INFINITY or self.w[j] >= self.high[j]:
                self.fix(j, HIGH)
            elif self.state[j] == LOW and self.low[j] > -INFINITY or self.w[j] <= self.low[j]:
                self.fix(j, LOW)
            else:
                self.state[j] = FREE
            if self.low[j] == self.high[j]:
                self.fix(j, LOW)
            self.spread[j] = sqrt(self.matrix.diagonal[j]) if self.matrix.diagonal[j] > 0 else 0
        self.list_free()

    cdef void list_free(self) noexcept nogil:
        cdef idx j
        self.free_count = 0
        for j in range(self.p):
            self.free[self.free_count] = j
            self.free_count += self.state[j] == FREE

    cdef double shortfall(self) noexcept nogil:
        """What the weights lack of the budget; 0 if that is within the tolerance."""
        cdef double total = 0, gross = 0
        cdef idx j
        for j in range(self.p):
            total += self.w[j]
            gross += fabs(self.w[j])
        if not self.has_budget or fabs(self.budget - total) <= TOLERANCE * gross:
            return 0
        return self.budget - total

    cdef int find_gradient(self, const idx *columns, idx count) except -1 nogil:
        cdef idx i
        self.matrix.multiply(self.w, columns, count, self.gradient)
        for i in range(count):
            self.gradient[columns[i]] -= self.linear[columns[i]]
        return 0

    cdef int meet_budget(self, bint freeing) except -1 nogil:
        """Move the cheapest columns, each as far as it can go, until the budget is met. With
        `freeing` all that move become free, and otherwise only the last."""
        cdef double missing = self.shortfall(), cost, least, room
        cdef idx side = HIGH if missing > 0 else LOW, best = 0, i, j
        cdef const double *bound = self.high if side == HIGH else self.low
        if missing:
            self.find_gradient(self.movable, self.movable_count)
        while missing * side > 0 and best >= 0:
            best = -1
            least = INFINITY
            for i in range(self.movable_count):
                j = self.movable[i]
                room = bound[j] - self.w[j]
                cost = side * self.gradient[j] + min(room * side, missing * side) * (
                    self.spread[j] * self.spread[j] / 2)
                if room != 0 and cost < least:
                    best = j
                    least = cost
            if best >= 0 and fabs(bound[best] - self.w[best]) > fabs(missing):
                self.state[best] = FREE
                self.w[best] += missing
                break
            if best >= 0:
                self.fix(best, side)
                self.state[best] = FREE if freeing else side
                missing = self.shortfall()
            self.matrix.scratch.spend(100.0 * self.p)
        self.list_free()
        return 0

    cdef bint find_direction(self) except -1 nogil:
        """Put in `sides` the move to the best free weights, bounds aside. False if it failed."""
        cdef idx count = self.free_count, i
        cdef double *move = self.sides
        cdef double *per_level = self.sides + count
        cdef double missing = self.budget, total = 0, change = 0, checksum = 0
        self.steps += 1
        self.find_gradient(self.free, count)
        self.find_level()  # what the gradients share would cancel in the solve
        for i in range(count):
            move[i] = self.level - self.gradient[self.free[i]]
            per_level[i] = 1
        self.matrix.solve(self.free, count, self.sides)
        if self.has_budget:
            for i in range(self.p):
                missing -= self.w[i]
            for i in range(count):
                missing -= move[i]
                total += per_level[i]
            change = missing / total
        for i in range(count):
            move[i] += change * per_level[i]
            checksum += move[i]
        return isfinite(checksum)

    cdef inline double allowance(self, idx j) noexcept nogil:
        """How far from the level a gradient may be, and still count as on it."""
        return (TOLERANCE * self.spread[j] * self.size
                + 16 * DBL_EPSILON * (fabs(self.linear[j]) + fabs(self.level)))

    cdef void level_at_corner(self) noexcept nogil:
        """With no column free, any level between these two gradients would do."""
        cdef double most_at_high = -INFINITY, least_at_low = INFINITY
        cdef idx i, j
        for i in range(self.movable_count):
            j = self.movable[i]
            if self.state[j] == HIGH:
                most_at_high = max(most_at_high, self.gradient[j])
            else:
                least_at_low = min(least_at_low, self.gradient[j])
        self.level = most_at_high / 2 + least_at_low / 2
        if not isfinite(self.level):
            self.level = most_at_high if isfinite(most_at_high) else least_at_low

    cdef void find_level(self) noexcept nogil:
        """The gradient of the calmest free column has the least rounding: for cash it has none."""
        cdef idx calmest = self.free[0], i
        if not self.has_budget:
            self.level = 0
        elif not self.free_count:
            self.level_at_corner()
        else:
            for i in range(self.free_count):
                if self.spread[self.free[i]] < self.spread[calmest]:
                    calmest = self.free[i]
            self.level = self.gradient[calmest]

    cdef idx find_pulls(self) except -1 nogil:
        """From the whole gradient. Returns how many columns want to leave their bounds."""
        cdef idx pulled = 0, i, j
        cdef double excess
        self.find_gradient(self.movable, self.movable_count)
        self.size = 0
        for j in range(self.p):
            self.size += fabs(self.w[j]) * self.spread[j]
        self.find_level()
        for i in range(self.movable_count):
            j = self.movable[i]
            excess = self.state[j] * (self.gradient[j] - self.level)
            self.pull[j] = excess if excess > self.allowance(j) else 0
            pulled += self.pull[j] > 0
        return pulled

    cdef bint is_optimal(self) noexcept nogil:
        """The optimality conditions, just after `find_pulls`. A NaN fails them."""
        cdef idx i, j
        cdef double excess
        for i in range(self.movable_count):
            j = self.movable[i]
            excess = self.gradient[j] - self.level
            excess = fabs(excess) if self.state[j] == FREE else self.state[j] * excess
            if not (excess <= self.allowance(j) and self.low[j] <= self.w[j] <= self.high[j]):
                return False
        return self.shortfall() == 0

    cdef void free_strongest(self, idx side) noexcept nogil:
        """Free the column that is pulled hardest from this side, or from either for FREE."""
        cdef idx best = -1, i, j
        for i in range(self.movable_count):
            j = self.movable[i]
            if self.pull[j] > 0 and (side == FREE or self.state[j] == side):
                best = j if best < 0 or self.pull[j] > self.pull[best] else best
        if best >= 0:
            self.state[best] = FREE
            self.pull[best] = 0

    cdef idx fix_those_outside(self, double margin) noexcept nogil:
        """Put the free weights that are within `margin` of a bound, or past it, on that bound."""
        cdef idx before = self.free_count, i, j
        for i in range(self.free_count):
            j = self.free[i]
            if self.w[j] <= self.low[j] + margin:
                self.fix(j, LOW)
            elif self.w[j] >= self.high[j] - margin:
                self.fix(j, HIGH)
        self.list_free()
        return before - self.free_count

    cdef double margin(self) noexcept nogil:
        """A lone free weight is what the others leave of the budget, with their rounding."""
        cdef double gross = 0
        cdef idx j
        if not self.has_budget or self.free_count != 1:
            return 0
        for j in range(self.p):
            gross += fabs(self.w[j])
        return TOLERANCE / 4 * gross

    cdef bint exchange(self) except -1 nogil:
        """Returns whether it found the optimum."""
        cdef idx fewest = self.p + 1, patience = PATIENCE, wrong, pulled, i, j
        cdef double margin
        if self.free_count == self.p:  # any start will do, and the gradient at 0 costs nothing
            for j in range(self.p):
                self.w[j] = 0
        while patience and (self.free_count or not self.has_budget):
            if self.free_count and not self.find_direction():
                return False
            wrong = 0
            for i in range(self.free_count):
                self.w[self.free[i]] += self.sides[i]
            margin = self.margin()
            for i in range(self.free_count):
                j = self.free[i]
                wrong += not self.low[j] + margin < self.w[j] < self.high[j] - margin
            pulled = self.find_pulls()
            if not wrong + pulled and self.is_optimal():
                return True
            patience = PATIENCE if wrong + pulled < fewest else patience - 1
            fewest = min(fewest, wrong + pulled)
            for _ in range(min(pulled, max(self.free_count, <idx>FEWEST_FREED))):
                self.free_strongest(FREE)
            self.fix_those_outside(margin)
        return False

    cdef bint advance(self) noexcept nogil:
        """Follow the direction up to the first bound. Returns whether there was none."""
        cdef double share = 1, reach
        cdef idx blocking = -1, i, j
        for i in range(self.free_count):
            j = self.free[i]
            if self.sides[i] != 0:
                reach = ((self.high[j] if self.sides[i] > 0 else self.low[j]) - self.w[j]
                         ) / self.sides[i]
                if reach < share:
                    share = reach
                    blocking = i
        for i in range(self.free_count):
            j = self.free[i]
            self.w[j] = min(max(self.w[j] + share * self.sides[i], self.low[j]), self.high[j])
        if blocking >= 0:
            self.fix(self.free[blocking], HIGH if self.sides[blocking] > 0 else LOW)
            self.list_free()
        return blocking < 0

    cdef bint descend(self) except -1 nogil:
        """Returns whether it found the optimum. A column is freed only where the other free weights
        are inside their bounds, so the next step descends, and no set of them comes twice. The
        limit is for rounding, and for an objective that has no minimum."""
        cdef idx refinements = 0
        self.fix_those_outside(0)
        self.meet_budget(False)
        while self.descents < 50 * self.p + 200 and refinements < MOST_REFINEMENTS:
            self.descents += 1
            if self.free_count and not self.find_direction():
                return False
            if self.free_count and not self.advance():
                continue
            if self.fix_those_outside(self.margin()) and self.free_count:
                continue
            if self.find_pulls():
                refinements = 0
                if self.has_budget and not self.free_count:  # weight must pass between two
                    self.free_strongest(LOW)
                    self.free_strongest(HIGH)
                else:
                    self.free_strongest(FREE)
                self.list_free()
            elif self.is_optimal():
                return True
            else:
                refinements += 1
                self.meet_budget(False)
        return False

    cdef bint solve(self, bint warm) except -1 nogil:
        cdef idx j
        self.begin(warm)
        if not warm and not self.free_count:
            self.meet_budget(True)
        if self.exchange():
            return True
        for j in range(self.p):
            if not isfinite(self.w[j]):
                return False
        return self.descend()


def minimise(Quadratic matrices, const double[:, ::1] linear, const double[:, ::1] low,
             const double[:, ::1] high, budget):
    """Optima, for k windows in turn. The arrays are (k, p), and the bounds must admit the budget.
    A window whose first `linear` is NaN is passed over.

    weights: (k, p); NaN for a window that has no optimum which passes the check.
    tied: (k, p): the columns whose gradient is on the level, which alone could differ in another.
    steps: (k,): the solves made.  descents: (k,): the steps of the fallback.
    """
    cdef idx count = matrices.count, p = matrices.p, k, j
    result = Optima(np.full((count, p), NAN), np.zeros((count, p), bool),
                    *np.zeros((2, count), np.intp))
    cdef double[:, ::1] weights = result.weights
    cdef unsigned char[:, ::1] tied = result.tied.view(np.uint8)
    cdef idx[::1] steps = result.steps, descents = result.descents
    cdef ActiveSet solver = ActiveSet()
    cdef bint solved = False
    matrices.scratch = borrow()
    solver.matrix = matrices
    solver.p = p
    solver.has_budget = budget is not None
    solver.budget = budget or 0
    solver.w = <double *>matrices.scratch.take(SUMS, 7 * p * 8 + 3 * p * sizeof(idx))
    solver.gradient = solver.w + p
    solver.spread = solver.w + 2 * p
    solver.pull = solver.w + 3 * p
    solver.sides = solver.w + 4 * p
    solver.state = <idx *>(solver.w + 7 * p)
    solver.free = solver.state + p
    solver.movable = solver.state + 2 * p
    with nogil:
        for k in range(count):
            if linear[k, 0] != linear[k, 0]:
                continue
            solver.linear = &linear[k, 0]
            solver.low = &low[k, 0]
            solver.high = &high[k, 0]
            matrices.load(k)
            solved = solver.solve(solved)
            steps[k] = solver.steps
            descents[k] = solver.descents
            if not solved:
                continue
            for j in range(p):
                weights[k, j] = solver.w[j]
                tied[k, j] = low[k, j] < high[k, j] and (
                    fabs(solver.gradient[j] - solver.level) <= solver.allowance(j))
    give_back(matrices.scratch)
    matrices.scratch = None
    return result
