"""Type aliases."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
#: An array, nested lists, or a pandas or polars object. Results follow the kind of the input.
Data: TypeAlias = Any
#: One number, or an array with one for each window.
Numbers: TypeAlias = Any
#: A stack of centred rows, or the (values, sqrt_weights, columns) that they are made from.
Rows: TypeAlias = Array | tuple[Array, Numbers, Array]
