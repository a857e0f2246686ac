from .runtime cimport Scratch, idx


cdef int solve_system(const double *a, idx stride, idx order, double ridge, double tolerance,
                      double *sides, idx count, Scratch scratch) except -1 nogil
