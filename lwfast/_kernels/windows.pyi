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
def shared_extent(start: Array, stop: Array, advance: float, rows: int) -> int: ...
