"""The Gram matrix G = ZZ' of a block of overlapping windows (see slide.pxd).

Z is the block's rows, less the mean of its core, times the square roots of their weights. G leaves
out every column that some window does not use, whether for a gap or because it is no member. A
column that other windows do use is "partial", and is added to those afterwards.
"""

cimport cython
from libc.math cimport NAN, isfinite, isinf, isnan
from libc.string cimport memset

import numpy as np

from ..linalg.centring cimport RowWeights, deviation, find_centring, from_row, row_weights
from ..linalg.product cimport centre_part, multiply, operand
from ..runtime cimport (FACTOR, SQUARE, SUMS, Numbers, borrow, give_back, lw_ops, lw_triangle,
                        padded, row_range, view)


@cython.no_gc
cdef class Gram:
    """Holds one block of `values` (rows, p) at a time.

    sqrt_weights: (m,), from the first row of each block.
    members: None, or for a single block, (k, p) booleans: the columns that each window may use.
    multiplied: if false, G is not formed.
    """

    def __init__(self, values, sqrt_weights, bint known_mean, bint gaps_allowed, members=None,
                 bint multiplied=True):
        view(values, &self.data)
        if self.data.ops.itemsize != 8:
            raise BufferError("Gram takes float64")
        self.values = values
        self.sqrt_weight = sqrt_weights
        self.direction = sqrt_weights * (not known_mean)
        self.known_mean = known_mean
        self.multiplied = multiplied
        self.restricted = members is not None
        self.gaps_allowed = gaps_allowed or self.restricted
        if self.restricted:
            self.members = np.ascontiguousarray(members).view(np.uint8)
            self.returns = np.count_nonzero(np.diff(members, axis=0) & members[1:])
        self.memory = borrow()
        self.scratch = borrow()

    def __dealloc__(self):
        if self.scratch is not None:
            give_back(self.scratch)
            give_back(self.memory)

    cdef int load(self, const idx *start, const idx *stop, idx count) except -1 nogil:
        """Returns whether the block can be used: false if it has a value that is not allowed."""
        cdef const lw_ops *ops = self.data.ops
        cdef idx p = self.data.first.columns, k, j
        cdef idx *local = <idx *>self.memory.take(
            SUMS, (2 * count + p) * sizeof(idx) + (p + self.returns) * sizeof(Partial))
        for k in range(count):
            local[k] = start[k] - start[0]
            local[count + k] = stop[k] - start[0]
        self.bounds = Bounds(local, local + count, count)
        self.gapped = local + 2 * count
        self.gapped_count = 0
        self.partial = <Partial *>(self.gapped + p)
        self.partial_count = 0
        self.rows = row_range(&self.data.first, 8, start[0], stop[count - 1] - start[0])

        cdef idx top = local[count - 1]
        cdef lw_matrix core = row_range(&self.rows, 8, top, local[count] - top)
        cdef Numbers factors = Numbers(&self.sqrt_weight[top], 1, 0, 0)
        cdef RowWeights weights = row_weights(&factors, core.rows, self.known_mean)
        find_centring(ops, &core, &weights, &self.how, self.memory)
        for j in range(p):  # no rescaling: a window of an unsafe scale is estimated on its own
            (<double *>self.how.factor)[j] = 1
        self.how.sqrt_weight = &self.sqrt_weight[0]
        if self.gaps_allowed and self.find_gapped() and not self.find_partial():
            return False
        return not self.multiplied or self.fill()

    cdef int find_gapped(self) except -1 nogil:
        """Returns whether there are any. The mean has already seen the core's."""
        cdef idx top = self.bounds.start[self.bounds.count - 1], bottom = self.bounds.stop[0]
        cdef idx p = self.rows.columns, j, k
        cdef double *sums = <double *>self.scratch.take(SUMS, padded(p) * 8)
        cdef lw_matrix before = row_range(&self.rows, 8, 0, top)
        cdef lw_matrix after = row_range(&self.rows, 8, bottom, self.rows.rows)
        cdef lw_centring later = from_row(&self.how, bottom)
        memset(sums, 0, padded(p) * 8)
        self.data.ops.survey(&before, &self.how, sums)
        self.data.ops.survey(&after, &later, sums)
        if self.restricted:
            for k in range(self.bounds.count):
                for j in range(p):
                    if not self.members[k, j]:
                        sums[j] = NAN
        for j in range(p):
            if not isfinite(sums[j] + (<const double *>self.how.high)[j]):
                self.gapped[self.gapped_count] = j
                self.gapped_count += 1
        return self.gapped_count > 0

    cdef int find_partial(self) except -1 nogil:
        """Returns false if a gap is an infinity."""
        cdef Bounds bounds = self.bounds
        cdef idx m = self.rows.rows, count = self.gapped_count, extra = 0, t, j, k
        cdef idx first, last
        cdef const Partial *stay
        cdef idx top = bounds.start[bounds.count - 1]
        # Each column is whole in the rows from `begin` to `end`, if those take in the core.
        cdef idx *begin = <idx *>self.scratch.take(SUMS, 2 * count * sizeof(idx))
        cdef idx *end = begin + count
        cdef const double *row
        cdef double value
        for j in range(count):
            begin[j] = 0
            end[j] = m
        for t in range(m):
            row = <const double *>self.rows.data + t * self.rows.row_stride
            for j in range(count):
                value = row[self.gapped[j] * self.rows.column_stride]
                if isinf(value):
                    return False
                if isnan(value) and t < top:
                    begin[j] = t + 1
                elif isnan(value):
                    end[j] = min(end[j], t)
        for j in range(count):
            first = 0
            last = bounds.count if end[j] >= bounds.stop[0] else 0
            while first < last and bounds.start[first] < begin[j]:
                first += 1
            while first < last and bounds.stop[last - 1] > end[j]:
                last -= 1
            for k in range(first, last):
                if self.restricted and not self.members[k, self.gapped[j]]:
                    first = k + 1
                elif k == first:
                    self.partial[extra] = Partial(self.gapped[j], k, k + 1)
                    extra += 1
                else:
                    self.partial[extra - 1].last = k + 1

        self.partial_count = extra
        self.by_column = <double *>self.memory.take(FACTOR, 2 * m * extra * 8)
        self.by_row = self.by_column + m * extra
        for t in range(m):
            for j in range(extra):
                stay = &self.partial[j]
                self.by_column[j * m + t] = self.by_row[t * extra + j] = deviation(
                    &self.rows, 8, &self.how, t, stay.column
                ) if bounds.start[stay.first] <= t < bounds.stop[stay.last - 1] else 0
        return True

    cdef Operand shifted_rows(self) noexcept nogil:
        """Z', with zeros for the columns that G leaves out."""
        cdef Operand z = operand(self.rows, &self.how, True)
        z.skipped = self.gapped
        z.skipped_count = self.gapped_count
        return z

    cdef int fill(self) except -1 nogil:
        """Fill G. Returns false if a column that it counts is not finite."""
        cdef idx m = self.rows.rows, band = 0, k
        for k in range(self.bounds.count):
            band = max(band, self.bounds.stop[k] - self.bounds.start[k])
        self.stride = padded(m) + 8  # an odd number of cache lines
        self.entries = <double *>self.memory.take(SQUARE, m * self.stride * 8)
        cdef lw_triangle gram = lw_triangle(self.entries, m, self.stride, band, 0, m)
        cdef Operand z = self.shifted_rows()
        multiply(self.data.ops, &z, False, &gram, self.scratch)
        self.data.ops.mirror(&gram, 1)
        return self.gapped_count > 0 or isfinite(z.norms[0])

    def load_block(self, const idx[::1] start, const idx[::1] stop):
        """Hold the block of these windows, and return whether it can be used."""
        cdef bint usable
        with nogil:
            usable = self.load(&start[0], &stop[0], start.shape[0])
        return usable

    def active(self):
        """(k, p): the columns of each window."""
        cdef idx j
        result = np.ones((self.bounds.count, self.rows.columns), dtype=bool)
        if self.gapped_count:
            result[:, [self.gapped[j] for j in range(self.gapped_count)]] = False
        for j in range(self.partial_count):
            result[self.partial[j].first:self.partial[j].last, self.partial[j].column] = True
        return result

    def write_z(self, double[:, ::1] z):
        """Write Z (m, p), with zeros where no window uses it."""
        cdef idx extra = self.partial_count, t, j
        cdef Operand rows = self.shifted_rows()
        with nogil:
            centre_part(self.data.ops, &rows, 0, z.shape[0], 0, z.shape[1], &z[0, 0])
            for t in range(z.shape[0]):
                for j in range(extra):
                    if self.by_row[t * extra + j]:
                        z[t, self.partial[j].column] = self.by_row[t * extra + j]
