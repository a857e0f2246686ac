# Sums over a block of overlapping windows, which only ever add.
#
# Window k is rows start[k] to stop[k]; neither bound decreases, and all the windows share the core
# from start[-1] to stop[0]. A sum over a window is the core's, plus a suffix sum of the rows before
# it, plus a prefix sum of the rows after it, so a row outside the window never touches it.

from libc.string cimport memcpy, memset

from ..runtime cimport idx, lw_ops, ops_for


cdef struct Bounds:
    const idx *start
    const idx *stop
    idx count


cdef inline void slide(const double *rows, idx stride, idx width, const double *weights,
                       Bounds bounds, bint own_columns, bint squared, double *sums) noexcept nogil:
    """Row k of `sums`, of count + 1, becomes the sum over window k of weights[t] rows[t].

    Rows of `sums` are `width` apart. With `own_columns`, `rows` is square and only the window's own
    columns are wanted. With `squared`, its entries are squared.
    """
    cdef const lw_ops *ops = ops_for(8)
    cdef idx t = bounds.stop[0], left = 0, right = width, k
    cdef idx columns = bounds.stop[bounds.count - 1] if own_columns else width
    cdef double *total
    cdef double *after = sums + bounds.count * width
    cdef const double *previous = after
    memset(after, 0, width * 8)
    for k in range(bounds.count - 1, -1, -1):
        total = sums + k * width
        right = bounds.stop[k] if own_columns else width
        if t == bounds.start[k]:
            memcpy(total, previous, right * 8)
        while t > bounds.start[k]:
            t -= 1
            ops.add_row(rows + t * stride, right, weights[t], squared, previous, total)
            previous = total
        previous = total
    t = bounds.stop[0]
    for k in range(1, bounds.count):
        if own_columns:
            left, right = bounds.start[k] // 8 * 8, bounds.stop[k]  # from a cache line's start
        while t < bounds.stop[k]:
            ops.add_row(rows + t * stride + left, columns - left, weights[t], squared,
                        after + left, after + left)
            t += 1
        total = sums + k * width + left
        ops.add_row(after + left, right - left, 1, False, total, total)
