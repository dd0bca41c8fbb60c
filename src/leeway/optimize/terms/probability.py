"""Terms in the distances."""

import numpy as np

from leeway.model.setup_error import SetupError
from leeway.optimize.terms.term import Evaluation, Term
from leeway.support.arrays import Floats
from leeway.uncertainty.probability import Probability, improbability
from leeway.uncertainty.set_size import SetSize

_SOFT_MM = 0.25


class Improbability(Term):
    """-100 log of (A1)'s objective, so that one unit is about 1 % of the probability."""

    def __init__(self, error: SetupError) -> None:
        self._with_gradient = improbability(Probability(error, nodes_per_angle=6))

    def __call__(self, at: Evaluation) -> float:
        value, gradient = self._with_gradient(at.iterate.distances_mm)
        at.by_distances += gradient
        return value


class SizeShortfall(Term):
    """The constraint that the sets hold as many errors as one of a given size does, as a penalty on the mm that they
    lack. Its slope rises to `per_mm`. The size is no part of its name, so a solve can go on with another."""

    def __init__(self, error: SetupError, size: float, per_mm: float) -> None:
        self._sizes, self._size, self.weight = SetSize(error), size, per_mm
        self._largest_mm = float(error.limits_mm[error.limits_mm > 0].mean())

    def __call__(self, at: Evaluation) -> float:
        size, gradient = self._sizes.of(at.iterate.distances_mm)
        lacking_mm = max(self._size - size, 0.0) * self._largest_mm
        rounded_mm = float(np.hypot(lacking_mm, _SOFT_MM))
        at.by_distances -= self.weight * lacking_mm / rounded_mm * self._largest_mm * gradient
        return self.weight * (rounded_mm - _SOFT_MM)


class Shrinkage(Term):
    """The mm by which the sets fall short of given ones. Unlike the probability, it also holds their unlikely ends."""

    def __init__(self, distances_mm: Floats, per_mm: float) -> None:
        self._distances_mm, self.weight = distances_mm, per_mm

    def __call__(self, at: Evaluation) -> float:
        at.by_distances -= self.weight
        return self.weight * float((self._distances_mm - at.iterate.distances_mm).sum())
