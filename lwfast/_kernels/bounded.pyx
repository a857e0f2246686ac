"""The w between bounds that minimises w'Aw/2 - linear'w + sum(costs |w - previous|), with
sum(w) = budget if there is one.

A column's cost has a kink at `previous`, which cuts its range into two stretches. Each column is
either free on one stretch, or fixed at a bound or at its kink. Its marginal is the gradient
Aw - linear, plus the slope of its cost. w is optimal if there is a `level` (0 with no budget) that
equals the marginal of every free column, and if no fixed column could move up at a marginal below
the level, or down at one above it.

`exchange` is the primal-dual active-set method: it solves for the free weights, and moves every
column that is on the wrong side. It starts from the last window's answer, or with costs from no
trade at all, and takes a few steps. But it can cycle, or leave no column free. `descend`, the
classical primal method, then takes over: it stays feasible and lowers the objective at every step.
Either returns only what `is_optimal` passes.
"""

cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, NAN, fabs, isfinite, sqrt

from collections import namedtuple

import numpy as np

from .drift cimport Trading
from .quadratic cimport Quadratic
from .runtime cimport SUMS, borrow, give_back, idx

cdef enum:  # a column's state
    FREE, AT_LOW, AT_HIGH, AT_KINK

cdef enum:
    DOWN = -1
    EITHER = 0
    UP = 1
    PATIENCE = 4  # exchanges that may pass without fewer columns on the wrong side
    FEWEST_FREED = 8  # an exchange frees the worst so many, or as many as are free already
    MOST_REFINEMENTS = 40  # steps in a row that move no column
    FARTHEST_ANCHOR = 16  # in sizes of w: a larger anchor would leave its rounding in the gradient

#: An answer may miss the level, or the budget, by this share of the terms that make it up.
cdef double TOLERANCE = 1e-12

Optima = namedtuple("Optima", ["weights", "tied", "by_choice", "steps", "descents"])


# The two parts are kept apart, so that equal costs cancel exactly, however large they are.
cdef struct Marginal:
    double gradient, slope


cdef inline double gap(Marginal a, Marginal b) noexcept nogil:
    return (a.gradient - b.gradient) + (a.slope - b.slope)


@cython.final
cdef class ActiveSet:
    cdef Quadratic matrix
    cdef idx p, steps, descents
    cdef bint has_budget, has_costs
    cdef double budget
    cdef Marginal level
    # Each is (p,), but `sides` is (3, p).
    cdef const double *linear
    cdef const double *low
    cdef const double *high
    cdef const double *costs
    cdef const double *previous
    cdef double *w
    cdef double *gradient
    cdef double *spread  # the roots of A's diagonal
    cdef double *pull  # what a fixed column would gain by moving, signed by the direction; or 0
    cdef double *sides
    cdef idx *state
    # A free column's stretch, and its cost's slope there.
    cdef double *floor
    cdef double *ceiling
    cdef double *slope
    # A product with A passes over the zeros of its vector. So the gradient is found once at an
    # anchor, which is the start where few columns will trade, and then from the move since.
    cdef double *anchor
    cdef double *anchor_gradient
    cdef double *moved
    cdef double anchor_size
    # The columns that are free, those that are pulled, and those whose bounds differ.
    cdef idx *free
    cdef idx *pulled
    cdef idx *movable
    cdef idx free_count, pulled_count, movable_count
    cdef double size  # the sum of |w| spread: times a column's spread, it bounds the terms of Aw

    cdef int allocate(self) except -1:
        cdef idx p = self.p
        self.w = <double *>self.matrix.scratch.take(SUMS, 13 * p * 8 + 4 * p * sizeof(idx))
        self.gradient = self.w + p
        self.spread = self.gradient + p
        self.pull = self.spread + p
        self.sides = self.pull + p
        self.floor = self.sides + 3 * p
        self.ceiling = self.floor + p
        self.slope = self.ceiling + p
        self.anchor = self.slope + p
        self.anchor_gradient = self.anchor + p
        self.moved = self.anchor_gradient + p
        self.state = <idx *>(self.moved + p)
        self.free = self.state + p
        self.pulled = self.free + p
        self.movable = self.pulled + p
        return 0

    # One column

    cdef inline double slope_towards(self, idx j, idx direction) noexcept nogil:
        """Of the column's cost, as it moves from where it is."""
        if not self.has_costs:
            return 0
        if self.w[j] == self.previous[j]:
            return direction * self.costs[j]
        return self.costs[j] if self.w[j] > self.previous[j] else -self.costs[j]

    cdef inline Marginal marginal(self, idx j, idx direction) noexcept nogil:
        return Marginal(self.gradient[j], self.slope_towards(j, direction))

    cdef inline bint can_move(self, idx j, idx direction) noexcept nogil:
        return self.w[j] < self.high[j] if direction == UP else self.w[j] > self.low[j]

    cdef inline double gain(self, idx j, idx direction) noexcept nogil:
        """How fast the objective falls as a fixed column moves that way, if it can."""
        if not self.can_move(j, direction):
            return -INFINITY
        return direction * gap(self.level, self.marginal(j, direction))

    cdef inline double miss(self, idx j) noexcept nogil:
        """By how much a free column's marginal is above the level."""
        return gap(Marginal(self.gradient[j], self.slope[j]), self.level)

    cdef inline double allowance(self, idx j) noexcept nogil:
        """How far from the level a marginal may be, and still count as on it."""
        return (TOLERANCE * self.spread[j] * self.size
                + 16 * DBL_EPSILON * (fabs(self.linear[j]) + fabs(self.level.gradient)))

    cdef inline void find_stretch(self, idx j, idx direction) noexcept nogil:
        """The one that the column enters by moving that way."""
        cdef double slope = self.slope_towards(j, direction)
        self.slope[j] = slope
        self.floor[j] = max(self.low[j], self.previous[j]) if slope > 0 else self.low[j]
        self.ceiling[j] = min(self.high[j], self.previous[j]) if slope < 0 else self.high[j]

    cdef inline double end(self, idx j, idx direction) noexcept nogil:
        """Of the column's stretch."""
        return self.ceiling[j] if direction == UP else self.floor[j]

    cdef inline void release(self, idx j, idx direction) noexcept nogil:
        self.find_stretch(j, direction)
        self.state[j] = FREE

    cdef inline void fix(self, idx j, double weight) noexcept nogil:
        self.w[j] = weight
        if weight == self.low[j]:
            self.state[j] = AT_LOW
        else:
            self.state[j] = AT_HIGH if weight == self.high[j] else AT_KINK

    # The start

    cdef void begin(self, bint warm) noexcept nogil:
        """A column that has a cost starts as near `previous` as may be. Any other starts from the
        last window's answer if `warm`, and otherwise as near 0 as may be."""
        cdef idx j
        self.movable_count = 0
        self.steps = 0
        self.descents = 0
        for j in range(self.p):
            if not warm:
                self.state[j] = FREE
                self.w[j] = 0
            if self.low[j] < self.high[j]:
                self.movable[self.movable_count] = j
                self.movable_count += 1
            if self.has_costs and self.costs[j] > 0:
                self.fix(j, min(max(self.previous[j], self.low[j]), self.high[j]))
            elif (self.state[j] == AT_HIGH and self.high[j] < INFINITY
                  or self.w[j] >= self.high[j] or self.low[j] == self.high[j]):
                self.fix(j, self.high[j])
            elif self.state[j] == AT_LOW and self.low[j] > -INFINITY or self.w[j] <= self.low[j]:
                self.fix(j, self.low[j])
            else:
                self.release(j, UP)
            self.spread[j] = sqrt(self.matrix.diagonal[j]) if self.matrix.diagonal[j] > 0 else 0
        self.list_free()

    cdef void list_free(self) noexcept nogil:
        cdef idx j
        self.free_count = 0
        for j in range(self.p):
            self.free[self.free_count] = j
            self.free_count += self.state[j] == FREE

    cdef double size_of(self, const double *weights) noexcept nogil:
        cdef double size = 0
        cdef idx j
        for j in range(self.p):
            size += fabs(weights[j]) * self.spread[j]
        return size

    cdef void anchor_at_zero(self) noexcept nogil:
        cdef idx j
        for j in range(self.p):
            self.anchor[j] = 0
            self.anchor_gradient[j] = -self.linear[j]
        self.anchor_size = 0

    cdef int anchor_here(self) except -1 nogil:
        cdef idx j
        self.find_gradient(self.movable, self.movable_count)
        for j in range(self.p):
            self.anchor[j] = self.w[j]
            self.anchor_gradient[j] = self.gradient[j]
        self.anchor_size = self.size_of(self.anchor)
        return 0

    cdef int find_gradient(self, const idx *columns, idx count) except -1 nogil:
        cdef idx i, j
        for j in range(self.p):
            self.moved[j] = self.w[j] - self.anchor[j]
        self.matrix.multiply(self.moved, columns, count, self.gradient)
        for i in range(count):
            self.gradient[columns[i]] += self.anchor_gradient[columns[i]]
        return 0

    # The budget and the level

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

    cdef idx cheapest(self, idx direction, double amount) noexcept nogil:
        """The column whose move that way, by up to so much, costs least for each unit; or -1."""
        cdef idx best = -1, i, j
        cdef Marginal least = Marginal(0, 0), own
        cdef double room
        for i in range(self.movable_count):
            j = self.movable[i]
            if not self.can_move(j, direction):
                continue
            room = fabs((self.high[j] if direction == UP else self.low[j]) - self.w[j])
            own = self.marginal(j, direction)
            own.gradient += direction * min(room, amount) * self.spread[j] * self.spread[j] / 2
            if best < 0 or direction * gap(own, least) < 0:
                best = j
                least = own
        return best

    cdef int meet_budget(self, bint freeing) except -1 nogil:
        """Move the cheapest columns, each to the end of its stretch, until the budget is met. With
        `freeing` all that move become free, and otherwise only the last."""
        cdef double missing = self.shortfall()
        cdef idx direction = UP if missing > 0 else DOWN, j
        if missing:
            self.find_gradient(self.movable, self.movable_count)
        while missing * direction > 0:
            j = self.cheapest(direction, fabs(missing))
            if j < 0:
                break
            self.release(j, direction)
            if fabs(self.end(j, direction) - self.w[j]) > fabs(missing):
                self.w[j] += missing
                break
            self.fix(j, self.end(j, direction))
            if freeing:
                self.state[j] = FREE
            missing = self.shortfall()
            self.matrix.scratch.spend(100.0 * self.p)
        self.list_free()
        return 0

    cdef void level_at_corner(self) noexcept nogil:
        """With no column free, any level between the best buy and the best sale would do."""
        cdef idx buyer = self.cheapest(UP, 0), seller = self.cheapest(DOWN, 0)
        if buyer < 0 and seller < 0:
            self.level = Marginal(0, 0)
            return
        cdef Marginal buy = self.marginal(buyer, UP) if buyer >= 0 else self.marginal(seller, DOWN)
        cdef Marginal sale = self.marginal(seller, DOWN) if seller >= 0 else buy
        self.level = Marginal(buy.gradient / 2 + sale.gradient / 2, buy.slope / 2 + sale.slope / 2)

    cdef void find_level(self) noexcept nogil:
        """The gradient of the calmest free column has the least rounding: for cash it has none."""
        cdef idx calmest = self.free[0], i
        if not self.has_budget:
            self.level = Marginal(0, 0)
        elif not self.free_count:
            self.level_at_corner()
        else:
            for i in range(self.free_count):
                if self.spread[self.free[i]] < self.spread[calmest]:
                    calmest = self.free[i]
            self.level = Marginal(self.gradient[calmest], self.slope[calmest])

    # The steps

    cdef bint find_direction(self) except -1 nogil:
        """Put in `sides` the move to the best free weights, whatever their stretches. Returns False
        if it failed."""
        cdef idx count = self.free_count, i
        cdef double *move = self.sides
        cdef double *per_level = self.sides + count
        cdef double missing = self.budget, total = 0, change = 0, checksum = 0
        self.steps += 1
        self.find_gradient(self.free, count)
        self.find_level()  # what the marginals share would cancel in the solve
        for i in range(count):
            move[i] = -self.miss(self.free[i])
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

    cdef idx find_pulls(self) except -1 nogil:
        """From the whole gradient. Returns how many fixed columns want to move."""
        cdef idx i, j
        cdef double up, down
        self.size = self.size_of(self.w)
        if self.anchor_size > FARTHEST_ANCHOR * self.size:
            self.anchor_at_zero()
        self.find_gradient(self.movable, self.movable_count)
        self.find_level()
        self.pulled_count = 0
        for i in range(self.movable_count):
            j = self.movable[i]
            if self.state[j] == FREE:
                continue
            up = self.gain(j, UP)
            down = self.gain(j, DOWN)
            if max(up, down) > self.allowance(j):
                self.pull[j] = up if up > down else -down
                self.pulled[self.pulled_count] = j
                self.pulled_count += 1
        return self.pulled_count

    cdef bint is_optimal(self) noexcept nogil:
        """The optimality conditions, just after `find_pulls`. A NaN fails them."""
        cdef idx i, j
        cdef double allowed
        for i in range(self.movable_count):
            j = self.movable[i]
            allowed = self.allowance(j)
            if self.state[j] == FREE:
                if not (fabs(self.miss(j)) <= allowed
                        and self.floor[j] <= self.w[j] <= self.ceiling[j]):
                    return False
            elif not (self.gain(j, UP) <= allowed and self.gain(j, DOWN) <= allowed):
                return False
        return self.shortfall() == 0

    cdef void free_strongest(self, idx direction) noexcept nogil:
        """Free the column that is pulled hardest that way."""
        cdef idx best = -1, i, j
        cdef double strongest = 0, strength
        for i in range(self.pulled_count):
            j = self.pulled[i]
            strength = fabs(self.pull[j]) if direction == EITHER else direction * self.pull[j]
            if strength > strongest:
                best = j
                strongest = strength
        if best >= 0:
            self.release(best, UP if self.pull[best] > 0 else DOWN)
            self.pull[best] = 0

    cdef idx fix_those_outside(self, double margin) noexcept nogil:
        """Fix the free weights that are within `margin` of their stretch's end, or past it."""
        cdef idx before = self.free_count, i, j
        for i in range(self.free_count):
            j = self.free[i]
            if self.w[j] <= self.floor[j] + margin:
                self.fix(j, self.floor[j])
            elif self.w[j] >= self.ceiling[j] - margin:
                self.fix(j, self.ceiling[j])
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

    # The two methods

    cdef bint exchange(self) except -1 nogil:
        """Returns whether it found the optimum."""
        cdef idx fewest = self.p + 1, patience = PATIENCE, wrong, pulled, i, j
        cdef double margin
        if self.free_count == self.p:  # any start will do, and the gradient at 0 costs nothing
            for j in range(self.p):
                self.w[j] = 0
        while patience:
            if self.free_count and not self.find_direction():
                return False
            wrong = 0
            for i in range(self.free_count):
                self.w[self.free[i]] += self.sides[i]
            margin = self.margin()
            for i in range(self.free_count):
                j = self.free[i]
                wrong += not self.floor[j] + margin < self.w[j] < self.ceiling[j] - margin
            pulled = self.find_pulls()
            if not wrong + pulled and self.is_optimal():
                return True
            patience = PATIENCE if wrong + pulled < fewest else patience - 1
            fewest = min(fewest, wrong + pulled)
            for _ in range(min(pulled, max(self.free_count, <idx>FEWEST_FREED))):
                self.free_strongest(EITHER)
            self.fix_those_outside(margin)
            if self.has_budget and not self.free_count:
                break
        return False

    cdef bint advance(self) noexcept nogil:
        """Follow the direction up to the first end of a stretch. Returns whether there was none."""
        cdef double share = 1, reach
        cdef idx blocking = -1, i, j
        for i in range(self.free_count):
            j = self.free[i]
            if self.sides[i] != 0:
                reach = (self.end(j, UP if self.sides[i] > 0 else DOWN) - self.w[j]) / self.sides[i]
                if reach < share:
                    share = reach
                    blocking = i
        for i in range(self.free_count):
            j = self.free[i]
            self.w[j] = min(max(self.w[j] + share * self.sides[i], self.floor[j]), self.ceiling[j])
        if blocking >= 0:
            j = self.free[blocking]
            self.fix(j, self.end(j, UP if self.sides[blocking] > 0 else DOWN))
            self.list_free()
        return blocking < 0

    cdef bint descend(self) except -1 nogil:
        """Returns whether it found the optimum. A column is freed only where the other free weights
        are inside their stretches, so the next step descends, and no set of them comes twice. The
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
                    self.free_strongest(UP)
                    self.free_strongest(DOWN)
                else:
                    self.free_strongest(EITHER)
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
        self.anchor_at_zero()
        if self.has_costs:
            self.anchor_here()
        if not self.free_count:
            self.meet_budget(not warm)
        if self.exchange():
            return True
        for j in range(self.p):
            if not isfinite(self.w[j]):
                return False
        return self.descend()

    # About the answer

    cdef bint is_tied(self, idx j) noexcept nogil:
        """Whether the column has a marginal on the level."""
        if self.state[j] == FREE:
            return True
        return max(self.gain(j, UP), self.gain(j, DOWN)) >= -self.allowance(j)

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


def minimise(Quadratic matrices, const double[:, ::1] linear, const double[:, ::1] low,
             const double[:, ::1] high, budget, Trading trading=None):
    """Optima, for k windows in turn. The arrays are (k, p), and the bounds must admit the budget.
    A window whose first `linear` is NaN is passed over. Without `trading` there are no costs.

    weights: (k, p); NaN for a window that has no optimum which passes the check.
    tied: (k, p): the columns whose marginal is on the level, which alone could differ in another.
    by_choice: (k,): whether it trades more than it must.
    steps: (k,): the solves made.  descents: (k,): the steps of the fallback.
    """
    cdef idx count = matrices.count, p = matrices.p, k, j
    result = Optima(np.full((count, p), NAN), np.zeros((count, p), bool), np.zeros(count, bool),
                    *np.zeros((2, count), np.intp))
    cdef double[:, ::1] weights = result.weights
    cdef unsigned char[:, ::1] tied = result.tied.view(np.uint8)
    cdef unsigned char[::1] by_choice = result.by_choice.view(np.uint8)
    cdef idx[::1] steps = result.steps, descents = result.descents
    cdef ActiveSet solver = ActiveSet()
    cdef bint solved = False
    matrices.scratch = borrow()
    solver.matrix = matrices
    solver.p = p
    solver.has_budget = budget is not None
    solver.has_costs = trading is not None
    solver.budget = budget or 0
    solver.allocate()
    with nogil:
        for k in range(count):
            if linear[k, 0] != linear[k, 0]:
                continue
            solver.linear = &linear[k, 0]
            solver.low = &low[k, 0]
            solver.high = &high[k, 0]
            if solver.has_costs:
                if not trading.prepare(k, matrices.scratch):
                    break
                solver.costs = &trading.costs[k, 0]
                solver.previous = &trading.previous[k, 0]
            matrices.load(k)
            solved = solver.solve(solved)
            steps[k] = solver.steps
            descents[k] = solver.descents
            if not solved:
                continue
            for j in range(p):
                weights[k, j] = solver.w[j]
                tied[k, j] = solver.is_tied(j)
            if solver.has_costs:
                by_choice[k] = solver.trades_by_choice()
                trading.record(solver.w)
    give_back(matrices.scratch)
    matrices.scratch = None
    return result
