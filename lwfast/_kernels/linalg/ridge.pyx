"""Ridge regression with the penalty chosen by generalised cross-validation.

The Gram matrix is reduced once to K = Q T Q' with T tridiagonal, after which each penalty costs
O(order) for each side. That is several times faster than finding eigenvectors.
"""

from libc.math cimport INFINITY

import numpy as np

from ..runtime cimport Scratch, borrow, give_back, idx, lw_ops, ops_for
from .factor cimport tridiagonalise


cdef void rotate(double[:, ::1] reflectors, const double *tau, double[:, ::1] sides,
                 bint back) noexcept nogil:
    """Each side x becomes Q'x, or with `back` Qx."""
    cdef const lw_ops *ops = ops_for(8)
    cdef idx order = reflectors.shape[0], step, j, k, rest
    cdef double *v
    cdef double *x
    for step in range(order - 1):
        j = order - 2 - step if back else step
        v = &reflectors[j, j + 1]
        rest = order - 1 - j
        for k in range(sides.shape[0]):
            x = &sides[k, j + 1]
            ops.add_row(v, rest, -tau[j] * ops.dot(v, x, rest), False, x, x)


def split_gram(const double[:, ::1] gram, const idx[::1] seen, const idx[::1] gaps, bint centre,
               double[:, ::1] square, double[:, ::1] across):
    """Put gram[seen, seen] in the upper triangle of `square`, and gram[gaps, seen] in `across`.

    With `centre`, they are as if each predictor had lost its mean over the rows `seen`.
    """
    cdef const lw_ops *ops = ops_for(8)
    cdef idx n = gram.shape[0], m = seen.shape[0], i, j, t
    cdef double[::1] share = np.zeros(n), means = np.empty(n), beside = np.empty(m)
    cdef double overall
    cdef double *to
    with nogil:
        for j in range(m):
            share[seen[j]] = <double>centre / m
        for t in range(n):
            means[t] = ops.dot(&gram[t, 0], &share[0], n)
        overall = ops.dot(&means[0], &share[0], n)
        for j in range(m):
            beside[j] = means[seen[j]] - overall
        for i in range(n):
            t = seen[i] if i < m else gaps[i - m]
            to = &square[i, 0] if i < m else &across[i - m, 0]
            for j in range(i if i < m else 0, m):
                to[j] = (gram[t, seen[j]] - means[t]) - beside[j]


def cross_validate(double[:, ::1] gram, double[:, ::1] sides, const double[::1] penalties,
                   const double[::1] totals, idx rows, idx ddof):
    """Solve (K + penalty I) x = side in place, each side with its best penalty, and return the
    cross-validated residual variances. K, the upper triangle of `gram`, is destroyed.

    Either K = XX' and a side is y, or K = X'X, a side is X'y, and `totals` holds each y'y.
    gram: (order, order).  sides: (count, order).  totals: (count,) or None.  X has `rows` rows, and
    `ddof` degrees of freedom went on centring it.
    """
    cdef idx order = gram.shape[0], count = penalties.shape[0], i, c, k, best
    cdef bint dual = totals is None
    result = np.full(sides.shape[0], INFINITY)
    cdef double[::1] scores = result
    cdef Scratch scratch = borrow()
    cdef double[::1] diagonal = np.empty(order), beside = np.zeros(order), tau = np.zeros(order)
    cdef double[::1] freedom = np.empty(count), length = np.empty(count), along = np.empty(count)
    cdef double[:, ::1] inverse = np.empty((order, count)), x = np.zeros((order + 1, count))
    cdef double residual, score, below
    with nogil:
        tridiagonalise(&gram[0, 0], order, &diagonal[0], &beside[0], &tau[0], scratch)
        for i in range(order - 1):
            gram[i, i + 1] = 1  # each reflector's leading entry
        # The reciprocal pivots of T + penalty I from above; with those from below, they give the
        # diagonal of its inverse.
        for i in range(order):
            for c in range(count):
                inverse[i, c] = 1 / (diagonal[i] + penalties[c]
                                     - (beside[i - 1] ** 2 * inverse[i - 1, c] if i else 0))
        for c in range(count):
            freedom[c] = rows - ddof - order
            along[c] = 0
        for i in range(order - 1, -1, -1):
            for c in range(count):
                below = beside[i] * beside[i] * along[c]
                freedom[c] += penalties[c] * inverse[i, c] / (1 - below * inverse[i, c])
                along[c] = 1 / (diagonal[i] + penalties[c] - below)

        rotate(gram, &tau[0], sides, False)
        for k in range(sides.shape[0]):
            for c in range(count):
                x[0, c] = sides[k, 0] * inverse[0, c]
                length[c] = 0
                along[c] = 0
            for i in range(1, order):
                for c in range(count):
                    x[i, c] = (sides[k, i] - beside[i - 1] * x[i - 1, c]) * inverse[i, c]
            for i in range(order - 1, -1, -1):
                for c in range(count):
                    x[i, c] -= beside[i] * inverse[i, c] * x[i + 1, c]
                    length[c] += x[i, c] * x[i, c]
                    along[c] += x[i, c] * sides[k, i]
            best = 0
            for c in range(count):
                residual = (penalties[c] * penalties[c] * length[c] if dual
                            else max(totals[k] - along[c] - penalties[c] * length[c], 0))
                score = rows * residual / (freedom[c] * freedom[c])
                if score < scores[k]:
                    scores[k] = score
                    best = c
            for i in range(order):
                sides[k, i] = x[i, best]
        rotate(gram, &tau[0], sides, True)
    give_back(scratch)
    return result
