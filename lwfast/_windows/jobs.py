"""What can be asked of the windows, and how each route answers it."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from lwfast._linear.estimate import Estimate
from lwfast._linear.pipeline import Pipeline
from lwfast._linear.shrinkage import check_finite
from lwfast._linear.solver import Solver, holds_inactive, in_range, portfolio_variance, solve_each
from lwfast._memory import is_direct
from lwfast._typing import Array
from lwfast._windows.blend import Blend
from lwfast._windows.blocks import Block
from lwfast._windows.history import History
from lwfast._windows.plan import Need

#: A larger result may be written past the cache, where it would only displace the sums.
STREAMED_BYTES = 32 << 20


class Job(ABC):
    """`at` is always the windows' place in `result`."""

    need: ClassVar[Need]

    def __init__(self, history: History, result: Array) -> None:
        self.history, self.result = history, result

    @abstractmethod
    def from_block(self, block: Block, blend: Blend, at: slice) -> Array | bool:
        """Returns where the answer can be trusted."""

    @abstractmethod
    def from_estimate(self, estimate: Estimate, at: slice) -> None: ...

    def from_pipeline(self, pipeline: Pipeline, at: slice) -> None:
        first = at.start
        for estimate in pipeline.estimates(slice(0, at.stop - at.start)):
            self.from_estimate(estimate, slice(first, first := first + len(estimate)))


class Intensity(Job):
    need = Need.INTENSITIES

    def from_block(self, block: Block, blend: Blend, at: slice) -> bool:
        self.result[at] = blend.intensity
        return True

    def from_estimate(self, estimate: Estimate, at: slice) -> None:
        self.result[at] = estimate.intensity

    def from_pipeline(self, pipeline: Pipeline, at: slice) -> None:
        self.result[at] = pipeline.intensities(slice(0, at.stop - at.start))


class Covariance(Job):
    need = Need.MATRICES

    def from_block(self, block: Block, blend: Blend, at: slice) -> bool:
        out = self.result[at]
        if is_direct(out):
            block.write(blend.keep, blend.ridge, out, stream=self.result.nbytes > STREAMED_BYTES)
        else:
            for part, matrices in block.matrices(blend.keep, blend.ridge, False, out.dtype):
                out[part] = matrices
        return True

    def from_estimate(self, estimate: Estimate, at: slice) -> None:
        estimate.write_covariance(estimate.held)
        self.result[at] = estimate.held

    def from_pipeline(self, pipeline: Pipeline, at: slice) -> None:
        pipeline.write(slice(0, at.stop - at.start), self.result[at])


class _WithVectors(Job):
    """Takes one vector a window. One that is all NaN, as a failed window leaves it, gives NaN."""

    name: ClassVar[str]

    def __init__(self, history: History, result: Array, vectors: Array) -> None:
        super().__init__(history, result)
        self.vectors = vectors

    def _read(self, at: slice, active: Array) -> tuple[Array, Array]:
        """The vectors with zeros in inactive columns, and which of them were given."""
        vectors = self.vectors[at]
        if active.all() and np.isfinite(vectors).all():
            return vectors, np.ones(len(vectors), dtype=bool)
        given = np.asarray(~np.isnan(vectors).all(axis=1))
        active = active & given[:, None]
        check_finite(self.name, vectors, active, self.history.labels)
        return np.where(active, vectors, 0), given


class Solve(_WithVectors):
    need, name = Need.SOLVES, "b"

    def from_estimate(self, estimate: Estimate, at: slice) -> None:
        sides, given = self._read(at, estimate.active)
        solved = solve_each(estimate, sides)
        for k in np.flatnonzero(np.isnan(solved[:, 0]) & given).tolist():
            solved[k] = Solver(estimate[k], self.history.labels).solve(sides[k : k + 1])
        self.result[at] = solved

    def from_block(self, block: Block, blend: Blend, at: slice) -> Array:
        sides, given = self._read(at, block.active)
        solved = block.solve(blend, sides)
        self.result[at] = np.where(block.active & given[:, None], solved, np.nan)
        return in_range(solved, self.result.dtype)


class MinVariance(Job):
    need = Need.SOLVES

    def from_estimate(self, estimate: Estimate, at: slice) -> None:
        solved = solve_each(estimate, np.ones((len(estimate), len(estimate.active))))
        solved /= solved.max(axis=1, keepdims=True)  # so that the sum cannot overflow
        self.result[at] = solved / solved.sum(axis=1, keepdims=True)
        for k in np.flatnonzero(np.isnan(solved[:, 0])).tolist():
            self.result[at.start + k] = Solver(estimate[k], self.history.labels).min_variance()

    def from_block(self, block: Block, blend: Blend, at: slice) -> Array:
        solved = block.solve(blend, block.active.astype(np.float64))
        total = solved.sum(axis=1)
        np.multiply(solved, 1 / total[:, None], out=self.result[at])
        return np.asarray(np.isfinite(total))


class PortfolioVariance(_WithVectors):
    need, name = Need.VARIANCES, "w"

    def from_estimate(self, estimate: Estimate, at: slice) -> None:
        _, given = self._read(at, estimate.active)
        for k, place in enumerate(range(at.start, at.stop)):
            w = self.vectors[place : place + 1]
            self.result[place] = portfolio_variance(estimate[k], w)[0] if given[k] else np.nan

    def from_block(self, block: Block, blend: Blend, at: slice) -> Array:
        w, given = self._read(at, block.active)
        variance = blend.keep * block.variance(w) + blend.ridge * np.einsum("kj,kj->k", w, w)
        self.result[at] = np.where(given, variance, np.nan)
        if not block.active.all():
            self.result[at][holds_inactive(self.vectors[at], block.active)] = np.nan
        return in_range(variance[:, None], self.result.dtype)
