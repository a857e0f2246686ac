from lwfast._kernels.gram import Gram
from lwfast._typing import Array

def gram_moments(gram: Gram, start: Array, stop: Array, size: int) -> Array: ...
