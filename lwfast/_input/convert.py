"""Anything array-like to native floats, with NaN for whatever is missing."""

import numbers
from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Any

import numpy as np

from lwfast._input.labels import UNLABELLED, Labels, is_instance, show
from lwfast._typing import Array, Data

FLOATS = (np.dtype(np.float64), np.dtype(np.float32))


def _not_numeric(name: str, place: str, kind: object) -> TypeError:
    return TypeError(
        f"{name} must hold real numbers, but {place} holds {kind}. "
        "Drop it, or make it the index if it holds dates"
    )


def _from_objects(values: Array, name: str, place: Callable[[tuple[int, ...]], str]) -> Array:
    result = np.empty(values.shape)
    for at, value in np.ndenumerate(values):
        if isinstance(value, numbers.Real | Decimal | np.bool_) and not isinstance(
            value, np.timedelta64
        ):
            result[at] = float(value)
        elif value is None or value is np.ma.masked or type(value).__name__ == "NAType":
            result[at] = np.nan
        else:
            raise _not_numeric(name, place(at), f"{type(value).__name__} ({value!r})")
    return result


def _from_pandas(frame: Any, name: str) -> Array:
    dtypes = frame.dtypes.tolist()
    kinds = set(dtypes)
    if all(dtype.kind in "fiub" for dtype in kinds):
        single = all(dtype.kind == "f" and getattr(dtype, "itemsize", 0) == 4 for dtype in kinds)
        result = np.float32 if single else np.float64
        if all(isinstance(dtype, np.dtype) for dtype in kinds):
            return np.asarray(frame.to_numpy(dtype=result))
        return np.asarray(frame.to_numpy(dtype=result, na_value=np.nan))
    values = np.empty(frame.shape, order="F")
    for j, dtype in enumerate(dtypes):
        column, place = frame.iloc[:, j], f"column {show(frame.columns[j])}"
        if dtype.kind in "fiub":
            values[:, j] = column.to_numpy(dtype=np.float64, na_value=np.nan)
        elif dtype.kind == "O":
            objects = column.to_numpy(dtype=object)
            values[:, j] = _from_objects(objects, name, lambda _, place=place: place)  # type: ignore[misc]
        else:
            raise _not_numeric(name, place, dtype)
    return values


def _from_polars(frame: Any, name: str) -> Array:
    import polars

    for column, dtype in frame.schema.items():
        if not (dtype.is_numeric() or dtype in (polars.Boolean, polars.Null)):
            raise _not_numeric(name, f"column {column!r}", dtype)
    single = all(dtype == polars.Float32 for dtype in frame.dtypes)
    return np.asarray(frame.cast(polars.Float32 if single else polars.Float64).to_numpy())


def _has_masks(data: Any) -> bool:
    if isinstance(data, list | tuple):
        return any(_has_masks(item) for item in data if isinstance(item, list | tuple | np.ndarray))
    return isinstance(data, np.ma.MaskedArray)


def _from_array(data: Any, name: str) -> Array:
    if is_instance(data, "scipy.sparse", "spmatrix", "sparray"):
        raise TypeError(f"{name} is sparse; pass {name}.toarray(), since centring fills it anyway")
    if isinstance(data, np.ma.MaskedArray):
        values = _from_array(data.filled(0), name)
        return np.where(np.ma.getmaskarray(data), values.dtype.type(np.nan), values)
    if _has_masks(data):
        data = [_from_array(item, name) for item in data]
    try:
        values = np.asarray(data)
    except ValueError as error:
        raise ValueError(f"{name} must be rectangular: its rows differ in length") from error
    except TypeError as error:
        raise _not_numeric(name, "some column", "another type") from error
    kind = values.dtype.kind
    if kind == "c":
        raise TypeError(f"{name} is complex; pass real numbers, such as {name}.real")
    if kind in "OUS":
        return _from_objects(
            np.asarray(data, dtype=object),
            name,
            lambda at: f"column {at[-1]}" if len(at) > 1 else "it",
        )
    if kind not in "fiub":
        raise TypeError(f"{name} must hold real numbers, got dtype {values.dtype}")
    dtype = np.dtype(np.float32 if kind == "f" and values.itemsize == 4 else np.float64)
    return values if values.dtype == dtype else values.astype(dtype)


def to_floats(data: Data, name: str) -> tuple[Array, Labels]:
    """Aligned float32 or float64 of any shape, without a copy where none is needed.

    The labels of a Series or a dict are returned as the index.
    """
    if type(data) is np.ndarray and data.dtype in FLOATS:
        values, labels = data, UNLABELLED
    elif is_instance(data, "pandas", "DataFrame"):
        values, labels = _from_pandas(data, name), Labels("pandas", data.index, data.columns)
    elif is_instance(data, "pandas", "Series"):
        values, labels = _from_pandas(data.to_frame(), name)[:, 0], Labels("pandas", data.index)
    elif is_instance(data, "polars", "DataFrame"):
        values, labels = _from_polars(data, name), Labels("polars", None, tuple(data.columns))
    elif is_instance(data, "polars", "LazyFrame"):
        raise TypeError(f"{name} is a LazyFrame; pass {name}.collect()")
    elif isinstance(data, Mapping):
        values, labels = _from_array(list(data.values()), name), Labels(None, tuple(data))
        if values.ndim != 1:
            raise TypeError(f"{name} is a dict of sequences; pass a DataFrame or an array")
    else:
        values, labels = _from_array(data, name), UNLABELLED
    return values if values.flags.aligned else values.copy(), labels
