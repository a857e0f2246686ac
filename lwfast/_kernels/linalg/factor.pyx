"""Factorisations, by our vector kernels where those win and by LAPACK elsewhere.

To Cholesky, a matrix is singular where a squared pivot falls to `tolerance` times its diagonal
entry, a test that the scale of a column does not affect.
"""

cimport cython
from libc.math cimport NAN, isnan
from libc.string cimport memcpy

import numpy as np

from ..runtime cimport (FACTOR, LW_PAD, Stack, address, borrow, give_back, lw_matrix, lw_ops,
                        lw_triangle, ops_for, view_result, view_writable)
from .blas cimport LAPACK_BLOCK, ormtr, potrf, potrs, sytrd, trsm
from .product cimport blas_product

cdef enum:
    BLOCK = 512  # LAPACK sees blocks of this order: see BLAS_TILE in product.pyx
    VECTOR_ORDER = 512  # up to here our own kernels are the faster


cdef idx factorise(double *a, idx order, double tolerance, double *diagonal,
                   Scratch scratch) except -2 nogil:
    """Upper A becomes R with A = R'R. Returns the first singular column, or -1."""
    cdef idx first = 0, size, rest, failed, i
    cdef double *block
    cdef lw_matrix panel
    cdef lw_triangle trailing
    for i in range(order):
        diagonal[i] = a[i * (order + 1)]
    while first < order:
        size = min(<idx>BLOCK, order - first)
        rest = order - first - size
        block = a + first * (order + 1)
        failed = potrf(size, block, order)
        for i in range(size):
            if i + 1 == failed or not block[i * (order + 1)] ** 2 > tolerance * diagonal[first + i]:
                return first + i
        if rest:
            trsm(size, rest, block, block + size, order)
            panel = lw_matrix(block + size, size, rest, order, 1)
            trailing = lw_triangle(block + size * (order + 1), rest, order, rest, 0, rest)
            blas_product(8, &panel, -1, True, &trailing, scratch)
        first += size
    return -1


def cholesky(double[:, ::1] a, double tolerance):
    """Upper A (p, p) becomes R with A = R'R. Returns the first singular column, or -1."""
    cdef Scratch scratch = borrow()
    cdef idx order = a.shape[0], failed
    with nogil:
        failed = factorise(&a[0, 0], order, tolerance, <double *>scratch.take(FACTOR, order * 8),
                           scratch)
    give_back(scratch)
    return failed


cpdef bint solves_by_lapack(idx order) noexcept nogil:
    return ops_for(8).solve == NULL or order > VECTOR_ORDER


cdef double *room_for_factor(idx order, Scratch scratch) except NULL nogil:
    return <double *>scratch.take(FACTOR, (order + 2 * LW_PAD) * (order + 2 * LW_PAD) * 8)


cdef int factor_system(const double *a, idx stride, idx order, double ridge, double tolerance,
                       double *room, Scratch scratch) except -1 nogil:
    """Put the Cholesky factor of upper A + ridge I in `room`. Returns 1 if it is singular."""
    cdef idx i
    scratch.spend(order * <double>order * order / 3)
    if not solves_by_lapack(order):
        return ops_for(8).solve(a, stride, order, ridge, tolerance, NULL, 0, room)
    for i in range(order):
        memcpy(room + i * (order + 1), a + i * (stride + 1), (order - i) * 8)
        room[i * (order + 1)] += ridge
    return factorise(room, order, tolerance, room + order * order, scratch) >= 0


cdef void apply_factor(double *room, idx order, double *sides, idx count) noexcept nogil:
    """Each row of `sides` (count, order) becomes its solution, after `factor_system`."""
    if solves_by_lapack(order):
        potrs(order, room, sides, count)
    else:
        ops_for(8).substitute(room, order, sides, count)


cdef int solve_system(const double *a, idx stride, idx order, double ridge, double tolerance,
                      double *sides, idx count, Scratch scratch) except -1 nogil:
    """Factor and apply at once, for up to four sides. Returns 1 if A + ridge I is singular."""
    cdef double *room = room_for_factor(order, scratch)
    if not solves_by_lapack(order):
        scratch.spend(order * <double>order * order / 3)
        return ops_for(8).solve(a, stride, order, ridge, tolerance, sides, count, room)
    if factor_system(a, stride, order, ridge, tolerance, room, scratch):
        return 1
    apply_factor(room, order, sides, count)
    return 0


cdef int solve_or_mark(const double *a, idx order, double tolerance, double *side,
                       Scratch scratch) except -1 nogil:
    """`solve_system` for a contiguous A and one side, which becomes NaN if A is singular."""
    cdef idx i
    if solve_system(a, order, order, 0, tolerance, side, 1, scratch):
        for i in range(order):
            side[i] = NAN
    return 0


cdef int tridiagonalise(double *a, idx order, double *diagonal, double *beside, double *tau,
                        Scratch scratch) except -1 nogil:
    """`sytrd` for upper A (order, order). The vectors are (order,), and `beside` ends in 0."""
    beside[order - 1] = 0
    if solves_by_lapack(order):
        sytrd(order, a, diagonal, beside, tau,
              <double *>scratch.take(FACTOR, LAPACK_BLOCK * order * 8), LAPACK_BLOCK * order)
    else:
        ops_for(8).tridiagonalise(a, order, diagonal, beside, tau, <double *>scratch.take(
            FACTOR, (order + LW_PAD) * (order + 2 * LW_PAD) * 8))
    return scratch.spend(2.0 * order * order * order)


cdef int reflect(bint back, double *reflectors, double *tau, idx order, double *b, idx count,
                 Scratch scratch) except -1 nogil:
    """`ormtr` for the result of `tridiagonalise`, and B (order, count)."""
    cdef idx work_size = LAPACK_BLOCK * max(order, count) + 65 * 64  # ormtr's own block
    if back or count % LW_PAD or solves_by_lapack(order):
        ormtr(back, order, count, reflectors, tau, b, <double *>scratch.take(FACTOR, work_size * 8),
              work_size)
    else:
        ops_for(8).reflect(reflectors, tau, order, b, count,
                           <double *>scratch.take(FACTOR, order * LW_PAD * 8))
    return scratch.spend(2.0 * order * order * count)


def solve_matrices(matrices, sides, double tolerance):
    """Solve each matrix (k, p, p) for its side (k, p), in place; NaN where it is singular.

    A row and column of NaN is left out of its system, and its unknown is 0.
    """
    cdef Stack systems, vectors
    view_writable(matrices, &systems)
    cdef idx p = systems.first.rows, k, i, j
    view_result(matrices, &systems, systems.count, p, p, 8)
    view_result(sides, &vectors, 1, systems.count, p, 8)
    cdef double *a
    cdef double *x
    cdef Scratch scratch = borrow()
    with nogil:
        for k in range(systems.count):
            a = <double *>address(&systems, k)
            x = <double *>address(&vectors, 0) + k * p
            for i in range(p):
                if isnan(a[i * (p + 1)]):
                    for j in range(p):
                        a[i * p + j] = a[j * p + i] = 0
                    a[i * (p + 1)] = 1
                    x[i] = 0
            solve_or_mark(a, p, tolerance, x, scratch)
    give_back(scratch)


@cython.final
cdef class DiagonalBlocks:
    """The Cholesky factors of k squares on the diagonal of one matrix (m, m). Square k is its rows
    and columns from start[k] to stop[k]."""

    cdef const idx[::1] start, stop
    cdef double[:, ::1] factors  # each R, with the reciprocals of its diagonal on its diagonal

    def __init__(self, const double[:, ::1] matrix, start, stop):
        self.start = start
        self.stop = stop
        self.factors = np.empty((len(start), max(int((stop - start).max()), 1) ** 2))
        cdef idx k, i, first, size
        cdef bint failed
        cdef double *r
        with nogil:
            for k in range(self.start.shape[0]):
                first = self.start[k]
                size = self.stop[k] - self.start[k]
                r = &self.factors[k, 0]
                for i in range(size):
                    memcpy(r + i * (size + 1), &matrix[first + i, first + i], (size - i) * 8)
                failed = size > 0 and potrf(size, r, size) != 0
                for i in range(size):
                    r[i * (size + 1)] = NAN if failed else 1 / r[i * (size + 1)]

    def solve(self, double[:, ::1] sides):
        """Each row of `sides` (k, m) becomes the solution within its square, and 0 outside it.
        A square that is not positive definite gives NaN."""
        cdef const lw_ops *ops = ops_for(8)
        cdef idx k, i, first, size
        cdef const double *r
        cdef double *x
        if not sides.shape[1]:
            return
        with nogil:
            for k in range(sides.shape[0]):
                first = self.start[k]
                size = self.stop[k] - self.start[k]
                for i in range(sides.shape[1]):
                    if not first <= i < first + size:
                        sides[k, i] = 0
                x = &sides[k, 0] + first
                for i in range(size):
                    r = &self.factors[k, i * (size + 1)]
                    x[i] *= r[0]
                    ops.add_row(r + 1, size - i - 1, -x[i], False, x + i + 1, x + i + 1)
                for i in range(size - 1, -1, -1):
                    r = &self.factors[k, i * (size + 1)]
                    x[i] = (x[i] - ops.dot(r + 1, x + i + 1, size - i - 1)) * r[0]
