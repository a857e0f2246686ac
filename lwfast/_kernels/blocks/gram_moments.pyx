"""Each window's moments from its block's Gram matrix, in O(n) a window. See gram.pyx.

With w a window's part of `direction` and r = Gw, centring takes its G to
G - (wr' + rw')/|w|^2 + (w'r/|w|^4) ww'. A partial column z adds zz' to G.
"""

from libc.string cimport memcpy, memset

from collections import namedtuple

import numpy as np

from ..runtime cimport CENTRED, SQUARE, SUMS, VECTORS, idx, lw_ops, ops_for
from .gram cimport Partial, Gram, is_active
from .slide cimport Bounds, slide

GramMoments = namedtuple("GramMoments", ["trace", "fourth", "norm", "shifted", "columns"])


cdef struct Found:
    double trace, fourth, norm
    double shifted  # the trace before centring
    double columns  # that are active


# What centring needs of each window.
cdef struct Centres:
    double *along  # r, in rows of G's stride
    double *totals  # z'w for each partial column z
    double *inverse  # of |w|^2, or 0
    double *middle  # w'r/|w|^4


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
    total = 0
    t = split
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


cdef int measure(Gram gram, Found *found, double *row_norms) except -1 nogil:
    """Fill `found` (k,) and, unless it is NULL, `row_norms` (k, m)."""
    cdef const lw_ops *ops = ops_for(8)
    cdef Bounds bounds = gram.bounds
    cdef idx m = gram.rows.rows, stride = gram.stride, extra = gram.partial_count
    cdef idx count = bounds.count, k, t, j, first, n
    cdef double *ones = <double *>gram.scratch.take(VECTORS, (3 * m + 3 * count) * 8)
    cdef double *diagonal = ones + m
    cdef double *norms = diagonal + m
    cdef double *squares = norms + m
    cdef Centres at = Centres(<double *>gram.scratch.take(CENTRED, (count + 1) * stride * 8),
                              <double *>gram.scratch.take(SQUARE, (count + 1) * extra * 8),
                              squares + count, squares + 2 * count)
    cdef const double *w = &gram.direction[0]
    cdef const double *r
    cdef double total
    for t in range(m):
        ones[t] = 1
        diagonal[t] = gram.entries[t * (stride + 1)]
    slide_form(gram.entries, stride, bounds, ones, True, squares, norms)
    slide(gram.entries, stride, stride, w, bounds, True, False, at.along)
    if extra:
        slide(gram.by_row, extra, extra, w, bounds, False, False, at.totals)
    for k in range(count):
        first = bounds.start[k]
        n = bounds.stop[k] - bounds.start[k]
        w = &gram.direction[first]
        r = at.along + k * stride + first
        total = ops.squares(w, n)
        at.inverse[k] = 1 / total if total else 0
        at.middle[k] = ops.dot(w, r, n) * at.inverse[k] * at.inverse[k]
        ops.centred_diagonal(diagonal + first, w, r, at.middle[k], 2 * at.inverse[k], n, norms)
        found[k].columns = gram.rows.columns - gram.gapped_count
        for j in range(extra):
            if is_active(&gram.partial[j], k):
                found[k].columns += 1
                ops.add_deviations(gram.by_column + j * m + first, w,
                                   at.totals[k * extra + j] * at.inverse[k], n, norms)
        found[k].trace = ops.dot(norms, ones, n)
        found[k].fourth = ops.squares(norms, n)
        if row_norms != NULL:
            memcpy(row_norms + k * m + first, norms, n * 8)
        found[k].shifted = ops.dot(diagonal + first, ones, n)
        found[k].norm = squares[k] + ((at.middle[k] * total) ** 2
                                      - 2 * at.inverse[k] * ops.squares(r, n))
    for j in range(extra):
        add_to_norms(gram, j, at, found)
    return 0


cdef int add_to_norms(Gram gram, idx j, Centres at, Found *found) except -1 nogil:
    """Add partial column j's terms: with G, with the partial columns before it, and its own."""
    cdef const lw_ops *ops = ops_for(8)
    cdef Partial own = gram.partial[j]
    cdef idx m = gram.rows.rows, extra = gram.partial_count, count = own.last - own.first
    cdef Bounds bounds = Bounds(gram.bounds.start + own.first, gram.bounds.stop + own.first, count)
    cdef double *forms = <double *>gram.scratch.take(SUMS, (count + m + (count + 1) * (j + 1)) * 8)
    cdef double *products = forms + count + m
    cdef const double *z = gram.by_column + j * m
    cdef const double *totals
    cdef double mean, with_gram, earlier
    cdef idx i, k, first, other
    slide_form(gram.entries, gram.stride, bounds, z, False, forms, forms + count)
    slide(gram.by_row, extra, j + 1, z, bounds, False, False, products)
    for i in range(count):
        k = own.first + i
        first = bounds.start[i]
        totals = at.totals + k * extra
        mean = totals[j] * at.inverse[k]
        earlier = 0
        with_gram = forms[i] + totals[j] * totals[j] * at.middle[k] - 2 * mean * ops.dot(
            z + first, at.along + k * gram.stride + first, bounds.stop[i] - first)
        for other in range(j):
            if is_active(&gram.partial[other], k):
                earlier += (products[other] - mean * totals[other]) ** 2
        found[k].norm += 2 * (with_gram + earlier) + (products[j] - mean * totals[j]) ** 2
        products += j + 1
    return gram.scratch.spend(20.0 * m * (m + extra))


def gram_moments(Gram gram, const idx[::1] start, const idx[::1] stop, idx size,
                 double[:, ::1] row_norms=None):
    """GramMoments, each (k,): the fields of Found, and NaN for a block that cannot be used.

    The windows are loaded in blocks of `size`, and the last block stays in `gram`.
    row_norms: for a single block, (k, m) for the squared norms of each window's centred rows.
    """
    cdef idx first = 0, count = start.shape[0]
    result = np.full((count, sizeof(Found) // sizeof(double)), np.nan)
    cdef double[:, ::1] found = result
    cdef double *norms = NULL if row_norms is None else &row_norms[0, 0]
    with nogil:
        while first < count:
            if gram.load(&start[first], &stop[first], min(size, count - first)):
                measure(gram, <Found *>&found[first, 0], norms)
            first += size
    return GramMoments(*result.T)
