"""Solving for tall windows that differ from one core by a few rows and a multiple of the identity.

With C the core's sum of squares, and O a window's other rows less the core's mean, its matrix is

    A = alpha (C + O'KO) + ridge I + loading loading',

where K moves the mean from the core's to the window's. Its inverse is I + ss', with s the square
roots of those rows' weights, each over that of the core's whole weight.

C is reduced once to Q T Q'. Then alpha T + ridge I = LL' is tridiagonal for every window, and
Woodbury's identity leaves a system of the order of O's rows. A column that a window does not use
joins that system as one more row, of infinite weight, which holds its unknown at 0.
"""

cimport cython
from libc.math cimport NAN, sqrt
from libc.string cimport memset

import numpy as np

from ..linalg.factor cimport reflect, solve_system, tridiagonalise
from ..linalg.product cimport multiply_matrix
from ..runtime cimport (CENTRED, SUMS, VECTORS, Scratch, borrow, give_back, idx, lw_matrix, lw_ops,
                        ops_for, padded)


@cython.final
cdef class CoreSystems:
    cdef const double[::1] alpha, ridge, shares
    cdef const idx[::1] start, stop
    cdef const unsigned char[:, ::1] unused  # (k, partial): the columns that only some windows use
    cdef double[::1] diagonal, beside  # of T
    # (p, width): Q' times the outer rows, a unit vector for each partial column, the loadings if
    # there are any, and the sides. These say where each kind begins.
    cdef double[:, ::1] vectors
    cdef idx units, loadings, sides
    cdef Scratch scratch

    cdef idx list_extras(self, idx k, idx *places) noexcept nogil:
        """Window k's columns of `vectors` besides its rows, its side last. Returns how many."""
        cdef idx count = 0, j
        for j in range(self.unused.shape[1]):
            if self.unused[k, j]:
                places[count] = self.units + j
                count += 1
        if self.loadings < self.sides:
            places[count] = self.loadings + k
            count += 1
        places[count] = self.sides + k
        return count + 1

    cdef int solve(self, idx k) except -1 nogil:
        """Replace window k's side in `vectors` by Q' times its solution."""
        cdef const lw_ops *ops = ops_for(8)
        cdef idx p = self.vectors.shape[0], first = self.start[k], rows = self.stop[k] - first
        cdef idx *places = <idx *>self.scratch.take(SUMS, (self.unused.shape[1] + 2) * sizeof(idx))
        cdef idx extras = self.list_extras(k, places)
        cdef idx size = rows + extras, i, j
        cdef double alpha = self.alpha[k], root = sqrt(self.alpha[k])

        # W = L^-1 times its vectors. Its row 0 is a row of zeros before the first.
        cdef double *w = <double *>self.scratch.take(CENTRED, (p + 1) * size * 8)
        cdef double *system = <double *>self.scratch.take(VECTORS, (size * (size + 1) + p) * 8)
        cdef double *y = system + size * size
        cdef double *inverse = y + size  # of L's diagonal
        cdef double *row = w
        cdef const double *source
        cdef double link = 0  # L's entry beside the diagonal
        memset(w, 0, size * 8)
        for i in range(p):
            inverse[i] = 1 / sqrt(alpha * self.diagonal[i] + self.ridge[k] - link * link)
            row += size
            source = &self.vectors[i, 0]
            ops.combine(source + first, root * inverse[i], row - size, -link * inverse[i], rows,
                        row)
            for j in range(extras):
                row[rows + j] = (source[places[j]] - link * row[rows + j - size]) * inverse[i]
            link = alpha * self.beside[i] * inverse[i]

        # Woodbury's system is W'W plus each row's inverse weight. Its last column is the side.
        multiply_matrix(ops, lw_matrix(w + size, p, size, size, 1), False, system, self.scratch)
        for i in range(rows):
            row = system + i * (size + 1)
            ops.add_row(&self.shares[first + i], rows - i, self.shares[first + i], False, row, row)
            row[0] += 1
        if self.loadings < self.sides:
            system[(size - 2) * (size + 1)] += 1
        for i in range(size - 1):
            y[i] = system[i * size + size - 1]
        y[size - 1] = -1
        if size > 1 and solve_system(system, size, size - 1, 0, 0, y, 1, self.scratch):
            y[size - 1] = NAN

        link = 0
        for i in range(p - 1, -1, -1):
            link *= alpha * self.beside[i] * inverse[i]
            link = -(ops.dot(w + (i + 1) * size, y, size) + link) * inverse[i]
            self.vectors[i, self.sides + k] = link
        return 0


def solve_around_core(core, outer, *, shares, start, stop, alpha, ridge, loading, active, sides):
    """(k, p): the solution of each window's system. It is NaN where `alpha` is.

    core: (p, p), C.  outer: (m, p), of which window k has rows start[k] to stop[k].
    shares: (m,), s.  alpha, ridge: (k,).  loading: (k, p) or None.  active: (k, p) booleans.
    sides: (k, p).
    """
    cdef idx count = len(sides), p = len(core), k
    partial = np.flatnonzero(~active.all(axis=0))
    cdef CoreSystems systems = CoreSystems()
    systems.alpha = alpha
    systems.ridge = ridge
    systems.shares = shares
    systems.start = start
    systems.stop = stop
    systems.unused = np.ascontiguousarray(~active[:, partial]).view(np.uint8)
    systems.units = len(outer)
    systems.loadings = systems.units + len(partial)
    systems.sides = systems.loadings + (0 if loading is None else count)

    vectors = np.zeros((p, padded(systems.sides + count)))
    vectors[:, :systems.units] = outer.T
    vectors[partial, systems.units + np.arange(len(partial))] = 1
    if loading is not None:
        vectors[:, systems.loadings:systems.sides] = loading.T
    vectors[:, systems.sides:systems.sides + count] = sides.T
    systems.vectors = vectors

    cdef double[:, ::1] reflectors = core.copy()
    cdef double[::1] tau
    systems.diagonal, systems.beside, tau = np.empty((3, p))
    systems.scratch = borrow()
    with nogil:
        tridiagonalise(&reflectors[0, 0], p, &systems.diagonal[0], &systems.beside[0], &tau[0],
                       systems.scratch)
        reflect(False, &reflectors[0, 0], &tau[0], p, &systems.vectors[0, 0],
                systems.vectors.shape[1], systems.scratch)
        for k in range(count):
            systems.solve(k)

    result = vectors[:, systems.sides:systems.sides + count].copy()
    cdef double[:, ::1] solutions = result
    with nogil:
        reflect(True, &reflectors[0, 0], &tau[0], p, &solutions[0, 0], count, systems.scratch)
    give_back(systems.scratch)
    return result.T
