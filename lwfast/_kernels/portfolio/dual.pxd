cimport cython

from ..runtime cimport idx, lw_responses
from .limits cimport Limits
from .newton_step cimport NewtonStep
from .penalised cimport Penalised
from .responses cimport Responses

cdef enum Progress:
    FAILED, NEAR_TOP, AT_TOP


@cython.final
cdef class Dual:
    cdef idx p, m
    cdef Limits limits
    cdef NewtonStep step
    cdef Responses responses  # with x, the smooth objective's gradient there, and the step in both
    cdef lw_responses *columns  # its vectors
    cdef double[::1] centre  # (p,): towards which the damping pulls
    cdef double[::1] shared  # (p,): Bx at the last top, in typical variances; NaN if unknown
    cdef double[::1] y, dy, tried_y  # (m + 1,); the last is at the place that was last tried
    cdef signed char[::1] sides  # (m,): 1 or -1 if y must keep that sign, and otherwise 0
    cdef unsigned char[::1] was_free  # (p,), as `list_free` found them
    cdef bint has_new_columns  # since the last step
    cdef idx changes  # to the free columns, since the last step

    cdef bint find_ridge(self, Penalised solver, double damping) noexcept nogil
    cdef Progress solve(self, Penalised solver, bint is_sequel, bint may_damp) except? FAILED nogil
    cdef int start_damping(self, Penalised solver) except -1 nogil
    cdef void damp(self, Penalised solver, double damping) noexcept nogil
    cdef void begin(self, Penalised solver) noexcept nogil
    cdef void remember(self, Penalised solver) noexcept nogil
    cdef bint leap(self, Penalised solver) except -1 nogil
    cdef int renew_gradient(self, Penalised solver) except -1 nogil
    cdef inline double limit_of(self, idx r) noexcept nogil
    cdef double rows_slope(self) noexcept nogil
    cdef double respond(self, double t) noexcept nogil
    cdef void respond_in_place(self) noexcept nogil
    cdef void list_free(self) noexcept nogil
    cdef double list_rows(self, Penalised solver) noexcept nogil
    cdef bint find_step(self, Penalised solver, double penalty) except -1 nogil
    cdef bint find_step_in_scope(self, Penalised solver, double penalty) except -1 nogil
    cdef int find_dgradient(self, Penalised solver) except -1 nogil
    cdef double search(self) noexcept nogil
    cdef double advance(self, double t) noexcept nogil
    cdef int hand_over(self, Penalised solver) except -1 nogil
