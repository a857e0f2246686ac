"""The one cubic step, A'A: by our vector kernel where that wins, and by BLAS elsewhere."""

from .blas cimport gemm, syrk
from .runtime cimport (PACKED, Stack, address, borrow, give_back, matrix_at, ops_for, row_range,
                       view, view_result)

cdef enum:
    # Threaded OpenBLAS crashes in syrk from an order of about 16,000. Tiles stay far below that,
    # and keep each call short enough for Ctrl-C.
    BLAS_TILE = 2048
    BLAS_DEPTH = 1024
    # Beyond this many operations BLAS is as fast on one thread, and may have more.
    PACKED_WORK = 2_000_000_000


cdef bint is_packed(const lw_ops *ops, idx order, idx depth) noexcept nogil:
    return ops.product != NULL and <double>order * order * depth <= PACKED_WORK


def uses_blas(idx order, idx depth):
    """Whether A'A for A of depth x order calls BLAS."""
    return not is_packed(ops_for(8), order, depth)


cdef int blas_product(idx itemsize, const lw_matrix *a, double alpha, bint accumulate, void *c,
                      idx stride, Scratch scratch) except -1 nogil:
    """Upper C (+)= alpha A'A, for A contiguous along its rows or its columns."""
    cdef bint by_rows = a.column_stride == 1 and a.row_stride >= a.columns
    cdef idx lda = a.row_stride if by_rows else max(a.column_stride, a.rows)
    cdef idx step = a.column_stride * itemsize
    cdef idx tiles = (a.columns + BLAS_TILE - 1) // BLAS_TILE
    cdef idx first = 0, top, left, i, j, rows, columns
    cdef double beta = accumulate
    cdef lw_matrix part
    cdef char *tile
    while first < a.rows:
        part = row_range(a, itemsize, first, BLAS_DEPTH)
        for top in range(tiles):
            i = top * BLAS_TILE
            rows = min(<idx>BLAS_TILE, a.columns - i)
            for left in range(top, tiles):
                j = left * BLAS_TILE
                columns = min(<idx>BLAS_TILE, a.columns - j)
                tile = <char *>c + (i * stride + j) * itemsize
                if i == j:
                    syrk(itemsize, by_rows, rows, part.rows, alpha,
                         <const char *>part.data + i * step, lda, beta, tile, stride)
                else:
                    gemm(itemsize, by_rows, rows, columns, part.rows, alpha,
                         <const char *>part.data + i * step, <const char *>part.data + j * step,
                         lda, beta, tile, stride)
                scratch.spend(2.0 * rows * columns * part.rows)
        first += part.rows
        beta = 1
    return 0


cdef int multiply(const lw_ops *ops, const lw_matrix *a, idx band, bint accumulate, void *c,
                  idx stride, Scratch scratch) except -1 nogil:
    """Upper C (+)= A'A, at least where j - i < band. A has at least one row."""
    if not is_packed(ops, a.columns, a.rows):
        return blas_product(ops.itemsize, a, 1, accumulate, c, stride, scratch)
    cdef idx depth = even_share(a.rows, ops.depth), strip = strip_size(ops, depth), first = 0
    cdef void *packed = scratch.take(PACKED, packed_bytes(ops, depth, a.columns))
    cdef lw_matrix part
    while first < a.rows:
        part = row_range(a, ops.itemsize, first, depth)
        ops.pack(&part, packed, strip)
        ops.product(packed, strip, part.rows, a.columns, band, c, stride, accumulate or first > 0)
        scratch.spend(<double>part.rows * a.columns * a.columns)
        first += depth
    return 0


def cross_product(a, out, bint accumulate=False, bint full=False):
    """Set or add to the upper triangle of `out` the product A'A, for each matrix of `a`.

    Each A is contiguous along its rows or its columns. `full` fills the lower triangle too.
    """
    cdef Stack source, result
    view(a, &source)
    cdef lw_matrix matrix = source.first
    cdef idx order = matrix.columns, k
    view_result(out, &result, source.count, order, order, source.ops.itemsize)
    if matrix.rows == 0 or not (
            (matrix.column_stride == 1 and matrix.row_stride >= order)
            or (matrix.row_stride == 1 and (matrix.column_stride >= matrix.rows or order == 1))):
        raise BufferError("cross_product needs at least one row, and contiguous rows or columns")
    cdef Scratch scratch = borrow()
    with nogil:
        for k in range(source.count):
            matrix = matrix_at(&source, k)
            multiply(source.ops, &matrix, order, accumulate, address(&result, k), order, scratch)
            if full:
                source.ops.mirror(address(&result, k), order, order, order, 1)
    give_back(scratch)
