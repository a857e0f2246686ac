from lwfast._typing import Array

def gram_solve(
    gram: Array,
    root: Array,
    fleeting: Array,
    active: Array,
    start: Array,
    stop: Array,
    ridge: Array,
    sides: Array,
    tolerance: float,
) -> None: ...
