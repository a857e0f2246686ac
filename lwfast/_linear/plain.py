"""The short path: the identity target, equal weights and clean data.

A small window is all call overhead, so this path builds no objects. It shares its kernels and
formulas with the general one, and declines by returning None.
"""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy import ndarray

from lwfast._input.convert import FLOATS
from lwfast._input.options import VARIANTS
from lwfast._kernels.assembly import assemble_identity, assemble_window
from lwfast._kernels.moments import SUM_COUNT, measure, measure_window
from lwfast._kernels.product import uses_blas
from lwfast._linear.coefficients import EPS, Rule, fewest_rows, identity_intensity, mix, unweighted
from lwfast._linear.weights import equal_root
from lwfast._threads import SERIAL_WORK, measure_guard
from lwfast._typing import Array

WIDEST = 1 << 20  # beyond this, sizes are checked first


@lru_cache(maxsize=1024)
def _rule(variant: str, n: int) -> Rule | None:
    return unweighted(variant, n, False) if n >= fewest_rows(variant, False) else None


def suits(X: Any, variant: Any) -> bool:
    """Whether a caller's arguments can go to `window` without being read."""
    return (
        type(X) is ndarray
        and type(variant) is str
        and variant in VARIANTS
        and X.ndim == 2
        and X.dtype in FLOATS
        and 0 < X.shape[1] <= WIDEST
    )


def window(X: Array, variant: str, out: Array | None) -> float | None:
    """The intensity of one window, with its estimate written to `out` if that is given."""
    n, p = X.shape
    rule = _rule(variant, n)
    if rule is None:
        return None
    if n * p * p <= SERIAL_WORK or not uses_blas(p, n):
        sums = measure_window(X, out)
    else:
        with measure_guard(n, p, out is not None):
            sums = measure_window(X, out)
    if sums is None:
        return None
    trace, fourth, norm, distance = sums
    intensity: float = identity_intensity(rule, trace, fourth, norm, distance, EPS[X.itemsize])
    if out is not None:
        keep, pull = mix(rule.scale, intensity)
        assemble_window(out, keep, pull * trace / p)
    return intensity


def stack(values: Array, variant: str, out: Array | None) -> Array | None:
    """`window` for a stack. If it declines, `out` may have been written to."""
    k, n, p = values.shape
    if k == 1:
        intensity = window(values[0], variant, None if out is None else out[0])
        return None if intensity is None else np.array([intensity])
    rule, sums = _rule(variant, n), np.empty((k, SUM_COUNT))
    if rule is None:
        return None
    with measure_guard(n, p, out is not None):
        finite = measure(values, equal_root(n, False), False, None, sums, None, out, None)
    unit, trace, fourth, norm, distance, _ = sums.T
    if not finite or (unit != 1).any():
        return None
    result: Array = identity_intensity(rule, trace, fourth, norm, distance, EPS[values.itemsize])
    if out is not None:
        keep, pull = mix(rule.scale, result)
        assemble_identity(out, keep, pull * trace / p)
    return result
