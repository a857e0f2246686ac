"""Sample covariances that are at hand, and what an estimate does with them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from lwfast._input.labels import within
from lwfast._kernels.linalg.factor import solves_by_lapack
from lwfast._kernels.linalg.product import cross_product
from lwfast._kernels.sums.assembly import assemble, copy_upper, solve_assembled
from lwfast._kernels.sums.row_sums import column_sums
from lwfast._lib.lazy import lazy
from lwfast._lib.memory import allocate
from lwfast._lib.threads import blas, product_guard
from lwfast._lib.typing import Array, Numbers
from lwfast._moments.blend import Blend, pivot_tolerance
from lwfast._moments.forms import Form, dense_form, factored
from lwfast._moments.numbers import EPS, in_range, of_window, ratio
from lwfast._moments.spans import Spans
from lwfast._moments.woodbury import scaled_gram

#: The rows of `by_column`: each column's mean in two parts, and its `scale`.
MEAN_HIGH, MEAN_LOW, SCALE = range(3)


@lru_cache(maxsize=8)
def _ones(p: int) -> Array:
    ones = np.ones((1, p))
    ones.flags.writeable = False
    return ones


@dataclass(eq=False)
class StoredCovariance:
    """S for k windows. It holds nothing of the caller's data."""

    scatter: Array | None  # (k, p, p): the upper triangle of S
    rows: Array | None  # or else U (k, n, p), where that is smaller
    by_column: Array  # (k, 3, p)
    columns: Array | None
    n_samples: int
    rank: int  # that S can have at most
    trace: Numbers
    prescale: Numbers  # the data was multiplied by this, unless it was standardised
    rescaled: bool  # whether `scale` is other than 1
    kept_gram: tuple[Array, Array] | None = None  # the last `scaled_gram`, with its ridge
    inactive = None

    def __post_init__(self) -> None:
        held = self.rows if self.scatter is None else self.scatter
        assert held is not None
        self.k, _, self.p = held.shape
        self.dtype = held.dtype
        self.eps = EPS[held.itemsize]

    def window(self, k: int) -> "StoredCovariance":
        names = ("scatter", "rows", "by_column", "trace", "prescale")
        return replace(self, **{name: of_window(getattr(self, name), k) for name in names})

    def over(self, columns: Array) -> "StoredCovariance":
        """For the columns of this mask. `trace` stays that of all."""
        scatter = self.scatter
        rows = self.rows
        return replace(
            self,
            scatter=None if scatter is None else scatter.compress(columns, 1).compress(columns, 2),
            rows=None if rows is None else rows.compress(columns, axis=2),
            by_column=self.by_column.compress(columns, axis=2),
            columns=within(self.columns, columns),
            kept_gram=None,
        )

    @lazy
    def location(self) -> Array:
        return np.asarray(self.by_column[:, MEAN_HIGH] + self.by_column[:, MEAN_LOW])

    @lazy
    def scale(self) -> Array:
        """The data's covariance is S[i, j] scale[i] scale[j]."""
        return np.ascontiguousarray(self.by_column[:, SCALE])

    @property
    def budget(self) -> Array:
        """For one window: a multiple of the vector that sums the weights, in the units of S."""
        return np.asarray(self.scale.min() / self.scale)

    @lazy
    def ones(self) -> Array:
        if self.rescaled:
            return np.sign(self.scale)
        return _ones(self.p) if self.k == 1 else np.ones((self.k, self.p))

    @lazy
    def variances(self) -> Array:
        if self.rows is not None:
            return column_sums(self.rows)
        assert self.scatter is not None
        return self.scatter.diagonal(0, 1, 2).astype(np.float64, "C")

    def scaled_gram(self, rows: Array, ridge: Array, keep: bool = False) -> Array:
        """After the likelihood rule, a solve wants the same one but for a factor."""
        is_whole = self.rows is not None and self.rows.shape == (1, *rows.shape)
        if is_whole and self.kept_gram is not None:
            factors = self.kept_gram[0] / ridge
            if np.ptp(factors) <= 4 * EPS[8] * factors[0]:
                return np.asarray(self.kept_gram[1] * factors[0])
        gram = scaled_gram(rows, ridge**-0.5)
        if is_whole and keep:
            self.kept_gram = ridge, gram.copy()
        return gram

    def assemble(self, blend: Blend, out: Array, scale: Array | None) -> None:
        """Write scale_i scale_j times the blend's entries. `out` may be `scatter` itself."""
        if self.rows is not None:
            with product_guard(self.p, self.rows.shape[1]):
                cross_product(self.rows.astype(out.dtype, copy=False), out)
        elif self.scatter is not None and self.scatter is not out:
            copy_upper(self.scatter, out)
        assemble(out, blend.alpha, blend.ridge, blend.weight, blend.loading, blend.pattern, scale)

    def dense(self, blend: Blend) -> Array:
        """(k, p, p) in float64, and in the units of S."""
        matrices = allocate((self.k, self.p, self.p), np.float64)
        self.assemble(blend, matrices, None)
        return matrices

    def write(self, blend: Blend, out: Array, stream: bool = False) -> None:
        self.assemble(blend, out, self.scale if self.rescaled else None)

    def matrices(self, blend: Blend) -> Iterator[Array]:
        out = allocate((self.k, self.p, self.p), self.dtype)
        self.write(blend, out)
        return iter(out) if self.k == 1 else map(np.copy, out)

    def solve(self, blend: Blend, sides: Array) -> Array:
        """By a Cholesky factor of each matrix, in one compiled loop."""
        if self.scatter is None or self.n_samples <= self.p:
            return np.full(sides.shape, np.nan)
        if self.rescaled:
            with np.errstate(all="ignore"):
                sides = np.divide(sides, self.scale, order="C")
        solved = sides.copy()
        tolerance = pivot_tolerance(self.eps, self.p)
        terms = (blend.alpha, blend.ridge, blend.weight, blend.loading, blend.pattern)
        if solves_by_lapack(self.p):
            with blas(self.p**3 / 3):
                solve_assembled(self.scatter, solved, tolerance, *terms)
        else:
            solve_assembled(self.scatter, solved, tolerance, *terms)
        if self.rescaled:
            with np.errstate(all="ignore"):
                solved /= self.scale
            solved[~(in_range(solved, solved.dtype) & solved.any(axis=1))] = np.nan
        return solved

    def solve_over(self, blend: Blend, sides: Array, columns: Array) -> Array:
        return np.full(sides.shape, np.nan)

    def forms(self, blend: Blend, mostly_free: bool) -> Iterator[Form]:
        """The data's covariance may be out of range, so the largest `scale` is kept apart."""
        unit = self.scale.max(axis=1) if self.rescaled else np.ones(self.k)
        scale = ratio(self.scale, unit[:, None]) if self.rescaled else None
        full = blend.scaled(self.k, self.p, scale)
        if self.rows is None:
            matrices = allocate((self.k, self.p, self.p), np.float64)
            self.assemble(blend, matrices, scale)
            yield dense_form(slice(0, self.k), matrices, full, unit)
            return
        diagonals = blend.diagonal(self.variances) * (1 if scale is None else scale * scale)
        spans = Spans(*np.array([[0], [self.rows.shape[1]]], np.intp))
        mean = np.zeros((1, self.p))
        for k, rows in enumerate(self.rows):
            part = slice(k, k + 1)
            rows = rows.astype(np.float64, copy=False)
            rows = rows if scale is None else rows * scale[k]
            own = full.window(part)
            columns = factored(rows, np.zeros(len(rows)), spans, mean, own, diagonals[part])
            yield Form(part, columns, diagonals[part], own, unit[k])

    def variance(self, blend: Blend, portfolios: Array) -> Array:
        with blas(), np.errstate(over="ignore", invalid="ignore"):
            x = portfolios * self.scale[:, None]
            if self.rows is None:
                return np.asarray((x @ self.dense(blend) * x).sum(axis=2))
            gains = x @ self.rows.swapaxes(1, 2)
            return blend.quadratic(x, (gains * gains).sum(axis=2))
