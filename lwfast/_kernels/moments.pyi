from lwfast._typing import Array

SUM_COUNT: int

def measure_window(x: Array, scatter: Array | None) -> tuple[float, float, float, float] | None: ...
def measure(
    x: Array,
    root: Array,
    centred: bool,
    added: Array | None,
    sums: Array,
    columns: Array | None,
    scatter: Array | None,
    rows: Array | None,
    multiplied: bool = ...,
) -> bool: ...
def summarise(squares: Array, sums: Array) -> None: ...
