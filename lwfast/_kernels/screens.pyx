"""Quick looks at the data for likely mistakes, which nearly always find none."""

from libc.math cimport fabs, isnan, sqrt
from libc.stdint cimport uint64_t
from libc.string cimport memset

import numpy as np

from .runtime cimport (SUMS, Scratch, Stack, address, borrow, entry_at, get, give_back, idx,
                       lw_matrix, lw_ops, matrix_at, ops_for, row_range, transposed, vectors_in,
                       view, view_vectors)

cdef enum:
    SIGN_ROWS = 128  # as in signs.h
    SAMPLED = 16  # rows, and columns, by which the usual size of a value is judged


cdef inline bint is_stale(const char *last, idx size, idx step, idx rows,
                          idx fewest) noexcept nogil:
    cdef double seen = get(last, size, 0), value
    cdef idx count = 1, t
    for t in range(1, rows):
        value = get(last, size, -t * step)
        if value < seen or value > seen:
            return False
        count += value == seen
        seen = value if isnan(seen) else seen
    return count >= fewest or isnan(seen)


cdef idx next_stale(const Stack *x, const Stack *held, idx k, idx stop, idx rows, idx fewest,
                    idx j) noexcept nogil:
    """The first of window k's stale columns from j on, or p."""
    cdef idx size = x.ops.itemsize, p = x.first.columns
    cdef idx step = x.first.row_stride, across = x.first.column_stride * size
    cdef const char *last = address(x, k) + (stop - 1) * step * size
    cdef Stack weights
    cdef const double *newest = <const double *>last
    if held != NULL:
        weights = held[0]  # a copy, which the loops can keep in registers
    while j < p:
        if size == across == 8:  # nearly every column differs on its last two rows
            while j < p and fabs(newest[j] - newest[j - step]) > 0:
                j += 1
        if held != NULL:
            while j < p and not fabs(entry_at(&weights, k, j)) > 0:
                j += 1
        if j == p or is_stale(last + j * across, size, step, rows, fewest):
            break
        j += 1
    return j


def find_stale(x, idx rows, const idx[::1] stops=None, held=None, idx fewest=2):
    """(window, columns) for the first window in which some columns are stale, or None. A column is
    stale if its last `rows` values are all missing, or but for the missing are one value, which
    comes at least `fewest` times.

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
        if not rows <= stop <= data.first.rows:
            continue
        j = next_stale(&data, wanted, k, stop, rows, fewest, 0)
        if j < p:
            found = []
            while j < p:
                found.append(j)
                j = next_stale(&data, wanted, k, stop, rows, fewest, j + 1)
            return k, found
    return None


def ends_negative(x, idx rows):
    """Whether x (n, p) has negative values in its last `rows` rows, in at least half of the columns
    that are not 0 or missing there."""
    cdef Stack data
    view(x, &data)
    cdef idx n = data.first.rows, p = data.first.columns, negative = 0, positive = 0, t, j
    cdef double value
    cdef bint has_value
    for j in range(p):
        has_value = False
        for t in range(n - 1, max(n - rows, 0) - 1, -1):
            value = entry_at(&data, t, j)
            has_value |= value > 0
            if value < 0:
                negative += 1
                break
        else:
            positive += has_value
        if 2 * negative >= p:
            break
    return negative >= positive


cdef bint has_large(const lw_ops *ops, lw_matrix x, double limit) noexcept nogil:
    cdef lw_matrix lines = x if x.column_stride == 1 else transposed(x)
    cdef idx size = ops.itemsize, t, j
    cdef const char *line
    if lines.column_stride == 1 and lines.row_stride == lines.columns:
        return ops.reaches(lines.data, lines.rows * lines.columns, limit)
    for t in range(lines.rows):
        line = <const char *>lines.data + t * lines.row_stride * size
        if lines.column_stride == 1:
            if ops.reaches(line, lines.columns, limit):
                return True
        else:
            for j in range(lines.columns):
                if fabs(get(line, size, j * lines.column_stride)) >= limit:
                    return True
    return False


def reaches(x, double limit):
    """Whether x (n, p) has a value whose magnitude is at least `limit`."""
    cdef Stack data
    view(x, &data)
    return has_large(data.ops, data.first, limit)


cdef double share_below(lw_matrix x, idx size, double limit) noexcept nogil:
    """Of the magnitudes that are above 0, in an even sample of x. NaN if there are none."""
    cdef idx row_step = 1 + x.rows // SAMPLED, column_step = 1 + x.columns // SAMPLED, t, j
    cdef double small = 0, count = 0, value
    for t in range((x.rows + row_step - 1) // row_step):
        for j in range((x.columns + column_step - 1) // column_step):
            value = fabs(get(x.data, size,
                             t * row_step * x.row_stride + j * column_step * x.column_stride))
            count += value > 0
            small += 0 < value < limit
    return small / count


def find_extreme_fractions(x, double small, double large, double large_row):
    """The first window of x (k, n, p) in which two thirds of the values are `small`, but some are
    `large`, or much of the last row reaches `large_row`; or -1."""
    cdef Stack data
    view(x, &data)
    cdef idx size = data.ops.itemsize, k
    cdef lw_matrix window
    for k in range(data.count if data.first.rows else 0):
        window = matrix_at(&data, k)
        if share_below(window, size, small) > 2. / 3 and (
            share_below(row_range(&window, size, window.rows - 1, 1), size, large_row) < 0.75
            or has_large(data.ops, window, large)
        ):
            return k
    return -1


def has_calm(variances, counted, double share):
    """Whether some window has a column whose variance is below this share of the mean one.

    variances, counted: (k, p). Columns where `counted` is 0 have no variance, and are passed over.
    """
    cdef Stack first
    view(variances, &first)
    cdef idx count = first.first.rows, p = first.first.columns, k, j
    cdef const double *variance = vectors_in(&first, count, p)
    cdef const double *counts = view_vectors(counted, count, p)
    cdef double columns, limit
    for k in range(count):
        columns = first.ops.squares(counts + k * p, p)
        limit = share * first.ops.dot(variance + k * p, counts + k * p, p) / columns
        for j in range(k * p, k * p + p):
            if variance[j] < limit and counts[j]:
                return True
    return False


cdef bint are_near(const double *rows, idx n, idx p, idx i, idx j, const double *factors,
                   double limit) noexcept nogil:
    """Whether two columns, times their factors, have a difference or a sum whose squared length is
    below the limit. Most pairs pass that within a few rows."""
    cdef double differences = 0, sums = 0, a, b
    cdef idx t
    for t in range(n - 1, -1, -1):
        a = rows[t * p + i] * factors[i]
        b = rows[t * p + j] * factors[j]
        differences += (a - b) * (a - b)
        sums += (a + b) * (a + b)
        if not min(differences, sums) < limit:
            return False
    return True


def correlated_columns(const double[:, ::1] rows, const double[::1] variances, double least):
    """A mask of the columns of U (n, p) that have a correlation above `least`, of either sign, with
    some other. Only pairs whose signs match on about 85% of the last rows are tried, which takes
    a nanosecond to find out."""
    cdef const lw_ops *ops = ops_for(8)
    cdef idx n = rows.shape[0], p = rows.shape[1], bits = min(n, <idx>SIGN_ROWS), t, i, j
    cdef int few = bits // 8 + 4, many = max(bits - few, few)
    result = np.zeros(p, dtype=bool)
    cdef unsigned char[::1] found = result.view(np.uint8)
    cdef Scratch scratch = borrow()
    cdef uint64_t *signs = <uint64_t *>scratch.take(SUMS, 3 * p * 8)
    cdef double *factors = <double *>(signs + 2 * p)
    with nogil:
        memset(signs, 0, 2 * p * 8)
        for t in range(bits):
            ops.push_signs(&rows[n - 1 - t, 0], p, signs + t // 64 * p)
        for j in range(p):
            factors[j] = 1 / sqrt(variances[j])
        for i in range(p):
            j = ops.next_alike(signs, p, i, i + 1, few, many)
            while j < p:
                if not (found[i] and found[j]):
                    if are_near(&rows[0, 0], n, p, i, j, factors, 2 * (1 - least)):
                        found[i] = found[j] = True
                j = ops.next_alike(signs, p, i, j + 1, few, many)
            scratch.spend(100.0 * p)
    give_back(scratch)
    return result
