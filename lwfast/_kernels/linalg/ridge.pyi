from lwfast._lib.typing import Array

def split_gram(
    gram: Array, seen: Array, gaps: Array, centre: bool, square: Array, across: Array
) -> None: ...
def cross_validate(
    gram: Array, sides: Array, penalties: Array, totals: Array | None, rows: int, ddof: int
) -> Array: ...
