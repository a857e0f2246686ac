"""The gradient A(w - benchmark) - linear, as the weights move.

A product with A passes over the zeros of its vector. So where few columns will trade, the gradient
is found once at an anchor, and after that from the move since.
"""

cimport cython

import numpy as np

cdef enum:
    FARTHEST_ANCHOR = 16  # in sizes of w: a larger anchor would leave its rounding in the gradient


@cython.final
cdef class Gradient:
    def __init__(self, Quadratic matrix):
        self.matrix = matrix
        self.p = matrix.p
        self.memory = np.zeros(4 * self.p)
        self.values = &self.memory[0]
        self.anchor = self.values + self.p
        self.at_anchor = self.anchor + self.p
        self.moved = self.at_anchor + self.p

    cdef void start(self, const double *linear, const double *benchmark) noexcept nogil:
        """For a new window, with the anchor at the benchmark."""
        cdef idx j
        self.linear = linear
        self.benchmark = benchmark
        for j in range(self.p):
            self.anchor[j] = 0 if benchmark == NULL else benchmark[j]
            self.at_anchor[j] = -linear[j]
        self.anchor_size = 0

    cdef void anchor_here(self, const double *w, double size) noexcept nogil:
        """Just after `find`, for all the columns that will be asked for later."""
        cdef idx j
        for j in range(self.p):
            self.anchor[j] = w[j]
            self.at_anchor[j] = self.values[j]
        self.anchor_size = size

    cdef void limit_rounding(self, double size) noexcept nogil:
        """Give up an anchor that is far larger than the present weights."""
        if self.anchor_size > FARTHEST_ANCHOR * size:
            self.start(self.linear, self.benchmark)

    cdef int find(self, const double *w, const idx *columns, idx count) except -1 nogil:
        cdef idx i, j
        for i in range(self.matrix.scope_count):
            j = self.matrix.scope[i]
            self.moved[j] = w[j] - self.anchor[j]
        self.matrix.multiply(self.moved, columns, count, self.values)
        for i in range(count):
            self.values[columns[i]] += self.at_anchor[columns[i]]
        return 0
