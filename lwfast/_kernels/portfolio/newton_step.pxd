cimport cython

from ..linalg.updated cimport UpdatedFactor
from ..runtime cimport idx, lw_picked
from .limits cimport Limits
from .quadratic cimport Quadratic


@cython.final
cdef class NewtonStep:
    cdef Quadratic matrix
    cdef Limits limits
    cdef UpdatedFactor factor  # of C P^-1 C' + I/rho
    cdef double penalty  # rho
    cdef double damping  # added to A's diagonal; `ridge` includes it
    # The caller fills these in: the free columns, the rows that bind, and the two right-hand sides.
    cdef idx[::1] free, rows
    cdef idx free_count, row_count
    cdef double[::1] residual, row_side  # (p,) and (m + 1,)
    cdef const double *ridge  # (p,), which the caller also gives
    cdef double[::1] inverse, inverse_root  # (p,), of P
    cdef idx iterations  # of the last step that had any
    # If Woodbury's identity is used; otherwise `depth` is 0.
    cdef idx depth
    cdef const double *roots  # (free_count, depth): the free columns of F, over the roots of P
    cdef double[::1] gram  # their product
    cdef double[::1] of_free  # room for a number for each of them
    cdef object allocate
    # For conjugate gradients. Each vector over the columns has a partner over the rows.
    cdef double[::1] z, direction, product
    cdef double[::1] row_z, row_direction, packed
    cdef idx[::1] places, own_places  # of each row among `rows`, or -1; of one column's rows
    cdef double[::1] own_entries

    cdef void begin(self) noexcept nogil
    cdef int take_columns(self) except -1 nogil
    cdef int iterate(self, double *dw, double *dy, double share, double least) except -1 nogil
    cdef inline lw_picked all_roots(self) noexcept nogil
    cdef void add_rows_products(self, double *square, idx order) noexcept nogil
    cdef void add_roots_products(self, double *square, idx order) noexcept nogil
    cdef bint prepare(self, double penalty) except -1 nogil
    cdef double precondition(self, bint of_columns, bint of_rows) noexcept nogil
    cdef int solve(self, double *dw, double *dy, double share, double least) except -1 nogil
