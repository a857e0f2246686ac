"""Quantities with one value a window: a float for a single window, otherwise an array (k,).

NumPy takes a microsecond or more for each operation, which on arrays of length one would add up
to more than the kernels take.
"""

import numpy as np

from lwfast._typing import Array, Numbers


def numbers(values: Array) -> Numbers:
    """From an array whose last axis runs over the windows."""
    return values[..., 0].tolist() if values.shape[-1] == 1 else values


def as_array(values: Numbers, k: int) -> Array:
    return values if type(values) is np.ndarray else np.array([values] * k)


def column(values: Numbers) -> Numbers:
    """Ready to multiply an array (k, p)."""
    return values[:, None] if type(values) is np.ndarray else values


def anywhere(condition: Numbers) -> bool:
    return bool(condition.any() if type(condition) is np.ndarray else condition)


def ratio(above: Numbers, below: Numbers) -> Numbers:
    """above / below, and 0 where below is not positive."""
    if type(below) is np.ndarray:
        return above / np.where(below > 0, below, np.inf)
    return above / (below if below > 0 else np.inf)
