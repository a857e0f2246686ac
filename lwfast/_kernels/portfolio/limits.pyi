from lwfast._lib.typing import Array, Numbers

class Limits:
    kept: Array
    def __init__(
        self,
        *,
        columns: Array,
        active: Array,
        exposures: list[Numbers],
        groupings: list[Array],
        group_counts: list[int],
        low: Array,
        high: Array,
        is_relative: Array,
        frozen: Numbers,
    ) -> None: ...
