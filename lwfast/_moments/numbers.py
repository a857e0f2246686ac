"""Quantities with one value a window: a float for a single window, otherwise an array (k,).

NumPy takes a microsecond or more for each operation, which on arrays of length one would add up
to more than the kernels take.
"""

import numpy as np
from numpy import ndarray

from lwfast._lib.typing import Array, Numbers

#: The precision of a float, by its size in bytes.
EPS = {4: 2.0**-23, 8: 2.0**-52}
#: A difference this many times the precision, or less, is taken for rounding.
ROUNDING = 64


def as_array(values: Numbers, k: int) -> Array:
    return values if type(values) is ndarray else np.array([values] * k)


def column(values: Numbers) -> Numbers:
    """Ready to multiply an array (k, p)."""
    return values[:, None] if type(values) is ndarray else values


def of_window(values: Numbers, k: int | slice) -> Numbers:
    """Window k's part of a number, or of a vector (k, p), for each window."""
    if type(values) is not ndarray:
        return values
    if isinstance(k, slice):
        return values[k]
    return values[k].item() if values.ndim == 1 else values[k : k + 1]


def anywhere(condition: Numbers) -> bool:
    return bool(condition.any() if type(condition) is ndarray else condition)


def at_least_zero(values: Numbers) -> Numbers:
    return values * (values > 0)


def ratio(above: Numbers, below: Numbers) -> Numbers:
    """above / below, and 0 where below is not positive."""
    if type(below) is ndarray:
        return above / np.where(below > 0, below, np.inf)
    return above / below if below > 0 else above * 0.0


def in_range(values: Array, dtype: np.dtype) -> Array:
    """For each row, whether it is zero or its largest entry is a normal number of this dtype."""
    largest = np.abs(values).max(axis=-1, initial=0)
    limits = np.finfo(dtype)
    return np.asarray((largest == 0) | ((limits.tiny <= largest) & (largest <= limits.max)))
