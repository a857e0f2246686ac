"""The sums and matrices of a block of overlapping windows (see slide.pxd)."""

from libc.string cimport memcpy

import numpy as np

from .runtime import aligned_empty

from .product cimport even_share, multiply
from .runtime cimport (LW_PAD, SUMS, Scratch, Stack, address, borrow, give_back, idx, lw_matrix,
                       lw_ops, lw_windows, ops_for, view, view_result)
from .slide cimport Bounds, slide

GROUP = 48  # windows assembled together: their sums for one tile must stay in the cache


def with_slack(idx rows, idx columns):
    """An empty matrix with the readable entries after it that `window_matrices` needs."""
    cdef idx size = rows * columns + LW_PAD
    memory = aligned_empty(size, np.float64, size * 8)
    memory[rows * columns:] = 0
    return memory[:rows * columns].reshape(rows, columns)


def window_sums(const double[:, ::1] rows, const double[::1] weights, const idx[::1] start,
                const idx[::1] stop):
    """(k, p): the sum over each window of weights[t] rows[t]."""
    cdef idx count = start.shape[0], width = rows.shape[1]
    result = with_slack(count + 1, width)
    cdef double[:, ::1] sums = result
    with nogil:
        slide(&rows[0, 0], width, width, &weights[0], Bounds(&start[0], &stop[0], count), False,
              &sums[0, 0])
    return result[:count]


def window_matrices(const double[:, ::1] base, const double[:, ::1] rows, const idx[::1] start,
                    const idx[::1] stop, const double[:, ::1] mean, const double[::1] keep,
                    const double[::1] ridge, out, bint stream, bint upper):
    """Write each window's matrix: see `lw_windows` in ops.h.

    `base` is None, or the sum of z z' over further rows that every window holds.
    """
    cdef idx p = rows.shape[1], count = start.shape[0], first = 0, top, last
    cdef idx group = even_share(count, GROUP)
    cdef const lw_ops *ops = ops_for(8)
    cdef Stack result
    view(out, &result)
    view_result(out, &result, count, p, p, result.ops.itemsize)
    if count > 1 and result.step != p * p * result.ops.itemsize:
        raise BufferError("window_matrices needs a contiguous result")
    cdef Scratch scratch = borrow()
    cdef double *work = <double *>scratch.take(SUMS, ops.window_scratch(group) * 8)
    cdef double[:, ::1] core = np.empty((p, p))  # NumPy asks for huge pages
    cdef bint based = base is not None
    cdef lw_windows block
    cdef lw_matrix shared
    with nogil:
        while first < count:
            last = min(first + group, count) - 1
            shared = lw_matrix(&rows[start[last], 0], stop[first] - start[last], p, p, 1)
            if based:
                memcpy(&core[0, 0], &base[0, 0], p * p * 8)
            if shared.rows:
                multiply(ops, &shared, p, based, &core[0, 0], p, scratch)
                ops.mirror(&core[0, 0], p, p, p, 1)
            block = lw_windows(&core[0, 0], &rows[0, 0], &mean[first, 0], &keep[first],
                               &ridge[first], &start[first], &stop[first], last + 1 - first, p,
                               stream, upper)
            top = 0
            while top < p:
                result.ops.window_matrices(&block, top, min(top + 240, p), address(&result, first),
                                           work)
                scratch.spend(240.0 * 30 * p * group)
                top += 240
            first += group
    give_back(scratch)


def shared_extent(const idx[:] start, const idx[:] stop, double advance, idx rows):
    """How many of the first windows are in order and have a quarter of their rows in common,
    while their ends advance by at most `advance` and together they span at most `rows`."""
    cdef idx k
    for k in range(1, start.shape[0]):
        if (start[k] < start[k - 1] or stop[k] < stop[k - 1]
                or 4 * (stop[0] - start[k]) < stop[k] - start[k]
                or stop[k] - stop[0] > advance or stop[k] - start[0] > rows):
            return k
    return start.shape[0]
