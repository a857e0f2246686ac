"""O(p) work on one vector for each window, where NumPy's overhead would be most of the cost.

Vectors are C-contiguous float64 (k, p). A number for each window is a float if k is 1, and
otherwise an array (k,).
"""

from ..runtime cimport (SUMS, Numbers, Scratch, Stack, as_numbers, borrow, give_back, idx, lw_ops,
                        number, ops_for, vectors_in, view, view_numbers, view_vectors)


cdef enum:
    SHORT_WORK = 4096  # entries; less is not worth releasing the GIL for


cdef enum Kind:
    INNER, PAIRS


cdef void reduce_each(Kind kind, const double *x, const double *y, const double *z, idx count,
                      idx p, double *sums, double *ones) noexcept nogil:
    cdef const lw_ops *ops = ops_for(8)
    cdef idx k
    for k in range(p):
        ones[k] = 1
    for k in range(count):
        if kind == PAIRS:
            sums[k] = ops.pair_sum(ones, p, x + k * p, 1, y + k * p, 1)
        elif z != NULL:
            sums[k] = ops.triple(x + k * p, y + k * p, z + k * p, p)
        else:
            sums[k] = ops.dot(x + k * p, ones if y == NULL else y + k * p, p)


cdef object reduce(Kind kind, a, b, c):
    cdef Stack first
    view(a, &first)
    cdef idx count = first.first.rows, p = first.first.columns
    cdef const double *x = vectors_in(&first, count, p)
    cdef const double *y = x if b is a else view_vectors(b, count, p)
    cdef const double *z = view_vectors(c, count, p)
    cdef Scratch scratch = borrow()
    cdef double *sums = <double *>scratch.take(SUMS, (count + p) * 8)
    if count * p < SHORT_WORK:
        reduce_each(kind, x, y, z, count, p, sums, sums + count)
    else:
        with nogil:
            reduce_each(kind, x, y, z, count, p, sums, sums + count)
    result = as_numbers(sums, count, 1)
    give_back(scratch)
    return result


def inner(a, b=None, c=None):
    """For each window, the sum over j of a[j] b[j] c[j], of as many as are given."""
    return reduce(INNER, a, b, c)


def pair_total(a, b):
    """For each window, the sum over i != j of a[i] b[j], with no cancellation."""
    return reduce(PAIRS, a, b, None)


def add_multiples(a, factors, b):
    """Add to each window's vector in `a` its factor times its vector in `b`. A factor of 0 adds
    nothing, whatever `b` holds."""
    cdef Stack first
    cdef Numbers factor
    view(a, &first)
    cdef idx count = first.first.rows, p = first.first.columns, k
    cdef double *x = <double *>view_vectors(a, count, p)
    cdef const double *y = view_vectors(b, count, p)
    view_numbers(factors, &factor, count, 1)
    with nogil:
        for k in range(count):
            if number(&factor, k, 0) != 0:
                first.ops.add_row(y + k * p, p, number(&factor, k, 0), False, x + k * p, x + k * p)
