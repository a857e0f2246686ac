"""From a stack of windows to its results. This is the direct way, which `fit` always takes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from lwfast._input import mistakes
from lwfast._input.labels import Names
from lwfast._input.missing import counted, selected
from lwfast._input.options import Options
from lwfast._lib.memory import allocate, is_plain_array
from lwfast._lib.threads import run
from lwfast._lib.typing import Array
from lwfast._linear.complete import Fitted, fit_complete
from lwfast._linear.gaps import fit_with_gaps
from lwfast._linear.shrinkage import Shrinkage, make_shrinkage
from lwfast._linear.stored_estimate import StoredEstimate
from lwfast._linear.weights import weigh
from lwfast._moments.numbers import anywhere
from lwfast._moments.sample import Sample

Result = TypeVar("Result")
Use = Callable[[StoredEstimate, Sample], Result]

#: A batch's matrices should still be in the cache when the intensities come back from Python.
BATCH_BYTES = 4 << 20


def batch_size(n: int, p: int, itemsize: int) -> int:
    return max(1, BATCH_BYTES // (itemsize * p * max(p, n // 4)))


def batches(values: Array, workers: int = 1) -> list[slice]:
    k, n, p = values.shape
    size = batch_size(n, p, values.itemsize)
    if workers != 1:
        size = min(size, max(1, k // (4 * max(workers, 2))))
    return [slice(first, min(first + size, k)) for first in range(0, k, size)]


@dataclass(slots=True)
class Windows:
    """A stack (k, n, p), and options that are bound to it."""

    values: Array
    options: Options
    names: Names

    def _counted(self, which: slice) -> tuple[Array, Names]:
        options, names = self.options, self.names.of_window(which.start)
        return counted(self.values[which], names, options.sample_weight, options.universe)

    def fit(self, out: Array | None = None) -> list[Fitted]:
        """One estimate for all the windows if they are complete, and otherwise one a window.

        With `out` (k, p, p), each S is formed as a matrix: there, if it has all the columns.
        """
        options, values, names, n = self.options, self.values, self.names, self.values.shape[1]
        if options.has_arrays:
            values, names = self._counted(slice(0, None))
        weighting = weigh(options, n, names.rows)
        is_long_enough = values.shape[1] >= (options.min_observations or 0)
        if is_long_enough and (fitted := fit_complete(values, weighting, options, names, out)):
            return [fitted]
        outs = [None if out is None else out[k : k + 1] for k in range(len(values))]
        each = enumerate(zip(values, outs, strict=True))
        return [fit_with_gaps(x, n, options, names.of_window(k), own) for k, (x, own) in each]

    def outlier(self, k: int) -> str | None:
        """For a window whose `concentration` is high. Weights can make an ordinary row dominate, so
        it is judged without them."""
        options, (values, names) = self.options, self._counted(slice(k, k + 1))
        window, names = selected(values[0], names, options.nan_policy, options.min_observations)
        return mistakes.about_outlier(window, names, options.assume_centered)

    def code(self, k: int) -> str | None:
        """For a window whose `row_size` is high."""
        values, names = self._counted(slice(k, k + 1))
        return mistakes.about_code(values[0], names)

    def _bad_value(self, estimate: StoredEstimate) -> str | None:
        choice, first = estimate.choice, estimate.names.first - self.names.first
        size = mistakes.row_size(choice.concentration, choice.data_trace, self.values.shape[1])
        if anywhere(size > mistakes.SUSPECT_ROW_SIZE):
            for k in range(first, first + estimate.sums.k):
                if mistakes.may_hold_code(self.values[k]) and (warning := self.code(k)):
                    return warning
        if anywhere(choice.concentration > mistakes.SUSPECT):
            return self.outlier(first + int(np.argmax(choice.concentration)))
        return None

    def _use(self, use: Use[Result], out: Array | None) -> tuple[list[Result], str | None]:
        results, warning = [], None
        for estimate, sample in self.fit(out):
            warning = warning or self._bad_value(estimate) or estimate.choice.warning
            results.append(use(estimate, sample))
        return results, warning

    def map(self, use: Use[Result], out: Array | None = None) -> tuple[list[Result], str | None]:
        """`use` of each estimate and its Sample, a batch at a time in the `workers`; and the first
        warning. `out` is as for `fit`."""
        if len(self.values) == 1:
            return self._use(use, out)
        options, workers = self.options.having(workers=1), self.options.workers

        def one(at: slice) -> tuple[list[Result], str | None]:
            batch = Windows(self.values[at], options, self.names.of_window(at.start))
            return batch._use(use, None if out is None else out[at])

        found = run(one, batches(self.values, workers), workers)
        warning = next((warning for _, warning in found if warning), None)
        return [result for results, _ in found for result in results], warning

    def write(self, out: Array) -> str | None:
        """Put the covariances in `out` (k, p, p), and return any warning. It is working memory too,
        so a refusal leaves rubbish there."""
        if is_plain_array(out):
            return self.map(lambda estimate, _: estimate.write_over_scatter(out), out)[1]
        return self.map(lambda estimate, _: estimate.write_covariance(out[estimate.at]))[1]

    def covariance(self) -> tuple[Array, str | None]:
        """The result of `shrink`, and any warning."""
        (k, _, p), leading = self.values.shape, self.names.leading
        matrices = allocate((k, p, p), self.values.dtype)
        return matrices.reshape(*leading, p, p) if leading else matrices[0], self.write(matrices)

    def shrinkage(self) -> tuple[Shrinkage, str | None]:
        """The result of `fit`, and any warning."""
        estimates, warning = self.map(lambda estimate, _: estimate)
        return make_shrinkage(estimates, self.options.variant, self.values), warning
