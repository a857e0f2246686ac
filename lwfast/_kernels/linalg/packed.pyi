from lwfast._lib.typing import Array

class Packed:
    __array_ufunc__: None
    def __rmatmul__(self, vectors: Array) -> Array: ...

def packed(matrix: Array) -> Packed | Array: ...
