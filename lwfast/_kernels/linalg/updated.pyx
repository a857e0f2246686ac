"""The Cholesky factor R'R of a matrix that gains and loses one row and column at a time.

Each change costs O(order^2): see Gill, Golub, Murray and Saunders, "Methods for modifying matrix
factorizations" (1974). Neither kind subtracts one factor from another, so errors do not build up.
"""

cimport cython
from libc.math cimport sqrt
from libc.string cimport memcpy, memmove

from ..runtime cimport FACTOR, lw_ops, ops_for
from .factor cimport factorise


@cython.final
cdef class UpdatedFactor:
    """Of an order up to `largest`. `allocate` takes an order, and gives room for such a matrix."""

    def __init__(self, idx largest, allocate):
        self.largest = largest
        self.allocate = allocate

    cdef int reserve(self, idx order) except -1 nogil:
        if order > self.stride:
            grow(self, min(max(order, 3 * self.stride // 2, 72), self.largest) | 1)
        return 0

    cdef bint factor_anew(self, idx order, double tolerance, Scratch scratch) except -1 nogil:
        """After `reserve`, with the upper triangle of a contiguous matrix (order, order) in `r`.
        If that is singular, it returns False and is left empty."""
        cdef idx i
        self.order = 0
        scratch.spend(order * <double>order * order / 3)
        if factorise(self.r, order, tolerance, <double *>scratch.take(FACTOR, order * 8),
                     scratch) >= 0:
            return False
        for i in range(order - 1, -1, -1):
            memmove(self.r + i * (self.stride + 1), self.r + i * (order + 1), (order - i) * 8)
            self.r[i * (self.stride + 1)] = 1 / self.r[i * (self.stride + 1)]
        self.order = order
        return True

    cdef int append(self, double *column, double least_pivot) except -1 nogil:
        """`column` (order + 1,) ends in its diagonal entry, which is raised if it would leave less
        than `least_pivot`. It is overwritten."""
        cdef idx n = self.order, i
        self.reserve(n + 1)
        self.forward(column)
        for i in range(n):
            self.r[i * self.stride + n] = column[i]
        cdef double pivot = column[n] - ops_for(8).squares(column, n)
        self.r[n * (self.stride + 1)] = 1 / sqrt(pivot if pivot > least_pivot else least_pivot)
        self.order += 1
        return 0

    cdef void remove(self, idx place) noexcept nogil:
        """The later columns move left, and Givens rotations make R triangular again."""
        cdef idx n = self.order - 1, i, j
        cdef double *upper
        cdef double *lower
        cdef double inverse, cosine, sine, a, b
        for i in range(place + 1):
            upper = self.r + i * self.stride + place
            memmove(upper, upper + 1, (n - place) * 8)
        for i in range(place, n):
            upper = self.r + i * self.stride
            lower = upper + self.stride
            a = upper[i]
            b = 1 / lower[i + 1]
            inverse = 1 / sqrt(a * a + b * b)
            cosine = a * inverse
            sine = b * inverse
            upper[i] = inverse
            for j in range(i + 1, n):
                a = upper[j]
                b = lower[j + 1]
                upper[j] = cosine * a + sine * b
                lower[j] = cosine * b - sine * a
        self.order = n

    cdef void forward(self, double *x) noexcept nogil:
        """Solve R'x = x."""
        cdef const lw_ops *ops = ops_for(8)
        cdef const double *row
        cdef idx i
        for i in range(self.order):
            if x[i] != 0:
                row = self.r + i * (self.stride + 1)
                x[i] *= row[0]
                ops.add_row(row + 1, self.order - i - 1, -x[i], False, x + i + 1, x + i + 1)

    cdef void apply(self, double *x) noexcept nogil:
        """Solve R'R x = x."""
        cdef const lw_ops *ops = ops_for(8)
        cdef const double *row
        cdef idx i
        self.forward(x)
        for i in range(self.order - 1, -1, -1):
            row = self.r + i * (self.stride + 1)
            x[i] = (x[i] - ops.dot(row + 1, x + i + 1, self.order - i - 1)) * row[0]


cdef int grow(UpdatedFactor factor, idx stride) except -1 with gil:
    cdef double[::1] memory = factor.allocate(stride).reshape(-1)
    cdef idx i
    for i in range(factor.order):
        memcpy(&memory[i * (stride + 1)], factor.r + i * (factor.stride + 1),
               (factor.order - i) * 8)
    factor.memory = memory
    factor.r = &memory[0]
    factor.stride = stride
    return 0
