from .runtime cimport Scratch, idx, lw_matrix, lw_ops


cdef bint is_packed(const lw_ops *ops, idx order, idx depth) noexcept nogil
cdef int blas_product(idx itemsize, const lw_matrix *a, double alpha, bint accumulate, void *c,
                      idx stride, Scratch scratch) except -1 nogil
cdef int multiply(const lw_ops *ops, const lw_matrix *a, idx band, bint accumulate, void *c,
                  idx stride, Scratch scratch) except -1 nogil


cdef inline idx even_share(idx total, idx limit) noexcept nogil:
    """The size of the fewest equal blocks of at most `limit`."""
    cdef idx blocks = max((total + limit - 1) // limit, 1)
    return max((total + blocks - 1) // blocks, 1)


cdef inline idx strip_size(const lw_ops *ops, idx depth) noexcept nogil:
    # The spare rows keep strips from falling on the same cache sets.
    return (depth // 4 * 4 + 6) * ops.lanes


cdef inline idx packed_bytes(const lw_ops *ops, idx depth, idx order) noexcept nogil:
    return (order + ops.lanes - 1) // ops.lanes * strip_size(ops, depth) * ops.itemsize
