"""From the moments of many windows to their intensities, under the identity target."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from lwfast._input.options import Options
from lwfast._lazy import lazy
from lwfast._linear import coefficients
from lwfast._typing import Array, Numbers

#: The traces within which a block's results are safe, for each dtype of the data. The range for
#: float32 is wider than a single window's, because a block sums in float64.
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


class Measured(ABC):
    """Windows whose moments are found together."""

    values: Array
    options: Options
    powers: Numbers  # (5, k), of each window's weights
    count: Numbers  # of active columns

    @lazy
    def divisor(self) -> Array:
        return np.asarray(coefficients.divisor(self.powers, self.options.assume_centered))

    @abstractmethod
    def moments(self) -> Moments: ...

    def blend(self) -> Blend:
        options, centred = self.options, self.options.assume_centered
        if options.halflife is None:
            n = self.powers[0]  # which never decreases
            rule = coefficients.unweighted(
                options.variant, float(n[0]) if n[0] == n[-1] else n, centred
            )
        elif coefficients.is_diverse(self.powers, centred).all():
            rule = coefficients.weighted(self.powers, centred)
        else:
            raise Unshareable
        trace, fourth, norm, distance, exact = self.moments()
        if options.intensity is None:
            eps = coefficients.EPS[self.values.itemsize]
            intensity = coefficients.identity_intensity(rule, trace, fourth, norm, distance, eps)
        else:
            intensity, exact = np.full(len(trace), float(options.intensity)), True  # type: ignore[assignment]
        keep, pull = coefficients.mix(rule.scale, intensity)
        low, high = SAFE_TRACE[self.values.itemsize]
        exact = exact & (low < trace) & (trace < high)
        ridge = pull * trace / self.count
        return Blend(intensity, keep, ridge, trace, exact)
