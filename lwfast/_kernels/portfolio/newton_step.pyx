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
        self.inverse, self.inverse_root, self.of_free = np.zeros((3, p))
        self.row_side, self.row_z, self.row_direction = np.zeros((3, m + 1))
        self.packed = np.zeros(m + 1 + MOST_DEPTH)

    cdef void begin(self) noexcept nogil:
        """For a new window. The count of iterations fades, so that they get another trial."""
        self.depth = 0
        self.iterations //= 2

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

    cdef inline lw_picked all_roots(self) noexcept nogil:
        return lw_picked(self.roots, self.depth, self.depth, &self.matrix.all_columns[0],
                         self.free_count)

    cdef void add_rows_products(self, double *square, idx order) noexcept nogil:
        """Add C P^-1 C' to the upper triangle."""
        cdef idx dense = self.limits.dense, groupings = self.limits.groupings, count, i, j, r, a, b
        cdef const idx *places = &self.places[0]
        cdef idx *own_places = &self.own_places[0]
        cdef double *own_entries = &self.own_entries[0]
        cdef double *line
        cdef double own
        for i in range(self.free_count):
            j = self.free[i]
            count = 0
            for r in range(dense + groupings):  # in the order of the rows
                a = places[r if r < dense else self.limits.groups[j, r - dense]]
                own_places[count] = a
                own_entries[count] = self.limits.entries[j, r] if r < dense else 1
                count += a >= 0
            for a in range(count):
                line = square + own_places[a] * order
                own = own_entries[a] * self.inverse[j]
                for b in range(a, count):
                    line[own_places[b]] += own * own_entries[b]

    cdef void add_roots_products(self, double *square, idx order) noexcept nogil:
        """Add C P^-1 F' to the right of that."""
        cdef const lw_ops *ops = ops_for(8)
        cdef lw_picked roots = self.all_roots()
        cdef double *corner = square + self.row_count
        cdef idx place, i, j, r
        for r in range(self.limits.dense):
            if self.places[r] >= 0:
                for i in range(self.free_count):
                    j = self.free[i]
                    self.of_free[i] = self.limits.entries[j, r] * self.inverse_root[j]
                ops.add_rows(&roots, &self.of_free[0], corner + self.places[r] * order)
        for r in range(self.limits.groupings):
            for i in range(self.free_count):
                j = self.free[i]
                place = self.places[self.limits.groups[j, r]]
                if place >= 0:
                    ops.add_row(self.roots + i * self.depth, self.depth, self.inverse_root[j],
                                False, corner + place * order, corner + place * order)

    cdef bint prepare(self, double penalty) except -1 nogil:
        """Factor for the rows that bind, and then those of F. Returns False if that fails."""
        cdef idx rows = self.row_count, depth = self.depth, order = rows + depth, i, r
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
        self.add_rows_products(square, order)
        if depth:
            self.add_roots_products(square, order)
        return self.factor.factor_anew(order, LEAST_PIVOT, self.matrix.scratch)

    cdef double precondition(self, bint of_columns, bint of_rows) noexcept nogil:
        """Put in `z` and `row_z` the preconditioner's solution for one right-hand side or both.
        Returns its squared norm."""
        cdef const lw_ops *ops = ops_for(8)
        cdef double *row_z = &self.row_z[0]
        cdef double *of_roots = &self.packed[self.row_count]
        cdef double *of_free = &self.of_free[0]
        cdef lw_picked roots = self.all_roots()
        cdef double norm = 0, side
        cdef idx depth = self.depth, i, j
        memset(row_z, 0, (self.limits.m + 1) * 8)
        memset(of_roots, 0, depth * 8)
        for i in range(self.free_count if of_columns else 0):
            j = self.free[i]
            add_variable(self.limits, j, self.inverse[j] * self.residual[j], row_z)
            of_free[i] = self.inverse_root[j] * self.residual[j]
        if depth and of_columns:
            ops.add_rows(&roots, of_free, of_roots)
        for i in range(self.row_count):
            self.packed[i] = row_z[self.rows[i]] - of_rows * self.row_side[self.rows[i]]
        self.factor.apply(&self.packed[0])
        memset(row_z, 0, (self.limits.m + 1) * 8)
        for i in range(self.row_count):
            row_z[self.rows[i]] = self.packed[i]
            norm += self.packed[i] * self.packed[i] / self.penalty
        if depth:
            memset(of_free, 0, self.free_count * 8)
            ops.add_dots(&roots, of_roots, of_free)
        for i in range(self.free_count):
            j = self.free[i]
            side = of_columns * self.residual[j] - price_if_free(self.limits, j, row_z)
            if depth:
                side -= of_free[i] / self.inverse_root[j]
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
            self.matrix.multiply_roughly(&self.direction[0], &self.free[0], self.free_count,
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
