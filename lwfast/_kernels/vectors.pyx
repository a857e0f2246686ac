"""O(p) work on one vector for each window, where NumPy's overhead would be most of the cost.

Vectors are C-contiguous float64 (k, p). A number for each window is a float if k is 1, and
otherwise an array (k,).
"""

from libc.math cimport fabs, isnan

from .runtime cimport (SUMS, Numbers, Scratch, Stack, address, as_numbers, borrow, get,
                       give_back, idx, lw_ops, number, ops_for, vectors_in, view, view_numbers,
                       view_vectors)


cdef enum:
    SHORT_WORK = 4096  # entries; less is not worth releasing the GIL for


cdef enum Kind:
    INNER, PAIRS


cdef void reduce_each(Kind kind, const double *x, const double *y, const double *z, idx count,
                      idx p, double *sums, double *ones) noexcept nogil:
    cdef const lw_ops *ops = ops_for(8)
    cdef idx k
    for k in range(p):
        ones[k] = 1
    for k in range(count):
        if kind == PAIRS:
            sums[k] = ops.pair_sum(ones, p, x + k * p, 1, y + k * p, 1)
        elif z != NULL:
            sums[k] = ops.triple(x + k * p, y + k * p, z + k * p, p)
        else:
            sums[k] = ops.dot(x + k * p, ones if y == NULL else y + k * p, p)


cdef object reduce(Kind kind, a, b, c):
    cdef Stack first
    view(a, &first)
    cdef idx count = first.first.rows, p = first.first.columns
    cdef const double *x = vectors_in(&first, count, p)
    cdef const double *y = x if b is a else view_vectors(b, count, p)
    cdef const double *z = view_vectors(c, count, p)
    cdef Scratch scratch = borrow()
    cdef double *sums = <double *>scratch.take(SUMS, (count + p) * 8)
    if count * p < SHORT_WORK:
        reduce_each(kind, x, y, z, count, p, sums, sums + count)
    else:
        with nogil:
            reduce_each(kind, x, y, z, count, p, sums, sums + count)
    result = as_numbers(sums, count, 1)
    give_back(scratch)
    return result


def inner(a, b=None, c=None):
    """For each window, the sum over j of a[j] b[j] c[j], of as many as are given."""
    return reduce(INNER, a, b, c)


def pair_total(a, b):
    """For each window, the sum over i != j of a[i] b[j], with no cancellation."""
    return reduce(PAIRS, a, b, None)


def add_multiples(a, factors, b):
    """Add to each window's vector in `a` its factor times its vector in `b`. A factor of 0 adds
    nothing, whatever `b` holds."""
    cdef Stack first
    cdef Numbers factor
    view(a, &first)
    cdef idx count = first.first.rows, p = first.first.columns, k
    cdef double *x = <double *>view_vectors(a, count, p)
    cdef const double *y = view_vectors(b, count, p)
    view_numbers(factors, &factor, count, 1)
    with nogil:
        for k in range(count):
            if number(&factor, k, 0) != 0:
                first.ops.add_row(y + k * p, p, number(&factor, k, 0), False, x + k * p, x + k * p)


cdef inline bint is_stale(const char *last, idx size, idx step, idx rows) noexcept nogil:
    cdef double seen = get(last, size, 0), value
    cdef bint repeated = False
    cdef idx t
    for t in range(1, rows):
        value = get(last, size, -t * step)
        if value < seen or value > seen:
            return False
        repeated |= value == seen
        seen = value if isnan(seen) else seen
    return repeated or isnan(seen)


cdef idx next_stale(const Stack *x, const Stack *held, idx k, idx stop, idx rows,
                    idx j) noexcept nogil:
    """The first of window k's stale columns from j on, or p."""
    cdef idx size = x.ops.itemsize, p = x.first.columns
    cdef idx step = x.first.row_stride, across = x.first.column_stride * size
    cdef const char *last = address(x, k) + (stop - 1) * step * size
    cdef double weight = 1
    cdef const double *newest = <const double *>last
    while j < p:
        if size == across == 8:  # nearly every column differs on its last two rows
            while j < p and fabs(newest[j] - newest[j - step]) > 0:
                j += 1
            if j == p:
                break
        if held != NULL:
            weight = get(held.first.data, held.ops.itemsize,
                         k * held.first.row_stride + j * held.first.column_stride)
        if fabs(weight) > 0 and is_stale(last + j * across, size, step, rows):
            break
        j += 1
    return j


def find_stale(x, idx rows, const idx[::1] stops=None, held=None):
    """(window, columns) for the first window in which some columns are stale, or None. A column is
    stale if its last `rows` values, are all missing, or one value repeats among the missing.

    x: a stack (k, n, p), or with `stops` (k,) a history (n, p) whose windows end before those rows.
    held: None, or floats (k, p). Columns where it is 0 or NaN are passed over.
    """
    cdef Stack data, weights
    view(x, &data)
    cdef idx p = data.first.columns, k, j, stop
    cdef idx count = data.count if stops is None else stops.shape[0]
    cdef const Stack *wanted = NULL
    if held is not None:
        view(held, &weights)
        if weights.first.rows != count or weights.first.columns != p:
            raise BufferError("find_stale needs a weight for each window and column")
        wanted = &weights
    for k in range(count):
        stop = data.first.rows if stops is None else stops[k]
        j = next_stale(&data, wanted, k, stop, rows, 0) if rows <= stop <= data.first.rows else p
        if j < p:
            found = []
            while j < p:
                found.append(j)
                j = next_stale(&data, wanted, k, stop, rows, j + 1)
            return k, found
    return None


def ends_negative(x, idx rows):
    """Whether the last `rows` rows of x (n, p) have a negative value."""
    cdef Stack data
    view(x, &data)
    cdef idx t, j
    for t in range(max(data.first.rows - rows, 0), data.first.rows):
        for j in range(data.first.columns):
            if get(data.first.data, data.ops.itemsize,
                   t * data.first.row_stride + j * data.first.column_stride) < 0:
                return True
    return False
