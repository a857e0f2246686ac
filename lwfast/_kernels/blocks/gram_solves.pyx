"""Solving with each window's centred Gram matrix plus a ridge. See gram.pyx for the terms.

With G the window's Gram matrix and F its partial columns, the system is

    (G + ridge I) x + F y + w u = side,        F'x = y,        w'x = 0,

where w is the Gram's `direction`. The last equation does the centring, so G is used where it
lies.
"""

cimport cython
from libc.math cimport NAN, sqrt
from libc.string cimport memcpy, memset

from ..linalg.factor cimport reflect, solve_system, tridiagonalise
from ..linalg.product cimport even_share, multiply_matrix
from ..runtime cimport (CENTRED, SQUARE, SUMS, VECTORS, Scratch, idx, lw_matrix, lw_ops, ops_for,
                        padded)
from .gram cimport Gram, is_active

cdef enum:
    FEWEST_SHARING = 24  # windows, for one reduction of their core to beat a factor for each


# The rows that a group of windows shares, reduced to Q T Q'.
cdef struct Core:
    idx top, n  # its rows
    idx first, count  # the group's windows
    const double *diagonal  # (n,) of T
    const double *beside  # (n,) T's subdiagonal, ending in 0
    const double *vectors  # (n, width): Q' times the borders, the outer rows and the sides
    idx width
    double *solutions  # (n, count): Q' times the core's part of each window's x


@cython.final
cdef class GramSystems:
    cdef Gram gram
    cdef const double[::1] ridge
    cdef const idx *start
    cdef const idx *stop
    cdef double[:, ::1] sides
    cdef double tolerance
    cdef Scratch scratch

    cdef inline const double *row(self, idx t) noexcept nogil:
        return self.gram.entries + t * self.gram.stride

    cdef inline const double *border(self, idx j) noexcept nogil:
        """The direction, then the partial columns."""
        if j == 0:
            return &self.gram.direction[0]
        return self.gram.by_column + (j - 1) * self.gram.rows.rows

    cdef int solve_alone(self, idx k) except -1 nogil:
        """By a Cholesky factor of the window's own matrix."""
        cdef const lw_ops *ops = ops_for(8)
        cdef idx first = self.start[k], n = self.stop[k] - first, stride = self.gram.stride
        cdef idx extra = self.gram.partial_count, used = 0, j, t
        cdef const double *matrix = self.row(first) + first
        cdef const double *direction = self.border(0) + first
        cdef double *x = <double *>self.scratch.take(VECTORS, (2 + extra) * n * 8)
        cdef double *joined
        cdef lw_matrix added
        for j in range(extra):
            if is_active(&self.gram.partial[j], k):
                memcpy(x + (2 + used) * n, self.border(j + 1) + first, n * 8)
                used += 1
        if used:
            joined = <double *>self.scratch.take(SQUARE, n * n * 8)
            for t in range(n):
                memcpy(joined + t * n, matrix + t * stride, n * 8)
            added = lw_matrix(x + 2 * n, used, n, n, 1)
            multiply_matrix(ops, added, True, joined, self.scratch)
            matrix = joined
            stride = n
        memcpy(x, &self.sides[k, first], n * 8)
        memcpy(x + n, direction, n * 8)
        memset(&self.sides[k, 0], 0, self.sides.shape[1] * 8)
        if solve_system(matrix, stride, n, self.ridge[k], self.tolerance, x, 2, self.scratch):
            self.sides[k, first] = NAN
            return 0
        cdef double along = ops.dot(direction, x + n, n)
        ops.add_row(x + n, n, -ops.dot(direction, x, n) / along if along else 0, False, x,
                    &self.sides[k, first])
        return 0

    cdef int solve_together(self, idx first, idx last) except -1 nogil:
        """Reduce the core of these windows to Q T Q' once. T + ridge I is then tridiagonal for
        any ridge, and eliminating it leaves each window a system the size of its other rows."""
        cdef idx top = self.start[last - 1], bottom = self.stop[first], n = bottom - top
        cdef idx before = top - self.start[first], outer = before + self.stop[last - 1] - bottom
        cdef idx borders = 1 + self.gram.partial_count, count = last - first
        cdef idx width = padded(borders + outer + count), i, j, k
        cdef double *core = <double *>self.scratch.take(SQUARE, n * (n + 3 + width + count) * 8)
        cdef double *diagonal = core + n * n
        cdef double *tau = diagonal + 2 * n
        cdef double *vectors = tau + n  # n x width: borders, outer rows, zeros, sides
        cdef double *solutions = vectors + n * width
        memset(vectors, 0, n * width * 8)
        for i in range(n):
            memcpy(core + i * n, self.row(top + i) + top, n * 8)
            for j in range(borders):
                vectors[i * width + j] = self.border(j)[top + i]
            for j in range(outer):
                vectors[i * width + borders + j] = self.row(top + i)[
                    top - before + j + (n if j >= before else 0)]
            for k in range(count):
                vectors[(i + 1) * width - count + k] = self.sides[first + k, top + i]
        tridiagonalise(core, n, diagonal, diagonal + n, tau, self.scratch)
        reflect(False, core, tau, n, vectors, width, self.scratch)
        cdef Core reduced = Core(top, n, first, count, diagonal, diagonal + n, vectors, width,
                                 solutions)
        for k in range(first, last):
            self.eliminate(k, &reduced)
        reflect(True, core, tau, n, solutions, count, self.scratch)
        for k in range(count):
            for i in range(n):
                self.sides[first + k, top + i] = solutions[i * count + k]
        return 0

    cdef int eliminate(self, idx k, const Core *core) except -1 nogil:
        """Solve window k for its outer rows, and put the core's part in `core.solutions`."""
        cdef const lw_ops *ops = ops_for(8)
        cdef const double *diagonal = core.diagonal
        cdef const double *beside = core.beside
        cdef idx top = core.top, n = core.n
        # The columns of `core.vectors` that hold its first outer row, and its side.
        cdef idx own = 1 + self.gram.partial_count + self.start[k] - self.start[core.first]
        cdef idx side = core.width - core.count + k - core.first
        cdef idx outer = self.stop[k] - self.start[k] - n, borders = 0, i, j
        cdef idx limit = 2 + self.gram.partial_count + outer
        cdef idx *places = <idx *>self.scratch.take(SUMS, limit * sizeof(idx))
        for j in range(1 + self.gram.partial_count):
            if is_active(&self.gram.partial[j - 1], k) if j else not self.gram.known_mean:
                places[borders] = j
                borders += 1
        for j in range(outer):
            places[borders + j] = self.start[k] + j + (n if self.start[k] + j >= top else 0)
        cdef idx size = borders + outer + 1  # the last column is the side

        # W = L^-1 vectors, where T + ridge I = LL'. Its row 0 is a row of zeros before the first.
        cdef double *w = <double *>self.scratch.take(CENTRED, (n + 1) * size * 8)
        cdef double *system = <double *>self.scratch.take(VECTORS, (size * (size + 1) + n) * 8)
        cdef double *x = system + size * size
        cdef double *inverse = x + size
        cdef double *row = w
        cdef const double *source
        cdef double link = 0, scale
        memset(w, 0, size * 8)
        for i in range(n):
            scale = inverse[i] = 1 / sqrt(diagonal[i] + self.ridge[k] - link * link)
            row = row + size
            source = core.vectors + i * core.width
            for j in range(borders):
                row[j] = (source[places[j]] - link * row[j - size]) * scale
            for j in range(outer):
                row[borders + j] = (source[own + j] - link * row[borders + j - size]) * scale
            row[size - 1] = (source[side] - link * (row - 1)[0]) * scale
            link = beside[i] * scale
        cdef lw_matrix whitened = lw_matrix(w + size, n, size, size, 1)
        multiply_matrix(ops, whitened, False, system, self.scratch)

        # The Schur complement: negative definite on the borders, positive on the outer rows.
        for i in range(size - 1):
            row = system + i * size
            source = self.border(places[i]) if i < borders else self.row(places[i])
            for j in range(i, size - 1):
                row[j] = (source[places[j]] if j >= borders else 0) - row[j]
            row[i] += -1.0 * (places[i] > 0) if i < borders else self.ridge[k]
            row[size - 1] = (0 if i < borders else self.sides[k, places[i]]) - row[size - 1]
        for j in range(borders):
            source = system + j * size
            for i in range(j + 1, size - 1):
                row = system + i * (size + 1)
                ops.add_row(source + i, size - i, -source[i] / source[j], False, row, row)
        for i in range(borders, size - 1):
            x[i] = system[i * size + size - 1]
        x[size - 1] = -1
        if outer and solve_system(system + borders * (size + 1), size, outer, 0, self.tolerance,
                                  x + borders, 1, self.scratch):
            x[size - 1] = NAN
        for j in range(borders - 1, -1, -1):
            row = system + j * (size + 1)
            x[j] = -ops.dot(row + 1, x + j + 1, size - j - 1) / row[0]

        memset(&self.sides[k, 0], 0, self.sides.shape[1] * 8)
        for j in range(borders, size - 1):
            self.sides[k, places[j]] = x[j]
        link = 0
        for i in range(n - 1, -1, -1):
            link = -(ops.dot(w + (i + 1) * size, x, size) + beside[i] * inverse[i] * link)
            link = core.solutions[i * core.count + k - core.first] = link * inverse[i]
        return 0


def gram_solve(Gram gram, ridge, sides, double tolerance):
    """Each row of `sides` (k, m) becomes x, with zeros outside its window. It holds a NaN if the
    window is singular or its entry of `ridge` (k,) is NaN."""
    cdef const idx *start = gram.bounds.start
    cdef const idx *stop = gram.bounds.stop
    cdef GramSystems systems = GramSystems()
    systems.start = start
    systems.stop = stop
    systems.ridge = ridge
    systems.sides = sides
    systems.gram = gram
    systems.tolerance = tolerance
    systems.scratch = gram.scratch
    cdef idx count = gram.bounds.count, first = 0, group, k
    with nogil:
        while first < count:
            # Sharing is cheapest where about a fifth of each window lies outside the core.
            group = 1
            while (first + group < count
                   and 5 * (stop[first + group] - stop[first]) <= stop[first] - start[first]
                   and 5 * (start[first + group] - start[first]) <= stop[first] - start[first]):
                group += 1
            group = even_share(count - first, group)
            if group >= FEWEST_SHARING:
                systems.solve_together(first, first + group)
            else:
                for k in range(first, first + group):
                    systems.solve_alone(k)
            first += group
