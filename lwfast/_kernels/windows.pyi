from lwfast._typing import Array

GROUP: int

def with_slack(rows: int, columns: int) -> Array: ...
def window_sums(rows: Array, weights: Array, start: Array, stop: Array) -> Array: ...
def window_matrices(
    base: Array | None,
    rows: Array,
    start: Array,
    stop: Array,
    mean: Array,
    keep: Array,
    ridge: Array,
    out: Array,
    stream: bool,
    upper: bool,
) -> None: ...
def shift_rows(
    rows: Array, root: Array, first: int, last: int, centred: bool, z: Array
) -> bool: ...
def shared_extent(start: Array, stop: Array, advance: float, rows: int) -> int: ...
def lift_columns(rows: Array, z: Array, columns: Array) -> Array: ...
def block_gram(rows: Array, band: int, gram: Array) -> None: ...
def gram_moments(
    gram: Array, root: Array, fleeting: Array, active: Array, start: Array, stop: Array
) -> Array: ...
