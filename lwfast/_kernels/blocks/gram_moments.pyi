from typing import NamedTuple

from lwfast._kernels.blocks.gram import Gram
from lwfast._lib.typing import Array

class GramMoments(NamedTuple):
    trace: Array
    fourth: Array
    norm: Array
    shifted: Array
    columns: Array

def gram_moments(
    gram: Gram, start: Array, stop: Array, size: int, row_norms: Array | None = None
) -> GramMoments: ...
