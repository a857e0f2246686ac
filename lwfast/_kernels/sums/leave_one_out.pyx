"""The leave-one-out likelihood of whitened rows V (n, p), as a function of the intensity.

With k = (1 - delta) kappa and M = k V'V + delta I, and for each row a = v'M^-1 v and r = 1 - k c a,

    L = log det M + sum over the rows of (w log r + d a / r).

The smaller Gram matrix is reduced once to Q T Q' with T tridiagonal, and each L then costs
O(n min(n, p)). For n <= p, r would cancel as delta falls. It is then taken from the diagonal of
(k VV' + delta I)^-1, which does not. docs/estimators.md derives w, c, d and kappa.
"""

cimport cython
from libc.float cimport DBL_MIN
from libc.math cimport INFINITY, log, sqrt
from libc.string cimport memset

import numpy as np

from ..linalg.factor cimport reflect, solves_by_lapack, tridiagonalise
from ..runtime cimport (CENTRED, LW_PAD, SUMS, Scratch, borrow, give_back, idx, lw_ops,
                        lw_tridiagonal, ops_for, padded)


@cython.final
@cython.no_gc
cdef class LeaveOneOut:
    """gram: the upper triangle of VV' if n <= p, and otherwise of V'V. It is destroyed.
    rows: None if n <= p, and otherwise V.
    direction: (n,), a unit vector that centring has made orthogonal to every column of V, or zeros
        if the mean is known.
    w, c, d: (n,).
    """

    cdef const double[::1] w, c, d, direction
    cdef double kappa
    cdef idx n, order, width
    cdef bint dual, deflated
    #: Of the space in which M is taken: p, unless the caller sets it to the rank of V.
    cdef public idx dimension
    cdef Scratch scratch
    cdef double *diagonal
    cdef double *beside
    # Q'V', or for n <= p just Q', cut into strips of `width` columns, each (order, width).
    cdef double *sides

    def __init__(self, double[:, ::1] gram, const double[:, ::1] rows, idx p, *, direction, w, c, d,
                 double kappa):
        self.w = w
        self.c = c
        self.d = d
        self.direction = direction
        self.kappa = kappa
        self.n = len(w)
        self.order = gram.shape[0]
        self.dimension = p
        self.dual = rows is None
        self.deflated = self.dual and direction.any()
        self.width = padded(self.n) if solves_by_lapack(self.order) else LW_PAD
        self.scratch = borrow()
        cdef const double *entries = NULL
        if rows is not None:
            entries = &rows[0, 0]
        with nogil:
            self.reduce(&gram[0, 0], entries)

    def __dealloc__(self):
        if self.scratch is not None:
            give_back(self.scratch)

    cdef int reduce(self, double *gram, const double *entries) except -1 nogil:
        cdef const lw_ops *ops = ops_for(8)
        cdef idx order = self.order, width = self.width, first = 0, count, i, t
        cdef double *strip
        cdef double *tau = <double *>self.scratch.take(SUMS, order * 8)
        self.sides = <double *>self.scratch.take(CENTRED, order * (padded(self.n) + 2) * 8)
        self.diagonal = self.sides + order * padded(self.n)
        self.beside = self.diagonal + order
        if self.deflated:  # the eigenvalue of 0 along `direction` becomes 1
            for i in range(order):
                ops.add_row(&self.direction[i], order - i, self.direction[i], False,
                            gram + i * (order + 1), gram + i * (order + 1))
        tridiagonalise(gram, order, self.diagonal, self.beside, tau, self.scratch)
        while first < self.n:
            strip = self.sides + first * order
            count = min(width, self.n - first)
            if self.dual or count < width:
                memset(strip, 0, order * width * 8)
            if self.dual:
                for t in range(count):
                    strip[(first + t) * width + t] = 1
            else:
                for i in range(order):
                    for t in range(count):
                        strip[i * width + t] = entries[(first + t) * order + i]
            reflect(False, gram, tau, order, strip, width, self.scratch)
            first += width
        return 0

    def count_small(self, double share):
        """How many eigenvalues of the Gram matrix lie below this share of its trace, besides the
        one that centring removes. This is Sturm's count."""
        cdef double limit = 0, pivot = 1
        cdef idx count = 0, i
        for i in range(self.order):
            limit += share * self.diagonal[i]
        for i in range(self.order):
            pivot = self.diagonal[i] - limit - (self.beside[i - 1] ** 2 / pivot if i else 0)
            pivot = pivot if pivot else -DBL_MIN
            count += pivot < 0
        return count

    cdef double evaluate(self, double delta, bint slope) except? -1 nogil:
        cdef idx order = self.order, width = self.width, i, t
        cdef double kappa = self.kappa, k = (1 - delta) * kappa
        cdef double *below = <double *>self.scratch.take(
            SUMS, (order * (2 + LW_PAD) + 3 * width) * 8)
        cdef double *inverse = below + order
        cdef double *forms = inverse + order

        # k T + delta I = L D L', with the derivative of each pivot.
        cdef double total = 0, link = 0, beside = 0, pivot, change = 0
        for i in range(order):
            pivot = k * (self.diagonal[i] - link * beside) + delta
            change = 1 - kappa * (self.diagonal[i] - 2 * link * beside) + link * link * change
            inverse[i] = 1 / pivot
            beside = self.beside[i]
            link = below[i] = k * beside * inverse[i]
            total += change * inverse[i] if slope else log(pivot)
        cdef double lifted = 1 / (k + delta) if self.deflated else 0
        cdef double lifted_slope = (kappa - 1) * lifted * lifted
        cdef idx absent = self.dimension - order + self.deflated  # eigenvalues of 0 that T lacks
        if slope:
            total += absent / delta + (kappa - 1) * lifted
        else:
            total += absent * log(delta) + (log(lifted) if self.deflated else 0)

        cdef lw_tridiagonal matrix = lw_tridiagonal(self.diagonal, self.beside, below, inverse,
                                                    order)
        cdef double yy, yty, tyty, a, a_slope, r, r_slope, along
        for t in range(self.n):
            i = t % width
            if i == 0:
                ops_for(8).tridiagonal_forms(&matrix, self.sides + t * order, width, forms,
                                             forms + 3 * width)
            yy = forms[i]
            yty = forms[width + i]
            tyty = forms[2 * width + i]
            # For a side b, b'(kT + delta I)^-1 b; for n <= p, the same with T between them too.
            a = k * yty + delta * yy
            a_slope = kappa * yty - yy
            if self.dual:
                along = self.direction[t] * self.direction[t]
                a = a - along * lifted
                a_slope = a_slope - along * lifted_slope
                r = self.c[t] * delta * a
                r_slope = self.c[t] * (a + delta * a_slope)
                a = k * tyty + delta * yty - along * lifted
                a_slope = kappa * tyty - yty - along * lifted_slope
            else:
                r = 1 - k * self.c[t] * a
                r_slope = self.c[t] * (kappa * a - k * a_slope)
            r = max(r, 1e-100)
            if slope:
                total += (self.w[t] * r_slope + self.d[t] * (a_slope - a * r_slope / r)) / r
            else:
                total += self.w[t] * log(r) + self.d[t] * a / r
        self.scratch.spend(20.0 * order * self.n)
        return total

    def value(self, double delta):
        """L."""
        with nogil:
            delta = self.evaluate(delta, False)
        return delta

    def slope(self, double delta):
        """The derivative of L."""
        with nogil:
            delta = self.evaluate(delta, True)
        return delta


def compare_rows(const double[:, ::1] rows, const double[::1] sqrt_weights,
                 const double[::1] variances, const double[:, ::1] directions):
    """With each column at unit variance: (2, n), the products of `directions` (2, p) with each row
    without its weight; and the mean, over the columns that vary, of the sum of each row times the
    one before.
    """
    cdef const lw_ops *ops = ops_for(8)
    cdef idx n = rows.shape[0], p = rows.shape[1], varying = 0, t, i, j
    cdef double products = 0
    result = np.zeros((2, n))
    cdef double[:, ::1] along = result
    cdef Scratch scratch = borrow()
    cdef double *precisions = <double *>scratch.take(SUMS, 3 * p * 8)
    cdef double *scaled = precisions + p
    with nogil:
        for j in range(p):
            precisions[j] = 1 / variances[j] if variances[j] > DBL_MIN else 0
            for i in range(2):
                scaled[i * p + j] = directions[i, j] * sqrt(precisions[j])
            varying += precisions[j] > 0
        for t in range(n):
            if sqrt_weights[t] > 0:
                for i in range(2):
                    along[i, t] = ops.dot(&rows[t, 0], scaled + i * p, p) / sqrt_weights[t]
            if t:
                products += ops.triple(&rows[t, 0], &rows[t - 1, 0], precisions, p)
    give_back(scratch)
    return result, products / max(varying, 1)


def nearest_neighbours(const double[:, ::1] points, const idx[::1] order):
    """The least distance between points (2, n) that follow each other in this order."""
    cdef double least = INFINITY
    cdef idx t, a, b
    for t in range(1, order.shape[0]):
        a = order[t - 1]
        b = order[t]
        least = min(least, (points[0, a] - points[0, b]) ** 2 + (points[1, a] - points[1, b]) ** 2)
    return sqrt(least)
