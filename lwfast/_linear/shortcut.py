"""A small, clean float array with every option at its default, which needs nothing read or aligned.

At 60 x 30 the Pipeline's objects take longer than the arithmetic, so this calls the same kernels
and formulas without them. No option belongs here: anything unusual returns None, and goes there.
"""

from typing import Any

from numpy import ndarray

from lwfast._input.arrays import FLOAT32, FLOAT64
from lwfast._input.doubts import SUSPECT
from lwfast._kernels.assembly import assemble
from lwfast._kernels.moments import measure
from lwfast._kernels.product import uses_blas
from lwfast._linear.coefficients import FROBENIUS, is_apart, mix, threshold
from lwfast._linear.weights import equal_weighting
from lwfast._moments.numbers import EPS
from lwfast._threads import SERIAL_WORK
from lwfast._typing import Array

#: Operations beyond which the Pipeline's overhead no longer shows.
MOST_WORK = 2e7


def suits(X: Any, variant: Any) -> bool:
    if not (type(X) is ndarray and X.ndim == 2 and type(variant) is str and variant in FROBENIUS):
        return False
    (n, p), dtype = X.shape, X.dtype
    work = n * p * p
    small = 0 < work <= SERIAL_WORK or (0 < work <= MOST_WORK and not uses_blas(p, n))
    return small and n >= 4 and (dtype is FLOAT64 or dtype is FLOAT32)


def estimate(X: Array, variant: str, out: Array | None) -> float | None:
    """The intensity, with the estimate written to `out` if that is given."""
    n, p = X.shape
    sqrt_weight, rule = equal_weighting(n, variant, False)
    try:
        found = measure(X, sqrt_weight, False, None, out, None, True, True)
    except BufferError:  # unaligned
        return None
    if found is None or found.concentration > SUSPECT:
        return None
    trace, distance = found.trace, found.distance
    apart = is_apart(distance, trace * trace, EPS[X.itemsize])
    intensity: float = threshold(rule.error(trace, found.fourth, found.norm), distance, apart)
    if out is not None:
        on_sample, on_target = mix(rule.scale, intensity)
        assemble(out, on_sample, on_target * trace / p)
    return intensity
