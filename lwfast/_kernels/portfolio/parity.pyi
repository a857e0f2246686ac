from typing import NamedTuple

from lwfast._kernels.portfolio.quadratic import Quadratic
from lwfast._lib.typing import Array

class Parities(NamedTuple):
    weights: Array
    status: Array
    products: Array

def risk_parity(matrices: Quadratic, budgets: Array) -> Parities: ...
