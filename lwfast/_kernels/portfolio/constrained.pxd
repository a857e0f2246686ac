cimport cython

from ..runtime cimport idx
from .columns cimport NOT_CONVERGED, Outcome
from .dual cimport Dual
from .penalised cimport Penalised
from .widening cimport Widening


@cython.final
cdef class Constrained(Penalised):
    cdef double[::1] residuals, sizes  # (m + 1,): each row less its slack; and its terms
    cdef double[::1] stuck  # (m + 1,): what the free variables cannot mend of the residuals
    cdef double largest_residual, rounding
    cdef double variance  # a typical column's, in the last window that was started
    cdef double most_penalty
    cdef bint is_nearly_linear  # so that rho started higher
    cdef double least_gross  # that rows are judged by
    cdef double extra_turnover  # that the other limits force
    cdef Widening widening  # None if no limit may give way

    cdef object allocate
    cdef double[:, ::1] basis  # room for parallel_rows.pyx, made when it is first needed
    cdef bint is_separated  # whether that was tried in this window
    cdef Dual dual  # made when it is first needed
    cdef double[::1] first_weights  # (p,): where the window began; NaN for a free column
    cdef bint is_at_top, was_at_top  # whether dual.pyx got there: in this window; in the last
    cdef bint was_busy  # whether many columns changed their places in the last window
    cdef idx rest, next_rest  # windows until dual.pyx is tried again; and after its next failure

    cdef void take_limits(self) noexcept nogil
    cdef Outcome try_plainly(self, Outcome outcome) except? NOT_CONVERGED nogil
    cdef bint has_few_factors(self) noexcept nogil
    cdef bint holds_many(self) noexcept nogil
    cdef bint is_mostly_free(self) noexcept nogil
    cdef idx count_rows(self) noexcept nogil
    cdef Outcome solve_from_dual(self, bint may_damp) except? NOT_CONVERGED nogil
    cdef bint start_by_dual(self, bint may_damp) except -1 nogil
    cdef Outcome take_rounds(self, bint is_at_minimum) except? NOT_CONVERGED nogil
    cdef void restart(self) noexcept nogil
    cdef int solve_shortlist(self) except -1 nogil
    cdef int start(self, bint warm) except -1 nogil
    cdef double typical_return(self) noexcept nogil
    cdef bint guess_shortlist(self) noexcept nogil
    cdef bint keep_nearest(self) noexcept nogil
    cdef void place(self, idx j, bint warm) noexcept nogil
    cdef void place_slacks(self, bint are_met=*) noexcept nogil
    cdef double find_residuals(self) noexcept nogil
    cdef bint separate(self) except -1 nogil
    cdef inline double negligible(self) noexcept nogil
    cdef double rate(self, idx j, idx direction) noexcept nogil
    cdef double loss(self, idx j, idx direction) noexcept nogil
    cdef int find_stuck(self) except -1 nogil
    cdef double length_of_dual_step(self) except? -1 nogil
    cdef bint allow_more_turnover(self) noexcept nogil
    cdef bint widen_limits(self) noexcept nogil
    cdef bint has_widened(self) noexcept nogil
    cdef void change_turnover(self, double extra) noexcept nogil
    cdef Outcome finish(self) noexcept nogil
    cdef void name_conflict(self, signed char *sides) noexcept nogil
