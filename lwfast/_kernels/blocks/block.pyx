"""The sums and matrices of a block of k overlapping windows (see slide.pxd).

Window k is rows start[k] to stop[k]. An argument marked "padded" comes from `padded_empty`.
"""

from libc.string cimport memcpy

from collections import namedtuple

import numpy as np

from ..runtime import aligned_empty

from ..linalg.product cimport even_share, multiply_matrix
from ..runtime cimport (LW_PAD, SUMS, VECTORS, Scratch, Stack, address, borrow, give_back, idx,
                        lw_block, lw_columns, lw_matrix, lw_ops, lw_triangle, lw_windows, ops_for,
                        view_result, view_vectors, view_writable, whole_triangle)
from .slide cimport Bounds, slide

GROUP = 48  # windows assembled together: their sums for one tile must stay in the cache

ColumnMoments = namedtuple("ColumnMoments", ["yf", "y4", "y3f", "y2f2"])


def padded_empty(idx rows, idx columns):
    """An empty matrix with the readable entries after it that whole vector loads need."""
    cdef idx size = rows * columns + LW_PAD
    memory = aligned_empty(size, np.float64, size * 8)
    memory[rows * columns:] = 0
    return memory[:rows * columns].reshape(rows, columns)


def window_sums(const double[:, ::1] rows, const double[::1] weights, const idx[::1] start,
                const idx[::1] stop, bint squared=False):
    """(k, p), padded: the sum over each window of weights[t] rows[t], or rows[t] squared.

    rows: (m, p).  weights: (m,).
    """
    cdef idx count = start.shape[0], width = rows.shape[1]
    result = padded_empty(count + 1, width)
    cdef double[:, ::1] sums = result
    with nogil:
        slide(&rows[0, 0], width, width, &weights[0], Bounds(&start[0], &stop[0], count), False,
              squared, &sums[0, 0])
    return result[:count]


def window_inner(const idx[::1] start, const idx[::1] stop, const double[:, ::1] a,
                 const double[:, ::1] b, const double[:, ::1] c=None):
    """(k,): the sum over each window's own rows t of a[k, t] b[k, t], times c[k, t] if given."""
    cdef const lw_ops *ops = ops_for(8)
    cdef idx k, first, n
    cdef bint triple = c is not None
    result = np.empty(start.shape[0])
    cdef double[::1] sums = result
    with nogil:
        for k in range(start.shape[0]):
            first = start[k]
            n = stop[k] - start[k]
            if triple:
                sums[k] = ops.triple(&a[k, first], &b[k, first], &c[k, first], n)
            else:
                sums[k] = ops.dot(&a[k, first], &b[k, first], n)
    return result


def subtract_outer(double[:, ::1] a, const double[::1] left, const double[::1] right):
    """Take left[k] right[t] from each entry of `a` (k, m), in place."""
    cdef const lw_ops *ops = ops_for(8)
    cdef idx k
    with nogil:
        for k in range(a.shape[0]):
            ops.add_row(&right[0], a.shape[1], -left[k], False, &a[k, 0], &a[k, 0])


def column_moments(const double[:, ::1] z, const double[::1] sqrt_weights, const idx[::1] start,
                   const idx[::1] stop, const double[:, ::1] mean, const double[:, ::1] markets,
                   const double[::1] market_mean, const idx[::1] edges):
    """ColumnMoments, each (k, p): see `lw_columns` in ops.h.

    z: (m, p), padded.  sqrt_weights: (m,).  mean: (k, p), padded.  market_mean: (k,).
    markets: (g, m). Row i serves the windows from edges[i] to edges[i + 1].
    """
    cdef idx count = start.shape[0], p = z.shape[1], i, k
    cdef const lw_ops *ops = ops_for(8)
    result = np.empty((4, count, p))
    cdef double[:, :, ::1] sums = result
    cdef lw_columns columns
    cdef Scratch scratch = borrow()
    cdef double *work = <double *>scratch.take(SUMS, count * 8 * LW_PAD * 8)
    with nogil:
        for i in range(markets.shape[0]):
            k = edges[i]
            columns = lw_columns(
                lw_block(&z[0, 0], &start[k], &stop[k], edges[i + 1] - k, p), &sqrt_weights[0],
                &markets[i, 0], &mean[k, 0], &market_mean[k], &sums[0, k, 0], &sums[1, k, 0],
                &sums[2, k, 0], &sums[3, k, 0])
            ops.column_moments(&columns, work)
            scratch.spend(40.0 * z.shape[0] * p)
    give_back(scratch)
    return ColumnMoments(*result)


def window_matrices(out, const double[:, ::1] z, const idx[::1] start, const idx[::1] stop, *,
                    const double[:, ::1] base, const double[:, ::1] mean, const double[::1] alpha,
                    const double[:, ::1] ridge, const double[::1] sign, loading, bint stream,
                    bint upper):
    """Write each window's matrix: see `lw_windows` in ops.h.

    out: (k, p, p), or a list of k matrices, all of one precision.
    z: (m, p), padded.
    base: None, or (p, p): the sum of z z' over further rows that every window holds.
    mean: (k, p), padded.  loading: likewise, or None.  ridge: (k, p).  alpha, sign: (k,).
    """
    cdef idx p = z.shape[1], count = start.shape[0], first = 0, top, last, k
    cdef idx group = even_share(count, GROUP)
    cdef const lw_ops *ops = ops_for(8)
    cdef const double *loadings = view_vectors(loading, count, p)
    cdef Scratch scratch = borrow()
    cdef void **places = <void **>scratch.take(VECTORS, count * sizeof(void *))
    cdef Stack result
    view_writable(out[0], &result)
    cdef idx itemsize = result.ops.itemsize
    if type(out) is list:
        for k in range(count):
            view_result(out[k], &result, 1, p, p, itemsize)
            places[k] = address(&result, 0)
    else:
        view_result(out, &result, count, p, p, itemsize)
        for k in range(count):
            places[k] = address(&result, k)
    cdef double *work = <double *>scratch.take(SUMS, ops.window_scratch(group) * 8)
    cdef double[:, ::1] core = np.empty((p, p))  # NumPy asks for huge pages
    cdef lw_triangle triangle = whole_triangle(&core[0, 0], p)
    cdef bint based = base is not None
    cdef lw_windows windows
    cdef lw_matrix shared
    with nogil:
        while first < count:
            last = min(first + group, count) - 1
            shared = lw_matrix(&z[start[last], 0], stop[first] - start[last], p, p, 1)
            if based and shared.rows:
                for k in range(p):
                    memcpy(&core[k, k], &base[k, k], (p - k) * 8)
            if shared.rows:
                multiply_matrix(ops, shared, based, &core[0, 0], scratch)
                ops.mirror(&triangle, 1)
            windows = lw_windows(
                lw_block(&z[0, 0], &start[first], &stop[first], last + 1 - first, p),
                &core[0, 0], &mean[first, 0], &alpha[first],
                &sign[first], NULL,
                &ridge[first, 0], places + first, stream, upper)
            if loadings != NULL:
                windows.loading = loadings + first * p
            if not shared.rows:
                windows.core = &base[0, 0]
            top = 0
            while top < p:
                result.ops.window_matrices(&windows, top, min(top + 240, p), work)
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
