from ..runtime cimport Numbers, Scratch, idx


cdef class Quadratic:
    cdef idx count, p  # windows and columns
    cdef const double[:, ::1] diagonals
    cdef object ridge_array  # keeps the view alive
    cdef Numbers ridges
    cdef Scratch scratch
    # `multiply` takes its vector to be 0 outside these columns: in order, and usually all.
    cdef const idx *scope
    cdef idx scope_count
    cdef const idx[::1] all_columns
    # Of the window that is loaded:
    cdef idx window
    cdef const double *diagonal
    cdef double least_variance  # of the columns that have any
    # Of the block that is factored:
    cdef idx order
    cdef double *room

    cdef int load(self, idx window) except -1 nogil
    cdef void narrow(self, const idx *columns, idx count) noexcept nogil
    cdef void widen(self) noexcept nogil
    cdef double lift(self, idx j) noexcept nogil
    cdef double ridge_of(self, idx j) noexcept nogil
    cdef double own_variance(self, idx j) noexcept nogil
    cdef idx depth(self) noexcept nogil
    cdef double *write_roots(self, const idx *columns, idx count,
                             const double *factors) except NULL nogil
    cdef int multiply(self, const double *w, const idx *columns, idx count,
                      double *product) except -1 nogil
    cdef bint is_rough(self) noexcept nogil
    cdef int multiply_roughly(self, const double *w, const idx *columns, idx count,
                              double *product) except -1 nogil
    cdef int write_column(self, idx j, const idx *columns, idx count, double *to) except -1 nogil
    cdef int write_block(self, const idx *columns, idx count, double *block) except -1 nogil
    cdef bint factor(self, const idx *columns, idx count) except -1 nogil
    cdef void apply(self, double *sides, idx count) noexcept nogil
