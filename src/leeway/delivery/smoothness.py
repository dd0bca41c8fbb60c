"""How rough a map of weights is."""

import numpy as np

from leeway.support.arrays import Floats


def squared_steps(weights: Floats) -> tuple[float, Floats]:
    """The sum of squared differences between neighbours along the first two axes, and its gradient."""
    gradient = np.zeros(weights.shape)
    down, across = weights[1:] - weights[:-1], weights[:, 1:] - weights[:, :-1]
    gradient[1:] += down
    gradient[:-1] -= down
    gradient[:, 1:] += across
    gradient[:, :-1] -= across
    return float(np.vdot(down, down) + np.vdot(across, across)), 2 * gradient
