"""From the shrunk covariance of z to the forecast: steps 7 and 8 of the model in docs/forecast.md.

With alpha S + ridge I that covariance, and d the columns' scales over the roots of its diagonal,

    forecast = alpha diag(d) S diag(d) + ridge diag(d)^2 + loading loading'.

So it is a Blend of a rescaled S, for one window and for a block alike.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from lwfast._blocks.block import group_size
from lwfast._blocks.row_block import RowBlock
from lwfast._estimate.direct_estimate import DirectEstimate
from lwfast._estimate.estimate import Estimate
from lwfast._input.missing import unrepresentable
from lwfast._input.options import Options
from lwfast._kernels.assembly import assemble
from lwfast._kernels.vectors import inner
from lwfast._lib.typing import Array
from lwfast._moments.blend import Blend
from lwfast._moments.forms import Form, dense_form
from lwfast._moments.numbers import as_array

#: Volatilities whose squares a block can sum and return, by the size of the data's floats.
SAFE_VOLATILITY = {4: (1e-12, 1e12), 8: (1e-100, 1e100)}


class Rescaling(NamedTuple):
    """For k windows."""

    factors: Array  # d, (k, p)
    of_z: Blend  # the covariance of z
    blend: Blend  # the forecast, as a blend of the rescaled S


def _rescaling(estimate: Estimate, scales: Array, loadings: Array) -> Rescaling:
    k = estimate.sums.k
    alpha = as_array(estimate.blend.alpha, k)
    ridge = np.reshape(estimate.blend.ridge, (k, 1))
    of_z = Blend(alpha, np.where(ridge == 0, 1.0, ridge))  # if z is all 0, C is the identity
    factors = scales / np.sqrt(of_z.diagonal(estimate.sums.variances))
    weight = 1.0 if isinstance(estimate.blend.alpha, float) else np.ones(k)
    blend = Blend(estimate.blend.alpha, of_z.ridge * factors * factors, weight, loadings)
    return Rescaling(factors, of_z, blend)


def _volatility(scales: Array, loadings: Array) -> Array:
    """(k,): about the largest in each window."""
    return np.asarray(np.maximum(scales, np.abs(loadings)).max(axis=1))


def rescale_direct(estimate: DirectEstimate, scales: Array, loadings: Array) -> DirectEstimate:
    """The forecast for one window, with vectors (1, width). It uses up the estimate."""
    sums = estimate.sums
    scales = estimate.gather(scales)
    loadings = estimate.gather(loadings)
    unit = _volatility(scales, loadings).item() or 1.0
    if not np.isfinite(unit):
        raise unrepresentable("the spread of X", sums.dtype)
    factors, _, blend = _rescaling(estimate, scales / unit, loadings / unit)
    if sums.rows is not None:
        sums.rows *= factors.astype(sums.dtype)
    elif sums.scatter is not None:
        assemble(sums.scatter, 1.0, 0.0, scale=factors)
    by_column = sums.by_column.copy()
    by_column[:, 2] = unit
    # `trace` stays that of z, as the paper's scalars do.
    rescaled = replace(sums, by_column=by_column, rescaled=True, kept_gram=None)
    return DirectEstimate(rescaled, blend, estimate.choice, estimate.names)


class ResidualBlock(RowBlock):
    """A block of z. Its intensities are given, so of its totals only the trace is needed."""

    def __init__(self, options: Options, *rows: Any) -> None:
        super().__init__(options, *rows, multiplied=False)
        unknown = np.zeros(self.k)
        trace = np.reshape(inner(self.variances), -1)
        count = np.count_nonzero(self.active, axis=1)
        self.take_totals(count, trace, unknown, unknown, unknown, unknown)


class RescaledBlock:
    """The Covariances of a block's forecasts. Its methods take the blend of the Rescaling."""

    def __init__(self, block: ResidualBlock, rescaling: Rescaling) -> None:
        self.block = block
        self.factors = rescaling.factors
        self.of_z = rescaling.of_z
        self.k = block.k
        self.p = block.p
        self.dtype = block.dtype
        self.columns = block.columns

    @property
    def inactive(self) -> Array | None:
        return self.block.inactive

    @property
    def ones(self) -> Array:
        return self.block.ones

    @property
    def variances(self) -> Array:
        return np.asarray(self.block.variances * self.factors * self.factors)

    def _finish(self, matrices: Array, blend: Blend, part: slice) -> Array:
        """From the covariances of z, in place."""
        assert blend.loading is not None
        assemble(matrices, 1.0, 0.0, scale=self.factors[part])
        assemble(matrices, 1.0, 0.0, 1.0, blend.loading[part])
        return matrices

    def write(self, blend: Blend, out: Array, stream: bool = False) -> None:
        done = 0

        def room(count: int) -> Array:
            return out[done : done + count]

        for part, matrices in self.block.groups(self.of_z, group_size(self.p), room, False, np.nan):
            self._finish(matrices, blend, part)
            done = part.stop

    def matrices(self, blend: Blend) -> Iterator[Array]:
        for k, matrix in enumerate(self.block.matrices(self.of_z)):
            yield self._finish(matrix, blend, slice(k, k + 1))

    def solve(self, blend: Blend, sides: Array) -> Array:
        """In the units of z, where every column has the same ridge. A window in which an active
        column has no scale gets NaN."""
        assert blend.loading is not None
        inverse = np.where(self.block.active, 1 / self.factors, 0)
        usable = np.isfinite(inverse).all(axis=1)
        inverse[~usable] = 0
        alpha = np.where(usable, self.of_z.alpha, np.nan)
        of_z = Blend(alpha, self.of_z.ridge, blend.weight, blend.loading * inverse)
        solved = self.block.solve(of_z, sides * inverse) * inverse
        solved[np.isnan(alpha)] = np.nan
        return solved

    def forms(self, blend: Blend, mostly_free: bool) -> Iterator[Form]:
        full = replace(blend, alpha=blend.alpha / self.block.divisor)
        if self.block.prefers_matrices(mostly_free):
            for part, matrices in self.block.working_matrices(self.of_z, upper=False):
                yield dense_form(part, self._finish(matrices, blend, part), full.window(part))
        else:
            diagonals = blend.diagonal(self.variances)
            yield from self.block.factored_forms(full, diagonals, mostly_free, self.factors)

    def variance(self, blend: Blend, portfolios: Array) -> Array:
        scaled = portfolios * self.factors[:, None]
        return blend.quadratic(portfolios, self.block.variance(Blend(1.0, 0.0), scaled))


def rescale_block(estimate: Estimate, scales: Array, loadings: Array) -> Estimate:
    """The forecasts for a block's windows, with vectors (k, width)."""
    assert isinstance(estimate.sums, ResidualBlock)
    scales = estimate.gather(scales)
    loadings = estimate.gather(loadings)
    low, high = SAFE_VOLATILITY[estimate.sums.dtype.itemsize]
    volatility = _volatility(scales, loadings)
    usable = estimate.choice.usable & (low < volatility) & (volatility < high)
    rescaling = _rescaling(estimate, scales, loadings)
    rescaling.of_z.alpha[~usable] = np.nan  # which the forecast's blend shares
    block = RescaledBlock(estimate.sums, rescaling)
    return Estimate(block, rescaling.blend, replace(estimate.choice, usable=usable))
