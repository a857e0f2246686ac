from typing import NamedTuple

from lwfast._lib.typing import Array

GROUP: int

class ColumnMoments(NamedTuple):
    yf: Array
    y4: Array
    y3f: Array
    y2f2: Array

def padded_empty(rows: int, columns: int) -> Array: ...
def window_sums(
    rows: Array, weights: Array, start: Array, stop: Array, squared: bool = False
) -> Array: ...
def window_inner(
    start: Array, stop: Array, a: Array, b: Array, c: Array | None = None
) -> Array: ...
def subtract_outer(a: Array, left: Array, right: Array) -> None: ...
def column_moments(
    z: Array,
    sqrt_weights: Array,
    start: Array,
    stop: Array,
    mean: Array,
    markets: Array,
    market_mean: Array,
    edges: Array,
) -> ColumnMoments: ...
def window_matrices(
    out: Array | list[Array],
    z: Array,
    start: Array,
    stop: Array,
    *,
    base: Array | None,
    mean: Array,
    alpha: Array,
    ridge: Array,
    sign: Array,
    loading: Array | None,
    stream: bool,
    upper: bool,
) -> None: ...
def shared_extent(start: Array, stop: Array, advance: float, rows: int) -> int: ...
