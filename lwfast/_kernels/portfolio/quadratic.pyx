"""The matrices A of some windows, in the two forms that the bounded solver can work with.

It asks A for its product with a vector, for some of its entries, or for a solve with its block over
a few columns.
A block that is singular, or nearly so, is solved with a slightly larger diagonal. The solver's
steps start from true gradients, so that changes its path and not its answer.
"""

cimport cython
from libc.math cimport INFINITY, sqrt
from libc.string cimport memset

import numpy as np

from ..linalg.factor cimport apply_factor, factor_system, room_for_factor
from ..linalg.product cimport multiply_matrix
from ..runtime cimport (CENTRED, SQUARE, VECTORS, borrow, give_back, lw_matrix, lw_ops, lw_picked,
                        number, ops_for, view_numbers)

#: This share of each column's variance is added to the diagonal of a block that needs it.
cdef double LIFT = 1e-11
#: So many windows, each with so many entries, repay a copy of their rows in single precision.
cdef idx MANY_WINDOWS = 8, MANY_ENTRIES = 300_000


cdef class Quadratic:
    """diagonals: (k, p).  ridge: (k, p) or a float; A less it should be semi-definite."""

    def __init__(self, diagonals, ridge):
        self.diagonals = diagonals
        self.count, self.p = diagonals.shape
        self.ridge_array = ridge
        view_numbers(ridge, &self.ridges, self.count, self.p)
        self.all_columns = np.arange(self.p + 1, dtype=np.intp)
        self.widen()

    cdef void narrow(self, const idx *columns, idx count) noexcept nogil:
        self.scope = columns
        self.scope_count = count

    cdef void widen(self) noexcept nogil:
        self.narrow(&self.all_columns[0], self.p)

    cdef int load(self, idx window) except -1 nogil:
        cdef double least = INFINITY
        cdef idx j
        self.window = window
        self.diagonal = &self.diagonals[window, 0]
        for j in range(self.p):
            if 0 < self.diagonal[j] < least:
                least = self.diagonal[j]
        self.least_variance = least if least < INFINITY else 1
        return 0

    cdef double lift(self, idx j) noexcept nogil:
        return LIFT * max(self.diagonal[j], self.least_variance)

    cdef double ridge_of(self, idx j) noexcept nogil:
        return number(&self.ridges, self.window, j)

    cdef double own_variance(self, idx j) noexcept nogil:
        """A column's variance, less any that is known to be the market's."""
        return self.diagonal[j]

    cdef idx depth(self) noexcept nogil:
        """The number of rows of F, if A is known as its ridge plus F'F; and otherwise 0."""
        return 0

    cdef double *write_roots(self, const idx *columns, idx count,
                             const double *factors) except NULL nogil:
        """(count, depth): these columns of F, each times its entry of `factors` (p,). They last
        until the next call, or that of `write_block` or `factor`."""
        with gil:
            raise NotImplementedError

    cdef int multiply(self, const double *w, const idx *columns, idx count,
                      double *product) except -1 nogil:
        """Put Aw in `product` (p,), at least at these columns."""
        with gil:
            raise NotImplementedError

    cdef bint is_rough(self) noexcept nogil:
        return False

    cdef int multiply_roughly(self, const double *w, const idx *columns, idx count,
                              double *product) except -1 nogil:
        """`multiply`, but only to single precision if A `is_rough`."""
        return self.multiply(w, columns, count, product)

    cdef int write_column(self, idx j, const idx *columns, idx count, double *to) except -1 nogil:
        """Put in `to` (count,) the entries of A's column j at these others."""
        with gil:
            raise NotImplementedError

    cdef int write_block(self, const idx *columns, idx count, double *block) except -1 nogil:
        """Fill the upper triangle of `block` (count, count) with A's, over these columns."""
        cdef idx i
        for i in range(count):
            self.write_column(columns[i], columns + i, count - i, block + i * (count + 1))
        return 0

    cdef bint factor(self, const idx *columns, idx count) except -1 nogil:
        """Prepare `apply` for A's block over these columns. Returns False if even the lifted block
        is singular."""
        cdef double *block = <double *>self.scratch.take(SQUARE, count * count * 8)
        cdef idx i
        self.write_block(columns, count, block)
        self.order = count
        self.room = room_for_factor(count, self.scratch)
        if not factor_system(block, count, count, 0, LIFT / 16, self.room, self.scratch):
            return True
        for i in range(count):
            block[i * (count + 1)] += self.lift(columns[i])
        return not factor_system(block, count, count, 0, 0, self.room, self.scratch)

    cdef void apply(self, double *sides, idx count) noexcept nogil:
        """Each of `count` right-hand sides, which lie one after another, becomes its solution."""
        apply_factor(self.room, self.order, sides, count)


@cython.final
cdef class Dense(Quadratic):
    """matrices: (k, p, p), whole, with contiguous rows. An inactive column may be NaN."""

    cdef const double[:, :, :] matrices

    def __init__(self, diagonals, matrices, ridge=0.0):
        Quadratic.__init__(self, diagonals, ridge)
        self.matrices = matrices
        if self.p > 1 and self.matrices.strides[2] != 8:
            raise BufferError("Dense needs contiguous rows")

    cdef int multiply(self, const double *w, const idx *columns, idx count,
                      double *product) except -1 nogil:
        cdef const lw_ops *ops = ops_for(8)
        cdef idx held = 0, i, j
        memset(product, 0, self.p * 8)
        for i in range(self.scope_count):
            j = self.scope[i]
            if w[j] != 0:
                ops.add_row(&self.matrices[self.window, j, 0], self.p, w[j], False, product,
                            product)
                held += 1
        return self.scratch.spend(20.0 * self.p * (held + 1))

    cdef int write_column(self, idx j, const idx *columns, idx count, double *to) except -1 nogil:
        cdef const double *row = &self.matrices[self.window, j, 0]
        cdef idx i
        for i in range(count):
            to[i] = row[columns[i]]
        return 0


@cython.final
cdef class Factored(Quadratic):
    """A = alpha D (C + Y'Y) D + diag(ridge) + weight loading loading'. Window k's Y is the rows
    start[k] to stop[k] of Z - sqrt_weights mean[k]', and its D is diag(scale[k]). No window's
    matrix is formed.

    by_column: (s, p, m), where window k has Z' at sheet[k].  sqrt_weights: (m,).
    mean, ridge, loading: (k, p).
    scale: (k, p), or None for ones.  core: C, (p, p) in both triangles, or None.  The rest: (k,).
    """

    cdef const double[:, :, ::1] by_column
    cdef const float[:, :, ::1] rounded  # the same, made when it is first needed
    cdef const double[:, ::1] mean, ridge, loading, scale, core
    cdef const double[::1] sqrt_weights, alpha, weight
    cdef const idx[::1] sheet, start, stop
    cdef bint is_scaled, has_core
    # If the block is factored by its n rows; y is NULL if not.
    cdef idx n
    cdef double *y  # (order, n): Y', times sqrt(alpha) D / sqrt(ridge)
    cdef double *inverse_root  # of the ridge
    cdef double *own_loading
    cdef double *solved_loading  # without the rank-one term
    cdef double *dual  # room for (n,)
    cdef double det_ratio

    def __init__(self, diagonals, *, by_column, sheet, sqrt_weights, start, stop, mean, alpha,
                 ridge, weight, loading, scale, core):
        Quadratic.__init__(self, diagonals, ridge)
        self.by_column = by_column
        self.rounded = None
        self.sheet = sheet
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

    cdef double own_variance(self, idx j) noexcept nogil:
        return self.diagonal[j] - self.weight[self.window] * self.loading[self.window, j] ** 2

    cdef inline const double *column(self, idx j) noexcept nogil:
        """Of Z, from the window's first row."""
        return &self.by_column[self.sheet[self.window], j, self.start[self.window]]

    cdef inline double scale_of(self, idx j) noexcept nogil:
        return self.scale[self.window, j] if self.is_scaled else 1

    cdef int multiply(self, const double *w, const idx *columns, idx count,
                      double *product) except -1 nogil:
        return self.multiply_from(self.column(0), 8, w, columns, count, product)

    cdef bint is_rough(self) noexcept nogil:
        """Where reading the rows takes most of the time, since floats are half the size."""
        return self.count >= MANY_WINDOWS and self.depth() * self.p >= MANY_ENTRIES

    cdef int multiply_roughly(self, const double *w, const idx *columns, idx count,
                              double *product) except -1 nogil:
        if not self.is_rough():
            return self.multiply(w, columns, count, product)
        if self.rounded is None:
            with gil:
                self.rounded = np.asarray(self.by_column, np.float32)
        cdef const float *z = &self.rounded[self.sheet[self.window], 0, self.start[self.window]]
        return self.multiply_from(z, 4, w, columns, count, product)

    cdef int multiply_from(self, const void *z, idx itemsize, const double *w, const idx *columns,
                           idx count, double *product) except -1 nogil:
        """`z` is the window's first entry of Z."""
        cdef const lw_ops *ops = ops_for(8)
        cdef idx k = self.window, first = self.start[k], n = self.stop[k] - first, p = self.p, i, j
        cdef const double *sqrt_weights = &self.sqrt_weights[first]
        cdef const double *mean = &self.mean[k, 0]
        cdef const double *loading = &self.loading[k, 0]
        cdef const double *ridge = &self.ridge[k, 0]
        cdef const double *scale = &self.scale[k, 0] if self.is_scaled else NULL
        cdef double *gains = <double *>self.scratch.take(VECTORS, (n + p) * 8 + p * sizeof(idx))
        cdef double *scaled = gains + n
        cdef idx *held = <idx *>(scaled + p)
        cdef double mean_gain = 0, exposure = 0
        cdef idx held_count = 0
        memset(product, 0, p * 8)
        for i in range(self.scope_count):
            j = self.scope[i]
            held[held_count] = j
            held_count += w[j] != 0
        if not held_count:
            return 0
        for i in range(held_count):
            j = held[i]
            scaled[i] = w[j] * (scale[j] if scale else 1)
            mean_gain += scaled[i] * mean[j]
            exposure += w[j] * loading[j]

        cdef lw_picked rows = lw_picked(z, self.by_column.shape[2], n, held, held_count)
        memset(gains, 0, n * 8)
        ops_for(itemsize).add_rows(&rows, scaled, gains)
        ops.add_row(sqrt_weights, n, -mean_gain, False, gains, gains)
        rows.picks = columns
        rows.count = count
        ops_for(itemsize).add_dots(&rows, gains, product)
        if self.has_core:
            self.add_core(held, held_count, scaled, columns, count, product)

        cdef double drift = ops.dot(sqrt_weights, gains, n), alpha = self.alpha[k]
        exposure *= self.weight[k]
        cdef bint is_whole = 2 * count > p  # a loop over every column is then the faster
        for i in range(p if is_whole else count):
            j = i if is_whole else columns[i]
            product[j] = (alpha * (scale[j] if scale else 1) * (product[j] - drift * mean[j])
                          + ridge[j] * w[j] + exposure * loading[j])
        return self.scratch.spend(20.0 * (n + p) * (count + 1))

    cdef void add_core(self, const idx *held, idx held_count, double *x, const idx *columns,
                       idx count, double *product) noexcept nogil:
        """Add C x, at least at these columns. x has its entries at `held`, and room for p."""
        cdef idx p = self.p, i, h
        cdef lw_picked rows = lw_picked(&self.core[0, 0], p, p, held, held_count)
        cdef const double *row
        cdef double entry
        if 6 * count < p:
            for h in range(held_count):
                row = &self.core[held[h], 0]
                entry = x[h]
                for i in range(count):
                    product[columns[i]] += entry * row[columns[i]]
        elif 3 * held_count > 2 * p:
            memset(x + held_count, 0, (p - held_count) * 8)
            for h in range(held_count - 1, -1, -1):  # each entry moves out to its own column
                entry, x[h] = x[h], 0
                x[held[h]] = entry
            ops_for(8).add_symmetric(&self.core[0, 0], p, x, product)
        else:
            ops_for(8).add_rows(&rows, x, product)

    cdef int write_column(self, idx j, const idx *columns, idx count, double *to) except -1 nogil:
        cdef const lw_ops *ops = ops_for(8)
        cdef idx k = self.window, first = self.start[k], n = self.stop[k] - first, i, other
        cdef double *y = <double *>self.scratch.take(VECTORS, n * 8)
        ops.combine(self.column(j), 1, &self.sqrt_weights[first], -self.mean[k, j], n, y)
        cdef double drift = ops.dot(&self.sqrt_weights[first], y, n), squares
        cdef double alpha = self.alpha[k] * self.scale_of(j)
        cdef double exposure = self.weight[k] * self.loading[k, j]
        for i in range(count):
            other = columns[i]
            squares = ops.dot(self.column(other), y, n) - drift * self.mean[k, other]
            if self.has_core:
                squares += self.core[j, other]
            to[i] = alpha * self.scale_of(other) * squares + exposure * self.loading[k, other]
            if other == j:
                to[i] += self.ridge[k, j]
        return self.scratch.spend(20.0 * n * (count + 1))

    cdef double *gather(self, const idx *columns, idx count) except NULL nogil:
        """For these columns: D Y' (count, n), the loading, D, and room for (count,) and (n,)."""
        cdef const lw_ops *ops = ops_for(8)
        cdef idx k = self.window, first = self.start[k], n = self.stop[k] - first, i, j
        cdef double *y = <double *>self.scratch.take(CENTRED, (count * (n + 3) + n) * 8)
        cdef double *loading = y + count * n
        cdef double *scale = loading + count
        for i in range(count):
            j = columns[i]
            scale[i] = self.scale_of(j)
            loading[i] = self.loading[k, j]
            ops.combine(self.column(j), scale[i], &self.sqrt_weights[first],
                        -scale[i] * self.mean[k, j], n, y + i * n)
        self.scratch.spend(20.0 * n * count)
        return y

    cdef idx depth(self) noexcept nogil:
        if self.has_core or self.weight[self.window] < 0:
            return 0
        return self.stop[self.window] - self.start[self.window] + 1

    cdef double *write_roots(self, const idx *columns, idx count,
                             const double *factors) except NULL nogil:
        cdef idx k = self.window, first = self.start[k], n = self.stop[k] - first, i, j
        cdef double *roots = <double *>self.scratch.take(CENTRED, (count + 1) * (n + 1) * 8)
        cdef double factor
        for i in range(count):
            j = columns[i]
            factor = factors[j] * sqrt(self.alpha[k]) * self.scale_of(j)
            ops_for(8).combine(self.column(j), factor, &self.sqrt_weights[first],
                               -factor * self.mean[k, j], n, roots + i * (n + 1))
            roots[i * (n + 1) + n] = factors[j] * sqrt(self.weight[k]) * self.loading[k, j]
        self.scratch.spend(20.0 * n * count)
        return roots

    cdef int write_block(self, const idx *columns, idx count, double *block) except -1 nogil:
        cdef const lw_ops *ops = ops_for(8)
        cdef idx k = self.window, n = self.stop[k] - self.start[k], i, j
        cdef double *y = self.gather(columns, count)
        cdef const double *loading = y + count * n
        cdef const double *scale = loading + count
        cdef const double *of_core
        cdef double *row
        multiply_matrix(ops, lw_matrix(y, n, count, 1, n), False, block, self.scratch)
        for i in range(count):
            row = block + i * count
            if self.has_core:
                of_core = &self.core[columns[i], 0]
                for j in range(i, count):
                    row[j] += scale[i] * scale[j] * of_core[columns[j]]
            ops.combine(row + i, self.alpha[k], loading + i, self.weight[k] * loading[i], count - i,
                        row + i)
            row[i] += self.ridge[k, columns[i]]
        return 0

    cdef bint factor(self, const idx *columns, idx count) except -1 nogil:
        self.n = self.stop[self.window] - self.start[self.window]
        self.y = NULL
        if self.has_core or count <= self.n:
            return Quadratic.factor(self, columns, count)
        return self.factor_by_rows(columns, count)

    cdef bint factor_by_rows(self, const idx *columns, idx count) except -1 nogil:
        """For Woodbury's identity, and then Sherman and Morrison's for the rank-one term."""
        cdef const lw_ops *ops = ops_for(8)
        cdef idx k = self.window, n = self.n, i, t
        cdef double root_alpha = sqrt(self.alpha[k]), multiple
        cdef double *square = <double *>self.scratch.take(SQUARE, n * n * 8)
        cdef double *y = self.gather(columns, count)
        self.order = count
        self.y = y
        self.own_loading = y + count * n
        self.inverse_root = self.own_loading + count
        self.solved_loading = self.inverse_root + count
        self.dual = self.solved_loading + count
        for i in range(count):
            self.inverse_root[i] = 1 / sqrt(max(self.ridge[k, columns[i]], self.lift(columns[i])))
            self.solved_loading[i] = self.own_loading[i]
            multiple = root_alpha * self.inverse_root[i]
            for t in range(i * n, i * n + n):
                y[t] *= multiple
        multiply_matrix(ops, lw_matrix(y, count, n, n, 1), False, square, self.scratch)
        self.room = room_for_factor(n, self.scratch)
        if factor_system(square, n, n, 1, 0, self.room, self.scratch):
            return False
        self.det_ratio = 1
        if self.weight[k]:
            self.apply_woodbury(self.solved_loading)
            self.det_ratio += self.weight[k] * ops.dot(self.own_loading, self.solved_loading, count)
        self.det_ratio = max(self.det_ratio, LIFT)
        return True

    cdef void apply_woodbury(self, double *x) noexcept nogil:
        cdef const lw_ops *ops = ops_for(8)
        cdef idx n = self.n, i
        memset(self.dual, 0, n * 8)
        for i in range(self.order):
            x[i] *= self.inverse_root[i]
            ops.add_row(self.y + i * n, n, x[i], False, self.dual, self.dual)
        apply_factor(self.room, n, self.dual, 1)
        for i in range(self.order):
            x[i] = (x[i] - ops.dot(self.y + i * n, self.dual, n)) * self.inverse_root[i]

    cdef void apply(self, double *sides, idx count) noexcept nogil:
        cdef const lw_ops *ops = ops_for(8)
        cdef double exposure
        cdef double *x
        cdef idx side
        if self.y == NULL:
            Quadratic.apply(self, sides, count)
            return
        for side in range(count):
            x = sides + side * self.order
            self.apply_woodbury(x)
            exposure = self.weight[self.window] * ops.dot(self.own_loading, x, self.order)
            ops.add_row(self.solved_loading, self.order, -exposure / self.det_ratio, False, x, x)


def products(Quadratic matrices, const double[:, ::1] vectors):
    """(k, p): each window's A times its vector. An inactive column may get anything."""
    result = np.zeros((matrices.count, matrices.p))
    cdef double[:, ::1] product = result
    cdef idx k
    matrices.scratch = borrow()
    with nogil:
        for k in range(matrices.count):
            matrices.load(k)
            matrices.multiply(&vectors[k, 0], matrices.scope, matrices.p, &product[k, 0])
    give_back(matrices.scratch)
    matrices.scratch = None
    return result
