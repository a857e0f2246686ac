"""A start for constrained.pyx by Newton's method on the dual, which moves many columns at once.

Write A = D + B, where D is the estimate's ridge. Replace w'Bw/2 by its tangent at a point x, and
each row by a multiplier y. The problem then falls apart by column, and each best weight has a
closed form. The minimum is a concave function of x and y, at whose top the best weights are x and
meet the limits. Each step solves for that with the same columns free, and searches along the way.
Its multipliers are damped by 1/rho, as by Levenberg and Marquardt, so rows may repeat.

Where the problem is nearly linear, or nearly as many rows bind as columns are free, the steps come
out short. The weights are then damped too, by a pull towards the last point that fades with each
step: the proximal method of multipliers (Rockafellar, 1976).

Nothing here is trusted: the solver checks the answer, and goes on from it if need be.
"""

cimport cython
from libc.math cimport INFINITY, NAN, fabs, isfinite, sqrt
from libc.string cimport memcpy, memset

import numpy as np

from ..runtime cimport ops_for
from .columns cimport UP, fix
from .limits cimport FIRST_LINEAR, add_variable

cdef enum:
    MOST_STEPS = 40  # with no damping
    SHORT_STEPS = 3  # bring damping
    MOST_TRIALS = 30  # in one search
    MOST_ROWS = 4000  # that bind

#: A column's ridge must be this share of its variance. Cash gets the second of a typical variance.
cdef double LEAST_RIDGE = 1e-4, CASH_RIDGE = 1e-6
#: rho, in typical variances: at first, at least and at most.
cdef double PENALTY = 30, LEAST_PENALTY = 2, MOST_PENALTY = 1e8
#: The damping's factor at each step. It ends at the second, and starts below the third, in typical
#: variances.
cdef double FADE = 0.93, LEAST_DAMPING = 0.5, MOST_DAMPING = 1e4
#: A search ends where the slope is this share of the first.
cdef double LEVEL = 0.2
#: Rough products no longer serve once the miss has fallen by this factor.
cdef double ROUGHNESS = 2e-5
#: For a reduced cost and for a row, as shares of their terms. They are within the solver's own.
cdef double COLUMN_TOLERANCE = 3e-13, ROW_TOLERANCE = 2e-14


@cython.final
cdef class Dual:
    def __init__(self, Penalised solver, allocate):
        self.p = solver.p
        self.m = solver.m
        self.limits = solver.limits
        self.step = NewtonStep(solver.matrix, solver.limits, allocate)
        self.responses = Responses(solver.limits)
        self.columns = &self.responses.columns
        self.step.ridge = self.columns.ridge
        self.centre, self.shared = np.zeros((2, self.p))
        self.y, self.dy, self.tried_y = np.zeros((3, self.m + 1))
        self.sides = np.zeros(self.m, np.int8)
        self.was_free = np.zeros(self.p, np.uint8)

    cdef bint find_ridge(self, Penalised solver, double damping) noexcept nogil:
        """With this damping added. Returns whether the window has enough of one."""
        cdef double least = CASH_RIDGE * solver.typical_volatility ** 2
        cdef double *ridge = self.columns.ridge
        cdef idx i, j
        self.step.damping = damping
        for i in range(solver.movable_count):
            j = solver.movable[i]
            ridge[j] = max(solver.matrix.ridge_of(j), least) + damping
            if not ridge[j] >= LEAST_RIDGE * solver.matrix.diagonal[j]:
                return False
        return True

    cdef Progress solve(self, Penalised solver, bint is_sequel, bint may_damp) except? FAILED nogil:
        """From the solver's weights, their whole gradient, and its multipliers. Unless it has
        FAILED, it leaves all three at its last point. A sequel's last window ended AT_TOP. Short
        steps are a failure unless it `may_damp`, since damping takes about a hundred."""
        cdef double unit = solver.typical_volatility ** 2, penalty = PENALTY, rho, miss, t
        cdef double shift, largest_miss = 0  # since the gradient was last exact
        cdef bint is_fresh = False  # whether the gradient is a product, and not a sum of the steps'
        cdef idx steps = 0, short_steps = 0, r
        for r in range(self.m):
            self.y[r] = solver.multipliers[r] * self.limits.is_used[r]
            if not isfinite(solver.high[self.p + r] if self.y[r] > 0 else solver.low[self.p + r]):
                self.y[r] = 0
        memset(&self.was_free[0], 0, self.p)
        self.step.begin()
        self.changes = 0
        self.begin(solver)
        if is_sequel and not self.leap(solver):
            return FAILED
        while steps < MOST_STEPS:
            self.list_free()
            miss = self.list_rows(solver)
            if miss <= 1 and not self.step.damping:
                if is_fresh:
                    self.remember(solver)
                    return AT_TOP
                self.hand_over(solver)
                self.begin(solver)
                is_fresh = True
                largest_miss = 0
                continue
            if miss < ROUGHNESS * largest_miss and not self.step.damping:
                self.renew_gradient(solver)
                largest_miss = 0
                continue
            if solver.matrix.is_rough():
                largest_miss = max(largest_miss, miss)
            rho = penalty * (unit + self.step.damping)
            if not (miss < INFINITY and self.find_step(solver, rho)):
                return FAILED
            t = self.search()
            shift = self.advance(t)
            is_fresh = False
            solver.steps += 1
            short_steps += t < 0.5
            if t < 1:
                penalty = max(penalty * sqrt(t), LEAST_PENALTY)
            else:
                penalty *= 3 if short_steps >= SHORT_STEPS else 10 if self.changes else 1000
                penalty = min(penalty, MOST_PENALTY)
            if self.step.damping:
                self.damp(solver, FADE * self.step.damping * (miss > 1))
            elif t < 0.5 and short_steps == SHORT_STEPS * (1 if may_damp else 2):
                if not may_damp:
                    return FAILED
                self.start_damping(solver)
                penalty = PENALTY
            else:
                if t == 1 and (short_steps < 2 or not self.changes):
                    self.responses.narrow(shift)
                steps += 1
            self.changes = 0
        self.hand_over(solver)
        return NEAR_TOP

    cdef int start_damping(self, Penalised solver) except -1 nogil:
        """So much that a step moves a column by about a typical weight."""
        cdef double pulls = 0, gross = max(fabs(solver.budget), min(solver.gross(), 1), 0.1)
        cdef idx i, j
        self.hand_over(solver)
        memset(&self.y[0], 0, self.m * 8)
        self.begin(solver)
        for i in range(solver.movable_count):
            j = solver.movable[i]
            pulls += fabs(self.columns.gradient[j]) + self.columns.cost[j]
        self.damp(solver, min(pulls / gross, MOST_DAMPING * solver.typical_volatility ** 2))
        return 0

    cdef void damp(self, Penalised solver, double damping) noexcept nogil:
        """From now on, pull the weights towards the present x."""
        cdef lw_responses *c = self.columns
        cdef idx j
        for j in range(self.p):
            c.gradient[j] -= self.step.damping * (c.x[j] - self.centre[j])
            self.centre[j] = c.x[j]
        self.has_new_columns = True
        if damping < LEAST_DAMPING * solver.typical_volatility ** 2:
            damping = 0
        self.find_ridge(solver, damping)
        self.respond_in_place()

    cdef void begin(self, Penalised solver) noexcept nogil:
        self.responses.begin(solver)
        memset(&self.dy[0], 0, self.m * 8)
        memset(&self.sides[0], 0, self.m)
        self.respond_in_place()

    cdef void remember(self, Penalised solver) noexcept nogil:
        cdef const lw_responses *c = self.columns
        cdef double inverse_unit = solver.typical_volatility ** -2
        cdef idx i, j
        for j in range(self.p):
            self.shared[j] = NAN
        for i in range(solver.movable_count):
            j = solver.movable[i]
            self.shared[j] = (c.gradient[j] + solver.linear[j] - c.ridge[j] * c.x[j]) * inverse_unit

    cdef bint leap(self, Penalised solver) except -1 nogil:
        """A first step, with no search. The columns are free that would be if Bx were as at the
        last window's top: trades undo most of what the drift has done to it."""
        cdef lw_responses *c = self.columns
        cdef double unit = solver.typical_volatility ** 2, change
        cdef idx i, j
        for j in range(self.p):
            change = self.shared[j] * unit + c.ridge[j] * c.x[j] - solver.linear[j] - c.gradient[j]
            c.dgradient[j] = change if isfinite(change) else 0
        self.respond(1)
        self.advance(0)
        self.list_free()
        if self.list_rows(solver) == INFINITY:
            return False
        for i in range(self.step.free_count):  # each one's best on its stretch, at the true Bx
            j = self.step.free[i]
            c.w[j] += c.dgradient[j] / c.ridge[j]
        if not self.find_step(solver, PENALTY * unit):
            return False
        self.respond(1)
        self.responses.narrow(self.advance(1))
        self.changes = 0
        solver.steps += 1
        return True

    cdef int renew_gradient(self, Penalised solver) except -1 nogil:
        """Replace the sum of the steps' rough products by an exact one, in the scope."""
        cdef lw_responses *c = self.columns
        solver.gradient.find(c.x, &self.responses.scope[0], self.responses.scope_count)
        memcpy(c.gradient, solver.gradient.values, self.p * 8)
        self.respond_in_place()
        return 0

    cdef inline double limit_of(self, idx r) noexcept nogil:
        """The one at which a row binds."""
        return self.limits.low[self.p + r] if self.sides[r] < 0 else self.limits.high[self.p + r]

    cdef double rows_slope(self) noexcept nogil:
        """Their part of the dual function's slope, at the place that was last tried."""
        cdef double slope = 0
        cdef idx r
        for r in range(self.m):
            if self.dy[r] != 0 and (self.tried_y[r] != 0 or self.sides[r] * self.dy[r] >= 0):
                slope += self.dy[r] * (self.responses.values[r] - self.limit_of(r))
        return slope

    cdef double respond(self, double t) noexcept nogil:
        """Find the best weights at so much of the step. Returns the dual function's slope there. A
        multiplier that would change its sign stays at 0."""
        cdef idx r
        for r in range(self.m):
            self.tried_y[r] = self.y[r] + t * self.dy[r]
            if self.sides[r] * self.tried_y[r] < 0:
                self.tried_y[r] = 0
        self.responses.respond(t, &self.tried_y[0])
        return self.columns.slope + self.rows_slope()

    cdef void respond_in_place(self) noexcept nogil:
        """Renew the best weights after a change to the columns' problems, with no step."""
        self.respond(0)
        self.advance(0)

    cdef void list_free(self) noexcept nogil:
        cdef const double *frees = self.columns.is_free
        cdef const idx *scope = &self.responses.scope[0]
        cdef unsigned char *was_free = &self.was_free[0]
        cdef idx *free = &self.step.free[0]
        cdef idx count = 0, changes = 0, i, j
        cdef bint is_free
        for i in range(self.responses.scope_count):
            j = free[count] = scope[i]
            is_free = frees[j] > 0
            count += is_free
            changes += is_free != was_free[j]
            was_free[j] = is_free
        self.step.free_count = count
        self.changes += changes
        self.has_new_columns |= changes > 0

    cdef double list_rows(self, Penalised solver) noexcept nogil:
        """Those that bind. Returns how far the point is from the top, in tolerances."""
        cdef const lw_responses *c = self.columns
        cdef double miss = c.miss / (COLUMN_TOLERANCE * max(solver.size, solver.least_size))
        cdef double gross = max(c.gross, 1e-4), low, high, value, push
        cdef double *row_side = &self.step.row_side[0]
        cdef idx count = 0, i, j, r
        memset(row_side, 0, self.m * 8)
        for i in range(self.step.free_count):  # the rows are judged at x, which has less rounding
            j = self.step.free[i]
            self.limits.set_signs(j, c.w[j] - c.held[j], c.w[j])
            add_variable(self.limits, j, c.x[j] - c.w[j], row_side)
        for r in range(self.m):
            low, high = solver.low[self.p + r], solver.high[self.p + r]
            value = self.responses.values[r]
            push = self.y[r] or value - min(max(value, low), high)
            self.sides[r] = 0 if low == high else (push > 0) - (push < 0)
            if self.limits.is_used[r] and (low == high or push):
                self.step.rows[count] = r
                count += 1
                row_side[r] = self.limit_of(r) - value - row_side[r]
                miss = max(fabs(row_side[r]) / ROW_TOLERANCE / (self.responses.sizes[r] + gross),
                           miss)
        self.step.row_count = count
        return miss if isfinite(miss + c.slope) and count <= MOST_ROWS else INFINITY

    cdef bint find_step(self, Penalised solver, double penalty) except -1 nogil:
        """Returns whether there is one. While the free columns still change, it may be inexact."""
        solver.matrix.narrow(&self.responses.scope[0], self.responses.scope_count)
        cdef bint is_found = self.find_step_in_scope(solver, penalty)
        solver.matrix.widen()
        return is_found

    cdef bint find_step_in_scope(self, Penalised solver, double penalty) except -1 nogil:
        cdef lw_responses *c = self.columns
        cdef double size = COLUMN_TOLERANCE * max(solver.size, solver.least_size)
        cdef double share = min(0.2, max(0.5 * self.changes / (self.step.free_count + 1.0), 1e-8))
        cdef idx count, i, j, r
        ops_for(8).combine(c.w, 1, c.x, -1, self.p, c.dx)
        for i in range(self.step.free_count):
            c.dx[self.step.free[i]] = 0
        solver.matrix.multiply_roughly(c.dx, &self.step.free[0], self.step.free_count, c.dgradient)
        for i in range(self.step.free_count):
            j = self.step.free[i]
            self.step.residual[j] = c.ridge[j] * (c.w[j] - c.x[j]) - c.dgradient[j]
        if self.has_new_columns:
            self.step.take_columns()
            self.has_new_columns = False
        while True:  # a row that is about to bind is let go if the others would mend it
            if not self.step.prepare(penalty):
                return False
            self.step.precondition(True, True)
            count = 0
            for i in range(self.step.row_count):
                r = self.step.rows[count] = self.step.rows[i]
                count += self.y[r] != 0 or self.sides[r] * self.step.row_z[r] >= 0
            if count == self.step.row_count:
                break
            self.step.row_count = count
        memset(&self.dy[0], 0, self.m * 8)
        self.step.solve(c.dx, &self.dy[0], share, size * size / 16)
        self.find_dgradient(solver)
        return True

    cdef int find_dgradient(self, Penalised solver) except -1 nogil:
        cdef lw_responses *c = self.columns
        solver.matrix.multiply_roughly(c.dx, &self.responses.scope[0], self.responses.scope_count,
                                       c.dgradient)
        if self.step.damping:
            ops_for(8).add_row(c.dx, self.p, self.step.damping, False, c.dgradient, c.dgradient)
        return 0

    cdef double search(self) noexcept nogil:
        """For a place where the slope is about level. It is the last that `respond` has seen."""
        cdef double first = self.responses.first_slope() + self.rows_slope()
        cdef double low = 0, high = 1, t = 1, at_low = first, at_high = self.respond(1), slope
        cdef idx trial
        if not (first > 0 and at_high < -LEVEL * first):
            return 1
        for trial in range(MOST_TRIALS):
            t = low + (high - low) * at_low / (at_low - at_high)
            if trial % 2:  # the slope may be far from straight
                t = sqrt(low * high) if low else high / 4
            slope = self.respond(t)
            if fabs(slope) <= LEVEL * first:
                break
            if slope > 0:
                low, at_low = t, slope
            else:
                high, at_high = t, slope
        return t

    cdef double advance(self, double t) noexcept nogil:
        """Returns the most that the move has changed a fixed column's pull, or its kinks."""
        cdef double shift = self.columns.shift
        cdef idx r
        for r in range(FIRST_LINEAR):
            shift += fabs(self.tried_y[r] - self.y[r])
        for r in range(self.m):
            self.y[r] = self.tried_y[r]
        self.responses.advance(t)
        return shift

    cdef int hand_over(self, Penalised solver) except -1 nogil:
        """Put the solver at the present point, and have it find the whole gradient there."""
        cdef const lw_responses *c = self.columns
        cdef idx i, j, r
        self.list_free()
        solver.free_count = 0
        solver.factor.order = 0
        for i in range(solver.movable_count):
            fix(solver, solver.movable[i], c.w[solver.movable[i]])
        for i in range(self.step.free_count):
            j = self.step.free[i]
            solver.set_free(j, UP)
            solver.w[j] = min(max(c.x[j], solver.floor[j]), solver.ceiling[j])
        for r in range(self.m):
            solver.multipliers[r] = self.y[r]
        return solver.find_gradient()
