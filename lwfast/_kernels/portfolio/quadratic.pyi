from lwfast._lib.typing import Array

class Quadratic: ...

class Dense(Quadratic):
    def __init__(self, diagonals: Array, matrices: Array, ridge: Array | float = 0.0) -> None: ...

class Factored(Quadratic):
    def __init__(
        self,
        diagonals: Array,
        *,
        by_column: Array,
        sheet: Array,
        sqrt_weights: Array,
        start: Array,
        stop: Array,
        mean: Array,
        alpha: Array,
        ridge: Array,
        weight: Array,
        loading: Array,
        scale: Array | None,
        core: Array | None,
    ) -> None: ...

def products(matrices: Quadratic, vectors: Array) -> Array: ...
