from typing import NamedTuple

from lwfast._kernels.drift import Trading
from lwfast._kernels.quadratic import Quadratic
from lwfast._lib.typing import Array

class Optima(NamedTuple):
    weights: Array
    tied: Array
    by_choice: Array
    steps: Array
    descents: Array

def minimise(
    matrices: Quadratic,
    linear: Array,
    low: Array,
    high: Array,
    budget: float | None,
    trading: Trading | None = None,
) -> Optima: ...
