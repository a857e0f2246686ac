"""What can be asked of the windows. A job reads its answer from an Estimate, by any route."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from lwfast._lib.typing import Array
from lwfast._linear.estimate import Estimate, Solvers
from lwfast._linear.pipeline import Pipeline
from lwfast._linear.shrinkage import check_finite
from lwfast._linear.solver import Solver
from lwfast._rolling.history import History
from lwfast._rolling.plan import Need

#: A larger result may be written past the cache, where it would only displace the sums.
STREAMED_BYTES = 32 << 20


class Job(ABC):
    """`at` is always the windows' place in `result`."""

    need: ClassVar[Need]

    def __init__(self, history: History, result: Array) -> None:
        self.history, self.result = history, result

    @abstractmethod
    def answer(self, estimate: Estimate, at: slice) -> Array | bool:
        """Returns where the answer can be trusted: everywhere, unless the sums are shared."""

    def run(self, pipeline: Pipeline, at: slice) -> None:
        first = at.start
        for estimate in pipeline.estimates():
            self.answer(estimate, slice(first, first := first + estimate.sums.k))

    def solvers(self, estimate: Estimate) -> Solvers:
        return lambda k: Solver(estimate, k, self.history.labels)


class Intensity(Job):
    need = Need.INTENSITIES

    def answer(self, estimate: Estimate, at: slice) -> bool:
        self.result[at] = estimate.intensity
        return True

    def run(self, pipeline: Pipeline, at: slice) -> None:
        """The same, without keeping S where it is not needed."""
        self.result[at] = pipeline.intensities()


class Covariance(Job):
    need = Need.MATRICES

    def answer(self, estimate: Estimate, at: slice) -> bool:
        estimate.write_covariance(self.result[at], stream=self.result.nbytes > STREAMED_BYTES)
        return True

    def run(self, pipeline: Pipeline, at: slice) -> None:
        """The same, with each S formed in the result's memory."""
        pipeline.write(self.result[at])


class MinVariance(Job):
    need = Need.SOLVES

    def answer(self, estimate: Estimate, at: slice) -> Array:
        self.result[at] = weights = estimate.min_variance(self.solvers(estimate))
        return np.asarray(~np.isnan(weights[:, 0]))


class _WithVectors(Job):
    """Takes one vector a window. One that is all NaN, as a failed window leaves it, gives NaN."""

    name: ClassVar[str]

    def __init__(self, history: History, result: Array, vectors: Array) -> None:
        super().__init__(history, result)
        self.vectors = vectors

    def _read(self, estimate: Estimate, at: slice) -> tuple[Array, Array]:
        """The vectors, with zeros for those that were not given; and which those are."""
        vectors = self.vectors[at]
        if np.isfinite(vectors).all():
            return vectors, np.zeros(len(vectors), dtype=bool)
        absent = np.asarray(np.isnan(vectors).all(axis=1))
        vectors = np.where(absent[:, None], 0, vectors)
        check_finite(self.name, vectors, estimate.active(), self.history.labels)
        return vectors, absent


class Solve(_WithVectors):
    need, name = Need.SOLVES, "b"

    def answer(self, estimate: Estimate, at: slice) -> Array:
        sides, absent = self._read(estimate, at)
        solved = estimate.solve(sides, self.solvers(estimate), skipped=absent)
        self.result[at] = solved
        return np.asarray(absent | ~np.isnan(solved).all(axis=1))


class PortfolioVariance(_WithVectors):
    need, name = Need.VARIANCES, "w"

    def answer(self, estimate: Estimate, at: slice) -> Array:
        vectors, absent = self._read(estimate, at)
        portfolios = vectors[:, None]
        variances = estimate.portfolio_variance(portfolios)[:, 0]
        self.result[at] = np.where(absent, np.nan, variances)
        return np.asarray(~np.isnan(variances) | estimate.holds_inactive(portfolios)[:, 0])
