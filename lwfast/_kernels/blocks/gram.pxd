from ..linalg.product cimport Operand
from ..runtime cimport Scratch, Stack, idx, lw_centring, lw_matrix
from .slide cimport Bounds


# A column that is active in windows `first` to `last`, the latter excluded, but not in all. One
# that leaves and comes back has an entry for each stay.
cdef struct Partial:
    idx column, first, last


cdef inline bint is_active(const Partial *partial, idx k) noexcept nogil:
    return partial.first <= k < partial.last


cdef class Gram:
    cdef object values
    cdef Stack data
    cdef const double[::1] sqrt_weight
    cdef readonly const double[::1] direction  # that centring removes: `sqrt_weight`, or else zeros
    cdef const unsigned char[:, ::1] members
    cdef bint known_mean, gaps_allowed, restricted, multiplied
    cdef idx returns  # how often a column joins after the first window
    cdef Scratch memory  # holds all that is listed below, until the next `load`
    cdef Scratch scratch  # for any one step of the work

    cdef Bounds bounds  # within `rows`
    cdef lw_matrix rows
    cdef lw_centring how
    cdef double *entries  # G, at least between the rows of any one window
    cdef idx stride
    cdef idx *gapped  # the columns that G leaves out
    cdef Partial *partial  # those of them that some window uses
    cdef idx gapped_count, partial_count
    cdef double *by_column  # the partial columns of Z, with zeros outside their windows
    cdef double *by_row

    cdef int load(self, const idx *start, const idx *stop, idx count) except -1 nogil
    cdef int find_gapped(self) except -1 nogil
    cdef int find_partial(self) except -1 nogil
    cdef int fill(self) except -1 nogil
    cdef Operand shifted_rows(self) noexcept nogil
