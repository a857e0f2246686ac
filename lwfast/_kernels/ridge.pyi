from lwfast._typing import Array

def cross_validate(
    gram: Array, sides: Array, penalties: Array, totals: Array | None, rows: int, spent: int
) -> Array: ...
