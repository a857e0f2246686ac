from libc.stdint cimport uint64_t


cdef extern from "ops.h" nogil:
    ctypedef Py_ssize_t idx
    enum: LW_PAD

    ctypedef struct lw_matrix:
        const void *data
        idx rows, columns, row_stride, column_stride

    ctypedef struct lw_centring:
        const void *high
        const void *low
        const void *factor
        const double *sqrt_weight
        idx weight_stride

    ctypedef struct lw_target:
        double weight
        const double *loading
        const double *pattern

    ctypedef struct lw_triangle:
        void *data
        idx order, stride, band, top, bottom

    ctypedef struct lw_block:
        const double *z
        const idx *start
        const idx *stop
        idx windows, columns

    ctypedef struct lw_windows:
        lw_block block
        const double *core
        const double *mean
        const double *alpha
        const double *sign
        const double *loading
        const double *ridge
        void **out
        bint stream, upper

    ctypedef struct lw_columns:
        lw_block block
        const double *sqrt_weight
        const double *market
        const double *mean
        const double *market_mean
        double *yf
        double *y4
        double *y3f
        double *y2f2

    ctypedef struct lw_tridiagonal:
        const double *diagonal
        const double *beside
        const double *below
        const double *inverse
        idx order

    ctypedef struct lw_picked:
        const void *data
        idx stride, length
        const idx *picks
        idx count

    ctypedef struct lw_responses:
        idx count
        double *ridge
        double *held
        double *cost
        double *fee
        double *low
        double *high
        double *volatility
        double *x
        double *dx
        double *gradient
        double *dgradient
        double *prices
        double *last_pull
        double *tried_x
        double *pull
        double *w
        double *is_free
        double turnover_price, gross_price, slope, gross, turnover, miss, shift

    ctypedef struct lw_ops:
        idx itemsize, lanes, depth
        double (*survey)(const lw_matrix *, const lw_centring *, double *) noexcept nogil
        void (*centre)(const lw_matrix *, const lw_centring *, void *, idx, idx, int,
                       double *) noexcept nogil
        double (*off_squares)(const lw_triangle *, const double *) noexcept nogil
        void (*off_compare)(const void *, idx, const lw_target *, double *) noexcept nogil
        void (*blend)(const lw_triangle *, double, const lw_target *, const double *) noexcept nogil
        void (*mirror)(const lw_triangle *, double) noexcept nogil
        double (*squares)(const void *, idx) noexcept nogil
        double (*dot)(const void *, const double *, idx) noexcept nogil
        bint (*reaches)(const void *, idx, double) noexcept nogil
        double (*triple)(const double *, const double *, const double *, idx) noexcept nogil
        void (*add_row)(const void *, idx, double, int, const double *, double *) noexcept nogil
        double (*pair_sum)(const void *, idx, const double *, int, const double *,
                           int) noexcept nogil
        void (*combine)(const double *, double, const double *, double, idx,
                        double *) noexcept nogil
        void (*add_deviations)(const double *, const double *, double, idx, double *) noexcept nogil
        void (*centred_diagonal)(const double *, const double *, const double *, double, double,
                                 idx, double *) noexcept nogil
        void (*push_signs)(const double *, idx, uint64_t *) noexcept nogil
        idx (*next_alike)(const uint64_t *, idx, idx, idx, int, int) noexcept nogil
        idx (*window_scratch)(idx) noexcept nogil
        void (*window_matrices)(const lw_windows *, idx, idx, double *) noexcept nogil
        void (*column_moments)(const lw_columns *, double *) noexcept nogil
        void (*add_dots)(const lw_picked *, const double *, double *) noexcept nogil
        void (*add_rows)(const lw_picked *, const double *, double *) noexcept nogil
        void (*add_symmetric)(const double *, idx, const double *, double *) noexcept nogil
        void (*respond)(lw_responses *, double) noexcept nogil
        void (*lock_settled)(const lw_responses *, double) noexcept nogil
        void (*tridiagonal_forms)(const lw_tridiagonal *, const double *, idx, double *,
                                  double *) noexcept nogil
        void (*pack)(const lw_matrix *, void *, idx) noexcept nogil
        double (*product)(const void *, idx, idx, const lw_triangle *, idx, int) noexcept nogil
        void (*rectangle)(const double *, const double *, idx, idx, idx, idx, double *,
                          idx *) noexcept nogil
        int (*solve)(const double *, idx, idx, double, double, double *, idx,
                     double *) noexcept nogil
        void (*substitute)(double *, idx, double *, idx) noexcept nogil
        void (*tridiagonalise)(double *, idx, double *, double *, double *, double *) noexcept nogil
        void (*reflect)(const double *, const double *, idx, double *, idx, double *) noexcept nogil


# Each slot is one reusable buffer, named for its commonest use. Taking a slot ends the life of
# whatever it held, so a kernel never takes one that a caller still uses. The functions that many
# kernels call take these:
#
#   `multiply`, in product.pyx   PACKED and PANEL
#   everything in factor.pyx     FACTOR
#   centring.pxd                 VECTORS; to standardise, also PANEL and SUMS
#   a Quadratic                  VECTORS to multiply; CENTRED, SQUARE, PACKED, PANEL and FACTOR from
#                                `factor` until the last `apply`
#   the solver's Columns         SUMS, for the whole call
#
# If no slot is free, borrow a second Scratch, or use a NumPy array. A checked build, or the fixture
# `checked_scratch`, fills a slot's old buffer with NaN when the slot is taken again, and raises an
# error if anything then writes to it.
cdef enum Slot:
    PACKED, PANEL, CENTRED, SQUARE, VECTORS, SUMS, FACTOR, SLOTS


cdef class Scratch:
    cdef void *buffers[<int>SLOTS]
    cdef idx sizes[<int>SLOTS]
    cdef double work
    cdef idx threads  # that may share the call's large steps; 0 is the caller alone, as 1 is
    # With checks, the buffer that each slot had before it was last taken.
    cdef void *retired[<int>SLOTS]
    cdef idx retired_sizes[<int>SLOTS]

    cdef void *take(self, Slot slot, idx size) except NULL nogil
    cdef int retire(self, idx slot) except -1 nogil
    cdef int spend(self, double work) except -1 nogil


# A float32 or float64 array seen as `count` matrices, `step` bytes apart.
cdef struct Stack:
    const lw_ops *ops
    lw_matrix first
    idx count, step


# A float for all, or a float64 array (k,), (k, 1), (1, p) or (k, p), read as if it were (k, p).
cdef struct Numbers:
    const double *data  # NULL for a float
    idx step, column_step
    double value


cdef Scratch borrow()
cdef int give_back(Scratch scratch) except -1
cdef const lw_ops *ops_for(idx itemsize) noexcept nogil
cdef int view(object array, Stack *stack) except -1
cdef int view_writable(object array, Stack *stack) except -1
cdef int view_result(object array, Stack *stack, idx count, idx rows, idx columns,
                     idx itemsize) except -1
cdef int view_numbers(object values, Numbers *numbers, idx count, idx columns) except -1
cdef const double *vectors_in(const Stack *stack, idx count, idx columns) except? NULL
cdef const double *view_vectors(object array, idx count, idx columns) except? NULL
cdef object as_numbers(const double *values, idx count, idx stride)
cdef double *data_of(object array) except NULL


cdef inline double number(const Numbers *numbers, idx k, idx j) noexcept nogil:
    if numbers.data == NULL:
        return numbers.value
    return numbers.data[k * numbers.step + j * numbers.column_step]


cdef inline lw_triangle whole_triangle(void *data, idx order) noexcept nogil:
    return lw_triangle(data, order, order, order, 0, order)


cdef inline char *address(const Stack *stack, idx k) noexcept nogil:
    return <char *>stack.first.data + k * stack.step


cdef inline lw_matrix matrix_at(const Stack *stack, idx k) noexcept nogil:
    cdef lw_matrix matrix = stack.first
    matrix.data = address(stack, k)
    return matrix


cdef inline lw_matrix row_range(const lw_matrix *x, idx itemsize, idx first,
                                idx count) noexcept nogil:
    return lw_matrix(<const char *>x.data + first * x.row_stride * itemsize,
                     min(count, x.rows - first), x.columns, x.row_stride, x.column_stride)


cdef inline lw_matrix transposed(lw_matrix x) noexcept nogil:
    return lw_matrix(x.data, x.columns, x.rows, x.column_stride, x.row_stride)


cdef inline idx padded(idx count) noexcept nogil:
    return (count + LW_PAD - 1) // LW_PAD * LW_PAD


cdef inline double get(const void *data, idx itemsize, idx at) noexcept nogil:
    return (<const double *>data)[at] if itemsize == 8 else (<const float *>data)[at]


cdef inline void put(void *data, idx itemsize, idx at, double value) noexcept nogil:
    if itemsize == 8:
        (<double *>data)[at] = value
    else:
        (<float *>data)[at] = <float>value


cdef inline double entry_at(const Stack *stack, idx row, idx column) noexcept nogil:
    """Of its first matrix."""
    return get(stack.first.data, stack.ops.itemsize,
               row * stack.first.row_stride + column * stack.first.column_stride)
