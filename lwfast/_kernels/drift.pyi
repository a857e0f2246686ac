from typing import NamedTuple

from lwfast._lib.typing import Array

class Ledger(NamedTuple):
    gross: Array
    turnover: Array
    paid: Array
    unpriced: tuple[int, int] | None

class Holdings:
    weights: Array
    row: int
    def __init__(self, returns: Array, weights: Array, row: int) -> None: ...
    def drift_to(self, row: int) -> bool: ...

class Trading:
    def __init__(
        self,
        costs: Array,
        previous: Array,
        holdings: Holdings | None = None,
        ends: Array | None = None,
        columns: Array | None = None,
    ) -> None: ...

def follow(holdings: Holdings, ends: Array, weights: Array, costs: Array) -> Ledger: ...
