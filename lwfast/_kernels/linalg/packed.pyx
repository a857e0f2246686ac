"""A matrix that multiplies a few vectors many times over.

BLAS copies a matrix into its own layout at every call, which for thirty vectors takes half as long
as multiplying them. Here that is done once.
"""

cimport cython

import numpy as np

from ..runtime import aligned_empty

from ..runtime cimport (PACKED, SUMS, Scratch, Stack, borrow, data_of, give_back, idx, lw_matrix,
                        lw_ops, ops_for, transposed, view)
from .product cimport strip_size


cdef lw_matrix matrix_of(array) except *:
    cdef Stack stack
    view(array, &stack)
    if array.ndim != 2 or stack.ops.itemsize != 8:
        raise BufferError("a packed product takes matrices of float64")
    return stack.first


@cython.final
cdef class Packed:
    """Stands for its matrix in `vectors @ matrix`, and nowhere else."""

    __array_ufunc__ = None  # so that NumPy leaves the product to `__rmatmul__`

    cdef const lw_ops *ops
    cdef object entries
    cdef idx depth, columns, strip

    def __init__(self, matrix):
        cdef lw_matrix source = matrix_of(matrix)
        self.ops = ops_for(8)
        self.depth = source.rows
        self.columns = source.columns
        self.strip = strip_size(self.ops, self.depth)
        cdef idx size = self.room(self.columns)
        self.entries = aligned_empty(size, np.uint8, size)
        cdef double *entries = data_of(self.entries)
        with nogil:
            self.ops.pack(&source, entries, self.strip)

    cdef idx room(self, idx columns) noexcept:
        """The bytes that so many columns take, packed."""
        return (columns + self.ops.lanes - 1) // self.ops.lanes * self.strip * 8

    def __rmatmul__(self, vectors):
        cdef lw_matrix left = transposed(matrix_of(vectors))
        if left.rows != self.depth:
            raise BufferError("the vectors do not fit the packed matrix")
        cdef idx count = left.columns
        result = np.empty((count, self.columns))
        cdef double *out = data_of(result)
        cdef const double *entries = data_of(self.entries)
        cdef Scratch scratch = borrow()
        cdef double *own = <double *>scratch.take(PACKED, self.room(count))
        cdef idx *ends = <idx *>scratch.take(SUMS, 2 * count * sizeof(idx))
        with nogil:
            self.ops.pack(&left, own, self.strip)
            self.ops.rectangle(own, entries, self.strip, self.depth, count, self.columns, out, ends)
        give_back(scratch)
        return result


def packed(matrix):
    """For `vectors @ packed(matrix)`. It is the matrix itself where BLAS does the job."""
    return matrix if ops_for(8).rectangle == NULL or not matrix.size else Packed(matrix)
