"""A step of dual.pyx. Over the free columns and the rows C that bind, it solves

    A dw + C'dy = residual        C dw - dy/rho = row_side

by conjugate gradients, so it only multiplies by A. The preconditioner is the same system with a
diagonal P in place of A, whose one factor has the order of the rows (Keller, Gould and Wathen,
"Constraint preconditioning for indefinite linear systems", 2000).

Where A is P + F'F and F has few rows, those join C, each with a rho of 1. The preconditioner is
then the system itself, by Woodbury's identity, and nothing is left to iterate on.
"""

cimport cython
from libc.math cimport sqrt
from libc.string cimport memcpy, memset

import numpy as np

from ..linalg.product cimport multiply_matrix
from ..runtime cimport lw_matrix, lw_ops, ops_for
from .limits cimport add_variable, price_if_free

cdef enum:
    MOST_DEPTH = 4096

#: A pivot below this share of its diagonal entry is rounding.
cdef double LEAST_PIVOT = 1e-15
#: Woodbury's identity is used if it costs no more than so many iterations, or than the last step.
cdef double USUAL_ITERATIONS = 16


@cython.final
cdef class NewtonStep:
    def __init__(self, Quadratic matrix, Limits limits, allocate):
        cdef idx p = matrix.p, m = limits.m
        self.matrix = matrix
        self.limits = limits
        self.factor = UpdatedFactor(m + 1 + MOST_DEPTH, allocate)
        self.allocate = allocate
        self.gram = None
        self.free = np.zeros(p, np.intp)
        self.rows, self.places, self.own_places = np.zeros((3, m + limits.groupings + 1), np.intp)
        self.own_entries = np.zeros(m + limits.groupings)
        self.residual, self.z, self.direction, self.product = np.zeros((4, p))
        self.inverse, self.inverse_root = np.zeros((2, p))
        self.row_side, self.row_z, self.row_direction = np.zeros((3, m + 1))
        self.packed = np.zeros(m + 1 + MOST_DEPTH)

    cdef int take_columns(self) except -1 nogil:
        """After a change to the free columns: choose P, and multiply out F if that is used."""
        cdef idx depth = self.matrix.depth(), count = self.free_count, i, j
        cdef double rows = self.row_count, own
        cdef double cost = depth / 32.0 + (depth * (depth + 3 * rows) + 3 * rows * rows) / (
            60.0 * count + 1)
        if not (depth <= min(2 * count, <idx>MOST_DEPTH)
                and cost <= max(USUAL_ITERATIONS, self.iterations)):
            depth = 0
        self.depth = depth
        for i in range(count):
            j = self.free[i]
            own = 0 if depth else self.matrix.own_variance(j) + self.damping
            self.inverse[j] = 1 / max(own, self.ridge[j])
            self.inverse_root[j] = sqrt(self.inverse[j])
        if not depth:
            return 0
        if self.gram is None or self.gram.shape[0] < depth * depth:
            with gil:
                self.gram = self.allocate(depth).reshape(-1)
        self.roots = self.matrix.write_roots(&self.free[0], count, &self.inverse_root[0])
        return multiply_matrix(ops_for(8), lw_matrix(self.roots, count, depth, depth, 1), False,
                               &self.gram[0], self.matrix.scratch)

    cdef bint prepare(self, double penalty) except -1 nogil:
        """Factor for the rows that bind, and then those of F. Returns False if that fails."""
        cdef idx rows = self.row_count, depth = self.depth, order = rows + depth
        cdef const lw_ops *ops = ops_for(8)
        cdef idx dense = self.limits.dense, count, i, j, r, a, b
        cdef double own
        cdef double *square
        cdef double *line
        self.penalty = penalty
        self.factor.order = 0
        if not order:
            return True
        self.factor.reserve(order)
        square = self.factor.r
        memset(square, 0, rows * order * 8)
        for r in range(self.limits.m + 1):
            self.places[r] = -1
        for i in range(rows):
            self.places[self.rows[i]] = i
            square[i * (order + 1)] = 1 / penalty
        for i in range(depth):
            line = square + (rows + i) * (order + 1)
            memcpy(line, &self.gram[i * (depth + 1)], (depth - i) * 8)
            line[0] += 1
        for i in range(self.free_count):
            j = self.free[i]
            count = 0
            for r in range(dense + self.limits.groupings):  # in the order of the rows
                a = self.places[r if r < dense else self.limits.groups[j, r - dense]]
                self.own_places[count] = a
                self.own_entries[count] = self.limits.entries[j, r] if r < dense else 1
                count += a >= 0
            for a in range(count):
                line = square + self.own_places[a] * order
                own = self.own_entries[a] * self.inverse[j]
                for b in range(a, count):
                    line[self.own_places[b]] += own * self.own_entries[b]
                if depth:
                    ops.add_row(self.roots + i * depth, depth,
                                self.own_entries[a] * self.inverse_root[j], False, line + rows,
                                line + rows)
        return self.factor.factor_anew(order, LEAST_PIVOT, self.matrix.scratch)

    cdef double precondition(self, bint of_columns, bint of_rows) noexcept nogil:
        """Put in `z` and `row_z` the preconditioner's solution for one right-hand side or both.
        Returns its squared norm."""
        cdef const lw_ops *ops = ops_for(8)
        cdef double *row_z = &self.row_z[0]
        cdef double *of_roots = &self.packed[self.row_count]
        cdef double norm = 0, side
        cdef idx depth = self.depth, i, j
        memset(row_z, 0, (self.limits.m + 1) * 8)
        memset(of_roots, 0, depth * 8)
        for i in range(self.free_count if of_columns else 0):
            j = self.free[i]
            add_variable(self.limits, j, self.inverse[j] * self.residual[j], row_z)
            if depth:
                ops.add_row(self.roots + i * depth, depth, self.inverse_root[j] * self.residual[j],
                            False, of_roots, of_roots)
        for i in range(self.row_count):
            self.packed[i] = row_z[self.rows[i]] - of_rows * self.row_side[self.rows[i]]
        self.factor.apply(&self.packed[0])
        memset(row_z, 0, (self.limits.m + 1) * 8)
        for i in range(self.row_count):
            row_z[self.rows[i]] = self.packed[i]
            norm += self.packed[i] * self.packed[i] / self.penalty
        for i in range(self.free_count - 1, -1, -1):  # the last are still in the cache
            j = self.free[i]
            side = of_columns * self.residual[j] - price_if_free(self.limits, j, row_z)
            if depth:
                side -= ops.dot(self.roots + i * depth, of_roots, depth) / self.inverse_root[j]
            self.z[j] = self.inverse[j] * side
            norm += self.z[j] * side
        return norm

    cdef int solve(self, double *dw, double *dy, double share, double least) except -1 nogil:
        """Add the solution to `dw` and `dy`, just after `precondition` for both sides. Its error is
        about `share` of it, or has the squared norm `least`."""
        cdef idx i
        if self.depth:
            for i in range(self.free_count):
                dw[self.free[i]] += self.z[self.free[i]]
        else:
            self.iterate(dw, dy, share, least)
        for i in range(self.row_count):  # also after iterating, whose norm hardly sees this part
            dy[self.rows[i]] += self.row_z[self.rows[i]]
        return 0

    cdef int iterate(self, double *dw, double *dy, double share, double least) except -1 nogil:
        """The first move meets the rows, and the others keep them met."""
        cdef double energy = self.precondition(False, True), norm = 0, before, turn = 0
        cdef double length = 1, curvature
        cdef idx iteration = 0, i, j, r
        memset(&self.direction[0], 0, self.matrix.p * 8)
        memset(&self.row_direction[0], 0, (self.limits.m + 1) * 8)
        for iteration in range(2 * self.free_count + 20):
            curvature = 0
            for i in range(self.row_count):
                r = self.rows[i]
                self.row_direction[r] = self.row_z[r] + turn * self.row_direction[r]
                curvature += self.row_direction[r] ** 2 / self.penalty
            for i in range(self.free_count):
                j = self.free[i]
                self.direction[j] = self.z[j] + turn * self.direction[j]
            self.matrix.multiply(&self.direction[0], &self.free[0], self.free_count,
                                 &self.product[0])
            for i in range(self.free_count):
                j = self.free[i]
                self.product[j] += self.damping * self.direction[j]
                curvature += self.direction[j] * self.product[j]
            if iteration:
                if not curvature > 0:
                    break
                length = norm / curvature
                energy += length * norm
            for i in range(self.free_count):
                j = self.free[i]
                dw[j] += length * self.direction[j]
                self.residual[j] -= length * (
                    self.product[j] + price_if_free(self.limits, j, &self.row_direction[0]))
            for i in range(self.row_count):
                dy[self.rows[i]] += length * self.row_direction[self.rows[i]]
            before = norm
            norm = self.precondition(True, False)
            if not norm > max(share * share * energy, least):
                break
            turn = norm / before if iteration else 0
        self.iterations = iteration
        return 0
