from .runtime cimport Scratch, idx


cdef int solve_system(const double *a, idx stride, idx order, double ridge, double tolerance,
                      double *sides, idx count, Scratch scratch) except -1 nogil
cdef int tridiagonalise(double *a, idx order, double *diagonal, double *beside, double *tau,
                        Scratch scratch) except -1 nogil
cdef int reflect(bint back, double *reflectors, double *tau, idx order, double *b, idx count,
                 Scratch scratch) except -1 nogil
cdef int solve_or_mark(const double *a, idx order, double tolerance, double *side,
                       Scratch scratch) except -1 nogil
cpdef bint solves_by_lapack(idx order) noexcept nogil
