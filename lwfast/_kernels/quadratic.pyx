"""The matrices A of some windows, in the two forms that the bounded solver can work with.

It asks two things of A: its product with a vector, and a solve with its block over a few columns.
A block that is singular, or nearly so, is solved with a slightly larger diagonal. The solver's
steps start from true gradients, so that changes its path and not its answer.
"""

cimport cython
from libc.math cimport INFINITY, NAN, sqrt
from libc.string cimport memset

from .factor cimport solve_system
from .product cimport multiply_matrix
from .runtime cimport CENTRED, SQUARE, VECTORS, lw_matrix, lw_ops, ops_for

#: This share of each column's variance is added to the diagonal of a block that needs it.
cdef double LIFT = 1e-11


cdef class Quadratic:
    """diagonals: (k, p)."""

    def __init__(self, diagonals):
        self.diagonals = diagonals
        self.count, self.p = diagonals.shape

    cdef int load(self, idx window) except -1 nogil:
        cdef idx j
        self.window = window
        self.diagonal = &self.diagonals[window, 0]
        self.least_variance = INFINITY
        for j in range(self.p):
            if 0 < self.diagonal[j] < self.least_variance:
                self.least_variance = self.diagonal[j]
        if self.least_variance == INFINITY:
            self.least_variance = 1
        return 0

    cdef double lift(self, idx j) noexcept nogil:
        return LIFT * max(self.diagonal[j], self.least_variance)

    cdef int multiply(self, const double *w, const idx *columns, idx count,
                      double *product) except -1 nogil:
        """Put Aw in `product` (p,), at least at these columns."""
        with gil:
            raise NotImplementedError

    cdef int solve(self, const idx *columns, idx count, double *sides) except -1 nogil:
        """`sides` (3, count) has two, which become their solutions, and room for a third. The
        columns are in order."""
        with gil:
            raise NotImplementedError

    cdef int solve_block(self, double *block, const idx *columns, idx count,
                         double *sides) except -1 nogil:
        """`solve`, given the upper triangle of the block."""
        cdef idx i
        if solve_system(block, count, count, 0, LIFT / 16, sides, 2, self.scratch):
            for i in range(count):
                block[i * (count + 1)] += self.lift(columns[i])
            if solve_system(block, count, count, 0, 0, sides, 2, self.scratch):
                sides[0] = NAN
        return 0


@cython.final
cdef class Dense(Quadratic):
    """matrices: (k, p, p), in both triangles. An inactive column may be NaN."""

    cdef const double[:, :, ::1] matrices

    def __init__(self, diagonals, matrices):
        Quadratic.__init__(self, diagonals)
        self.matrices = matrices

    cdef int multiply(self, const double *w, const idx *columns, idx count,
                      double *product) except -1 nogil:
        cdef const lw_ops *ops = ops_for(8)
        cdef idx j, held = 0
        memset(product, 0, self.p * 8)
        for j in range(self.p):
            if w[j] != 0:
                ops.add_row(&self.matrices[self.window, j, 0], self.p, w[j], False, product,
                            product)
                held += 1
        return self.scratch.spend(20.0 * self.p * (held + 1))

    cdef int solve(self, const idx *columns, idx count, double *sides) except -1 nogil:
        cdef double *block = <double *>self.scratch.take(SQUARE, count * count * 8)
        cdef const double *row
        cdef idx i, j
        for i in range(count):
            row = &self.matrices[self.window, columns[i], 0]
            for j in range(i, count):
                block[i * count + j] = row[columns[j]]
        return self.solve_block(block, columns, count, sides)


@cython.final
cdef class Factored(Quadratic):
    """A = alpha D (C + Y'Y) D + diag(ridge) + weight loading loading'. Window k's Y is the rows
    start[k] to stop[k] of Z - sqrt_weights mean[k]', and its D is diag(scale[k]). No window's
    matrix is formed.

    by_column: Z', (p, m).  sqrt_weights: (m,).  mean, ridge, loading: (k, p).
    scale: (k, p), or None for ones.  core: C, (p, p) in both triangles, or None.  The rest: (k,).
    """

    cdef const double[:, ::1] by_column, mean, ridge, loading, scale, core
    cdef const double[::1] sqrt_weights, alpha, weight
    cdef const idx[::1] start, stop
    cdef bint is_scaled, has_core

    def __init__(self, diagonals, *, by_column, sqrt_weights, start, stop, mean, alpha, ridge,
                 weight, loading, scale, core):
        Quadratic.__init__(self, diagonals)
        self.by_column = by_column
        self.sqrt_weights = sqrt_weights
        self.mean = mean
        self.start = start
        self.stop = stop
        self.alpha = alpha
        self.ridge = ridge
        self.weight = weight
        self.loading = loading
        self.scale = scale
        self.core = core
        self.is_scaled = scale is not None
        self.has_core = core is not None

    cdef inline double scale_of(self, idx j) noexcept nogil:
        return self.scale[self.window, j] if self.is_scaled else 1

    cdef int multiply(self, const double *w, const idx *columns, idx count,
                      double *product) except -1 nogil:
        cdef const lw_ops *ops = ops_for(8)
        cdef idx k = self.window, first = self.start[k], n = self.stop[k] - first, i, j
        cdef const double *sqrt_weights = &self.sqrt_weights[first]
        cdef double *gains = <double *>self.scratch.take(VECTORS, n * 8)
        cdef double mean_gain = 0, exposure = 0, scaled, squares
        cdef idx held = 0
        memset(gains, 0, n * 8)
        memset(product, 0, self.p * 8)
        for j in range(self.p):
            if w[j] != 0:
                scaled = w[j] * self.scale_of(j)
                ops.add_row(&self.by_column[j, first], n, scaled, False, gains, gains)
                if self.has_core:
                    ops.add_row(&self.core[j, 0], self.p, scaled, False, product, product)
                mean_gain += scaled * self.mean[k, j]
                exposure += w[j] * self.loading[k, j]
                held += 1
        if not held:
            return 0
        ops.add_row(sqrt_weights, n, -mean_gain, False, gains, gains)
        cdef double drift = ops.dot(sqrt_weights, gains, n), alpha = self.alpha[k]
        exposure *= self.weight[k]
        for i in range(count):
            j = columns[i]
            squares = product[j] + ops.dot(&self.by_column[j, first], gains, n)
            squares -= drift * self.mean[k, j]
            product[j] = (alpha * self.scale_of(j) * squares + self.ridge[k, j] * w[j]
                          + exposure * self.loading[k, j])
        return self.scratch.spend(20.0 * (n + self.p) * (count + 1))

    cdef int solve(self, const idx *columns, idx count, double *sides) except -1 nogil:
        cdef const lw_ops *ops = ops_for(8)
        cdef idx k = self.window, first = self.start[k], n = self.stop[k] - first, i, j
        cdef idx order = count if self.has_core else min(n, count)
        cdef double *y = <double *>self.scratch.take(CENTRED, (count * (n + 2) + 3 * n) * 8)
        cdef double *loading = y + count * n
        cdef double *scale = loading + count
        cdef double *square = <double *>self.scratch.take(SQUARE, order * order * 8)
        for i in range(count):
            j = columns[i]
            scale[i] = self.scale_of(j)
            loading[i] = self.loading[k, j]
            ops.combine(&self.by_column[j, first], scale[i], &self.sqrt_weights[first],
                        -scale[i] * self.mean[k, j], n, y + i * n)
        self.scratch.spend(<double>order * n * count)
        if order < count:
            return self.solve_by_rows(y, n, loading, square, columns, count, sides)
        multiply_matrix(ops, lw_matrix(y, n, count, 1, n), False, square, self.scratch)
        cdef double *row
        cdef const double *of_core
        for i in range(count):
            row = square + i * count
            if self.has_core:
                of_core = &self.core[columns[i], 0]
                for j in range(i, count):
                    row[j] += scale[i] * scale[j] * of_core[columns[j]]
            ops.combine(row + i, self.alpha[k], loading + i, self.weight[k] * loading[i], count - i,
                        row + i)
            row[i] += self.ridge[k, columns[i]]
        return self.solve_block(square, columns, count, sides)

    cdef int solve_by_rows(self, double *y, idx n, double *loading, double *square,
                           const idx *columns, idx count, double *sides) except -1 nogil:
        """`solve` by Woodbury's identity, and then Sherman and Morrison's for the rank-one term.

        y: Y' (count, n).  loading: (count,), followed by room for (count,) and (3, n).
        """
        cdef const lw_ops *ops = ops_for(8)
        cdef idx k = self.window, i, t, side
        cdef double *inverse_root = loading + count
        cdef double *duals = inverse_root + count
        cdef double *x
        cdef double root_alpha = sqrt(self.alpha[k]), factor
        memset(duals, 0, 3 * n * 8)
        for i in range(count):
            inverse_root[i] = 1 / sqrt(max(self.ridge[k, columns[i]], self.lift(columns[i])))
            sides[2 * count + i] = loading[i]
            factor = root_alpha * inverse_root[i]
            for t in range(i * n, i * n + n):
                y[t] *= factor
            for side in range(3):
                x = duals + side * n
                sides[side * count + i] *= inverse_root[i]
                ops.add_row(y + i * n, n, sides[side * count + i], False, x, x)
        multiply_matrix(ops, lw_matrix(y, count, n, n, 1), False, square, self.scratch)
        if solve_system(square, n, n, 1, 0, duals, 3, self.scratch):
            duals[0] = NAN
        for i in range(count):
            for side in range(3):
                x = sides + side * count + i
                x[0] = (x[0] - ops.dot(y + i * n, duals + side * n, n)) * inverse_root[i]

        cdef const double *solved = sides + 2 * count
        cdef double stretch = max(1 + self.weight[k] * ops.dot(loading, solved, count), LIFT)
        for side in range(2):
            x = sides + side * count
            ops.add_row(solved, count, -self.weight[k] * ops.dot(loading, x, count) / stretch,
                        False, x, x)
        return 0
