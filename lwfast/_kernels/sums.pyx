"""O(np) sums over a stack of centred rows U (k, n, p), whose rows are contiguous."""

import numpy as np

from .runtime cimport Stack, address, idx, view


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


def pair_sums(rows, const double[:, ::1] a, int a_power, const double[:, ::1] b, int b_power):
    """(k, n): the sum over i != j of a[k, i] u[k, t, i]^a_power b[k, j] u[k, t, j]^b_power."""
    cdef Stack u
    cdef idx k, t
    view(rows, &u)
    result = np.empty((u.count, u.first.rows))
    cdef double[:, ::1] sums = result
    with nogil:
        for k in range(u.count):
            for t in range(u.first.rows):
                sums[k, t] = u.ops.pair_sum(row_of(&u, k, t), u.first.columns, &a[k, 0], a_power,
                                            &b[k, 0], b_power)
    return result
