"""Terms in the distances."""

from leeway.model.setup_error import SetupError
from leeway.optimize.terms.term import Evaluation, Term
from leeway.support.arrays import Floats
from leeway.uncertainty.probability import Probability, improbability


class Improbability(Term):
    """-100 log of (A1)'s objective, so that one unit is about 1 % of the probability."""

    def __init__(self, error: SetupError) -> None:
        self._with_gradient = improbability(Probability(error, nodes_per_angle=6))

    def __call__(self, at: Evaluation) -> float:
        value, gradient = self._with_gradient(at.iterate.distances_mm)
        at.by_distances += gradient
        return value


class Shrinkage(Term):
    """The mm by which the sets fall short of given ones. Unlike the probability, it also holds their unlikely ends."""

    def __init__(self, distances_mm: Floats, per_mm: float) -> None:
        self._distances_mm, self.weight = distances_mm, per_mm

    def __call__(self, at: Evaluation) -> float:
        at.by_distances -= self.weight
        return self.weight * float((self._distances_mm - at.iterate.distances_mm).sum())
