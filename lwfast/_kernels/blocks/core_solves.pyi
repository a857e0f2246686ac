from lwfast._lib.typing import Array

def solve_around_core(
    core: Array,
    outer: Array,
    *,
    shares: Array,
    start: Array,
    stop: Array,
    alpha: Array,
    ridge: Array,
    loading: Array | None,
    active: Array,
    sides: Array,
) -> Array: ...
