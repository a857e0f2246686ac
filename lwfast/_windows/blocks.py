"""Blocks of overlapping windows that share their cubic work, for the identity target.

The windows of a block have a core of rows in common, and the data is shifted by the core's mean.
That mean lies inside every window, so nothing looks ahead, and it is near enough to each window's
own mean that little cancels. No sum ever has a row taken out of it.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from lwfast._input.options import Options
from lwfast._kernels import windows
from lwfast._linear import coefficients
from lwfast._linear.weights import decay
from lwfast._typing import Array
from lwfast._windows.schedule import Schedule

#: The traces within which a block's sums and results are safe, for each dtype of the data.
SAFE_TRACE = {4: (1e-25, 1e32), 8: (1e-60, 1e120)}


class Unshareable(Exception):
    """These windows must be estimated one at a time."""


class Moments(NamedTuple):
    """Of each window's S; see _kernels/moments.pyx."""

    trace: Array
    fourth: Array
    norm: Array
    distance: Array
    exact: Array  # false where too much may have cancelled


class Blend(NamedTuple):
    """Window k's estimate is keep[k] S + ridge[k] I, wherever `exact`."""

    intensity: Array
    keep: Array
    ridge: Array
    trace: Array
    exact: Array

    def part(self, which: slice) -> "Blend":
        return Blend(*(values[which] for values in self))


def row_weights(positions: Array, newest: int, options: Options) -> Array:
    if options.halflife is None:
        return np.ones(len(positions))
    return decay(newest - positions, options.halflife)


def window_powers(weights: Array, local: Schedule) -> Array:
    """(5, k): the power sums of each window's weights."""
    powers = np.ascontiguousarray(coefficients.powers_of(weights).T)
    return windows.window_sums(powers, np.ones(len(weights)), local.starts, local.stops).T


def complete_windows(missing: Array, local: Schedule) -> Array:
    """(k, columns): where a window has none of the entries marked in `missing`."""
    before = np.zeros((len(missing) + 1, missing.shape[1]), dtype=np.int32)
    np.cumsum(missing, axis=0, out=before[1:])
    return np.asarray(before[local.stops] == before[local.starts])


def check_gaps(rows: Array, options: Options) -> None:
    """Of values that are not finite, a block handles NaN under "omit_columns" alone."""
    if np.isinf(rows).any() or (options.nan_policy != "omit_columns" and np.isnan(rows).any()):
        raise Unshareable


class Block(ABC):
    values: Array
    schedule: Schedule
    options: Options
    powers: Array  # (5, k), of each window's weights
    active: Array  # (k, p)

    @property
    def divisor(self) -> Array:
        return np.asarray(coefficients.divisor(self.powers, self.options.assume_centered))

    @abstractmethod
    def moments(self) -> Moments: ...

    @abstractmethod
    def solve(self, blend: Blend, sides: Array) -> Array:
        """`sides` is (k, p), and zero in inactive columns. NaN where the solution is in doubt."""

    @abstractmethod
    def variance(self, portfolios: Array) -> Array:
        """w'Sw, for portfolios as `sides` above."""

    def blend(self) -> Blend:
        options, centred = self.options, self.options.assume_centered
        if options.halflife is None:
            rule = coefficients.unweighted(options.variant, self.schedule.lengths, centred)
        elif coefficients.is_diverse(self.powers, centred).all():
            rule = coefficients.weighted(self.powers, centred)
        else:
            raise Unshareable
        trace, fourth, norm, distance, exact = self.moments()
        if options.intensity is None:
            eps = float(np.finfo(self.values.dtype).eps)
            intensity = coefficients.identity_intensity(rule, trace, fourth, norm, distance, eps)
        else:
            intensity, exact = np.full(len(trace), float(options.intensity)), True  # type: ignore[assignment]
        keep, pull = coefficients.mix(rule, intensity)
        low, high = SAFE_TRACE[self.values.itemsize]
        exact = exact & (low < trace) & (trace < high)
        ridge = pull * trace / np.count_nonzero(self.active, axis=1)
        return Blend(intensity, keep, ridge, trace, exact)
