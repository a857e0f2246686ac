"""O(p) work on one vector for each window, where NumPy's overhead would be most of the cost.

Vectors are C-contiguous float64 (k, p). A number for each window is a float if k is 1, and
otherwise an array (k,).
"""

from libc.math cimport isnan

from .runtime cimport (SUMS, VECTORS, Numbers, Scratch, Stack, address, as_numbers, borrow, get,
                       give_back, idx, lw_ops, number, ops_for, view, view_numbers, view_vectors)


cdef enum Kind:
    INNER, PAIRS


cdef object reduce(Kind kind, a, b, c):
    cdef Stack first
    view(a, &first)
    cdef idx count = first.first.rows, p = first.first.columns, k, j
    cdef const lw_ops *ops = ops_for(8)
    cdef const double *x = view_vectors(a, count, p)
    cdef const double *y = x if b is a else view_vectors(b, count, p)
    cdef const double *z = view_vectors(c, count, p)
    cdef Scratch scratch = borrow()
    cdef double *sums = <double *>scratch.take(SUMS, count * 8)
    cdef double *room = <double *>scratch.take(VECTORS, p * 8)
    with nogil:
        for j in range(p):
            room[j] = 1
        for k in range(count):
            if kind == PAIRS:
                sums[k] = ops.pair_sum(room, p, x + k * p, 1, y + k * p, 1)
                continue
            if z != NULL:
                for j in range(p):
                    room[j] = y[k * p + j] * z[k * p + j]
            sums[k] = ops.dot(x + k * p, y + k * p if y != NULL and z == NULL else room, p)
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
    cdef idx t
    for t in range(1, rows):
        value = get(last, size, -t * step)
        if isnan(seen):
            seen = value
        elif value != seen and not isnan(value):
            return False
    return True


def find_stale(x, idx rows, const idx[::1] stops=None, held=None):
    """(window, columns) for the first window in which some columns are stale, or None. A column is
    stale if its last `rows` values, missing ones apart, are all the same.

    x: a stack (k, n, p), or with `stops` (k,) a history (n, p) whose windows end before those rows.
    held: None, or floats (k, p). Columns where it is 0 or NaN are passed over.
    """
    cdef Stack data, wanted
    view(x, &data)
    cdef idx size = data.ops.itemsize, p = data.first.columns, k, j, stop
    cdef idx count = data.count if stops is None else stops.shape[0]
    cdef const char *last
    cdef double weight = 1
    if held is not None:
        view(held, &wanted)
        if wanted.first.rows != count or wanted.first.columns != p:
            raise BufferError("find_stale needs a weight for each window and column")
    found = []
    for k in range(count):
        stop = data.first.rows if stops is None else stops[k]
        if not rows <= stop <= data.first.rows:
            continue
        last = address(&data, k) + (stop - 1) * data.first.row_stride * size
        for j in range(p):
            if held is not None:
                weight = get(wanted.first.data, wanted.ops.itemsize,
                             k * wanted.first.row_stride + j * wanted.first.column_stride)
            if (weight < 0 or weight > 0) and is_stale(
                    last + j * data.first.column_stride * size, size, data.first.row_stride, rows):
                found.append(j)
        if found:
            return k, found
    return None
