"""The sums that every linear estimator is made of, for one window or a stack.

Rows are centred and multiplied by the roots of their weights, giving U with S = U'U. Then
sum_t ||u_t u_t' - S/n||^2 needs only the norms of the rows and ||S||, so no outer product is
formed. ||S|| comes from U'U or from the Gram matrix UU', which has the same norm.
"""

from libc.math cimport NAN, isnan, sqrt
from libc.string cimport memset

from .centring cimport Weighting, find_centring, from_row, standardise, weighting_of
from .product cimport blas_product, even_share, is_packed, multiply, packed_bytes, strip_size
from .runtime cimport (CENTRED, PACKED, SQUARE, SUMS, Scratch, Stack, address, borrow, get,
                       give_back, idx, lw_centring, lw_matrix, lw_ops, matrix_at, row_range,
                       transposed, view, view_result)

cdef enum:
    BLOCK_ROWS = 512  # centred at a time for BLAS
    SINGLE_ROWS = 8192  # summed in float32 before the sum moves to double


cdef struct Sums:
    double unit  # U was multiplied by this
    double trace
    double fourth  # of the rows' norms
    double norm  # ||S||^2
    double distance  # ||S - (trace/p) I||^2
    double off  # the part of `norm` off the diagonal of the matrix that was formed


SUM_COUNT = sizeof(Sums) // sizeof(double)


cdef double add_scatter(const lw_ops *ops, const lw_matrix *x, const lw_centring *how, void *s,
                        double *norm_sums, Scratch scratch) except -1 nogil:
    """Put U'U in `s`, a block of rows at a time. Returns its off-diagonal squares."""
    cdef double off = 0
    cdef idx p = x.columns, first = 0
    cdef bint packed = is_packed(ops, p, x.rows)
    cdef idx depth = even_share(x.rows, ops.depth if packed else BLOCK_ROWS)
    cdef idx strip = strip_size(ops, depth)
    cdef void *block = scratch.take(
        PACKED, packed_bytes(ops, depth, p) if packed else depth * p * ops.itemsize)
    cdef lw_matrix part
    cdef lw_centring shifted
    while first < x.rows:
        part, shifted = row_range(x, ops.itemsize, first, depth), from_row(how, first)
        if packed:
            ops.centre(&part, &shifted, block, ops.lanes, strip, True, norm_sums)
            off = ops.product(block, strip, part.rows, p, p, s, p, first > 0)
            scratch.spend(<double>part.rows * p * (p + 20))
        else:
            ops.centre(&part, &shifted, block, p, ops.lanes, False, norm_sums)
            part = lw_matrix(block, part.rows, p, p, 1)
            blas_product(ops.itemsize, &part, 1, first > 0, s, p, scratch)
        first += depth
    return off if packed else ops.off_squares(s, p)


cdef int add_long_scatter(const lw_ops *ops, const lw_matrix *x, const lw_centring *how, float *s,
                          double *norm_sums, Scratch scratch) except -1 nogil:
    """As `add_scatter` for float32, whose running sum would drift over many rows."""
    cdef idx p = x.columns, first = 0, i, j
    cdef double *total = <double *>scratch.take(CENTRED, p * p * 8)
    cdef lw_matrix part
    cdef lw_centring shifted
    memset(total, 0, p * p * 8)
    while first < x.rows:
        part, shifted = row_range(x, 4, first, SINGLE_ROWS), from_row(how, first)
        add_scatter(ops, &part, &shifted, s, norm_sums, scratch)
        for i in range(p):
            for j in range(i * p + i, i * p + p):
                total[j] += s[j]
                s[j] = <float>total[j]
        first += part.rows
    return 0


cdef void read_square(const lw_ops *ops, const void *s, idx order, idx p, double off,
                      Sums *sums) noexcept nogil:
    """Trace, norm and distance of the p x p matrix whose non-zero spectrum is that of `s`.

    The distance is a sum of squares: ||S||^2 - trace^2/p would cancel for a round S.
    """
    cdef double trace = 0, squares = 0, spread = 0, entry
    cdef idx i
    for i in range(order):
        entry = get(s, ops.itemsize, i * (order + 1))
        trace += entry
        squares += entry * entry
    cdef double mean = trace / p
    for i in range(order):
        entry = get(s, ops.itemsize, i * (order + 1)) - mean
        spread += entry * entry
    sums.trace, sums.norm, sums.off = trace, off + squares, off
    sums.distance = off + spread + (p - order) * mean * mean


cdef int measure_centred(const lw_ops *ops, const lw_matrix *x, const lw_centring *how,
                         void *scatter, void *rows, Sums *sums, Scratch scratch) except -1 nogil:
    """Fill `sums`, and whichever one of `scatter` and `rows` is not NULL."""
    cdef idx n = x.rows, p = x.columns, size = ops.itemsize
    cdef double[2] norm_sums = [0, 0]
    cdef lw_matrix columns
    cdef void *square = scatter
    cdef double off
    if scatter == NULL:
        square = scratch.take(SQUARE, min(n, p) * min(n, p) * size)
    if scatter == NULL and n < p:
        if rows == NULL:
            rows = scratch.take(CENTRED, n * p * size)
        ops.centre(x, how, rows, p, ops.lanes, False, norm_sums)
        columns = transposed(lw_matrix(rows, n, p, p, 1))
        multiply(ops, &columns, n, False, square, n, scratch)
        read_square(ops, square, n, p, ops.off_squares(square, n), sums)
    else:
        if size == 4 and n > SINGLE_ROWS:
            add_long_scatter(ops, x, how, <float *>square, norm_sums, scratch)
            off = ops.off_squares(square, p)
        else:
            off = add_scatter(ops, x, how, square, norm_sums, scratch)
        read_square(ops, square, p, p, off, sums)
    sums.fourth = norm_sums[1]
    return 0


def measure_window(x, scatter):
    """(trace, fourth, norm, distance) of one unweighted window, with S put in `scatter` if given.

    Returns None, with nothing written, if the data is unaligned, not finite, or needs rescaling.
    """
    cdef Stack data, result
    try:
        view(x, &data)
    except BufferError:
        return None
    cdef idx n = data.first.rows, p = data.first.columns
    result.first.data = NULL
    if scatter is not None:
        view_result(scatter, &result, 1, p, p, data.ops.itemsize)
    cdef double root = sqrt(1.0 / (n - 1))
    cdef Weighting weighting = weighting_of(&root, 0, n, False)
    cdef lw_centring how
    cdef Sums sums
    cdef Scratch scratch = borrow()
    with nogil:
        sums.unit = find_centring(data.ops, &data.first, &weighting, &how, scratch)
        if sums.unit == 1:
            measure_centred(data.ops, &data.first, &how, <void *>result.first.data, NULL, &sums,
                            scratch)
    give_back(scratch)
    return (sums.trace, sums.fourth, sums.norm, sums.distance) if sums.unit == 1 else None


def measure(x, const double[::1] root, bint centred, const double[::1] added,
            double[:, ::1] sums, double[:, :, ::1] columns, scatter, rows, bint multiplied=True):
    """Measure each window of the stack `x`. Returns False at the first that is not finite.

    root: one factor for each row, or one for all.
    centred: the mean is known to be zero.
    added: None, or standardise the columns as if each had this much more standard deviation.
    sums: (k, SUM_COUNT), receives the fields of Sums.
    columns: None or (k, 3, p), receives each column's mean in two parts, and the scale that
        takes a column of U back to the data's units.
    scatter, rows: at most one is given, and receives S (k, p, p) or, for n < p, U (k, n, p).
    multiplied: if false, find `unit` and `columns` alone.
    """
    cdef Stack data, scatters, centred_rows
    view(x, &data)
    cdef const lw_ops *ops = data.ops
    cdef idx n = data.first.rows, p = data.first.columns, size = ops.itemsize, k, j
    scatters.first.data, scatters.step = NULL, 0
    centred_rows.first.data, centred_rows.step = NULL, 0
    if scatter is not None:
        view_result(scatter, &scatters, data.count, p, p, size)
    if rows is not None:
        view_result(rows, &centred_rows, data.count, n, p, size)
    cdef bint standardised = added is not None, described = columns is not None
    cdef Weighting weighting = weighting_of(&root[0], root.shape[0] > 1, n, centred)
    cdef lw_centring how
    cdef lw_matrix window
    cdef Sums *found
    cdef bint finite = True
    cdef Scratch scratch = borrow()
    with nogil:
        for k in range(data.count):
            window, found = matrix_at(&data, k), <Sums *>&sums[k, 0]
            found[0] = Sums(find_centring(ops, &window, &weighting, &how, scratch),
                            NAN, NAN, NAN, NAN, NAN)
            if isnan(found.unit):
                finite = False
                break
            if described:
                for j in range(p):
                    columns[k, 0, j] = get(how.high, size, j)
                    columns[k, 1, j] = get(how.low, size, j)
                    columns[k, 2, j] = 1 / found.unit
            if standardised:
                standardise(&window, size, &how, &added[0], &columns[k, 2, 0],
                            <double *>scratch.take(SUMS, p * 8))
                found.unit = 1
            if multiplied:
                measure_centred(ops, &window, &how, address(&scatters, k),
                                address(&centred_rows, k), found, scratch)
    give_back(scratch)
    return finite


def summarise(squares, double[:, ::1] sums):
    """Fill in all but unit and fourth in `sums` from matrices S that are already at hand."""
    cdef Stack data
    view(squares, &data)
    cdef idx p = data.first.rows, k
    with nogil:
        for k in range(data.count):
            read_square(data.ops, address(&data, k), p, p,
                        data.ops.off_squares(address(&data, k), p), <Sums *>&sums[k, 0])
