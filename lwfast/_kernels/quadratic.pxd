from .runtime cimport Scratch, idx


cdef class Quadratic:
    cdef idx count, p  # windows and columns
    cdef const double[:, ::1] diagonals
    cdef Scratch scratch
    # Of the window that is loaded:
    cdef idx window
    cdef const double *diagonal
    cdef double least_variance  # of the columns that have any

    cdef int load(self, idx window) except -1 nogil
    cdef double lift(self, idx j) noexcept nogil
    cdef int multiply(self, const double *w, const idx *columns, idx count,
                      double *product) except -1 nogil
    cdef int solve(self, const idx *columns, idx count, double *sides) except -1 nogil
    cdef int solve_block(self, double *block, const idx *columns, idx count,
                         double *sides) except -1 nogil
