"""`universe=`: the columns to estimate, once or for each date."""

from collections.abc import Collection, Set
from typing import Any

import numpy as np

from lwfast._input.convert import only_column, to_floats
from lwfast._input.dates import readings
from lwfast._input.frames import decoded, xarray_labels
from lwfast._input.labels import (
    UNLABELLED,
    Labels,
    covers,
    is_instance,
    match,
    refuse_repeated_columns,
    show,
)
from lwfast._lib.typing import Array, Data


def _as_mask(values: Array) -> Array:
    if values.dtype == bool:
        return values
    mask = values == 1
    valid = mask | (values == 0)
    if not valid.all():
        raise ValueError(
            f"universe, as a mask, must hold True or False, but it has {values[~valid][0]}. If a "
            "missing entry means no member, fill it with False"
        )
    return np.asarray(mask)


def _read_mask(data: Data) -> tuple[Array, Labels]:
    if isinstance(data, np.ndarray) and data.dtype == bool and not np.ma.isMaskedArray(data):
        return np.asarray(data), Labels()
    if is_instance(data, "pandas", "DataFrame") and set(data.dtypes) == {np.dtype(bool)}:
        return data.to_numpy(), Labels("pandas", data.index, data.columns)  # floats take 8 bytes
    values, own = to_floats(data, "universe")
    return _as_mask(values), own


def _by_label(mask: Array, own: Any, columns: Any, name: str = "universe") -> Array:
    """A mask whose last axis has the labels `own`, for X's columns. Any it lacks are False."""
    refuse_repeated_columns(columns, name)
    own = list(own)
    used = np.flatnonzero(mask.reshape(-1, len(own)).any(axis=0)) if own else np.arange(0)
    members = [own[j] for j in used]
    if not covers(columns, members):
        unknown = next(label for label in members if not covers(columns, [label]))
        raise ValueError(
            f"{name} has the member {show(unknown)}, which is not a column of X: add its "
            "returns to X, or take it out. To go by position, pass an array"
        )
    result = np.zeros((*mask.shape[:-1], len(columns)), dtype=bool)
    result[..., match(columns, members, name)] = mask[..., used]
    return result


def _columns(labels: Labels, p: int) -> Any:
    """The columns of an array are labelled by their positions."""
    return range(p) if labels.columns is None else labels.columns


def mask_of_labels(listed: Data, labels: Labels, p: int, name: str) -> Array:
    """(p,), True for each column in a list of labels."""
    if is_instance(listed, "xarray", "DataArray") or is_instance(
        listed, "pyarrow", "Array", "ChunkedArray"
    ):
        listed = np.asarray(listed).tolist()
    members = list(dict.fromkeys(listed))
    return _by_label(np.ones(len(members), dtype=bool), members, _columns(labels, p), name)


def _can_be_labels(bits: list[float], columns: Any) -> bool:
    """For ones and zeros: none repeats, and they are too few for a mask or else name columns."""
    distinct = len(set(bits)) == len(bits)
    return distinct and (len(bits) < len(columns) or covers(columns, bits))


def is_list_of_labels(universe: Data, labels: Labels, p: int) -> bool:
    if isinstance(universe, Set | range) or is_instance(universe, "pandas", "MultiIndex"):
        return True
    if isinstance(universe, list | tuple) and any(type(item) is tuple for item in universe):
        return getattr(labels.columns, "nlevels", 1) > 1
    if np.ma.isMaskedArray(universe) or np.ndim(universe) != 1:
        return False
    items = np.asarray(universe)
    if items.dtype == object:
        return not any(isinstance(item, bool | np.bool_) for item in items)
    if items.dtype.kind not in "iuf" or not np.isin(items[items == items], (0, 1)).all():
        return bool(items.dtype != bool)
    index: Any = getattr(universe, "index", None)
    if is_instance(universe, "xarray", "DataArray"):
        index = xarray_labels(universe).index
    if is_instance(index, "pandas", "Index") and labels.columns is not None:
        # Ones and zeros are a mask if their index holds X's labels.
        return not len(items) or not covers(labels.columns, index[items == 1])
    return _can_be_labels(items.tolist(), _columns(labels, p))


def _holds_lists(universe: Data, columns: Any) -> bool:
    """Whether it is a Series of lists of labels. A tuple may be one column's label."""
    if not is_instance(universe, "pandas", "Series") or universe.dtype.kind != "O":
        return False
    kinds = {kind for kind in map(type, universe.tolist()) if not issubclass(kind, str | bytes)}
    if all(issubclass(kind, tuple | frozenset) for kind in kinds):
        return bool(kinds) and not any(isinstance(c, tuple | frozenset) for c in columns)
    return any(issubclass(kind, Collection) for kind in kinds - {tuple})


def _from_lists(lists: Any, columns: Any) -> Array:
    """The table (rows, p) for a Series of lists of labels."""
    for label, members in lists.items():
        if isinstance(members, str) or not isinstance(members, Collection):
            raise ValueError(
                f"universe must have a list of labels in each row, but row {show(label)} has "
                f"{show(members)}. For no members give an empty list"
            )
    places: dict[Any, int] = {}
    rows = [[places.setdefault(member, len(places)) for member in members] for members in lists]
    table = np.zeros((len(rows), len(places)), dtype=bool)
    for row, members in zip(table, rows, strict=True):
        row[members] = True
    return _by_label(table, places, columns)


def _is_table_over(universe: Data, labels: Labels, p: int) -> bool:
    """For a frame of one column: whether that is one of X's, and not a vector."""
    is_frame = any(is_instance(universe, name, "DataFrame") for name in ("pandas", "polars"))
    if not is_frame or labels.columns is None:
        return p == 1
    return covers(labels.columns, universe.columns)


def read_universe(
    universe: Data, labels: Labels, p: int, table_allowed: bool = False, name: str = "universe"
) -> tuple[Array, Labels]:
    """A mask (p,) over X's columns or, if allowed, a table (rows, p); and the table's labels."""
    columns = _columns(labels, p)
    universe = decoded(universe)
    if not (table_allowed and _is_table_over(universe, labels, p)):
        universe = only_column(universe)
    if isinstance(universe, str) or np.isscalar(universe):
        raise ValueError(f"universe must be a boolean mask or a list of labels, got {universe!r}")
    if _holds_lists(universe, columns):
        if not table_allowed:
            raise ValueError(
                "universe has a list for each date, which only rolling takes: pass one"
            )
        return _from_lists(universe, columns), Labels("pandas", universe.index)
    if is_list_of_labels(universe, labels, p):
        if table_allowed and is_instance(universe, "pandas", "Series") and readings(universe.index):
            raise ValueError(
                "universe has one label in each dated row. For the members on each date, pass "
                "universe.groupby(level=0).agg(list); for the same members throughout, pass a list"
            )
        return mask_of_labels(universe, labels, p, "universe"), UNLABELLED
    mask, own = _read_mask(universe)
    if mask.ndim == 1 or (mask.ndim == 2 and table_allowed):
        names = own.index if mask.ndim == 1 else own.columns
        if names is not None and labels.columns is not None:
            mask = _by_label(mask, names, columns, name)
        if mask.shape[-1] == p:
            return mask.copy(), own if mask.ndim == 2 else UNLABELLED
    table = f", or (n, {p})" if table_allowed else ""
    raise ValueError(f"universe, as a mask, must have shape ({p},){table}; got {mask.shape}")
