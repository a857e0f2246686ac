"""The best weights at a point of dual.pyx, where each column has a problem of its own.

The loops of vector/responses.h pass over every column. One that is outside the scope has its bounds
closed on its weight, so its gradient need not be kept up.
"""

cimport cython
from libc.string cimport memcpy, memset

import numpy as np

from ..runtime import aligned_empty

from ..runtime cimport ops_for, padded
from .limits cimport FIRST_LINEAR, GROSS, TURNOVER, add_variable, write_prices
from .penalised cimport cost_of, fee_of


@cython.final
cdef class Responses:
    def __init__(self, Limits limits):
        cdef lw_responses *c = &self.columns
        cdef idx count = padded(limits.p), j
        cdef double[:, ::1] m = aligned_empty((17, count), np.float64, 17 * count * 8)
        m[:] = 0
        self.memory = m
        self.limits = limits
        c.count = count
        c.ridge, c.held, c.cost, c.fee = &m[0, 0], &m[1, 0], &m[2, 0], &m[3, 0]
        c.low, c.high, c.volatility = &m[4, 0], &m[5, 0], &m[6, 0]
        c.x, c.dx, c.gradient, c.dgradient = &m[7, 0], &m[8, 0], &m[9, 0], &m[10, 0]
        c.prices, c.last_pull = &m[11, 0], &m[12, 0]
        c.tried_x, c.pull, c.w, c.is_free = &m[13, 0], &m[14, 0], &m[15, 0], &m[16, 0]
        for j in range(count):  # the loops divide by these, in the padding too
            c.ridge[j] = c.volatility[j] = 1
        self.scope, self.changed = np.zeros((2, limits.p), np.intp)
        self.values, self.sizes, self.changes = np.zeros((3, limits.m + 1))
        self.counted = np.zeros(limits.p)

    cdef void begin(self, Penalised solver) noexcept nogil:
        """Take x from the solver, with every column that can move in the scope."""
        cdef lw_responses *c = &self.columns
        cdef idx p = solver.p, j
        cdef double least_volatility = 1e-3 * solver.typical_volatility
        memcpy(c.x, solver.w, p * 8)
        memcpy(c.gradient, solver.gradient.values, p * 8)
        memcpy(c.held, solver.previous, p * 8)
        memcpy(c.low, solver.low, p * 8)
        memcpy(c.high, solver.high, p * 8)
        memset(c.dx, 0, p * 8)
        memset(c.dgradient, 0, p * 8)
        for j in range(p):
            c.cost[j] = cost_of(solver, j)
            c.fee[j] = fee_of(solver, j)
            c.volatility[j] = max(solver.volatility[j], least_volatility)
        self.scope_count = solver.movable_count
        memcpy(&self.scope[0], solver.movable, self.scope_count * sizeof(idx))
        memcpy(&self.counted[0], solver.w, p * 8)
        self.limits.evaluate(solver.w, &self.values[0], &self.sizes[0])

    cdef void respond(self, double t, const double *y) noexcept nogil:
        """At so much of the step, where the multipliers are y."""
        self.columns.gross_price = y[<idx>GROSS]
        self.columns.turnover_price = y[<idx>TURNOVER]
        write_prices(self.limits, &self.scope[0], self.scope_count, y, self.columns.prices)
        ops_for(8).respond(&self.columns, t)
        self.update_values()

    cdef void update_values(self) noexcept nogil:
        """From the weights that have changed, which are usually few."""
        cdef const double *w = self.columns.w
        cdef double *counted = &self.counted[0]
        cdef const idx *scope = &self.scope[0]
        cdef idx *changed = &self.changed[0]
        cdef idx count = 0, i, j, r
        for i in range(self.scope_count):
            j = changed[count] = scope[i]
            count += w[j] != counted[j]
        memset(&self.changes[0], 0, self.limits.m * 8)
        for i in range(count):
            j = changed[i]
            add_variable(self.limits, j, w[j] - counted[j], &self.changes[0])
            counted[j] = w[j]
        for r in range(FIRST_LINEAR, self.limits.m):
            self.values[r] += self.changes[r]
        self.values[<idx>GROSS] = self.columns.gross * self.limits.is_used[<idx>GROSS]
        self.values[<idx>TURNOVER] = self.columns.turnover * self.limits.is_used[<idx>TURNOVER]

    cdef double first_slope(self) noexcept nogil:
        """The columns' part of the dual function's slope, at the start of a new step. `respond`
        would find it too, but only by solving every column's problem again."""
        cdef const lw_responses *c = &self.columns
        cdef double slope = 0
        cdef idx i, j
        for i in range(self.scope_count):
            j = self.scope[i]
            slope += (c.w[j] - c.x[j]) * (c.dgradient[j] - c.ridge[j] * c.dx[j])
        return slope

    cdef void advance(self, double t) noexcept nogil:
        """To the place that `respond` has last seen."""
        cdef lw_responses *c = &self.columns
        memcpy(c.x, c.tried_x, c.count * 8)
        memcpy(c.last_pull, c.pull, c.count * 8)
        ops_for(8).add_row(c.dgradient, c.count, t, False, c.gradient, c.gradient)

    cdef void narrow(self, double shift) noexcept nogil:
        """A fixed column leaves the scope if such a shift in its pull would not move it. That is a
        guess, which spares its gradient until the solver takes over."""
        cdef const lw_responses *c = &self.columns
        cdef idx *scope = &self.scope[0]
        cdef idx count = 0, i, j
        ops_for(8).lock_settled(c, shift)
        for i in range(self.scope_count):
            j = scope[count] = scope[i]
            count += c.low[j] < c.high[j]
        self.scope_count = count
