"""The result of `fit`."""

from collections.abc import Callable, Iterator
from dataclasses import fields
from typing import Any, NoReturn

import numpy as np

from lwfast._input.labels import Labels
from lwfast._input.table import read_aligned, window_name
from lwfast._linear.estimate import Estimate
from lwfast._linear.numbers import as_array
from lwfast._linear.solver import NoSolver, Solver, portfolio_variance
from lwfast._memory import allocate
from lwfast._saved import check_format
from lwfast._typing import Array, Data, Numbers

FORMAT = 1


def check_finite(name: str, values: Array, active: Array, labels: Labels) -> None:
    """`values` has a column for each of X's. Inactive ones may hold anything."""
    bad = ~np.isfinite(values) & active
    if bad.any():
        column = labels.column(int(np.nonzero(bad)[-1][0]))
        raise ValueError(f"{name} has a missing or infinite value for {column}")


def _paper_scalar(name: str, meaning: str) -> Any:
    def read(self: "Shrinkage") -> Data:
        return self._each(lambda batch: batch.paper_scalar(name))

    return property(read, doc=meaning)


class Shrinkage:
    """A shrunk covariance, as returned by `fit`. It is immutable and can be pickled.

    Nothing p x p is built until a matrix is asked for. With p > n and a named target, every other
    member costs O(n^2 p) time and O(np) memory. For a stack, each member gains the stack's leading
    dimensions. An inactive column has NaN in its row and column of the matrices.
    """

    __module__ = "lwfast"
    __slots__ = ("_batches", "_cache", "_dtype", "_labels", "_leading", "_p", "_variant")
    _batches: list[Estimate]
    _cache: dict[str, Any]
    _dtype: np.dtype
    _labels: Labels
    _leading: tuple[int, ...]
    _p: int
    _variant: str

    def __init__(self) -> None:
        raise TypeError("a Shrinkage is made by lwfast.fit, lwfast.rolling or lwfast.Online")

    def _fill(
        self, batches: list[Estimate], leading: tuple[int, ...], labels: Labels, variant: str
    ) -> "Shrinkage":
        first = batches[0]
        values: tuple[Any, ...] = (
            batches,
            {},
            first.dtype,
            labels,
            leading,
            len(first.active),
            variant,
        )
        for name, value in zip(self.__slots__, values, strict=True):
            object.__setattr__(self, name, value)
        return self

    def __setattr__(self, name: str, value: Any = None) -> NoReturn:
        raise AttributeError("a Shrinkage is immutable")

    __delattr__ = __setattr__

    def __getstate__(self) -> dict[str, Any]:
        batches = [{f.name: getattr(b, f.name) for f in fields(b)} for b in self._batches]
        for batch in batches:
            if batch["scatter"] is not None:  # the rest is uninitialised memory
                batch["scatter"] = np.triu(batch["scatter"])
        return {
            "format": FORMAT,
            "batches": batches,
            "leading": self._leading,
            "library": self._labels.library,
            "columns": self._labels.columns,
            "variant": self._variant,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(state, FORMAT, "Shrinkage")
        labels = Labels(state["library"], None, state["columns"])
        batches = [Estimate(**batch) for batch in state["batches"]]
        self._fill(batches, state["leading"], labels, state["variant"])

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

    # Gathering the batches

    def _shaped(self, values: Any) -> Any:
        """From one entry a window to the stack's shape; one window's number becomes a scalar."""
        values = np.asarray(values)
        values = values.reshape(self._leading + values.shape[1:])
        return values if values.ndim else values.item()

    def _each(self, read: Callable[[Estimate], Numbers]) -> Any:
        return self._shaped(np.concatenate([as_array(read(b), len(b)) for b in self._batches]))

    def _windows(self) -> Iterator[Estimate]:
        return (batch[k] for batch in self._batches for k in range(len(batch)))

    def _solvers(self) -> list[Solver | NoSolver]:
        if "solvers" not in self._cache:
            self._cache["solvers"] = [
                Solver(window, self._labels, window_name(self._leading, k))
                if window.active.any()
                else NoSolver(window)
                for k, window in enumerate(self._windows())
            ]
        return list(self._cache["solvers"])

    def _matrices(
        self, name: str, write: Callable[[Any, Array], None], by_solver: bool = False
    ) -> Array:
        if name not in self._cache:
            out = allocate((sum(map(len, self._batches)), self._p, self._p), self._dtype)
            first = 0
            for source in self._solvers() if by_solver else self._batches:
                count = len(source) if isinstance(source, Estimate) else 1
                write(source, out[first : first + count])
                first += count
            out.flags.writeable = False
            self._cache[name] = out
        return np.asarray(self._shaped(self._cache[name]))

    def _actives(self) -> Array:
        return np.concatenate([np.tile(batch.active, (len(batch), 1)) for batch in self._batches])

    def _read(self, data: Data, name: str, by_columns: bool = False) -> tuple[Array, bool, Labels]:
        """An argument as (window, vector, p), whether it was one vector, and its own labels."""
        columns, p, depth = self._labels.columns, self._p, len(self._leading)
        transposed = by_columns and np.ndim(data) != 1
        axes = [columns, None] if transposed else [None, columns]
        values, own = read_aligned(data, name, axes, exact=name == "w")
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
        return self._each(lambda batch: batch.intensity)

    @property
    def n_samples(self) -> Data:
        """The number of rows used."""
        return self._each(lambda batch: batch.n_samples)

    @property
    def active(self) -> Data:
        """True for each column that was estimated."""
        return self._labels.vector(self._shaped(self._actives()))

    @property
    def location(self) -> Data:
        """The mean of each column; zero under `assume_centered`."""
        actives = self._actives()
        location = np.full(actives.shape, np.nan, self._dtype)
        location[actives] = np.concatenate([batch.location.ravel() for batch in self._batches])
        return self._labels.vector(self._shaped(location))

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
        return self._labels.matrix(self._matrices("correlation", Estimate.write_correlation))

    @property
    def precision(self) -> Data:
        """The inverse of the estimate. `solve` is faster and more accurate."""
        return self._labels.matrix(
            self._matrices("precision", lambda solver, out: solver.write_precision(out), True)
        )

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
        return self._labels.vector(self._shaped([s.min_variance() for s in self._solvers()]))

    def portfolio_variance(self, w: Data) -> Data:
        """The variance of the portfolio `w`, or of each row; NaN if it holds an inactive column."""
        weights, single, own = self._read(w, "w")
        results = [portfolio_variance(e, x) for e, x in zip(self._windows(), weights, strict=True)]
        return self._per_vector(results, single, own)


def make_shrinkage(
    batches: list[Estimate], leading: tuple[int, ...], labels: Labels, variant: str
) -> Shrinkage:
    return object.__new__(Shrinkage)._fill(batches, leading, labels.without_rows(), variant)
