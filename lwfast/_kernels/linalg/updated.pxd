cimport cython

from ..runtime cimport Scratch, idx


@cython.final
cdef class UpdatedFactor:
    cdef object allocate
    cdef double[::1] memory
    cdef double *r  # R, row by row, with the reciprocals of its diagonal on its diagonal
    cdef idx order, stride, largest

    cdef int reserve(self, idx order) except -1 nogil
    cdef bint factor_anew(self, idx order, double tolerance, Scratch scratch) except -1 nogil
    cdef int append(self, double *column, double least_pivot) except -1 nogil
    cdef void remove(self, idx place) noexcept nogil
    cdef void forward(self, double *x) noexcept nogil
    cdef void apply(self, double *x) noexcept nogil
