"""Array types."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]
Vector = tuple[float, float, float]


def vector(values: Any) -> Vector:
    x, y, z = values
    return float(x) + 0.0, float(y) + 0.0, float(z) + 0.0  # adding zero turns -0.0 into 0.0
