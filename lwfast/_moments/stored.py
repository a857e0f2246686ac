"""Sample covariances that are at hand, and what an estimate does with them."""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from lwfast._kernels.assembly import assemble, copy_upper, solve_assembled
from lwfast._kernels.factor import solves_by_lapack
from lwfast._kernels.product import cross_product
from lwfast._kernels.row_sums import column_sums
from lwfast._lib.lazy import lazy
from lwfast._lib.memory import allocate
from lwfast._lib.threads import blas, product_guard
from lwfast._lib.typing import Array, Numbers
from lwfast._moments.blend import Blend, pivot_tolerance
from lwfast._moments.numbers import EPS, in_range, of_window
from lwfast._moments.sums import Sums

#: Runs task(top, bottom) on ranges of the rows of a triangle of the given order.
InThreads = Callable[[Callable[[int, int], Any], int], list[Any]]

#: The order from which assembling a matrix is worth starting threads for.
SPLIT_ORDER = 1000

_SHARED_FIELDS = ("columns", "n_samples", "rank", "rescaled", "kept_gram")
_WINDOW_FIELDS = ("scatter", "rows", "trace", "prescale", "scale", "location")


@lru_cache(maxsize=8)
def _ones(p: int) -> Array:
    ones = np.ones((1, p))
    ones.flags.writeable = False
    return ones


class Stored(Sums):
    """S for k windows, as `scatter` (its upper triangle) or as `rows` (U), whichever is smaller."""

    scatter: Array | None
    rows: Array | None
    n_samples: int
    rank: int  # that S can have at most
    prescale: Numbers  # the data was multiplied by this, unless it was standardised
    location: Array
    #: Whether `write` may build the estimate in place of `scatter`, which spends it.
    disposable = False
    in_threads: InThreads | None = None
    kept_gram: tuple[Array, Array] | None = None

    @staticmethod
    def from_fields(fields: dict[str, Any]) -> "Stored":
        stored = Stored()
        vars(stored).update(fields)
        stored.k, stored.p = stored.scale.shape
        stored.dtype = fields["rows" if stored.scatter is None else "scatter"].dtype
        return stored

    def fields(self) -> dict[str, Any]:
        """All that an estimate needs once it is made. They are also what a Shrinkage pickles."""
        return {name: getattr(self, name) for name in _SHARED_FIELDS + _WINDOW_FIELDS}

    def window(self, k: int) -> "Stored":
        own = {name: of_window(getattr(self, name), k) for name in _WINDOW_FIELDS}
        return Stored.from_fields(self.fields() | own)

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

    def scaled_gram(self, rows: Array, ridge: Array) -> Array:
        """One window keeps it, since a solve will want the same one but for a factor."""
        gram = super().scaled_gram(rows, ridge)
        if self.rows is not None and self.rows.shape == (1, *rows.shape):
            self.kept_gram = ridge, gram.copy()
        return gram

    def gram_for_solving(self, rows: Array, ridge: Array) -> Array:
        """`scaled_gram`, from the one that was kept if that serves."""
        if self.kept_gram is not None:
            factors = self.kept_gram[0] / ridge
            if np.ptp(factors) <= 4 * EPS[8] * factors[0]:
                return np.asarray(self.kept_gram[1] * factors[0])
        return super().scaled_gram(rows, ridge)

    def assemble(self, blend: Blend, out: Array, scale: Array | None) -> None:
        """Write scale_i scale_j times the blend's entries."""
        if self.rows is not None:
            with product_guard(self.p, self.rows.shape[1]):
                cross_product(self.rows.astype(out.dtype, copy=False), out)
        elif out is not self.scatter and not (
            self.disposable and np.may_share_memory(self.scatter, out)
        ):
            copy_upper(self.scatter, out)  # type: ignore[arg-type]
        terms = (out, blend.alpha, blend.ridge, blend.weight, blend.loading, blend.pattern, scale)
        if self.in_threads is None or self.p < SPLIT_ORDER:
            assemble(*terms)
        else:
            self.in_threads(lambda top, bottom: assemble(*terms, top, bottom), self.p)

    def dense(self, blend: Blend) -> Array:
        """(k, p, p) in float64, and in the units of S."""
        matrices = allocate((self.k, self.p, self.p), np.float64)
        self.assemble(blend, matrices, None)
        return matrices

    def write(self, blend: Blend, out: Array, stream: bool = False) -> None:
        self.assemble(blend, out, self.scale if self.rescaled else None)

    def matrices(self, blend: Blend) -> Iterator[Array]:
        out = self.scatter if self.disposable else None
        if out is None:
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
        solved, tolerance = sides.copy(), pivot_tolerance(self.dtype, self.p)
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

    def variance(self, blend: Blend, portfolios: Array) -> Array:
        with blas(), np.errstate(over="ignore", invalid="ignore"):
            x = portfolios * self.scale[:, None]
            if self.rows is None:
                return np.asarray((x @ self.dense(blend) * x).sum(axis=2))
            gains = x @ self.rows.swapaxes(1, 2)
            return blend.quadratic(x, (gains * gains).sum(axis=2))
