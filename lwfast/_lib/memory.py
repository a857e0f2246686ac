"""Room for results: allocating them, and checking the caller's `out`."""

from math import prod
from typing import Any

import numpy as np
from numpy import empty  # a lookup in NumPy's namespace is slow enough to show
from numpy.typing import DTypeLike

from lwfast._kernels.runtime import aligned_empty
from lwfast._lib.free_memory import available_bytes
from lwfast._lib.typing import Array

#: Smaller arrays are allocated without asking the system what is free.
UNCHECKED_BYTES = 1 << 28
#: Aligning fewer entries than this costs more than it gives.
SMALL_ENTRIES = 1 << 12
NO_MATRIX = (
    "Use lwfast.fit, whose solve and min_variance build no p x p matrix; iterate over the windows; "
    "or pass a memmap as out="
)


def allocate(shape: tuple[int, ...], dtype: DTypeLike, advice: str = NO_MATRIX) -> Array:
    """`np.empty`, but refusing now what the system would kill the process for later."""
    entries = prod(shape)
    if entries <= SMALL_ENTRIES:
        return empty(shape, dtype)
    size = entries * np.dtype(dtype).itemsize
    available = available_bytes() if size > UNCHECKED_BYTES else size
    if size > available:
        raise MemoryError(
            f"an array of shape {shape} needs {size / 1e9:,.1f} GB, and {available / 1e9:,.1f} GB "
            f"is available. {advice}"
        )
    return aligned_empty(shape, dtype, size)


def check_out(out: Any, shape: tuple[int, ...], values: Array) -> Array:
    """`out` as a plain array, if it can take a result of this shape for these values."""
    if not isinstance(out, np.ndarray) or isinstance(out, np.ma.MaskedArray):
        raise TypeError(f"out must be a NumPy array or memmap, got {type(out).__name__}")
    if out.shape != shape or out.dtype != values.dtype:
        raise ValueError(
            f"out must have shape {shape} and dtype {values.dtype}, got {out.shape} and {out.dtype}"
        )
    if not out.flags.writeable:
        raise ValueError("out must be writable")
    if np.may_share_memory(out, values):
        raise ValueError("out must not share memory with X")
    # Equal dtypes can still differ in whether they state the byte order.
    return np.asarray(out) if out.dtype.byteorder == "=" else np.asarray(out).view(out.dtype.type)


def is_plain_array(out: Array) -> bool:
    """Whether kernels can write straight into this array."""
    return out.flags.carray


def unrepeated(values: Array) -> Array:
    """Only the first row, if the others are views of it, as `broadcast_to` makes them."""
    return values[:1] if values.ndim > 1 and not values.strides[0] else values
