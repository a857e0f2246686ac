"""Blocks seen through the Gram matrix of their rows: O(n + p) a window after one product."""

from functools import partial
from typing import Any

import numpy as np

from lwfast._blocks.block import SAMPLE_COVARIANCE, SharedSums, Unshareable, window_powers
from lwfast._blocks.row_block import RowBlock
from lwfast._input.options import Options
from lwfast._kernels.blocks.block import window_inner
from lwfast._kernels.blocks.gram import Gram
from lwfast._kernels.blocks.gram_moments import gram_moments
from lwfast._kernels.blocks.gram_solves import gram_solve
from lwfast._kernels.linalg.vectors import inner
from lwfast._kernels.sums.moments import summarise
from lwfast._lib.typing import Array
from lwfast._moments.blend import Blend, pivot_tolerance
from lwfast._moments.numbers import EPS, ratio
from lwfast._moments.row_weights import decay
from lwfast._moments.spans import Spans
from lwfast._moments.woodbury import TargetPart, woodbury


def _totals(
    gram: Gram, spans: Spans, size: int, divisor: Array, norms: Array | None = None
) -> tuple[Array, ...]:
    """The arguments of `take_totals`, for windows in blocks of `size`."""
    found = gram_moments(gram, spans.starts, spans.stops, size, norms)
    trace = found.trace / divisor
    fourth = found.fourth / divisor**2
    norm = found.norm / divisor**2
    shift = np.maximum(found.shifted / divisor - trace, 0)
    cancelled = (np.sqrt(np.abs(norm)) + shift) ** 2
    return found.columns, trace, fourth, norm, norm - trace * trace / found.columns, cancelled


class GramRun(SharedSums):
    """Blocks of `size` windows, each laid out as the first, measured in one compiled call."""

    def __init__(self, values: Array, spans: Spans, options: Options, size: int) -> None:
        whole = spans.shifted(-spans.starts[0])
        local = whole[:size]
        weights = decay(local.stops[0] - 1 - np.arange(local.stops[-1]), options.halflife)
        powers = window_powers(weights, local).take(np.arange(len(whole)) % size, axis=1)
        super().__init__(values.dtype, values.shape[1], options, powers)
        rows = values[spans.span].astype(np.float64, copy=False)
        gram = Gram(rows, np.sqrt(weights), self.known_mean, options.nan_policy == "omit_columns")
        self.take_totals(*_totals(gram, whole, size, self.divisor))


class GramBlock(RowBlock):
    def __init__(self, options: Options, *rows: Any) -> None:
        super().__init__(options, *rows)
        # Only the identity's intensity can do without the rows' norms.
        self.row_norms = np.empty(
            (0 if options.needs_only_totals else self.k, len(self.sqrt_weights))
        )
        norms = self.row_norms if len(self.row_norms) else None
        self.take_totals(*_totals(self.gram, self.local, self.k, self.divisor, norms))
        if np.isnan(self.count[0]):
            raise Unshareable

    def solve_wide(self, blend: Blend, sides: Array, usable: Array) -> Array:
        """Where a window's columns have one ridge, the Gram matrix serves its solve as well."""
        if blend.loading is not None or np.shape(blend.ridge)[1] > 1:
            return super().solve_wide(blend, sides, usable)
        ridge = np.where(usable, blend.ridge[:, 0], np.nan)
        shifts = np.where(blend.alpha > 0, ridge * self.divisor / blend.alpha, np.nan)
        identity = TargetPart(np.ones((1, self.p)))
        solved = woodbury(identity, self.z, partial(self._find_y, shifts), sides)
        solved *= (1 / ridge)[:, None]
        return self.with_inactive(solved, 0)

    def _find_y(self, shifts: Array, sides: Array) -> Array:
        y = self.project(sides)
        gram_solve(self.gram, shifts, y, pivot_tolerance(EPS[8], len(self.z)))
        y[np.isnan(shifts)] = 0
        return y


class StandardisedBlock(RowBlock):
    """Each window has its own scales, so ||S|| needs its p x p matrix and no Gram matrix."""

    def __init__(self, options: Options, *rows: Any) -> None:
        super().__init__(options, *rows, multiplied=False)
        inverse = ratio(1, self.data_variances)
        off_norm = np.empty(self.k)
        for part, matrices in self.working_matrices(SAMPLE_COVARIANCE, True, inactive=0):
            off_norm[part] = summarise(matrices, inverse[part]).off_norm
        self.deviations = np.sqrt(self.data_variances)
        self.inverse_deviations = np.sqrt(inverse)
        self.row_norms = self.row_sums(inverse, 2)
        plain = self.row_sums(self.ones, 2)
        over_rows = partial(window_inner, self.local.starts, self.local.stops)
        count = inner(self.ones)
        fourth = over_rows(self.row_norms, self.row_norms) / self.divisor**2
        self.take_totals(count, count, fourth, off_norm + count, off_norm, off_norm + count)
        self.data_trace = inner(self.data_variances)
        self.concentration = over_rows(plain, plain) / (self.divisor * self.data_trace) ** 2
