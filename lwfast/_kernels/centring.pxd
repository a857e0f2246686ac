# How one window is centred, and scaled into a range where its fourth powers are safe.

from libc.math cimport NAN, fabs, frexp, isfinite, ldexp, sqrt
from libc.string cimport memset

from .runtime cimport (VECTORS, Scratch, get, idx, lw_centring, lw_matrix, lw_ops, padded, put,
                       row_range)


cdef struct Weighting:
    const double *root  # row t is multiplied by root[t * stride]
    idx stride
    idx anchor  # the heaviest row, or -1 if the mean is known to be zero
    double total  # of root squared


cdef inline Weighting weighting_of(const double *root, idx stride, idx rows,
                                   bint centred) noexcept nogil:
    cdef Weighting weighting = Weighting(root, stride, 0, rows * root[0] * root[0])
    cdef idx t
    if stride:
        weighting.total = 0
        for t in range(rows):
            weighting.total += root[t] * root[t]
            if root[t] > root[weighting.anchor]:
                weighting.anchor = t
    if centred:
        weighting.anchor = -1
    return weighting


cdef inline lw_centring from_row(const lw_centring *how, idx first) noexcept nogil:
    return lw_centring(how.high, how.low, how.factor, how.root + first * how.root_stride,
                       how.root_stride)


cdef inline double deviation(const lw_matrix *x, idx size, const lw_centring *how, idx t,
                             idx j) noexcept nogil:
    cdef double value = get(x.data, size, t * x.row_stride + j * x.column_stride)
    return (((value - get(how.high, size, j)) - get(how.low, size, j))
            * how.root[t * how.root_stride])


cdef inline double rescaling(const lw_matrix *x, idx size, const lw_centring *how) noexcept nogil:
    """The power of two that lifts the largest deviation as high as is safe, which leaves the
    most room for small columns."""
    cdef double largest = 0
    cdef idx t, j
    cdef int exponent
    for t in range(x.rows):
        for j in range(x.columns):
            largest = max(largest, fabs(deviation(x, size, how, t, j)))
    if largest == 0:
        return 1
    frexp(largest, &exponent)
    return ldexp(1, min(180 - exponent, 1000) if size == 8 else min(40 - exponent, 120))


cdef inline double find_centring(const lw_ops *ops, const lw_matrix *x, const Weighting *weighting,
                                 lw_centring *how, Scratch scratch) except? -1 nogil:
    """Fill `how`, and return the factor that it applies: NaN if the data is not finite.

    The mean is summed as an offset from one row and kept in two parts, so that a constant column
    centres to exactly zero and a large mean costs no digits.
    """
    cdef idx size = ops.itemsize, width = padded(x.columns), first = 0, j
    cdef double *sums = <double *>scratch.take(VECTORS, width * (8 + 3 * size))
    cdef char *high = <char *>(sums + width)
    cdef char *low = high + width * size
    cdef char *factor = low + width * size
    memset(sums, 0, width * (8 + 3 * size))
    how[0] = lw_centring(high, low, factor, weighting.root, weighting.stride)
    if weighting.anchor >= 0:
        for j in range(x.columns):
            put(high, size, j,
                get(x.data, size, weighting.anchor * x.row_stride + j * x.column_stride))

    cdef double squares = 0, check = 0, anchor, offset, unit = 1
    cdef lw_matrix part
    cdef lw_centring shifted
    while first < x.rows:
        part = row_range(x, size, first, 6000)
        shifted = from_row(how, first)
        squares += ops.survey(&part, &shifted, sums)
        scratch.spend(20.0 * part.rows * x.columns)
        first += part.rows

    cdef double share = 1 / weighting.total if weighting.anchor >= 0 else 0
    for j in range(x.columns):
        anchor, offset = get(high, size, j), sums[j] * share
        put(high, size, j, anchor + offset)
        put(low, size, j, offset - (get(high, size, j) - anchor))
        put(factor, size, j, 1)
    if not (1e-60 < squares < 1e120 if size == 8 else 1e-12 < squares < 1e32):
        for j in range(x.columns):
            check += sums[j] * 0
        if not isfinite(check):
            return NAN
        unit = rescaling(x, size, how)
        for j in range(x.columns):
            put(factor, size, j, unit)
    return unit


cdef inline void standardise(const lw_matrix *x, idx size, const lw_centring *how,
                             const double *added, double *scale, double *squares) noexcept nogil:
    """Make `how` divide each column by its standard deviation, and put those in `scale`.

    The square of `added` counts towards the variance. A constant column gets a scale of 0.
    """
    cdef idx t, j
    cdef double value, limit = 1e300 if size == 8 else 1e38
    for j in range(x.columns):
        scale[j], squares[j] = added[j], 0
    for t in range(x.rows):
        for j in range(x.columns):
            scale[j] = max(scale[j], fabs(deviation(x, size, how, t, j)))
    for j in range(x.columns):
        scale[j] = min(1 / scale[j], limit) if scale[j] > 0 else 0
    for t in range(x.rows):
        for j in range(x.columns):
            value = deviation(x, size, how, t, j) * scale[j]
            squares[j] += value * value
    for j in range(x.columns):
        value = sqrt(squares[j] + (added[j] * scale[j]) ** 2)
        put(<void *>how.factor, size, j, min(scale[j] / value, limit) if value > 0 else 0)
        scale[j] = 1 / get(how.factor, size, j) if value > 0 else 0


cdef inline lw_centring known_centring(idx size, idx p, const double *columns, const double *root,
                                       idx root_stride, char *vectors) noexcept nogil:
    """From one window's `columns` (3, p) of `measure`. `vectors` has room for 3 padded(p)."""
    cdef idx width = padded(p) * size, j
    memset(vectors, 0, 3 * width)
    for j in range(p):
        put(vectors, size, j, columns[j])
        put(vectors + width, size, j, columns[p + j])
        put(vectors + 2 * width, size, j, 1 / columns[2 * p + j] if columns[2 * p + j] else 0)
    return lw_centring(vectors, vectors + width, vectors + 2 * width, root, root_stride)
