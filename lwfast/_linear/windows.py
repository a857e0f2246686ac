"""From a stack of windows to its results. This is the direct way, which `fit` always takes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from lwfast._input import mistakes
from lwfast._input.missing import Names, counted, selected
from lwfast._input.options import Options
from lwfast._lib.memory import is_direct
from lwfast._lib.threads import run
from lwfast._lib.typing import Array, Numbers
from lwfast._linear.complete import Fitted, fit_complete
from lwfast._linear.gaps import fit_with_gaps
from lwfast._linear.shrinkage import Shrinkage, make_shrinkage
from lwfast._linear.stored_estimate import StoredEstimate
from lwfast._linear.weights import weigh
from lwfast._moments.numbers import anywhere

Result = TypeVar("Result")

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
        if values.shape[1] >= (options.min_observations or 0) and (
            fitted := fit_complete(values, weighting, options, names, out)
        ):
            return [fitted]
        return [
            fit_with_gaps(window, n, options, names.of_window(k), _rows(out, k, 1))
            for k, window in enumerate(values)
        ]

    def outlier(self, concentration: Numbers, first: int = 0) -> str | None:
        """A warning of a bad tick in the most concentrated of the windows from `first`. Weights can
        make an ordinary row dominate, so it is judged without them."""
        if not anywhere(concentration > mistakes.SUSPECT):
            return None
        k, options = first + int(np.argmax(concentration)), self.options
        values, names = self._counted(slice(k, k + 1))
        window, names = selected(values[0], names, options.nan_policy, options.min_observations)
        return mistakes.about_outlier(window, names, options.assume_centered)

    def warning(self, fitted: list[Fitted]) -> str | None:
        for k, (estimate, _) in enumerate(fitted):
            choice = estimate.choice
            if found := self.outlier(choice.concentration, k) or choice.warning:
                return found
        return None

    def map(
        self, use: Callable[[StoredEstimate, slice], Result], out: Array | None = None
    ) -> tuple[list[Result], str | None]:
        """`use` of each estimate and its place in the stack, a batch at a time in the `workers`;
        and the first warning. `out` is as for `fit`."""

        def one(windows: Windows, first: int) -> tuple[list[Result], str | None]:
            fitted = windows.fit(_rows(out, first, len(windows.values)))
            results = [use(e, slice(first, first := first + e.sums.k)) for e, _ in fitted]
            return results, windows.warning(fitted)

        if len(self.values) == 1:
            return one(self, 0)
        options, workers = self.options.having(workers=1), self.options.workers

        def of_batch(at: slice) -> tuple[list[Result], str | None]:
            return one(Windows(self.values[at], options, self.names.of_window(at.start)), at.start)

        found = run(of_batch, batches(self.values, workers), workers)
        warning = next((warning for _, warning in found if warning), None)
        return [result for results, _ in found for result in results], warning

    def write(self, out: Array) -> str | None:
        """Put the covariances in `out` (k, p, p), and return any warning. It is working memory too,
        so a refusal leaves rubbish there."""
        if is_direct(out):
            return self.map(lambda estimate, at: estimate.write_over_scatter(out[at]), out)[1]
        return self.map(lambda estimate, at: estimate.write_covariance(out[at]))[1]

    def shrinkage(self) -> tuple[Shrinkage, str | None]:
        """The result of `fit`, and any warning."""
        if len(self.values) == 1:  # `map` would add a tenth to a small call
            fitted = self.fit()
            estimates, warning = [fitted[0][0]], self.warning(fitted)
        else:
            estimates, warning = self.map(lambda estimate, _: estimate)
        return make_shrinkage(estimates, self.options.variant, self.values), warning


def _rows(out: Array | None, first: int, count: int) -> Array | None:
    return None if out is None else out[first : first + count]
