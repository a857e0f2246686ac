"""`universe=`, and other arguments that change from window to window."""

from collections.abc import Set
from typing import Any

import numpy as np

from lwfast._input.convert import to_floats
from lwfast._input.labels import Labels, covers, is_instance, positions, show
from lwfast._typing import Array, Data


def _as_mask(values: Array) -> Array:
    if values.dtype == bool:
        return values
    mask = values == 1
    if not (valid := mask | (values == 0)).all():
        raise ValueError(
            f"universe, as a mask, must hold True or False, but it has {values[~valid][0]}. If a "
            "missing entry means no member, fill it with False"
        )
    return np.asarray(mask)


def _read_mask(data: Data) -> tuple[Array, Labels]:
    if isinstance(data, np.ndarray) and data.dtype == bool and not np.ma.isMaskedArray(data):
        return np.asarray(data), Labels()
    values, own = to_floats(data, "universe")
    return _as_mask(values), own


def _by_label(mask: Array, own: Any, columns: Any) -> Array:
    """A mask whose last axis has the labels `own`, for X's columns. Any it lacks are False."""
    own = list(own)
    used = np.flatnonzero(mask.reshape(-1, len(own)).any(axis=0)) if own else np.arange(0)
    members = [own[j] for j in used]
    if not covers(columns, members):
        unknown = next(label for label in members if not covers(columns, [label]))
        raise ValueError(
            f"universe has the member {show(unknown)}, which is not a column of X: add its "
            "returns to X, or take it out of the universe"
        )
    result = np.zeros((*mask.shape[:-1], len(columns)), dtype=bool)
    result[..., positions(columns, members, "universe")] = mask[..., used]
    return result


def _columns(labels: Labels, p: int) -> Any:
    """The columns of an array are labelled by their positions."""
    return range(p) if labels.columns is None else labels.columns


def _can_be_labels(bits: list[float], columns: Any) -> bool:
    """For ones and zeros: none repeats, and they are too few for a mask or else name columns."""
    distinct = len(set(bits)) == len(bits)
    return distinct and (len(bits) < len(columns) or covers(columns, bits))


def _is_list_of_labels(universe: Data, labels: Labels, p: int) -> bool:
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
    if is_instance(universe, "pandas", "Series") and labels.columns is not None:
        # Ones and zeros are a mask if their index holds X's labels.
        return not len(items) or not covers(labels.columns, universe.index[items == 1])
    return _can_be_labels(items.tolist(), _columns(labels, p))


def read_universe(
    universe: Data, labels: Labels, p: int, table_allowed: bool = False
) -> tuple[Array, Any]:
    """A mask (p,) over X's columns or, if allowed, a table (rows, p); and the table's index."""
    columns = _columns(labels, p)
    if isinstance(universe, str) or np.isscalar(universe):
        raise ValueError(f"universe must be a boolean mask or a list of labels, got {universe!r}")
    if _is_list_of_labels(universe, labels, p):
        members = list(dict.fromkeys(universe))
        return _by_label(np.ones(len(members), dtype=bool), members, columns), None
    mask, own = _read_mask(universe)
    if mask.ndim == 1 or (mask.ndim == 2 and table_allowed):
        names = own.index if mask.ndim == 1 else own.columns
        if names is not None and labels.columns is not None:
            mask = _by_label(mask, names, columns)
        if mask.shape[-1] == p:
            return mask.copy(), own.index if mask.ndim == 2 else None
    table = f", or (n, {p})" if table_allowed else ""
    raise ValueError(f"universe, as a mask, must have shape ({p},){table}; got {mask.shape}")


def _as_timestamps(index: Any) -> Any:
    """pandas is ceasing to compare `datetime.date` objects with timestamps."""
    import pandas

    return pandas.DatetimeIndex(index) if index.inferred_type == "date" else index


def rows_in_force(own: Any, ends: Any, name: str) -> Array:
    """For each label of `ends`, the position of the last label of `own` at or before it, or -1."""
    if not own.is_unique:
        raise ValueError(f"{name} has the row {show(own[own.duplicated()][0])} twice: drop one")
    if own.nlevels == 1 and own.hasnans:
        raise ValueError(f"{name} has a missing label in its index: drop that row")
    own, ends = _as_timestamps(own), _as_timestamps(ends)
    order = own.argsort()
    try:
        found = own[order].get_indexer(ends, method="pad")
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"the index of {name} ({own.dtype}) cannot be compared with X's ({ends.dtype}): give "
            "both the same kind of dates, in the same time zone, or pass an array"
        ) from error
    return np.asarray(np.append(order, -1)[found])


def within(universe: Array | None, active: Array) -> Array | None:
    """The mask over X's columns, or None for all, of those members that are `active`."""
    if active.all():
        return universe
    if universe is None:
        return active
    columns = universe.copy()
    columns[universe] = active
    return columns
