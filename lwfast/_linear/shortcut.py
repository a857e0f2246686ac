"""Clean data with at most a variant and a halflife, which needs nothing checked or aligned.

At 60 x 30 the objects of windows.py take longer than the arithmetic, so this calls the same kernels
and formulas without them. Anything unusual returns None, and goes there.
"""

from typing import Any

from numpy import ndarray

from lwfast._input.arrays import FLOAT32, FLOAT64
from lwfast._input.convert import to_floats
from lwfast._input.labels import is_instance
from lwfast._input.mistakes import SUSPECT, SUSPECT_ROW_SIZE, about_labels, may_hold_code
from lwfast._input.options import remembered_options
from lwfast._kernels.assembly import assemble
from lwfast._kernels.moments import measure
from lwfast._kernels.product import uses_blas
from lwfast._lib.memory import allocate, check_out, is_plain_array
from lwfast._lib.threads import SERIAL_WORK
from lwfast._lib.typing import Array
from lwfast._lib.warn import report
from lwfast._linear.coefficients import FROBENIUS, is_apart, mix, threshold
from lwfast._linear.weights import equal_weighting, weigh
from lwfast._moments.numbers import EPS

#: A frame that is declined is read again, which must cost little.
MOST_FRAME_ROWS = 256
# These are tested by identity, which is quick and safe for arrays. An equal value that is another
# object takes the general path, to the same result.
_IDENTITY, _RAISE, _ONE = "identity", "raise", 1


def takes(
    variant: Any,
    target: Any,
    sample_weight: Any,
    halflife: Any,
    intensity: Any,
    assume_centered: Any,
    standardize: Any,
    nan_policy: Any,
    min_observations: Any,
    universe: Any,
    workers: Any,
) -> bool:
    return (
        sample_weight is intensity is min_observations is universe is None
        and assume_centered is standardize is False
        and target is _IDENTITY
        and nan_policy is _RAISE
        and workers is _ONE
        and type(variant) is str
        and variant in FROBENIUS
        and (halflife is None or type(halflife) in (int, float))
    )


def _is_plain(X: Any) -> bool:
    if type(X) is not ndarray or X.ndim != 2 or not (X.dtype is FLOAT64 or X.dtype is FLOAT32):
        return False
    n, p = X.shape
    return n >= 4 and p > 0 and (n * p * p <= SERIAL_WORK or not uses_blas(p, n))  # no BLAS guard


def _shrink(X: Array, variant: str, halflife: Any, matrix: Array | None) -> float | None:
    """The intensity. `matrix` receives the estimate, and is untouched if X would be refused."""
    n, p = X.shape
    if halflife is None:
        sqrt_weights, rule = equal_weighting(n, variant, False)
    else:
        sqrt_weights, rule = weigh(remembered_options(variant, halflife=halflife), n)
    try:
        found = measure(X, sqrt_weights, False, None, matrix, None, True, True)
    except BufferError:  # unaligned
        return None
    if found is None or found.concentration > SUSPECT:
        return None
    trace, distance = found.trace, found.distance
    if n * found.fourth > SUSPECT_ROW_SIZE * trace and may_hold_code(X):
        return None
    apart = is_apart(distance, trace * trace, EPS[X.itemsize])
    intensity: float = threshold(rule.error(trace, found.fourth, found.norm), distance, apart)
    if matrix is not None:
        on_sample, on_target = mix(rule.scale, intensity)
        assemble(matrix, on_sample, on_target * (trace / p))
    return intensity


def intensity(X: Any, variant: str, halflife: Any) -> float | None:
    return _shrink(X, variant, halflife, None) if _is_plain(X) else None


def covariance(X: Any, variant: str, halflife: Any, out: Any) -> Any:
    if _is_plain(X):
        p = X.shape[1]
        if out is None:
            matrix = out = allocate((p, p), X.dtype)
        elif not is_plain_array(matrix := check_out(out, (p, p), X)):
            return None
        return None if _shrink(X, variant, halflife, matrix) is None else out
    if out is None and is_instance(X, "pandas", "DataFrame") and len(X) <= MOST_FRAME_ROWS:
        values, labels = to_floats(X, "X")
        if (matrix := covariance(values, variant, halflife, None)) is not None:
            report(*about_labels(values, labels, ordered=halflife is not None))
            return labels.matrix(matrix)
    return None
