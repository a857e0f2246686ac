from ..runtime cimport idx
from .columns cimport Columns, Outcome


# The two parts are kept apart, so that equal costs cancel exactly, however large they are.
cdef struct Marginal:
    double gradient, slope


cdef class Budgeted(Columns):
    cdef Marginal multiplier
    # What `find_candidates` last saw of the fixed columns: whether none would gain by moving, and
    # for each, whether it would not lose.
    cdef bint are_fixed_settled
    cdef unsigned char[::1] is_indifferent

    cdef double shortfall(self) noexcept nogil
    cdef double margin(self) noexcept nogil
    cdef idx cheapest(self, idx direction, double amount) noexcept nogil
    cdef int meet_budget(self, bint freeing) except -1 nogil
    cdef void find_multiplier(self) noexcept nogil
    cdef bint find_move(self) except -1 nogil
    cdef idx find_candidates(self) except -1 nogil
    cdef bint is_optimal(self) noexcept nogil
