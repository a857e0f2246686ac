from typing import NamedTuple

from lwfast._lib.typing import Array

class Parts(NamedTuple):
    z: Array
    active: Array
    totals: Array
    scales: Array
    loadings: Array

def split_history(
    x: Array,
    halflife: float,
    universes: Array,
    universe_rows: Array,
    ends: Array,
    min_observations: int,
    individual: float,
    is_guarded: bool,
) -> Parts: ...
