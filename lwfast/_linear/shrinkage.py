"""The result of `fit`."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NoReturn

import numpy as np

from lwfast._input.frames import decoded
from lwfast._input.labels import Labels
from lwfast._input.table import read_aligned, window_name
from lwfast._kernels.assembly import embed
from lwfast._lib.memory import allocate
from lwfast._lib.saved import check_format
from lwfast._lib.typing import Array, Data, Numbers
from lwfast._lib.warn import report
from lwfast._linear import saved
from lwfast._linear.estimate import Estimate, unrepresentable
from lwfast._linear.factor_form import factor_form
from lwfast._linear.solver import NoSolver, Solver
from lwfast._moments.numbers import as_array, ratio
from lwfast._moments.stored import Stored

FORMAT = 2


def check_finite(name: str, values: Array, active: Array, labels: Labels) -> None:
    """`values` has a column for each of X's. Inactive ones may hold anything."""
    bad = ~np.isfinite(values) & active
    if bad.any():
        column = labels.column(int(np.nonzero(bad)[-1][0]))
        raise ValueError(f"{name} has a missing or infinite value for {column}")


def _stored(estimate: Estimate) -> Stored:
    assert isinstance(estimate.sums, Stored)
    return estimate.sums


def _paper_value(estimate: Estimate, name: str) -> Numbers:
    """m, d2, b2, a2 or risk, as in Definitions 3 to 6 and Lemma 11."""
    sums, scale = _stored(estimate), estimate.variant_scale
    p = sums.p or np.nan
    d2, best, used = estimate.distance / p, estimate.best_intensity, estimate.intensity
    value = {
        "m": scale * sums.trace / p,
        "d2": d2,
        "b2": best * d2,
        "a2": scale * (1 - best) * d2,
        "risk": scale * ((1 - used) ** 2 * best + used**2 * (1 - best)) * d2,
    }[name]
    exponent = (np.frexp(sums.prescale)[1] - 1) * (2 if name == "m" else 4)
    with np.errstate(over="ignore", under="ignore"):
        result = np.ldexp(value, -exponent)
    if np.any(np.isinf(result) | ((result < np.finfo(np.float64).tiny) & (value > 0))):
        raise unrepresentable(name, result.dtype)
    return result


def _paper_scalar(name: str, meaning: str) -> Any:
    def read(self: "Shrinkage") -> Data:
        return self._each(lambda estimate: _paper_value(estimate, name))

    return property(read, doc=meaning)


def _write_correlation(estimate: Estimate, out: Array) -> None:
    sums, blend = _stored(estimate), estimate.blend
    small = out if sums.columns is None else allocate((sums.k, sums.p, sums.p), out.dtype)
    sums.assemble(blend, small, ratio(1, np.sqrt(blend.diagonal(sums.variances))))
    np.clip(small, -1, 1, out=small)
    np.einsum("kii->ki", small)[:] = 1
    if sums.columns is not None:
        for matrix, place in zip(small, out, strict=True):
            embed(matrix, np.flatnonzero(sums.columns), place)


class Shrinkage:
    """A shrunk covariance, as returned by `fit`. It is immutable and can be pickled.

    Nothing p x p is built until a matrix is asked for. With p > n and a named target, every other
    member costs O(n^2 p) time and O(np) memory. For a stack, each member gains the stack's leading
    dimensions. An inactive column has NaN in its row and column of the matrices.

    >>> import numpy as np, lwfast
    >>> result = lwfast.fit(np.random.default_rng(0).normal(size=(40, 100)) * np.arange(1, 101))
    >>> b = np.ones(100)
    >>> np.allclose(result.covariance @ result.solve(b), b)
    True
    """

    __module__ = "lwfast"
    _estimates: list[Estimate]
    _leading: tuple[int, ...]
    _labels: Labels
    _variant: str
    _dtype: np.dtype
    _stale: str | None  # what `min_variance` warns of
    _cache: dict[Any, Any]

    def __init__(self) -> None:
        raise TypeError("a Shrinkage is made by lwfast.fit, lwfast.rolling or lwfast.Online")

    @property
    def _p(self) -> int:
        return self._estimates[0].width

    def __setattr__(self, name: str, value: Any = None) -> NoReturn:
        raise AttributeError("a Shrinkage is immutable")

    __delattr__ = __setattr__

    def __getstate__(self) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "estimates": [saved.to_state(estimate) for estimate in self._estimates],
            "leading": self._leading,
            "library": self._labels.library,
            "columns": self._labels.columns,
            "variant": self._variant,
            "stale": self._stale,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(state, FORMAT, "Shrinkage")
        if state["format"] == 1:
            estimates = [saved.from_format_1(batch) for batch in state["batches"]]
        else:
            estimates = [saved.from_state(estimate) for estimate in state["estimates"]]
        labels = Labels(state["library"], None, state["columns"])
        twin = make_shrinkage(
            estimates, state["leading"], labels, state["variant"], state.get("stale")
        )
        vars(self).update(vars(twin))

    def __repr__(self) -> str:
        if self._leading:
            return f"Shrinkage(variant={self.variant!r}, stack={self._leading}, p={self._p})"
        return (
            f"Shrinkage(variant={self.variant!r}, n_samples={self.n_samples}, p={self._p}, "
            f"intensity={self.intensity:.4g})"
        )

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        matrix = self._matrices("covariance", Estimate.write_covariance)
        if copy is False and dtype is not None and dtype != matrix.dtype:
            raise ValueError(f"the covariance is {matrix.dtype}; another dtype needs a copy")
        return np.array(matrix, dtype) if copy else np.asarray(matrix, dtype)

    # Gathering the windows

    def _shaped(self, values: Any) -> Any:
        """From one entry a window to the stack's shape; one window's number becomes a scalar."""
        values = np.asarray(values)
        values = values.reshape(self._leading + values.shape[1:])
        return values if values.ndim else values.item()

    def _each(self, read: Callable[[Estimate], Numbers]) -> Any:
        if not self._leading:
            return np.asarray(read(self._estimates[0])).item()
        return self._shaped(np.concatenate([as_array(read(e), e.sums.k) for e in self._estimates]))

    def _parts(self) -> Iterator[tuple[Estimate, slice]]:
        """Each estimate, and its windows' place in the stack."""
        first = 0
        for estimate in self._estimates:
            yield estimate, slice(first, first := first + estimate.sums.k)

    def _solver(self, estimate: Estimate, first: int, k: int) -> Solver:
        """For window k of the estimate whose windows begin at `first`."""
        if (place := first + k) not in self._cache:
            where = window_name(self._leading, place)
            self._cache[place] = (
                Solver(estimate, k, self._labels, where) if estimate.sums.p else NoSolver(estimate)
            )
        return self._cache[place]  # type: ignore[no-any-return]

    def _solvers(self) -> list[Solver]:
        return [self._solver(e, at.start, k) for e, at in self._parts() for k in range(e.sums.k)]

    def _matrices(self, name: str, write: Callable[[Estimate, Array], None] | None = None) -> Array:
        """Read-only, and kept. Without `write`, they are the precisions."""
        if name not in self._cache:
            out = allocate((math.prod(self._leading), self._p, self._p), self._dtype)
            if write is None:
                for solver, matrix in zip(self._solvers(), out, strict=True):
                    solver.write_precision(matrix)
            else:
                for estimate, at in self._parts():
                    write(estimate, out[at]) if estimate.sums.p else out[at].fill(np.nan)
            out.flags.writeable = False
            self._cache[name] = out
        return np.asarray(self._shaped(self._cache[name]))

    def _actives(self) -> Array:
        return np.concatenate([e.active().repeat(e.sums.k, axis=0) for e in self._estimates])

    def _read(self, data: Data, name: str, by_columns: bool = False) -> tuple[Array, bool, Labels]:
        """An argument as (window, vector, p), whether it was one vector, and its own labels."""
        columns, p, depth = self._labels.columns, self._p, len(self._leading)
        transposed = by_columns and np.ndim(decoded(data)) != 1
        axes = [columns, None] if transposed else [None, columns]
        values, own = read_aligned(data, name, axes, no_extras=name == "w")
        given = values.shape
        single = values.ndim == 1 or (depth > 0 and given == (*self._leading, p))
        if single:
            values = values[..., None, :]
        elif by_columns and values.ndim:
            values = values.swapaxes(-1, -2)
        if values.ndim < 2 or values.shape[-1] != p or values.shape[:-2] not in ((), self._leading):
            matrix = f"({p}, m)" if by_columns else f"(m, {p})"
            stacked = f", or either after the stack's shape {self._leading}" if depth else ""
            raise ValueError(f"{name} must have shape ({p},) or {matrix}{stacked}; got {given}")
        actives = self._actives()
        values = np.broadcast_to(values, self._leading + values.shape[-2:])
        values = values.reshape(len(actives), *values.shape[-2:])
        check_finite(name, values, actives[:, None], self._labels)
        return values, single, own

    def _per_vector(self, results: list[Array], single: bool, own: Labels) -> Data:
        values = self._shaped([result[0] for result in results] if single else results)
        labelled = not single and not self._leading and own.library == "pandas"
        return own.vector(values, own.index) if labelled else values

    # What was estimated

    @property
    def variant(self) -> str:
        return self._variant

    @property
    def intensity(self) -> Data:
        """The weight on the target, in [0, 1]."""
        return self._each(lambda estimate: estimate.intensity)

    @property
    def n_samples(self) -> Data:
        """The number of rows used."""
        return self._each(lambda estimate: _stored(estimate).n_samples)

    @property
    def active(self) -> Data:
        """True for each column that was estimated."""
        return self._labels.vector(self._shaped(self._actives()))

    @property
    def location(self) -> Data:
        """The mean of each column; zero under `assume_centered`."""
        means = [e.spread(_stored(e).location, np.nan) for e in self._estimates]
        return self._labels.vector(self._shaped(np.concatenate(means, dtype=self._dtype)))

    m = _paper_scalar("m", "The mean variance.")
    d2 = _paper_scalar("d2", "The squared distance from S to the target, divided by p.")
    b2 = _paper_scalar("b2", "The estimated squared error of S, after thresholding, divided by p.")
    a2 = _paper_scalar("a2", "d2 - b2, times the variant's scale.")
    risk = _paper_scalar(
        "risk", "The estimated squared error: a2 b2 / d2, unless `intensity` is fixed."
    )

    @property
    def covariance(self) -> Data:
        """The estimate, read-only."""
        return self._labels.matrix(np.asarray(self))

    @property
    def correlation(self) -> Data:
        """The estimate scaled to a unit diagonal. A column of no variance correlates with none."""
        return self._labels.matrix(self._matrices("correlation", _write_correlation))

    @property
    def precision(self) -> Data:
        """The inverse of the estimate. `solve` is faster and more accurate."""
        return self._labels.matrix(self._matrices("precision"))

    # Using it

    def solve(self, b: Data) -> Data:
        """The inverse of the estimate times `b`, which is (p,) or (p, m); NaN for inactive columns.

        Raises `numpy.linalg.LinAlgError`, with the reason, if the estimate is singular.
        """
        sides, single, own = self._read(b, "b", by_columns=True)
        solved = np.array([s.solve(side) for s, side in zip(self._solvers(), sides, strict=True)])
        if single:
            return self._labels.vector(self._shaped(solved[:, 0]))
        values = self._shaped(solved.swapaxes(1, 2))
        if self._labels.library != "pandas":
            return values
        return Labels("pandas", None, own.columns).table(values, self._labels.columns)

    def logdet(self) -> Data:
        """The logarithm of the determinant over the active columns."""
        return self._shaped([solver.logdet() for solver in self._solvers()])

    def mahalanobis(self, Y: Data) -> Data:
        """The squared distance from `location` of each row of `Y`, over the active columns."""
        points, single, own = self._read(Y, "Y")
        results = [s.mahalanobis(y) for s, y in zip(self._solvers(), points, strict=True)]
        return self._per_vector(results, single, own)

    def min_variance(self) -> Data:
        """The fully invested portfolio of least variance. Inactive columns get 0."""
        if self._leading:
            parts = [e.min_variance(partial(self._solver, e, at.start)) for e, at in self._parts()]
            weights = self._shaped(np.concatenate(parts))
        else:
            estimate = self._estimates[0]
            weights = estimate.min_variance(partial(self._solver, estimate, 0))[0]
        if self._stale:
            report(self._stale)
        return self._labels.vector(weights.astype(self._dtype, copy=False))

    def portfolio_variance(self, w: Data) -> Data:
        """The variance of the portfolio `w`, or of each row; NaN if it holds an inactive column."""
        weights, single, own = self._read(w, "w")
        parts = [estimate.portfolio_variance(weights[at]) for estimate, at in self._parts()]
        return self._per_vector(list(np.concatenate(parts, dtype=self._dtype)), single, own)

    def factor_form(self) -> tuple[Data, Data]:
        """(F, d), of shapes (k, p) and (p,), with covariance = F'F + diag(d) and d >= 0.

        With p > n, and a target that is a diagonal plus a non-negative rank-one term, k is at most
        n + 1 and no p x p matrix is built. Imputing columns whose gaps overlap adds up to one row
        for each. Otherwise k is at most p. An inactive column is NaN in both. In a stack, rows of
        zeros bring every F to the same k.

        >>> import numpy as np, lwfast
        >>> X = np.random.default_rng(0).normal(size=(20, 500))
        >>> result = lwfast.fit(X, target="single_factor", intensity=0.5)
        >>> F, d = result.factor_form()
        >>> F.shape, np.allclose(F.T @ F + np.diag(d), result.covariance)
        ((21, 500), True)
        """
        forms = []
        for estimate in self._estimates:
            estimate.check_range()
            for k in range(estimate.sums.k):
                F, d = factor_form(_stored(estimate).window(k), estimate.blend.window(k))
                forms.append((estimate, F, d))
        rows = max(len(F) for _, F, _ in forms)
        factors = [e.spread(np.pad(F, [(0, rows - len(F)), (0, 0)]), np.nan) for e, F, _ in forms]
        diagonals = [estimate.spread(d[None], np.nan)[0] for estimate, _, d in forms]
        F, d = (self._shaped(np.array(each, self._dtype)) for each in (factors, diagonals))
        return self._labels.table(F, None), self._labels.vector(d)


def make_shrinkage(
    estimates: list[Estimate],
    leading: tuple[int, ...],
    labels: Labels,
    variant: str,
    stale: str | None = None,
) -> Shrinkage:
    result = object.__new__(Shrinkage)
    state = result.__dict__
    state["_estimates"], state["_leading"], state["_variant"] = estimates, leading, variant
    state["_labels"] = labels if labels.index is None else labels.without_rows()
    state["_stale"], state["_cache"], state["_dtype"] = stale, {}, estimates[0].sums.dtype
    return result
