"""Estimates in the forms that the bounded solver takes: see _kernels/portfolio/quadratic.pyx."""

from typing import NamedTuple

import numpy as np

from lwfast._kernels.portfolio.quadratic import Dense, Factored, Quadratic
from lwfast._lib.typing import Array, Numbers
from lwfast._moments.blend import Blend
from lwfast._moments.spans import Spans


class Form(NamedTuple):
    """Of the windows `part` of an estimate."""

    part: slice
    matrices: Quadratic
    diagonals: Array  # (k, p)
    blend: Blend  # in the units of these, with a ridge for each column
    unit: Numbers = 1.0  # the data's covariance is unit**2 times the one in `matrices`

    @property
    def is_borrowed(self) -> bool:
        """Whether the estimate's next form may take over its memory."""
        return isinstance(self.matrices, Dense)


def dense_form(part: slice, matrices: Array, blend: Blend, unit: Numbers = 1.0) -> Form:
    diagonals = matrices.diagonal(0, 1, 2).copy()
    return Form(part, Dense(diagonals, matrices, blend.ridge), diagonals, blend, unit)


def factored(
    z: Array,
    sqrt_weights: Array,
    spans: Spans,
    mean: Array,
    blend: Blend,
    diagonals: Array,
    scale: Array | None = None,
    core: Array | None = None,
    sheet: Array | None = None,
) -> Factored:
    """For windows of the shifted rows z. `blend` has the factor on their sums of squares, to which
    `core` is added, and which each window's `scale` then multiplies on both sides. With a
    `sheet`, window k has the rows z[sheet[k]]."""
    assert spans.lengths.all(), "the kernels' product needs at least one row"
    return Factored(
        diagonals,
        by_column=np.ascontiguousarray((z[None] if sheet is None else z).swapaxes(1, 2)),
        sheet=np.zeros(len(mean), np.intp) if sheet is None else sheet,
        sqrt_weights=sqrt_weights,
        start=spans.starts,
        stop=spans.stops,
        mean=mean,
        alpha=blend.alpha,
        ridge=np.ascontiguousarray(blend.ridge),
        weight=blend.weight,
        loading=np.zeros(mean.shape) if blend.loading is None else blend.loading,
        scale=scale,
        core=core,
    )
