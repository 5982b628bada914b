"""Array aliases used in annotations."""

from typing import Any

from numpy.typing import NDArray

# The names say what an array holds. NumPy's stubs lose the dtype in most arithmetic, so
# pinning it here would only breed casts.
Floats = NDArray[Any]
Ints = NDArray[Any]
Bools = NDArray[Any]
