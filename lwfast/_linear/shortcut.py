"""Clean data with every option at its default, which needs nothing checked or aligned.

At 60 x 30 the Pipeline's objects take longer than the arithmetic, so this calls the same kernels
and formulas without them. No option belongs here: anything unusual returns None, and goes there.
"""

from typing import Any

from numpy import empty, ndarray

from lwfast._input.arrays import FLOAT32, FLOAT64
from lwfast._input.convert import to_floats
from lwfast._input.labels import is_instance
from lwfast._input.mistakes import SUSPECT, about_labels
from lwfast._kernels.assembly import assemble
from lwfast._kernels.moments import measure
from lwfast._kernels.product import uses_blas
from lwfast._lib.memory import SMALL_ENTRIES, allocate, check_out, is_direct
from lwfast._lib.threads import SERIAL_WORK
from lwfast._lib.warn import report
from lwfast._linear.coefficients import FROBENIUS, is_apart, mix, threshold
from lwfast._linear.weights import equal_weighting
from lwfast._moments.numbers import EPS

#: A frame that is declined is read again, which must cost little.
MOST_FRAME_ROWS = 256


def _of_frame(X: Any, variant: Any) -> Any:
    if not is_instance(X, "pandas", "DataFrame") or len(X) > MOST_FRAME_ROWS:
        return None
    values, labels = to_floats(X, "X")
    if (matrix := estimate(values, variant, True)) is None:
        return None
    report(*about_labels(values, labels, ordered=False))
    return labels.matrix(matrix)


def estimate(X: Any, variant: Any, wants_matrix: bool, out: Any = None) -> Any:
    """The matrix, in `out` if that is given, or else the intensity; or None."""
    if type(X) is not ndarray:
        return _of_frame(X, variant) if wants_matrix and out is None else None
    if X.ndim != 2 or type(variant) is not str:
        return None
    (n, p), dtype = X.shape, X.dtype
    if n < 4 or not p or variant not in FROBENIUS or not (dtype is FLOAT64 or dtype is FLOAT32):
        return None
    if n * p * p > SERIAL_WORK and uses_blas(p, n):  # BLAS would need its guard
        return None
    matrix = None
    if out is not None:
        if not is_direct(matrix := check_out(out, (p, p), X)):
            return None
    elif wants_matrix:
        matrix = (empty if p * p <= SMALL_ENTRIES else allocate)((p, p), dtype)

    sqrt_weight, rule = equal_weighting(n, variant, False)
    try:
        found = measure(X, sqrt_weight, False, None, matrix, None, True, True)
    except BufferError:  # unaligned
        return None
    if found is None or found.concentration > SUSPECT:
        return None
    trace, distance = found.trace, found.distance
    apart = is_apart(distance, trace * trace, EPS[dtype.itemsize])
    intensity = threshold(rule.error(trace, found.fourth, found.norm), distance, apart)
    if matrix is None:
        return intensity
    on_sample, on_target = mix(rule.scale, intensity)
    assemble(matrix, on_sample, on_target * (trace / p))
    return matrix if out is None else out
