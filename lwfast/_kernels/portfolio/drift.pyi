from typing import NamedTuple

from lwfast._lib.typing import Array

class Ledger(NamedTuple):
    gross: Array
    turnover: Array
    paid: Array
    unpriced: tuple[int, int] | None
    still_sales: list[tuple[int, int, float]]

class Holdings:
    weights: Array
    row: int
    def __init__(self, returns: Array, weights: Array, row: int) -> None: ...
    def drift_to(self, row: int) -> bool: ...

class Trading:
    def __init__(
        self,
        costs: Array,
        previous: Array | None,
        columns: Array | None = None,
        holdings: Holdings | None = None,
        ends: Array | None = None,
        is_opening: bool = False,
    ) -> None: ...

def follow(holdings: Holdings, ends: Array, weights: Array, costs: Array) -> Ledger: ...
def steady_income(
    returns: Array, ends: Array, weights: Array, halflife: float, fewest: int
) -> Array: ...
