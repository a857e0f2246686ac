"""Arrays, nested lists and objects with `__array__` to floats."""

import numbers
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import numpy as np

from lwfast._input.labels import is_instance
from lwfast._lib.typing import Array

FLOAT64 = np.dtype(np.float64)
FLOAT32 = np.dtype(np.float32)


def not_numeric(name: str, place: str, kind: object, advice: str) -> TypeError:
    return TypeError(f"{name} must hold real numbers, but {place} holds {kind}. {advice}")


def is_number(value: Any) -> bool:
    real = isinstance(value, (float, int, numbers.Real))
    return real and not isinstance(value, (bool, np.timedelta64))


def _is_real(kind: type) -> bool:
    return kind is not np.timedelta64 and issubclass(kind, numbers.Real | Decimal | np.bool_)


def from_objects(
    values: Array, name: str, place: Callable[[tuple[int, ...]], str], advice: str
) -> Array:
    if all(map(_is_real, set(map(type, values.flat)))):
        return values.astype(np.float64, order="C")
    result = np.empty(values.shape)
    for at, value in np.ndenumerate(values):
        if _is_real(type(value)):
            result[at] = float(value)
        elif value is None or value is np.ma.masked or type(value).__name__ == "NAType":
            result[at] = np.nan
        else:
            raise not_numeric(name, place(at), f"{type(value).__name__} ({value!r})", advice)
    return result


def _has_masks(data: Any) -> bool:
    if isinstance(data, list | tuple):
        return any(_has_masks(item) for item in data if isinstance(item, list | tuple | np.ndarray))
    return isinstance(data, np.ma.MaskedArray)


def _as_array(data: Any, name: str) -> Array:
    """An object that refuses, such as a tensor on a GPU, says best what to do: keep its text."""
    try:
        return np.asarray(data)
    except ValueError as error:
        if "inhomogeneous shape" in str(error) and not hasattr(data, "__array__"):
            raise ValueError(f"{name} must be rectangular: its rows differ in length") from error
        raise ValueError(f"{name} could not be read as an array: {error}") from error
    except TypeError as error:
        raise TypeError(f"{name} could not be read as an array: {error}") from error


def from_array(data: Any, name: str) -> Array:
    if is_instance(data, "scipy.sparse", "spmatrix", "sparray"):
        raise TypeError(f"{name} is sparse; pass {name}.toarray(), since centring fills it anyway")
    if isinstance(data, np.ma.MaskedArray):
        values = from_array(data.filled(0), name)
        return np.where(np.ma.getmaskarray(data), values.dtype.type(np.nan), values)
    if _has_masks(data):
        data = [from_array(item, name) for item in data]
    values = _as_array(data, name)
    kind = values.dtype.kind
    if kind == "c":
        raise TypeError(f"{name} is complex; pass real numbers, such as {name}.real")
    if kind in "OUS":
        return from_objects(
            np.asarray(data, dtype=object),
            name,
            lambda at: f"column {at[-1]}" if len(at) > 1 else "it",
            "Leave it out, or convert it to numbers",
        )
    if kind not in "fiub":
        raise TypeError(f"{name} must hold real numbers, got dtype {values.dtype}")
    dtype = FLOAT32 if kind == "f" and values.itemsize == 4 else FLOAT64
    return values if values.dtype == dtype else values.astype(dtype)
