"""Cholesky factorisation. A matrix counts as singular where a squared pivot falls to `tolerance`
times its diagonal entry, a test that the scale of a column does not affect."""

from libc.math cimport NAN, isnan
from libc.string cimport memcpy

from .blas cimport potrf, potrs, trsm
from .product cimport blas_product
from .runtime cimport FACTOR, LW_PAD, borrow, give_back, lw_matrix, lw_ops, ops_for

cdef enum:
    PANEL = 512  # LAPACK sees blocks of this order: see BLAS_TILE in product.pyx
    VECTOR_ORDER = 512  # up to here our own solver is the faster


cdef idx factorise(double *a, idx order, double tolerance, double *diagonal,
                   Scratch scratch) except -2 nogil:
    """Upper A becomes R with A = R'R. Returns the first singular column, or -1."""
    cdef idx first = 0, size, rest, failed, i
    cdef double *block
    cdef lw_matrix panel
    for i in range(order):
        diagonal[i] = a[i * (order + 1)]
    while first < order:
        size = min(<idx>PANEL, order - first)
        rest, block = order - first - size, a + first * (order + 1)
        failed = potrf(size, block, order)
        for i in range(size):
            if i + 1 == failed or not block[i * (order + 1)] ** 2 > tolerance * diagonal[first + i]:
                return first + i
        if rest:
            trsm(size, rest, block, block + size, order)
            panel = lw_matrix(block + size, size, rest, order, 1)
            blas_product(8, &panel, -1, True, block + size * (order + 1), order, scratch)
        first += size
    return -1


def cholesky(double[:, ::1] a, double tolerance):
    """Upper A becomes R with A = R'R. Returns the first singular column, or -1."""
    cdef Scratch scratch = borrow()
    cdef idx order = a.shape[0], failed
    with nogil:
        failed = factorise(&a[0, 0], order, tolerance, <double *>scratch.take(FACTOR, order * 8),
                           scratch)
    give_back(scratch)
    return failed


cdef int solve_system(const double *a, idx stride, idx order, double ridge, double tolerance,
                      double *sides, idx count, Scratch scratch) except -1 nogil:
    """Solve (A + ridge I) x = side in place, for up to four sides. Returns 1 if singular."""
    cdef const lw_ops *ops = ops_for(8)
    cdef double *work = <double *>scratch.take(
        FACTOR, (order + 2 * LW_PAD) * (order + 2 * LW_PAD) * 8)
    cdef idx i
    scratch.spend(order * <double>order * order / 3)
    if ops.solve != NULL and order <= VECTOR_ORDER:
        return ops.solve(a, stride, order, ridge, tolerance, sides, count, work)
    for i in range(order):
        memcpy(work + i * (order + 1), a + i * (stride + 1), (order - i) * 8)
        work[i * (order + 1)] += ridge
    if factorise(work, order, tolerance, work + order * order, scratch) >= 0:
        return 1
    potrs(order, work, sides, count)
    return 0


def solve_matrices(double[:, :, ::1] matrices, double[:, ::1] sides, double tolerance):
    """Solve each matrix for its side, in place; NaN where it is singular.

    A row and column of NaN is left out of its system, and its unknown is 0.
    """
    cdef idx p = matrices.shape[1], k, i, j
    cdef Scratch scratch = borrow()
    with nogil:
        for k in range(matrices.shape[0]):
            for i in range(p):
                if isnan(matrices[k, i, i]):
                    for j in range(p):
                        matrices[k, i, j] = matrices[k, j, i] = 0
                    matrices[k, i, i], sides[k, i] = 1, 0
            if solve_system(&matrices[k, 0, 0], p, p, 0, tolerance, &sides[k, 0], 1, scratch):
                for i in range(p):
                    sides[k, i] = NAN
    give_back(scratch)
