cimport cython

from ..runtime cimport idx, lw_responses
from .limits cimport Limits
from .penalised cimport Penalised


@cython.final
cdef class Responses:
    cdef Limits limits
    cdef lw_responses columns
    cdef double[:, ::1] memory
    cdef idx[::1] scope  # the columns that may yet move
    cdef idx scope_count
    cdef double[::1] values, sizes  # (m + 1,): each row's sum at the best weights; and its terms
    cdef double[::1] counted  # (p,): the weights that `values` are of
    cdef double[::1] changes  # room for (m + 1,)
    cdef idx[::1] changed  # room for (p,)

    cdef void begin(self, Penalised solver) noexcept nogil
    cdef void respond(self, double t, const double *y) noexcept nogil
    cdef void update_values(self) noexcept nogil
    cdef double first_slope(self) noexcept nogil
    cdef void advance(self, double t) noexcept nogil
    cdef void narrow(self, double shift) noexcept nogil
