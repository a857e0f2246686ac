from .runtime cimport Scratch, Stack, idx, lw_centring, lw_matrix
from .slide cimport Bounds


# A column that is whole in windows `first` to `last`, the latter excluded, and in no other.
cdef struct Fleeting:
    idx column, first, last


cdef inline bint is_active(const Fleeting *fleeting, idx k) noexcept nogil:
    return fleeting.first <= k < fleeting.last


cdef class Gram:
    cdef object values
    cdef Stack data
    cdef const double[::1] root
    cdef readonly const double[::1] direction  # that centring removes: `root`, or else zeros
    cdef bint centred, gaps_allowed
    cdef Scratch memory  # holds all that is listed below, until the next `load`
    cdef Scratch scratch  # for any one step of the work

    cdef Bounds bounds  # within `rows`
    cdef lw_matrix rows
    cdef lw_centring how
    cdef double *entries  # G, at least between the rows of any one window
    cdef idx stride
    cdef idx *gapped  # the columns that G leaves out
    cdef Fleeting *fleeting  # those of them that some window uses
    cdef idx gapped_count, fleeting_count
    cdef double *by_column  # the fleeting columns of Z, with zeros outside their windows
    cdef double *by_row

    cdef int load(self, const idx *start, const idx *stop, idx count) except -1 nogil
    cdef int find_gapped(self) except -1 nogil
    cdef int find_fleeting(self) except -1 nogil
    cdef int multiply(self) except -1 nogil
    cdef double shift(self, idx top, idx height, idx left, idx width, double *z) noexcept nogil
