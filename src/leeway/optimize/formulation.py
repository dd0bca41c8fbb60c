"""The two problems of Fredriksson, Forsgren and Hårdemark (2015), as lists of terms.

x are the machine's variables, alpha_r the six distances that span the uncertainty set U(alpha_r) of a robust ROI r, and
d(x; s) the dose with the isocentre shifted by s. f_r <= 0 says that the goals of r are met.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from leeway.evaluate.goals import GoalEvaluator
from leeway.model.goal import Statistic
from leeway.optimize.geometry import Geometry
from leeway.optimize.terms.apertures import AperturePenalty
from leeway.optimize.terms.constraint import Constraint
from leeway.optimize.terms.fall_off import FallOff
from leeway.optimize.terms.goals import goal_constraints
from leeway.optimize.terms.mean_dose import MeanDose
from leeway.optimize.terms.normal_tissue import NormalTissue
from leeway.optimize.terms.objectives import LoweredMetric, objectives_of
from leeway.optimize.terms.probability import Improbability, Shrinkage, SizeShortfall
from leeway.optimize.terms.roughness import Roughness
from leeway.optimize.terms.term import Term
from leeway.optimize.terms.worst_case import WorstCase
from leeway.support.arrays import Floats
from leeway.uncertainty.lattice import ScenarioLattice
from leeway.uncertainty.probability import SMOOTHING_MM


@dataclass(frozen=True, eq=False)
class Formulation:
    """Minimize the sum of `objective` over x and alpha, with alpha within `distance_bounds_mm`, subject to the
    `constraints`: a robust one in every scenario of the `lattice`, any other without error.

    With a `worst_case`, the constraints under errors go into that objective instead. `is_final` says that the plan is
    the one to be written, so that final doses must confirm it. `penalty_scale` stiffens the constraints against a heavy
    objective.
    """

    geometry: Geometry
    evaluator: GoalEvaluator
    lattice: ScenarioLattice
    objective: tuple[Term, ...]
    constraints: tuple[Constraint, ...]
    distance_bounds_mm: tuple[Floats, Floats]
    is_final: bool
    worst_case: WorstCase | None = None
    penalty_scale: float = 1.0

    @cached_property
    def signature(self) -> str:
        terms = [
            *map(str, self.objective),
            *(f"{c.key} {tuple(c.enforcement)}" for c in self.constraints),
            str(self.worst_case),
        ]
        context = self.lattice.error, self.evaluator.tolerance, np.round(self.distance_bounds_mm, 3).tolist()
        return "; ".join([*terms, self.lattice.signature, *map(str, context)])


def maximize_probability(geometry: Geometry, evaluator: GoalEvaluator, lattice: ScenarioLattice) -> Formulation:
    """Stage 1, the paper's (A1):

        maximize over alpha and x   P(S in U(alpha_r) for all robust r)
        subject to                  f_r(d(x; s)) <= 0   for robust r, and s in U(alpha_r)
                                    f_r(d(x; 0)) <= 0   for the other r
                                    0 <= alpha_r <= alpha-bar
                                    x deliverable

    The paper takes s at the ends of the axes only; the lattice also covers the rest of each set.

    This leaves much of the dose undecided. A small share of stage 2's objective breaks the tie, at a price of 0.01 % of
    probability per Gy.
    """
    return Formulation(
        geometry,
        evaluator,
        lattice,
        objective=(
            Improbability(lattice.error),
            *healthy_dose(geometry, lattice, weight=0.01),
            Roughness(0.15),
            AperturePenalty(),
        ),
        constraints=goal_constraints(evaluator),
        distance_bounds_mm=(np.zeros_like(lattice.largest_mm), lattice.largest_mm),
        is_final=False,
    )


def minimize_healthy_dose(
    geometry: Geometry, evaluator: GoalEvaluator, lattice: ScenarioLattice, distances_mm: Floats
) -> Formulation:
    """Stage 2, the paper's (3.2), with alpha at the `distances_mm` that stage 1 found:

        minimize over x   the sum over organs r of g_r(d(x; 0)), by default their mean doses
        subject to        f_r(d(x; s)) <= 0   for robust r, and s in U(alpha_r)
                          f_r(d(x; 0)) <= 0   for the other r
                          x deliverable

    Stage 1 ends at the very edge of what is possible, where no dose could change and the next final dose may break a
    goal. So fixing alpha is elastic too: it cannot grow, and shrinks only at a price far above that of mean dose.
    """
    # The smoothing of the probability keeps a distance this far from a bound that nothing else holds it back from.
    fixed_mm = np.where(distances_mm > lattice.largest_mm - SMOOTHING_MM, lattice.largest_mm, distances_mm)
    on_distances = Improbability(lattice.error), Shrinkage(fixed_mm, per_mm=4.0)
    return _least_dose(geometry, evaluator, lattice, on_distances, fixed_mm)


def minimize_dose_at_size(
    geometry: Geometry, evaluator: GoalEvaluator, lattice: ScenarioLattice, size: float
) -> Formulation:
    """(3.2) with alpha free, and a chance constraint:

        minimize over alpha and x   the sum over organs r of g_r(d(x; 0))
        subject to                  P(S in U(alpha_r) for all robust r) >= P(S in U(size x alpha-bar))
                                    and the constraints of (A1)

    The chance constraint is elastic, at a price above that of mean dose and below those of the goals.
    """
    on_distances = (SizeShortfall(lattice.error, size, per_mm=60.0),)
    return _least_dose(geometry, evaluator, lattice, on_distances, lattice.largest_mm)


def _least_dose(
    geometry: Geometry,
    evaluator: GoalEvaluator,
    lattice: ScenarioLattice,
    on_distances: tuple[Term, ...],
    largest_mm: Floats,
) -> Formulation:
    return Formulation(
        geometry,
        evaluator,
        lattice,
        objective=(*healthy_dose(geometry, lattice, weight=0.4), Roughness(0.5), AperturePenalty(), *on_distances),
        constraints=goal_constraints(evaluator),
        distance_bounds_mm=(np.zeros_like(largest_mm), largest_mm),
        is_final=True,
    )


def healthy_dose(geometry: Geometry, lattice: ScenarioLattice, weight: float) -> tuple[Term, ...]:
    """The paper's sum of g_r; and a penalty on hot streaks, which a mean dose cannot tell from an even bath."""
    means, others = dict[str, float](), list[Term]()
    for role, objective in objectives_of(geometry):
        if objective.metric.statistic is Statistic.MEAN:
            means[role] = means.get(role, 0.0) + objective.weight
        else:
            others.append(LoweredMetric(geometry, role, objective, weight))
    has_fall_off = any(
        roi.role.prescription and roi.role.prescription.fall_off_weight for roi in geometry.patient.targets
    )
    reach_mm = float(lattice.error.reach_mm.max())
    streaks = FallOff(geometry, lattice.error) if has_fall_off else NormalTissue(geometry, reach_mm, weight)
    return MeanDose(geometry, means, weight), *others, streaks
