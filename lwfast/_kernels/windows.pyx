"""Kernels for a block of overlapping windows, which only ever add.

A block has rows Z, already shifted and weighted. Window k is rows start[k] to stop[k]; neither
bound decreases, and all the windows share the core from start[-1] to stop[0]. A sum over a window
is the core's, plus a suffix sum of the rows before it, plus a prefix sum of the rows after it, so
a row outside the window never touches it.

`root` is the direction that centring removes: the roots of the rows' weights, or zeros if the
mean is known. `fleeting` holds the columns that only some windows use, window k those marked in
active[k]; the Gram matrix covers the other columns.
"""

from libc.math cimport isfinite
from libc.string cimport memcpy, memset

import numpy as np

from .runtime import aligned_empty

from .centring cimport Weighting, find_centring, weighting_of
from .product cimport even_share, multiply
from .runtime cimport (CENTRED, LW_PAD, SQUARE, SUMS, VECTORS, Scratch, Stack, address, borrow,
                       give_back, idx, lw_centring, lw_matrix, lw_ops, lw_windows, ops_for,
                       row_range, transposed, view, view_result)

GROUP = 48  # windows assembled together: their sums for one tile must stay in the cache


cdef struct Bounds:
    const idx *start
    const idx *stop
    idx count


cdef void slide(const double *rows, idx stride, idx width, const double *weights, Bounds bounds,
                double *sums, double *after) noexcept nogil:
    """sums[k] = the sum over window k of weights[t] rows[t]."""
    cdef const lw_ops *ops = ops_for(8)
    cdef idx t = bounds.stop[0], k
    cdef double *total
    cdef const double *previous = after
    memset(after, 0, width * 8)
    for k in range(bounds.count - 1, -1, -1):
        total = sums + k * width
        if t == bounds.start[k]:
            memcpy(total, previous, width * 8)
        while t > bounds.start[k]:
            t -= 1
            ops.add_row(rows + t * stride, width, weights[t], False, previous, total)
            previous = total
        previous = total
    t = bounds.stop[0]
    for k in range(1, bounds.count):
        while t < bounds.stop[k]:
            ops.add_row(rows + t * stride, width, weights[t], False, after, after)
            t += 1
        ops.add_row(after, width, 1, False, sums + k * width, sums + k * width)


cdef inline double row_part(const lw_ops *ops, const double *row, const double *z, bint squared,
                            idx t, idx first, idx last) noexcept nogil:
    """Row t's diagonal term in `slide_form`, and twice its terms from `first` to `last`."""
    if squared:
        return row[t] * row[t] + 2 * ops.squares(row + first, last - first)
    return z[t] * (row[t] * z[t] + 2 * ops.dot(row + first, z + first, last - first))


cdef void slide_form(const double *gram, idx stride, Bounds bounds, const double *z, bint squared,
                     double *totals, double *after) noexcept nogil:
    """totals[k] = z'Gz for window k's square G of the symmetric `gram`.

    With `squared`, z must be all ones, and G's entries are squared.
    """
    cdef const lw_ops *ops = ops_for(8)
    cdef idx top = bounds.start[bounds.count - 1], split = bounds.stop[0], k, t = split
    cdef idx width = bounds.stop[bounds.count - 1] - split
    cdef double total = 0
    for k in range(bounds.count - 1, -1, -1):  # among the core and the rows before it
        while t > bounds.start[k]:
            t -= 1
            total += row_part(ops, gram + t * stride, z, squared, t, t + 1, split)
        totals[k] = total
    total, t = 0, split
    for k in range(bounds.count):  # the rows after the core, among themselves and with the core
        while t < bounds.stop[k]:
            total += row_part(ops, gram + t * stride, z, squared, t, top, t)
            t += 1
        totals[k] += total
    memset(after, 0, width * 8)
    t = top
    for k in range(bounds.count - 1, -1, -1):  # the rows before the core with those after it
        width = bounds.stop[k] - split
        while t > bounds.start[k]:
            t -= 1
            ops.add_row(gram + t * stride + split, width, z[t], squared, after, after)
        totals[k] += 2 * ops.dot(after, z + split, width)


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
        slide(&rows[0, 0], width, width, &weights[0], Bounds(&start[0], &stop[0], count),
              &sums[0, 0], &sums[count, 0])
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
                ops.mirror(&core[0, 0], p, p, 1)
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


def shift_rows(rows, const double[::1] root, idx first, idx last, bint centred,
               double[:, ::1] z):
    """z = root (rows - the weighted mean of rows first to last). Returns whether z is finite."""
    cdef Stack data
    view(rows, &data)
    cdef lw_matrix core = row_range(&data.first, 8, first, last - first)
    cdef Weighting weighting = weighting_of(&root[first], 1, last - first, centred)
    cdef lw_centring how
    cdef double[2] norm_sums = [0, 0]
    cdef Scratch scratch = borrow()
    cdef idx j
    with nogil:
        find_centring(data.ops, &core, &weighting, &how, scratch)
        for j in range(core.columns):
            (<double *>how.factor)[j] = 1
        how.root = &root[0]
        data.ops.centre(&data.first, &how, &z[0, 0], core.columns, data.ops.lanes, False, norm_sums)
    give_back(scratch)
    return isfinite(norm_sums[0])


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


def lift_columns(const double[:, :] rows, double[:, ::1] z, const idx[::1] columns):
    """These columns of `rows` and of `z`, in which they become zero. NumPy would go down each
    column, which is far slower."""
    cdef idx t, j
    result = np.empty((2, z.shape[0], columns.shape[0]))
    cdef double[:, :, ::1] lifted = result
    with nogil:
        for t in range(z.shape[0]):
            for j in range(columns.shape[0]):
                lifted[0, t, j], lifted[1, t, j] = rows[t, columns[j]], z[t, columns[j]]
                z[t, columns[j]] = 0
    return result


def block_gram(const double[:, ::1] rows, idx band, double[:, ::1] gram):
    """The full Gram matrix of the rows; entries `band` or more off the diagonal may be skipped."""
    cdef idx m = rows.shape[0], p = rows.shape[1], stride = gram.shape[1], i
    cdef const lw_ops *ops = ops_for(8)
    cdef lw_matrix columns = transposed(lw_matrix(&rows[0, 0], m, p, p, 1))
    cdef Scratch scratch = borrow()
    with nogil:
        for i in range(m - band):
            memset(&gram[i, i + band], 0, (m - i - band) * 8)
        multiply(ops, &columns, band, False, &gram[0, 0], stride, scratch)
        ops.mirror(&gram[0, 0], m, stride, 1)
    give_back(scratch)


def gram_moments(const double[:, ::1] gram, const double[::1] root,
                 const double[:, ::1] fleeting, const unsigned char[:, :] active,
                 const idx[::1] start, const idx[::1] stop):
    """(4, k): trace, fourth and norm of each centred window, and its trace before centring.

    With q the unit vector along `root`, r = Gq and c = q'Gq, centring takes the Gram matrix G to
    G - qr' - rq' + cqq'. A fleeting column z adds zz' to G; its products with the other fleeting
    columns come from `gram` too, which continues with fleeting.T to the right of G.
    """
    cdef const lw_ops *ops = ops_for(8)
    cdef idx m = gram.shape[0], stride = gram.shape[1], extra = fleeting.shape[0]
    cdef idx count = start.shape[0], width = m + extra, k, t, j, other, first, last, n
    cdef Bounds bounds = Bounds(&start[0], &stop[0], count)
    result = np.zeros((4, count))
    cdef double[:, ::1] moments = result
    cdef Scratch scratch = borrow()
    cdef double *sums = <double *>scratch.take(SQUARE, count * (extra + 1) * 8)
    cdef double *forms = sums + count * extra
    cdef double *along = <double *>scratch.take(CENTRED, count * width * 8)
    cdef double *after = <double *>scratch.take(VECTORS, (width + 3 * m + 2 * count) * 8)
    cdef double *ones = after + width
    cdef double *diagonal = ones + m
    cdef double *norms = diagonal + m
    cdef double *inverse = norms + m  # of each window's |root|^2
    cdef double *middle = inverse + count  # root'G root times inverse^2
    cdef const double *w
    cdef const double *r
    cdef const double *z
    cdef double total, mean, entry, earlier
    with nogil:
        for t in range(m):
            ones[t], diagonal[t] = 1, gram[t, t]
        slide_form(&gram[0, 0], stride, bounds, ones, True, &moments[2, 0], after)
        slide(&gram[0, 0], stride, width, &root[0], bounds, along, after)
        for k in range(count):
            first, n = start[k], stop[k] - start[k]
            w, r = &root[first], along + k * width + first
            total = ops.dot(w, w, n)
            inverse[k] = 1 / total if total else 0
            middle[k] = ops.dot(w, r, n) * inverse[k] * inverse[k]
            ops.centred_diagonal(diagonal + first, w, r, middle[k], 2 * inverse[k], n, norms)
            moments[3, k] = ops.dot(diagonal + first, ones, n)
            for j in range(extra):
                if active[k, j]:
                    mean = along[k * width + m + j] * inverse[k]
                    ops.add_deviations(&fleeting[j, first], w, mean, n, norms)
            moments[0, k] = ops.dot(norms, ones, n)
            moments[1, k] = ops.dot(norms, norms, n)
            moments[2, k] += (middle[k] * total) ** 2 - 2 * inverse[k] * ops.dot(r, r, n)

        for j in range(extra):
            # A column is active in one run of windows, since it is complete in the core.
            first, last = 0, count
            while first < last and not active[first, j]:
                first += 1
            while first < last and not active[last - 1, j]:
                last -= 1
            if first == last:
                continue
            bounds = Bounds(&start[first], &stop[first], last - first)
            slide_form(&gram[0, 0], stride, bounds, &fleeting[j, 0], False, forms, after)
            slide(&gram[0, m], stride, j + 1, &fleeting[j, 0], bounds, sums, after)
            for k in range(first, last):
                n, z = stop[k] - start[k], &fleeting[j, start[k]]
                r, w = along + k * width, sums + (k - first) * (j + 1)
                total = r[m + j]
                moments[2, k] += 2 * (forms[k - first] + total * total * middle[k]
                                      - 2 * total * inverse[k] * ops.dot(z, r + start[k], n))
                mean, earlier = total * inverse[k], 0
                for other in range(j):
                    entry = w[other] - mean * r[m + other] if active[k, other] else 0
                    earlier += entry * entry
                moments[2, k] += 2 * earlier + (w[j] - mean * total) ** 2
            scratch.spend(20.0 * m * width)
    give_back(scratch)
    return result
