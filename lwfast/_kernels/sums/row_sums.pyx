"""O(np) sums over a stack of centred rows U (k, n, p).

`rows` is U with contiguous rows, or the (x, sqrt_weights, columns) of `moments.measure`. Centring a
few rows at a time, as they are needed, is faster than sending all of U through memory. A number
for each window is a float if k is 1, and otherwise an array (k,).
"""

cimport cython
from libc.string cimport memcpy, memset

import numpy as np

from ..linalg.centring cimport HELD_ROWS, RowWeights, from_row, known_centring, row_weights
from ..runtime cimport (CENTRED, SUMS, VECTORS, Numbers, Scratch, Stack, address, as_numbers,
                        borrow, data_of, give_back, idx, lw_centring, lw_matrix, lw_ops, matrix_at,
                        number, padded, row_range, view, view_numbers, view_result, view_vectors)

cdef enum:
    MOST_TERMS = 8

cdef object zeros = np.zeros


@cython.final
@cython.no_gc
cdef class Reader:
    """Gives the rows of U, which must be asked for in order."""

    cdef Stack x, columns
    cdef const lw_ops *ops
    cdef idx count, n, p, width
    cdef Numbers factors
    cdef RowWeights weights
    cdef Scratch scratch
    cdef char *centred
    cdef char *vectors
    cdef lw_centring how

    cdef const char *row(self, idx k, idx t) except NULL nogil:
        cdef idx size = self.ops.itemsize
        cdef double[2] norm_sums = [0, 0]
        cdef lw_matrix part
        cdef lw_centring shifted
        if t % 256 == 255:
            self.scratch.spend(5000.0 * self.p)
        if self.centred == NULL:
            return address(&self.x, k) + t * self.x.first.row_stride * size
        if t == 0:
            self.how = known_centring(size, self.p, <const double *>address(&self.columns, k),
                                      self.weights.sqrt_weight, self.weights.stride, self.vectors)
        if t % HELD_ROWS == 0:
            part = matrix_at(&self.x, k)
            shifted = from_row(&self.how, t)
            part = row_range(&part, size, t, HELD_ROWS)
            self.ops.centre(&part, &shifted, self.centred, padded(self.p), self.ops.lanes, False,
                            norm_sums)
        return self.centred + t % HELD_ROWS * self.width


cdef Reader read(rows):
    cdef Reader u = Reader.__new__(Reader)
    view(rows[0] if type(rows) is tuple else rows, &u.x)
    u.ops = u.x.ops
    u.count = u.x.count
    u.n = u.x.first.rows
    u.p = u.x.first.columns
    u.width = padded(u.p) * u.ops.itemsize
    u.scratch = borrow()
    if type(rows) is tuple:
        view_numbers(rows[1], &u.factors, u.n, 1)
        view_result(rows[2], &u.columns, u.count, 3, u.p, 8)
        u.weights = row_weights(&u.factors, u.n, True)
        u.centred = <char *>u.scratch.take(CENTRED, HELD_ROWS * u.width)
        u.vectors = <char *>u.scratch.take(VECTORS, 3 * u.width)
    return u


def write_rows(rows, out):
    """Put U itself in `out` (k, n, p)."""
    cdef Reader u = read(rows)
    cdef idx size = u.p * u.ops.itemsize, k, t
    cdef Stack result
    view_result(out, &result, u.count, u.n, u.p, u.ops.itemsize)
    with nogil:
        for k in range(u.count):
            for t in range(u.n):
                memcpy(address(&result, k) + t * size, u.row(k, t), size)
    give_back(u.scratch)


def fourth_sum(rows):
    """For each window, the sum of the fourth powers of its rows' norms."""
    cdef Reader u = read(rows)
    cdef double *sums = <double *>u.scratch.take(SUMS, u.count * 8)
    cdef idx k, t
    with nogil:
        for k in range(u.count):
            sums[k] = 0
            for t in range(u.n):
                sums[k] += u.ops.squares(u.row(k, t), u.p) ** 2
    result = as_numbers(sums, u.count, 1)
    give_back(u.scratch)
    return result


def column_sums(rows, weights=None):
    """(k, p): the sum over t of weights[k, t] u[k, t, j], or without weights of u[k, t, j]^2."""
    cdef Reader u = read(rows)
    cdef idx k, t
    cdef const double *weight = view_vectors(weights, u.count, u.n)
    result = zeros((u.count, u.p))
    cdef double *sums = data_of(result)
    with nogil:
        for k in range(u.count):
            for t in range(u.n):
                u.ops.add_row(u.row(k, t), u.p, 1 if weight == NULL else weight[k * u.n + t],
                              weight == NULL, sums + k * u.p, sums + k * u.p)
    give_back(u.scratch)
    return result


def market_sums(rows, ones, bint with_pairs):
    """The fields of `Market` in _moments/protocols.py, for the portfolios `ones` (k, p)."""
    cdef Reader u = read(rows)
    cdef idx k, t, p = u.p
    cdef const double *portfolios = view_vectors(ones, u.count, p)
    cdef const double *w
    cdef const char *row
    cdef double value, pairs
    covariances = zeros((u.count, p))
    cdef double *across = data_of(covariances)
    cdef double *sums = <double *>u.scratch.take(SUMS, 3 * u.count * 8)
    with nogil:
        memset(sums, 0, 3 * u.count * 8)
        for k in range(u.count):
            w = portfolios + k * p
            for t in range(u.n):
                row = u.row(k, t)
                value = u.ops.dot(row, w, p)
                pairs = u.ops.pair_sum(row, p, w, 1, w, 1) if with_pairs else 0
                u.ops.add_row(row, p, value, False, across + k * p, across + k * p)
                sums[3 * k] += value * value
                sums[3 * k + 1] += pairs
                sums[3 * k + 2] += pairs * pairs
    result = (covariances, as_numbers(sums, u.count, 3), as_numbers(sums + 1, u.count, 3),
              as_numbers(sums + 2, u.count, 3))
    give_back(u.scratch)
    return result


cdef struct Term:
    const double *a
    const double *b
    int a_power, b_power, market_power
    bint repeated  # it differs from the term before only in `market_power`


def pair_sums(rows, terms, ones, market_scale):
    """A number for each of the `Pairs` (_moments/protocols.py) in `terms`. Each row is read once.

    The market is `market_scale`, a number for each window, times the portfolio `ones` (k, p).
    """
    cdef Reader u = read(rows)
    cdef idx count = len(terms), p = u.p, k, t, j
    if count > MOST_TERMS:
        raise ValueError(f"ask for at most {<int>MOST_TERMS} sums over pairs at a time")
    cdef Term[MOST_TERMS] wanted
    cdef Term *term
    cdef bint with_market = False
    for j in range(count):
        term = &wanted[j]
        a, term.a_power, b, term.b_power, term.market_power = terms[j]
        term.a = view_vectors(a, u.count, p)
        term.b = term.a if a is b else view_vectors(b, u.count, p)
        term.repeated = j > 0 and (term.a == wanted[j - 1].a and term.b == wanted[j - 1].b
                                   and term.a_power == wanted[j - 1].a_power
                                   and term.b_power == wanted[j - 1].b_power)
        with_market |= term.market_power > 0
    cdef const double *portfolios = view_vectors(ones, u.count, p)
    cdef Numbers scale
    view_numbers(market_scale, &scale, u.count, 1)
    cdef double *sums = <double *>u.scratch.take(SUMS, count * u.count * 8)
    cdef const char *row
    cdef double pairs = 0
    cdef double[3] powers = [1, 0, 0]  # of the market
    with nogil:
        memset(sums, 0, count * u.count * 8)
        for k in range(u.count):
            for t in range(u.n):
                row = u.row(k, t)
                if with_market:
                    powers[1] = u.ops.dot(row, portfolios + k * p, p) * number(&scale, k, 0)
                    powers[2] = powers[1] * powers[1]
                for j in range(count):
                    term = &wanted[j]
                    if not term.repeated:
                        pairs = u.ops.pair_sum(row, p, term.a + k * p, term.a_power,
                                               term.b + k * p, term.b_power)
                    sums[j * u.count + k] += pairs * powers[term.market_power]
    result = [as_numbers(sums + j * u.count, u.count, 1) for j in range(count)]
    give_back(u.scratch)
    return result
