"""From the shrunk covariance of a model's rows z to the model's own estimate.

With alpha S + ridge I that covariance, d the factors and l the loadings,

    estimate = alpha diag(d) S diag(d) + ridge diag(d)^2 + l l'.

So it is a Blend of a rescaled S, for one window and for a block alike.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from lwfast._blocks.block import group_size
from lwfast._blocks.row_block import RowBlock
from lwfast._estimate.direct_estimate import DirectEstimate
from lwfast._estimate.estimate import Estimate
from lwfast._estimate.stand_ins import StandIns
from lwfast._input.missing import unrepresentable
from lwfast._kernels.sums.assembly import assemble
from lwfast._lib.typing import Array
from lwfast._moments.blend import Blend
from lwfast._moments.forms import Form, dense_form
from lwfast._moments.stored_covariance import MEAN_HIGH, MEAN_LOW, SCALE

#: Volatilities whose squares a block can sum and return, by the size of the data's floats.
SAFE_VOLATILITY = {4: (1e-12, 1e12), 8: (1e-100, 1e100)}


class Rescaling(NamedTuple):
    """For k windows. Its vectors are (k, p), over the columns of the estimate's sums."""

    of_z: Blend  # the covariance of z, whose target is the identity
    factors: Array
    loadings: Array
    stand_ins: StandIns | None = None  # over all columns, if the model has any

    @property
    def volatility(self) -> Array:
        """(k,): about the largest in each window, if z is of order 1."""
        return np.asarray(np.maximum(self.factors, np.abs(self.loadings)).max(axis=1))

    def blend(self) -> Blend:
        """Of the rescaled S."""
        alpha = self.of_z.alpha
        weight = 1.0 if isinstance(alpha, float) else np.ones(len(self.factors))
        return Blend(alpha, self.of_z.ridge * self.factors * self.factors, weight, self.loadings)


def rescale(estimate: Estimate, rescaling: Rescaling) -> Estimate:
    """It uses up the estimate of z."""
    if isinstance(estimate, DirectEstimate):
        rescaled: Estimate = _rescale_window(estimate, rescaling)
    else:
        rescaled = _rescale_block(estimate, rescaling)
    if estimate.sums.columns is not None or estimate.sums.inactive is not None:
        rescaled.stand_ins = rescaling.stand_ins
    return rescaled


def _rescale_window(estimate: DirectEstimate, rescaling: Rescaling) -> DirectEstimate:
    """Its S is multiplied out, but for a unit that keeps it in range."""
    sums = estimate.sums
    by_column = sums.by_column.copy()
    by_column[:, [MEAN_HIGH, MEAN_LOW]] *= rescaling.factors[:, None]
    rescaling = rescaling._replace(factors=rescaling.factors * sums.scale)
    unit = rescaling.volatility.item() or 1.0
    if not np.isfinite(unit):
        raise unrepresentable("the spread of X", sums.dtype)
    by_column[:, SCALE] = unit
    in_units = Rescaling(rescaling.of_z, rescaling.factors / unit, rescaling.loadings / unit)
    if sums.rows is not None:
        sums.rows *= in_units.factors.astype(sums.dtype)
    elif sums.scatter is not None:
        assemble(sums.scatter, 1.0, 0.0, scale=in_units.factors)
    # `trace` stays that of z, as the paper's scalars do.
    rescaled = replace(sums, by_column=by_column, rescaled=True, kept_gram=None)
    return DirectEstimate(rescaled, in_units.blend(), estimate.choice, estimate.names)


def _rescale_block(estimate: Estimate, rescaling: Rescaling) -> Estimate:
    """Its S stays that of z, and each question is put to that in the units of z."""
    assert isinstance(estimate.sums, RowBlock)
    low, high = SAFE_VOLATILITY[estimate.sums.dtype.itemsize]
    volatility = rescaling.volatility
    usable = estimate.choice.usable & (low < volatility) & (volatility < high)
    alpha = np.where(usable, rescaling.of_z.alpha, np.nan)
    rescaling = rescaling._replace(of_z=replace(rescaling.of_z, alpha=alpha))
    block = RescaledBlock(estimate.sums, rescaling)
    return Estimate(block, rescaling.blend(), replace(estimate.choice, usable=usable))


class RescaledBlock:
    """A block's rescaled Covariances. Its methods take the blend of the Rescaling."""

    def __init__(self, block: RowBlock, rescaling: Rescaling) -> None:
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
        return self._solve_by(self.block.solve, blend, sides)

    def solve_over(self, blend: Blend, sides: Array, columns: Array) -> Array:
        return self._solve_by(partial(self.block.solve_over, columns=columns), blend, sides)

    def _solve_by(
        self, solve: Callable[[Blend, Array], Array], blend: Blend, sides: Array
    ) -> Array:
        """In the units of z, where every column has the same ridge. A window in which an active
        column has no scale gets NaN."""
        assert blend.loading is not None
        inverse = np.where(self.block.active, 1 / self.factors, 0)
        usable = np.isfinite(inverse).all(axis=1)
        inverse[~usable] = 0
        alpha = np.where(usable, self.of_z.alpha, np.nan)
        of_z = Blend(alpha, self.of_z.ridge, blend.weight, blend.loading * inverse)
        solved = solve(of_z, sides * inverse) * inverse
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
