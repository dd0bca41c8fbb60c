"""A probability as a length: the size of the set of the largest one's shape that holds as many of the errors.

Unlike the probability, that size changes about as much with each mm of any set, so it suits a constraint and a search.
"""

import numpy as np
from scipy.interpolate import PchipInterpolator

from leeway.model.setup_error import SetupError
from leeway.support.arrays import Floats
from leeway.uncertainty.probability import SMOOTHING_MM, Probability

_CERTAIN, _CERTAIN_SIGMAS = 0.9995, 4.5  # where the bounds lie so far out that nothing is left to gain


class SetSize:
    """Sizes are shares of the largest set's distances."""

    def __init__(self, error: SetupError) -> None:
        self._probability = Probability(error, nodes_per_angle=6)
        sizes = np.linspace(0, min(_CERTAIN_SIGMAS * (error.mean_sigma_mm / error.mean_bound_mm).max(), 1), 101)
        held = np.array([self._probability(size * error.limits_mm[None]) for size in sizes])
        count = min(int(np.searchsorted(held, _CERTAIN)), len(held) - 1) + 1
        self._curve, self._most = PchipInterpolator(held[:count], sizes[:count]), held[count - 1]

    def holding(self, probability: float) -> float:
        return float(self._curve(min(probability, self._most))) if probability > 0 else 0.0

    def of(self, distances_mm: Floats) -> tuple[float, Floats]:
        """Of the sets' intersection, with its gradient in the distances."""
        probability, gradient = self._probability.with_gradient(distances_mm, SMOOTHING_MM)
        return self.holding(probability), gradient * self._curve(min(probability, self._most), nu=1)
