"""The paper's optimizations: a start at fixed distances, stage 1 (A1), and stage 2 (3.2)."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from leeway.evaluate.probability import Probability
from leeway.model.arrays import Floats
from leeway.optimize.delivery import Delivery
from leeway.optimize.problem import Problem, State
from leeway.optimize.solver import Objective, Schedule, solve

OnStep = Callable[[State, float], None]

_OWN_PROBABILITY_WEIGHT = 0.03
_SMOOTHING_MM = 0.1
_ROOM_MM = 0.08
# Stage 1 leaves much of the dose undecided. This breaks the tie, at a price of 0.01 % of probability per Gy.
_TIE_BREAKING_WEIGHT = 0.01

_START = Schedule(fewest_rounds=1, most_rounds=1, steps_per_round=40, first_penalty=0.3, last_penalty=0.3)
_IDEAL = Schedule(fewest_rounds=5, most_rounds=7, steps_per_round=60, first_penalty=0.5, last_penalty=4.0)
_DELIVERABLE = Schedule(fewest_rounds=6, most_rounds=16, steps_per_round=70, first_penalty=1.0, last_penalty=16.0)
_SPARING = Schedule(fewest_rounds=4, most_rounds=12, steps_per_round=60, first_penalty=3.0, last_penalty=16.0)


def start_at_largest_sets(problem: Problem, delivery: Delivery, on_step: OnStep) -> State:
    """A few steps from open beams, against the largest errors."""
    state = State(delivery, problem.open_beams, np.tile(problem.error.limits_mm, (len(problem.robust_roles), 1)))
    return solve(problem, state, Objective(_TIE_BREAKING_WEIGHT, 1.0), _START, on_step)


def maximize_probability(problem: Problem, state: State, on_step: OnStep) -> State:
    """(A1). An ideal fluence is only a starting point for segments, so it is solved roughly."""
    is_ideal = state.delivery.plan(state.variables) is None
    roughness_weight = 0.25 if is_ideal else 0.05  # a smooth fluence loses less in sequencing
    objective = Objective(_TIE_BREAKING_WEIGHT, roughness_weight, improbability(Probability(problem.error, 6)))
    return solve(problem, state, objective, _IDEAL if is_ideal else _DELIVERABLE, on_step)


def minimize_healthy_dose(problem: Problem, state: State, on_step: OnStep) -> State:
    """(3.2). At the very edge of what is possible no dose could change, so shrunken distances give way a little.

    A distance that ended within the smoothing of its limit has not shrunk: the smoothing is all that held it back.
    """
    limits_mm, found_mm = problem.error.limits_mm, state.distances_mm
    settled_mm = np.where(found_mm > limits_mm - _SMOOTHING_MM, limits_mm, np.maximum(found_mm - _ROOM_MM, 0))
    if not np.array_equal(settled_mm, found_mm):
        state = replace(state, distances_mm=settled_mm)
    return solve(problem, state, Objective(healthy_dose_weight=0.3, roughness_weight=0.5), _SPARING, on_step)


def improbability(probability: Probability) -> Callable[[Floats], tuple[float, Floats]]:
    """-100 log of (A1)'s objective. The logarithm has the same maximum, and keeps pulling when the sets are small."""

    def with_gradient(distances_mm: Floats) -> tuple[float, Floats]:
        total, gradient = probability.with_gradient(distances_mm, _SMOOTHING_MM)
        for row, own_mm in enumerate(distances_mm):
            own, own_gradient = probability.with_gradient(own_mm[None], _SMOOTHING_MM)
            total += _OWN_PROBABILITY_WEIGHT * own
            gradient[row] += _OWN_PROBABILITY_WEIGHT * own_gradient[0]
        total += 1e-3
        return -100 * float(np.log(total)), -100 * gradient / total

    return with_gradient
