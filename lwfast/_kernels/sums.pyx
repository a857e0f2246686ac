"""O(np) sums over a stack of centred rows U (k, n, p), whose rows are contiguous."""

import numpy as np

from .runtime cimport Stack, address, idx, view, view_result

cdef enum:
    MOST_TERMS = 4


cdef inline const char *row_of(const Stack *u, idx k, idx t) noexcept nogil:
    return address(u, k) + t * u.first.row_stride * u.ops.itemsize


def row_sums(rows, const double[:, ::1] weights=None):
    """(k, n): the sum over j of weights[k, j] u[k, t, j], or without weights of u[k, t, j]^2."""
    cdef bint squared = weights is None
    cdef Stack u
    cdef idx k, t
    view(rows, &u)
    result = np.empty((u.count, u.first.rows))
    cdef double[:, ::1] sums = result
    with nogil:
        for k in range(u.count):
            for t in range(u.first.rows):
                if squared:
                    sums[k, t] = u.ops.squares(row_of(&u, k, t), u.first.columns)
                else:
                    sums[k, t] = u.ops.dot(row_of(&u, k, t), &weights[k, 0], u.first.columns)
    return result


def column_sums(rows, const double[:, ::1] weights=None):
    """(k, p): the sum over t of weights[k, t] u[k, t, j], or without weights of u[k, t, j]^2."""
    cdef Stack u
    cdef idx k, t
    cdef bint squared = weights is None
    view(rows, &u)
    result = np.zeros((u.count, u.first.columns))
    cdef double[:, ::1] sums = result
    with nogil:
        for k in range(u.count):
            for t in range(u.first.rows):
                u.ops.add_row(row_of(&u, k, t), u.first.columns, 1 if squared else weights[k, t],
                              squared, &sums[k, 0], &sums[k, 0])
    return result


def pair_totals(const double[:, ::1] a, const double[:, ::1] b):
    """(k,): the sum over i != j of a[k, i] b[k, j]."""
    cdef idx k, j
    cdef double left, right
    result = np.zeros(a.shape[0])
    cdef double[::1] sums = result
    with nogil:
        for k in range(a.shape[0]):
            left = right = 0
            for j in range(a.shape[1]):
                sums[k] += a[k, j] * right + b[k, j] * left
                left += a[k, j]
                right += b[k, j]
    return result


def pair_sums(rows, *terms):
    """(terms, k, n): for each term (a, a_power, b, b_power), the sum over i != j of
    a[k, i] u[k, t, i]^a_power b[k, j] u[k, t, j]^b_power. A row is read once for all of them."""
    cdef Stack u
    view(rows, &u)
    cdef idx count = len(terms), p = u.first.columns, k, t, j
    if count > MOST_TERMS:
        raise ValueError("too many terms")
    cdef Stack[MOST_TERMS] a, b
    cdef int[MOST_TERMS] a_power, b_power
    for j in range(count):
        left, a_power[j], right, b_power[j] = terms[j]
        view_result(left, &a[j], 1, u.count, p, 8)
        view_result(right, &b[j], 1, u.count, p, 8)
    result = np.empty((count, u.count, u.first.rows))
    cdef double[:, :, ::1] sums = result
    with nogil:
        for k in range(u.count):
            for t in range(u.first.rows):
                for j in range(count):
                    sums[j, k, t] = u.ops.pair_sum(
                        row_of(&u, k, t), p, <const double *>a[j].first.data + k * p, a_power[j],
                        <const double *>b[j].first.data + k * p, b_power[j])
    return result
