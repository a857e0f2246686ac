"""pandas, polars, Arrow and xarray objects to floats. Each library is one the user has imported."""

from typing import Any

import numpy as np

from lwfast._input.arrays import FLOAT32, FLOAT64, from_array, from_objects, not_numeric
from lwfast._input.labels import COORDINATES, Labels, is_instance, show
from lwfast._typing import Array


def _distinct_dtypes(frame: Any) -> set[Any]:
    """`frame.dtypes` builds a Series, which takes longer than a small estimate."""
    try:
        return {block.dtype for block in frame._mgr.blocks}
    except AttributeError:  # the blocks are private to pandas, and may go
        return set(frame.dtypes)


def _from_pandas_column(column: Any, name: str, place: str, advice: str) -> Array:
    dtype = column.dtype
    if dtype.kind in "fiub":
        return np.asarray(column.to_numpy(dtype=np.float64, na_value=np.nan))
    if is_instance(dtype, "pandas", "ArrowDtype") and _is_decimal(dtype.pyarrow_dtype):
        import pyarrow

        return from_arrow_column(pyarrow.array(column.array), name)
    if dtype.kind == "O":
        return from_objects(column.to_numpy(dtype=object), name, lambda _: place, advice)
    raise not_numeric(name, place, dtype, advice)


def from_pandas(frame: Any, name: str) -> Array:
    dtypes = _distinct_dtypes(frame)
    if len(dtypes) == 1:
        (only,) = dtypes
        if only is FLOAT64 or only is FLOAT32:
            return np.asarray(frame.to_numpy())
    if all(dtype.kind in "fiub" for dtype in dtypes):
        single = all(dtype.kind == "f" and getattr(dtype, "itemsize", 0) == 4 for dtype in dtypes)
        result = FLOAT32 if single else FLOAT64
        if all(isinstance(dtype, np.dtype) for dtype in dtypes):
            return np.asarray(frame.to_numpy(dtype=result))
        return np.asarray(frame.to_numpy(dtype=result, na_value=np.nan))
    values = np.empty(frame.shape, order="F")
    advice = "Drop it, or make it the index if it holds dates"
    for j, (label, column) in enumerate(frame.items()):
        values[:, j] = _from_pandas_column(column, name, f"column {show(label)}", advice)
    return values


def from_pandas_series(series: Any, name: str) -> Array:
    dtype = series.dtype
    if dtype is FLOAT64 or dtype is FLOAT32:
        return np.asarray(series.to_numpy())
    if dtype.kind in "fiub":
        return from_pandas(series.to_frame(), name)[:, 0]
    return _from_pandas_column(series, name, "it", "Convert it to numbers")


def from_polars(frame: Any, name: str) -> Array:
    import polars

    schema = frame.schema
    if others := [
        column
        for column, dtype in schema.items()
        if not (dtype.is_numeric() or dtype in (polars.Boolean, polars.Null))
    ]:
        advice = f"Pass {name}.drop({others})"
        raise not_numeric(name, f"column {others[0]!r}", schema[others[0]], advice)
    single = all(dtype == polars.Float32 for dtype in schema.values())
    return np.asarray(frame.cast(polars.Float32 if single else polars.Float64).to_numpy())


def from_polars_series(series: Any, name: str) -> Array:
    import polars

    decimal = series.dtype == polars.Decimal
    return from_array(series.cast(polars.Float64) if decimal else series, name)


def _is_decimal(arrow_type: Any) -> bool:
    import pyarrow

    return bool(pyarrow.types.is_decimal(arrow_type))


def _without_decimals(column: Any) -> Any:
    """Arrow converts a whole column at once; NumPy would make a Python object of each cell."""
    return column.cast("float64") if _is_decimal(column.type) else column


def from_arrow_column(column: Any, name: str) -> Array:
    return from_array(_without_decimals(column), name)


def from_arrow_table(table: Any, name: str) -> Array:
    import pyarrow

    types = pyarrow.types
    refused = (types.is_temporal, types.is_string, types.is_large_string)
    if others := [
        field
        for field, column in zip(table.schema, table.columns, strict=True)
        if any(test(field.type) for test in refused) and column.null_count < len(column)
    ]:
        advice = f"Pass {name}.drop_columns({[field.name for field in others]})"
        raise not_numeric(name, f"column {others[0].name!r}", others[0].type, advice)
    columns = [_without_decimals(column) for column in table.columns]
    return from_array(pyarrow.table(columns, names=table.schema.names), name)


def _coordinates(array: Any, dimension: Any) -> Any:
    if dimension not in array.indexes:
        return None
    index = array.indexes[dimension].to_flat_index()
    # As objects, integer coordinates do not turn the positions given as `at` into labels.
    return (index.astype(object) if index.dtype.kind in "iu" else index).rename(COORDINATES)


def xarray_labels(array: Any) -> Labels:
    """The coordinates of a DataArray's last two dimensions, where it has them."""
    return Labels("xarray", *(_coordinates(array, dimension) for dimension in array.dims[-2:]))
