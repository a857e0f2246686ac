from lwfast._lib.typing import Array

class LeaveOneOut:
    dimension: int
    def __init__(
        self,
        gram: Array,
        rows: Array | None,
        p: int,
        *,
        direction: Array,
        w: Array,
        c: Array,
        d: Array,
        kappa: float,
    ) -> None: ...
    def count_small(self, share: float) -> int: ...
    def value(self, delta: float) -> float: ...
    def slope(self, delta: float) -> float: ...

def compare_rows(
    rows: Array, sqrt_weights: Array, variances: Array, directions: Array
) -> tuple[Array, float]: ...
def nearest_neighbours(points: Array, order: Array) -> float: ...
