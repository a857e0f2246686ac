"""O(p^2) passes that compare S with a target and turn it, in place, into the estimate.

Off the diagonal, window k's target is weight[k] loading[k, i] loading[k, j] pattern[i, j], where
a pattern of None means ones.
"""

from cython cimport floating
from libc.float cimport DBL_MAX, DBL_MIN, FLT_MAX, FLT_MIN
from libc.math cimport NAN

import numpy as np

from .runtime cimport Stack, address, get, idx, lw_target, put, view, view_result


cdef int view_squares(object matrices, Stack *s) except -1:
    view(matrices, s)
    return view_result(matrices, s, s.count, s.first.rows, s.first.rows, s.ops.itemsize)


cdef lw_target target_of(const double[:, ::1] pattern):
    cdef lw_target target = lw_target(0, NULL, NULL)
    if pattern is not None:
        target.pattern = &pattern[0, 0]
    return target


cdef void add_identity(const Stack *s, idx k, double keep, double ridge) noexcept nogil:
    cdef idx p = s.first.rows, size = s.ops.itemsize, i
    cdef char *matrix = address(s, k)
    s.ops.mirror(matrix, p, p, p, keep)
    for i in range(p):
        put(matrix, size, i * (p + 1), get(matrix, size, i * (p + 1)) + ridge)


def assemble_window(matrix, double keep, double ridge):
    """S becomes keep S + ridge I."""
    cdef Stack s
    view(matrix, &s)
    if s.first.rows < 128:  # too short to be worth releasing the GIL
        add_identity(&s, 0, keep, ridge)
    else:
        with nogil:
            add_identity(&s, 0, keep, ridge)


def assemble_identity(matrices, const double[:] keep, const double[:] ridge):
    """`assemble_window` for a stack."""
    cdef Stack s
    cdef idx k
    view_squares(matrices, &s)
    with nogil:
        for k in range(s.count):
            add_identity(&s, k, keep[k], ridge[k])


def assemble(matrices, const double[:] keep, const double[:] weight, const double[:, ::1] loading,
             const double[:, ::1] pattern, const double[:, ::1] scale,
             const double[:, :] diagonal):
    """S becomes (keep S + target) scale[i] scale[j], with the given diagonal."""
    cdef Stack s
    view_squares(matrices, &s)
    cdef idx p = s.first.rows, k, i
    cdef bint blended
    cdef lw_target target = target_of(pattern)
    with nogil:
        for k in range(s.count):
            target.weight, target.loading = weight[k], &loading[k, 0]
            blended = weight[k] != 0
            for i in range(p):
                blended |= scale[k, i] != 1
            if blended:
                s.ops.blend(address(&s, k), p, keep[k], &target, &scale[k, 0])
            else:
                s.ops.mirror(address(&s, k), p, p, p, keep[k])
            for i in range(p):
                put(address(&s, k), s.ops.itemsize, i * (p + 1), diagonal[k, i])


def unscale(const double[:, :] diagonal, const double[:, :] scale, idx itemsize):
    """diagonal scale^2, and whether each window's largest entry is a normal float of this size."""
    cdef idx k, i
    cdef double largest
    cdef bint zero, representable = True
    result = np.empty((diagonal.shape[0], diagonal.shape[1]))
    cdef double[:, ::1] variances = result
    for k in range(diagonal.shape[0]):
        largest, zero = 0, True
        for i in range(diagonal.shape[1]):
            variances[k, i] = diagonal[k, i] * scale[k, i] * scale[k, i]
            largest = max(largest, variances[k, i])
            zero &= diagonal[k, i] == 0
        representable &= zero or (DBL_MIN <= largest <= DBL_MAX if itemsize == 8
                                  else FLT_MIN <= largest <= FLT_MAX)
    return result, representable


def compare(matrices, const double[:] weight, const double[:, ::1] loading,
            const double[:, ::1] pattern):
    """(3, k): with P the target, the sums over i != j of S P, P^2 and (S - P)^2."""
    cdef Stack s
    cdef idx k
    view(matrices, &s)
    result = np.empty((s.count, 3))
    cdef double[:, ::1] sums = result
    cdef lw_target target = target_of(pattern)
    with nogil:
        for k in range(s.count):
            target.weight, target.loading = weight[k], &loading[k, 0]
            s.ops.off_compare(address(&s, k), s.first.rows, &target, &sums[k, 0])
    return result.T


def embed(const floating[:, :, ::1] small, const idx[::1] places, floating[:, :, ::1] out):
    """Put each small matrix at the rows and columns `places` of `out`, and NaN elsewhere."""
    cdef idx k, i, j
    with nogil:
        for k in range(out.shape[0]):
            for i in range(out.shape[1]):
                for j in range(out.shape[2]):
                    out[k, i, j] = NAN
            for i in range(places.shape[0]):
                for j in range(places.shape[0]):
                    out[k, places[i], places[j]] = small[k, i, j]
