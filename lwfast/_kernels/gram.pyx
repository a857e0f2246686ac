"""The Gram matrix G = ZZ' of a block of overlapping windows (see slide.pxd).

Z is the block's rows, less the mean of its core, times the roots of their weights. G leaves out
every column that has a gap. One with a gap in the core is in no window. One with gaps elsewhere is
"fleeting", and is added afterwards to the windows that have it whole.
"""

cimport cython
from libc.math cimport isfinite, isinf, isnan
from libc.string cimport memset

import numpy as np

from .centring cimport Weighting, deviation, find_centring, from_row, weighting_of
from .product cimport blas_product, even_share, is_packed, packed_bytes, strip_size
from .runtime cimport (CENTRED, FACTOR, PACKED, SQUARE, SUMS, borrow, give_back, lw_ops, padded,
                       row_range, transposed, view)

cdef enum:
    BLAS_COLUMNS = 512  # shifted at a time for BLAS


@cython.no_gc
cdef class Gram:
    """Holds one block of `values` at a time. `root` starts at the first row of each block."""

    def __init__(self, values, root, bint centred, bint gaps_allowed):
        view(values, &self.data)
        if self.data.ops.itemsize != 8:
            raise BufferError("Gram takes float64")
        self.values, self.root, self.direction = values, root, root * (not centred)
        self.centred, self.gaps_allowed = centred, gaps_allowed
        self.memory, self.scratch = borrow(), borrow()

    def __dealloc__(self):
        if self.scratch is not None:
            give_back(self.scratch)
            give_back(self.memory)

    cdef int load(self, const idx *start, const idx *stop, idx count) except -1 nogil:
        """Returns whether the block can be used: false if it has a value that is not allowed."""
        cdef const lw_ops *ops = self.data.ops
        cdef idx p = self.data.first.columns, k, j
        cdef idx *local = <idx *>self.memory.take(
            SUMS, (2 * count + p) * sizeof(idx) + p * sizeof(Fleeting))
        for k in range(count):
            local[k], local[count + k] = start[k] - start[0], stop[k] - start[0]
        self.bounds = Bounds(local, local + count, count)
        self.gapped, self.gapped_count = local + 2 * count, 0
        self.fleeting, self.fleeting_count = <Fleeting *>(self.gapped + p), 0
        self.rows = row_range(&self.data.first, 8, start[0], stop[count - 1] - start[0])

        cdef idx top = local[count - 1]
        cdef lw_matrix core = row_range(&self.rows, 8, top, local[count] - top)
        cdef Weighting weighting = weighting_of(&self.root[top], 1, core.rows, self.centred)
        find_centring(ops, &core, &weighting, &self.how, self.memory)
        for j in range(p):  # no rescaling: a window of an unsafe scale is estimated on its own
            (<double *>self.how.factor)[j] = 1
        self.how.root = &self.root[0]
        if self.gaps_allowed and self.find_gapped() and not self.find_fleeting():
            return False
        return self.multiply()

    cdef int find_gapped(self) except -1 nogil:
        """Returns whether there are any. The mean has already seen the core's."""
        cdef idx top = self.bounds.start[self.bounds.count - 1], bottom = self.bounds.stop[0]
        cdef idx p = self.rows.columns, j
        cdef double *sums = <double *>self.scratch.take(SUMS, padded(p) * 8)
        cdef lw_matrix before = row_range(&self.rows, 8, 0, top)
        cdef lw_matrix after = row_range(&self.rows, 8, bottom, self.rows.rows)
        cdef lw_centring later = from_row(&self.how, bottom)
        memset(sums, 0, padded(p) * 8)
        self.data.ops.survey(&before, &self.how, sums)
        self.data.ops.survey(&after, &later, sums)
        for j in range(p):
            if not isfinite(sums[j] + (<const double *>self.how.high)[j]):
                self.gapped[self.gapped_count] = j
                self.gapped_count += 1
        return self.gapped_count > 0

    cdef int find_fleeting(self) except -1 nogil:
        """Returns false if a gap is an infinity."""
        cdef Bounds bounds = self.bounds
        cdef idx m = self.rows.rows, count = self.gapped_count, extra = 0, t, j, first, last
        cdef idx top = bounds.start[bounds.count - 1]
        # Each column is whole in the rows from `begin` to `end`, if those take in the core.
        cdef idx *begin = <idx *>self.scratch.take(SUMS, 2 * count * sizeof(idx))
        cdef idx *end = begin + count
        cdef const double *row
        cdef double value
        for j in range(count):
            begin[j], end[j] = 0, m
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
            first, last = 0, bounds.count if end[j] >= bounds.stop[0] else 0
            while first < last and bounds.start[first] < begin[j]:
                first += 1
            while first < last and bounds.stop[last - 1] > end[j]:
                last -= 1
            if first < last:
                self.fleeting[extra] = Fleeting(self.gapped[j], first, last)
                begin[extra], end[extra] = bounds.start[first], bounds.stop[last - 1]
                extra += 1

        self.fleeting_count = extra
        self.by_column = <double *>self.memory.take(FACTOR, 2 * m * extra * 8)
        self.by_row = self.by_column + m * extra
        for t in range(m):
            for j in range(extra):
                self.by_column[j * m + t] = self.by_row[t * extra + j] = deviation(
                    &self.rows, 8, &self.how, t, self.fleeting[j].column
                ) if begin[j] <= t < end[j] else 0
        return True

    cdef double shift(self, idx top, idx height, idx left, idx width, double *z) noexcept nogil:
        """Write a part of Z, with zeros for gapped columns. The sum of squares that is returned
        still counts those columns."""
        cdef lw_matrix part = row_range(&self.rows, 8, top, height)
        cdef lw_centring how = from_row(&self.how, top)
        cdef double[2] norm_sums = [0, 0]
        cdef idx t, j
        part.data, part.columns = <const double *>part.data + left * part.column_stride, width
        how.high, how.low = <const double *>how.high + left, <const double *>how.low + left
        how.factor = <const double *>how.factor + left
        self.data.ops.centre(&part, &how, z, width, self.data.ops.lanes, False, norm_sums)
        cdef idx first = 0, last = self.gapped_count
        while first < last and self.gapped[first] < left:
            first += 1
        while first < last and self.gapped[last - 1] >= left + width:
            last -= 1
        for t in range(part.rows):
            for j in range(first, last):
                z[t * width + self.gapped[j] - left] = 0
        return norm_sums[0]

    cdef int multiply(self) except -1 nogil:
        """Fill G. The vector kernel packs a few rows of Z at a time, so Z never goes to memory."""
        cdef const lw_ops *ops = self.data.ops
        cdef idx m = self.rows.rows, p = self.rows.columns, band = 0, left = 0, k, top, width
        for k in range(self.bounds.count):
            band = max(band, self.bounds.stop[k] - self.bounds.start[k])
        self.stride = padded(m) + 8  # an odd number of cache lines
        self.entries = <double *>self.memory.take(SQUARE, m * self.stride * 8)
        cdef bint packs = is_packed(ops, m, p)
        cdef idx depth = padded(even_share(p, ops.depth if packs else BLAS_COLUMNS))
        cdef idx height = ops.lanes if packs else m, strip = strip_size(ops, depth)
        cdef double *z = <double *>self.scratch.take(CENTRED, height * depth * 8)
        cdef double *packed = <double *>self.scratch.take(
            PACKED, packed_bytes(ops, depth, m) if packs else 0)
        cdef lw_matrix columns
        cdef double squares = 0
        while left < p:
            width, top = min(depth, p - left), 0
            while top < m:
                squares += self.shift(top, height, left, width, z)
                columns = transposed(lw_matrix(z, min(height, m - top), width, width, 1))
                if packs:
                    ops.pack(&columns, packed + top // height * strip, strip)
                top += height
            if not (self.gapped_count or isfinite(squares)):
                return False
            if packs:
                ops.product(packed, strip, width, m, band, self.entries, self.stride, left > 0)
                self.scratch.spend(<double>width * m * m)
            else:
                blas_product(8, &columns, 1, left > 0, self.entries, self.stride, self.scratch)
            left += depth
        ops.mirror(self.entries, m, self.stride, band, 1)
        return True

    def active(self):
        """(k, p): the columns of each window."""
        cdef idx j
        result = np.ones((self.bounds.count, self.rows.columns), dtype=bool)
        if self.gapped_count:
            result[:, [self.gapped[j] for j in range(self.gapped_count)]] = False
        for j in range(self.fleeting_count):
            result[self.fleeting[j].first:self.fleeting[j].last, self.fleeting[j].column] = True
        return result

    def write_z(self, double[:, ::1] z):
        """Write Z, with zeros where no window uses it."""
        cdef idx extra = self.fleeting_count, t, j
        with nogil:
            self.shift(0, z.shape[0], 0, z.shape[1], &z[0, 0])
            for t in range(z.shape[0]):
                for j in range(extra):
                    z[t, self.fleeting[j].column] = self.by_row[t * extra + j]
