"""Names for the array types in signatures."""

from typing import Any

from numpy.typing import NDArray

# The dtype is left open: kernels take float32, science functions float64, and most code either.
Floats = NDArray[Any]
Ints = NDArray[Any]
Bools = NDArray[Any]
Arrays = dict[str, NDArray[Any]]
