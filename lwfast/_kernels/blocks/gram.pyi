from lwfast._lib.typing import Array

class Gram:
    direction: Array
    def __init__(
        self,
        values: Array,
        sqrt_weights: Array,
        known_mean: bool,
        gaps_allowed: bool,
        members: Array | None = None,
        multiplied: bool = True,
    ) -> None: ...
    def load_block(self, start: Array, stop: Array) -> bool: ...
    def active(self) -> Array: ...
    def write_z(self, z: Array) -> None: ...
