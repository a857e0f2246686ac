"""O(p^2) passes that compare S with a target and turn it, in place, into the estimate.

`matrices` is (p, p) or (k, p, p). Window k's target has the entries weight[k] loading[k, i]
loading[k, j] pattern[i, j]. `loading` is (k, p), and `pattern` is (p, p), or None for ones. A number
for each window is a float or an array (k,).
"""

from cython cimport floating
from libc.float cimport DBL_MAX, DBL_MIN, FLT_MAX, FLT_MIN
from libc.math cimport NAN
from libc.string cimport memcpy

from collections import namedtuple

from .runtime cimport (SUMS, VECTORS, Numbers, Scratch, Stack, address, as_numbers, borrow, get,
                       give_back, idx, lw_target, lw_triangle, number, put, view, view_numbers,
                       view_vectors, view_writable, whole_triangle)

cdef enum:
    SHORT_WORK = 128 * 128  # entries; less is not worth releasing the GIL for

Comparison = namedtuple("Comparison", ["inner", "norm", "distance"])


cdef struct Assembly:
    Stack s
    Numbers alpha, ridge, weight
    const double *loading
    const double *pattern
    const double *scale
    const double *ones
    idx top, bottom


cdef void assemble_each(const Assembly *a) noexcept nogil:
    cdef idx p = a.s.first.rows, size = a.s.ops.itemsize, k, i
    cdef lw_triangle s
    cdef lw_target target
    cdef const double *scale
    cdef double alpha, entry
    for k in range(a.s.count):
        s, alpha = whole_triangle(address(&a.s, k), p), number(&a.alpha, k, 0)
        s.top, s.bottom = a.top, a.bottom
        if a.ones == NULL:
            a.s.ops.mirror(&s, alpha)
            for i in range(s.top, s.bottom):
                put(s.data, size, i * (p + 1),
                    get(s.data, size, i * (p + 1)) + number(&a.ridge, k, i))
            continue
        target = lw_target(0, a.ones, NULL)
        if a.loading != NULL:
            target = lw_target(number(&a.weight, k, 0), a.loading + k * p, a.pattern)
        scale = a.ones if a.scale == NULL else a.scale + k * p
        for i in range(s.top, s.bottom):
            entry = target.weight * target.loading[i] * target.loading[i]
            entry *= 1 if target.pattern == NULL else target.pattern[i * (p + 1)]
            entry = alpha * get(s.data, size, i * (p + 1)) + (entry + number(&a.ridge, k, i))
            put(s.data, size, i * (p + 1), entry * scale[i] * scale[i])
        a.s.ops.blend(&s, alpha, &target, scale)


def assemble(matrices, alpha, ridge, weight=0.0, loading=None, pattern=None, scale=None,
             idx top=0, idx bottom=-1):
    """S becomes (alpha S + diag(ridge) + target) scale[i] scale[j], in both triangles.

    ridge: a float, (k, 1) or (k, p).
    loading: None for no target.
    scale: (k, p), or None for ones.
    top, bottom: the rows of the upper triangle to work on; by default all.
    """
    cdef Assembly a
    view_writable(matrices, &a.s)
    cdef idx count = a.s.count, p = a.s.first.rows, i
    if a.s.first.columns != p:
        raise BufferError("assemble takes square matrices")
    view_numbers(alpha, &a.alpha, count, 1)
    view_numbers(ridge, &a.ridge, count, p)
    view_numbers(weight, &a.weight, count, 1)
    a.loading, a.scale = view_vectors(loading, count, p), view_vectors(scale, count, p)
    a.pattern, a.ones = view_vectors(pattern, p, p), NULL
    a.top, a.bottom = top, p if bottom < 0 else bottom
    cdef Scratch scratch = None
    cdef double *ones
    if a.loading != NULL or a.scale != NULL:
        scratch = borrow()
        a.ones = ones = <double *>scratch.take(VECTORS, p * 8)
        for i in range(p):
            ones[i] = 1
    if count * p * p < SHORT_WORK:
        assemble_each(&a)
    else:
        with nogil:
            assemble_each(&a)
    if scratch is not None:
        give_back(scratch)


def copy_upper(source, out):
    """Copy the upper triangles of `source` to `out`, which may have the other precision."""
    cdef Stack a, b
    view(source, &a)
    view_writable(out, &b)
    cdef idx p = b.first.rows, size = b.ops.itemsize, k, i, j
    if a.count != b.count or a.first.rows != p or a.first.columns != p or b.first.columns != p:
        raise BufferError("copy_upper takes square matrices of one shape")
    cdef const char *row
    with nogil:
        for k in range(a.count):
            for i in range(p):
                row = address(&a, k) + i * a.first.row_stride * a.ops.itemsize
                if a.ops == b.ops and a.first.column_stride == 1:
                    memcpy(address(&b, k) + i * (p + 1) * size, row + i * size, (p - i) * size)
                    continue
                for j in range(i, p):
                    put(address(&b, k), size, i * p + j,
                        get(row, a.ops.itemsize, j * a.first.column_stride))


def is_representable(const double[:, :] diagonal, const double[:, :] scale, idx itemsize):
    """Whether, for each row of these (k, p) arrays, diagonal is zero or the largest entry of
    diagonal scale^2 is a normal float of this size."""
    cdef idx k, i
    cdef double largest
    cdef bint zero
    for k in range(diagonal.shape[0]):
        largest, zero = 0, True
        for i in range(diagonal.shape[1]):
            largest = max(largest, diagonal[k, i] * scale[k, i] * scale[k, i])
            zero &= diagonal[k, i] == 0 or scale[k, i] == 0
        if not (zero or (DBL_MIN <= largest <= DBL_MAX if itemsize == 8
                         else FLT_MIN <= largest <= FLT_MAX)):
            return False
    return True


def compare(matrices, weight, loading, pattern):
    """A Comparison: with P the target, the sums over i != j of S P, P^2 and (S - P)^2."""
    cdef Stack s
    cdef Numbers weights
    view(matrices, &s)
    cdef idx p = s.first.rows, k
    view_numbers(weight, &weights, s.count, 1)
    cdef const double *loadings = view_vectors(loading, s.count, p)
    cdef lw_target target = lw_target(0, NULL, view_vectors(pattern, p, p))
    cdef Scratch scratch = borrow()
    cdef double *sums = <double *>scratch.take(SUMS, 3 * s.count * 8)
    with nogil:
        for k in range(s.count):
            target.weight, target.loading = number(&weights, k, 0), loadings + k * p
            s.ops.off_compare(address(&s, k), p, &target, sums + 3 * k)
    result = Comparison(*[as_numbers(sums + k, s.count, 3) for k in range(3)])
    give_back(scratch)
    return result


def embed(const floating[:, ::1] small, const idx[::1] places, floating[:, ::1] out):
    """Put `small` (q, q) at the rows and columns `places` (q,), in order, of `out` (p, p), and NaN
    elsewhere."""
    cdef idx i, j, next = 0
    with nogil:
        for i in range(out.shape[0]):
            for j in range(out.shape[1]):
                out[i, j] = NAN
            if next < places.shape[0] and places[next] == i:
                for j in range(places.shape[0]):
                    out[i, places[j]] = small[next, j]
                next += 1
