"""Among plans that are equally good, the simplest. A smooth fluence also loses less in sequencing."""

from leeway.optimize.terms.term import Evaluation, Term


class Roughness(Term):
    def __init__(self, weight: float) -> None:
        self.weight = weight

    def __call__(self, at: Evaluation) -> float:
        value, gradient = at.iterate.delivery.roughness(at.iterate.variables)
        at.by_variables += self.weight * gradient
        return self.weight * value
