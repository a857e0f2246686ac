cimport cython

from ..runtime cimport idx
from .quadratic cimport Quadratic


@cython.final
cdef class Gradient:
    cdef Quadratic matrix
    cdef idx p
    cdef const double *linear
    cdef const double *benchmark  # or NULL
    cdef double[::1] memory
    cdef double *values  # (p,): A(w - benchmark) - linear, at the columns that were last asked for
    cdef double *anchor
    cdef double *at_anchor
    cdef double *moved
    cdef double anchor_size

    cdef void start(self, const double *linear, const double *benchmark) noexcept nogil
    cdef void anchor_here(self, const double *w, double size) noexcept nogil
    cdef void limit_rounding(self, double size) noexcept nogil
    cdef int find(self, const double *w, const idx *columns, idx count) except -1 nogil
