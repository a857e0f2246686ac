from ..runtime cimport Scratch, idx


cdef idx factorise(double *a, idx order, double tolerance, double *diagonal,
                   Scratch scratch) except -2 nogil
cdef double *room_for_factor(idx order, Scratch scratch) except NULL nogil
cdef int factor_system(const double *a, idx stride, idx order, double ridge, double tolerance,
                       double *room, Scratch scratch) except -1 nogil
cdef void apply_factor(double *room, idx order, double *sides, idx count) noexcept nogil
cdef int solve_system(const double *a, idx stride, idx order, double ridge, double tolerance,
                      double *sides, idx count, Scratch scratch) except -1 nogil
cdef int tridiagonalise(double *a, idx order, double *diagonal, double *beside, double *tau,
                        Scratch scratch) except -1 nogil
cdef int reflect(bint back, double *reflectors, double *tau, idx order, double *b, idx count,
                 Scratch scratch) except -1 nogil
cdef int solve_or_mark(const double *a, idx order, double tolerance, double *side,
                       Scratch scratch) except -1 nogil
cpdef bint solves_by_lapack(idx order) noexcept nogil
