"""O(np) sums over a stack of centred rows U (k, n, p).

`rows` is U with contiguous rows, or the (x, root, columns) of `moments.measure`. Centring a few
rows at a time, as they are needed, is faster than sending all of U through memory.
"""

cimport cython
from libc.string cimport memcpy

import numpy as np

from .centring cimport from_row, known_centring
from .runtime cimport (CENTRED, VECTORS, Scratch, Stack, address, borrow, give_back, idx,
                       lw_centring, lw_matrix, lw_ops, matrix_at, padded, row_range, view,
                       view_result)

cdef enum:
    MOST_TERMS = 4
    HELD_ROWS = 4


@cython.final
cdef class Reader:
    """Gives the rows of U, which must be asked for in order."""

    cdef Stack x
    cdef const lw_ops *ops
    cdef idx count, n, p, width
    cdef const double[::1] root
    cdef const double[:, :, ::1] columns
    cdef Scratch scratch
    cdef char *held
    cdef char *vectors
    cdef lw_centring how

    def __init__(self, rows):
        view(rows[0] if isinstance(rows, tuple) else rows, &self.x)
        self.ops, self.count = self.x.ops, self.x.count
        self.n, self.p = self.x.first.rows, self.x.first.columns
        self.width, self.scratch = padded(self.p) * self.ops.itemsize, borrow()
        if isinstance(rows, tuple):
            self.root, self.columns = rows[1:]
            self.held = <char *>self.scratch.take(CENTRED, HELD_ROWS * self.width)
            self.vectors = <char *>self.scratch.take(VECTORS, 3 * self.width)

    cdef const char *row(self, idx k, idx t) noexcept nogil:
        cdef idx size = self.ops.itemsize
        cdef double[2] norm_sums = [0, 0]
        cdef lw_matrix part
        cdef lw_centring shifted
        if self.held == NULL:
            return address(&self.x, k) + t * self.x.first.row_stride * size
        if t == 0:
            self.how = known_centring(size, self.p, &self.columns[k, 0, 0], &self.root[0],
                                      self.root.shape[0] > 1, self.vectors)
        if t % HELD_ROWS == 0:
            part, shifted = matrix_at(&self.x, k), from_row(&self.how, t)
            part = row_range(&part, size, t, HELD_ROWS)
            self.ops.centre(&part, &shifted, self.held, padded(self.p), self.ops.lanes, False,
                            norm_sums)
        return self.held + t % HELD_ROWS * self.width


def write_rows(rows, out):
    """Put U itself in `out`."""
    cdef Reader u = Reader(rows)
    cdef idx size = u.p * u.ops.itemsize, k, t
    cdef Stack result
    view_result(out, &result, u.count, u.n, u.p, u.ops.itemsize)
    with nogil:
        for k in range(u.count):
            for t in range(u.n):
                memcpy(address(&result, k) + t * size, u.row(k, t), size)
    give_back(u.scratch)


def row_squares(rows):
    """(k, n): the sum over j of u[k, t, j]^2."""
    cdef Reader u = Reader(rows)
    cdef idx k, t
    result = np.empty((u.count, u.n))
    cdef double[:, ::1] sums = result
    with nogil:
        for k in range(u.count):
            for t in range(u.n):
                sums[k, t] = u.ops.squares(u.row(k, t), u.p)
    give_back(u.scratch)
    return result


def column_sums(rows, const double[:, ::1] weights=None):
    """(k, p): the sum over t of weights[k, t] u[k, t, j], or without weights of u[k, t, j]^2."""
    cdef Reader u = Reader(rows)
    cdef idx k, t
    cdef bint squared = weights is None
    result = np.zeros((u.count, u.p))
    cdef double[:, ::1] sums = result
    with nogil:
        for k in range(u.count):
            for t in range(u.n):
                u.ops.add_row(u.row(k, t), u.p, 1 if squared else weights[k, t], squared,
                              &sums[k, 0], &sums[k, 0])
    give_back(u.scratch)
    return result


def portfolio_sums(rows, const double[:, ::1] w, bint forms):
    """(k, p + 3): Sw and w'Sw; then, with `forms`, the sums over t of f_t and f_t^2, where f_t is
    the sum over i != j of w_i u_ti w_j u_tj."""
    cdef Reader u = Reader(rows)
    cdef idx k, t, p = u.p
    cdef const char *row
    cdef double value, form
    result = np.zeros((u.count, p + 3))
    cdef double[:, ::1] sums = result
    with nogil:
        for k in range(u.count):
            for t in range(u.n):
                row = u.row(k, t)
                value = u.ops.dot(row, &w[k, 0], p)
                form = u.ops.pair_sum(row, p, &w[k, 0], 1, &w[k, 0], 1) if forms else 0
                u.ops.add_row(row, p, value, False, &sums[k, 0], &sums[k, 0])
                sums[k, p] += value * value
                sums[k, p + 1] += form
                sums[k, p + 2] += form * form
    give_back(u.scratch)
    return result


def pair_totals(const double[:, ::1] a, const double[:, ::1] b):
    """(k,): the sum over i != j of a[k, i] b[k, j]."""
    cdef idx k, j
    cdef double left, right
    result = np.zeros(a.shape[0])
    cdef double[::1] sums = result
    with nogil:
        for k in range(a.shape[0]):
            left = right = 0
            for j in range(a.shape[1]):
                sums[k] += a[k, j] * right + b[k, j] * left
                left += a[k, j]
                right += b[k, j]
    return result


def pair_sums(rows, *terms):
    """(terms, k, n): for each term (a, a_power, b, b_power), the sum over i != j of
    a[k, i] u[k, t, i]^a_power b[k, j] u[k, t, j]^b_power. A term that is an array a alone gives
    the sum over i of a[k, i] u[k, t, i]. A row is read once for all of them."""
    cdef Reader u = Reader(rows)
    cdef idx count = len(terms), p = u.p, k, t, j
    if count > MOST_TERMS:
        raise ValueError("too many terms")
    cdef Stack[MOST_TERMS] a, b
    cdef int[MOST_TERMS] a_power, b_power
    cdef const char *row
    cdef const double *first
    for j, term in enumerate(terms):
        left, a_power[j], right, b_power[j] = term if type(term) is tuple else (term, 1, term, 0)
        view_result(left, &a[j], 1, u.count, p, 8)
        view_result(right, &b[j], 1, u.count, p, 8)
    result = np.empty((count, u.count, u.n))
    cdef double[:, :, ::1] sums = result
    with nogil:
        for k in range(u.count):
            for t in range(u.n):
                row = u.row(k, t)
                for j in range(count):
                    first = <const double *>a[j].first.data + k * p
                    sums[j, k, t] = u.ops.dot(row, first, p) if b_power[j] == 0 else u.ops.pair_sum(
                        row, p, first, a_power[j], <const double *>b[j].first.data + k * p,
                        b_power[j])
    give_back(u.scratch)
    return result
