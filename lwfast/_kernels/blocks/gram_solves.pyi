from lwfast._kernels.blocks.gram import Gram
from lwfast._lib.typing import Array

def gram_solve(gram: Gram, ridge: Array, sides: Array, tolerance: float) -> None: ...
