"""What the goals cost."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from leeway.model.goal import RoleGoal
from leeway.model.setup_error import Direction, SetupError
from leeway.optimize.case import Planned
from leeway.optimize.formulation import Formulation
from leeway.optimize.solver import Solution
from leeway.optimize.subproblem import Subproblem
from leeway.support.notices import Notice, WarningKind
from leeway.support.text import percent
from leeway.uncertainty.courses import claimed_probability
from leeway.uncertainty.sets import UncertaintySet

_MOST_SOLVED, _STEPS = 6, 40
_LEAST_SOLVED = 0.003  # a lower price is lost in the scatter between solves
_NOTED_MM = 0.4
_PRICES_HOLD_WITHIN = 0.03  # of probability; twice the scatter between two solves


def prices(stage_1: Formulation, solution: Solution) -> dict[RoleGoal, float]:
    """The probability that one more unit of each goal's limit would buy.

    The objective is -100 log P, and a multiplier is its slope in a bound. A slope promises too much where another goal
    soon takes over, so each large one is tried in a short solve, beside one with nothing relaxed.
    """
    lagrangian, state = solution.lagrangian, replace(solution.state, trust=1.0)
    probability = claimed_probability(stage_1.lattice.error, state.iterate.distances_mm)
    gains = {
        local.constraint: float(local.pool.multipliers @ local.gy_per_unit) / 100 for local in lagrangian.constraints
    }

    def least_merit(key: str | None) -> float:
        subproblem = Subproblem(stage_1, lagrangian.relaxed(key), state)
        return subproblem.merit(subproblem.solve(steps=_STEPS)).total

    dearest = sorted(gains, key=lambda goal: -gains[goal])[:_MOST_SOLVED]
    if dearest := [c for c in dearest if min(probability * gains[c], 1 - probability) > _LEAST_SOLVED]:
        control = least_merit(None)
        gains |= {constraint: (control - least_merit(constraint.key)) / 100 for constraint in dearest}
    return {(c.role, c.goal): float(np.clip(probability * gain, 0, 1 - probability)) for c, gain in gains.items()}


def prices_within(
    planned: Planned, sets: Mapping[str, UncertaintySet], error: SetupError, warnings: list[Notice]
) -> Planned:
    """Say where the verified sets are smaller than stage 1 found them, and drop prices that no longer describe them."""
    if not planned.priced_sets:
        return planned
    if not all(any(one.distances_mm) for one in sets.values()):  # a goal fails with no shift, and the result says which
        return replace(planned, prices={})
    for role in sets:
        found = planned.priced_sets[role]
        if lost := [side for side in Direction if found[side] - sets[role][side] > _NOTED_MM]:
            listed = ", ".join(f"{side} from {found[side]:.1f} to {sets[role][side]:.1f} mm" for side in lost)
            text = f"The set of {role} had to shrink after stage 1 for the goals to hold: {listed}."
            warnings.append(Notice(WarningKind.SET_SHRUNK, text))
    before, after = (
        claimed_probability(error, np.array([one.distances_mm for one in family.values()]))
        for family in (planned.priced_sets, sets)
    )
    if before - after <= _PRICES_HOLD_WITHIN:
        return planned
    warnings.append(
        Notice(
            WarningKind.PRICES_WITHHELD,
            f"Stage 1 reached a probability of {percent(before)}, but the final dose bears out {percent(after)}. "
            "The goals' prices belong to the larger sets, so none are given.",
        )
    )
    return replace(planned, prices={})
