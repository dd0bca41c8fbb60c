"""(3.2) with the distances free, and the probability as a constraint: the least dose at the probability asked for.

The solver can only hold the sets to a size. Goals also hold in many courses outside the sets, and fail in some inside,
so between solves that size is corrected by the share of steering courses that pass.
"""

import logging
from dataclasses import replace

import numpy as np

from leeway.evaluate.steering import Steering
from leeway.optimize import settings
from leeway.optimize.case import Planned, PreparedCase
from leeway.optimize.formulation import minimize_dose_at_size
from leeway.optimize.planner import Planner
from leeway.optimize.solver import Solution
from leeway.optimize.state import SolverState
from leeway.support.arrays import Floats
from leeway.support.run import Run, Stage
from leeway.uncertainty.set_size import SetSize

_log = logging.getLogger(__name__)

_IDEAL = Stage("Ideal beams at the probability asked for", "optimize", (0.05, 0.3))
_DELIVERABLE = Stage("The plan at the probability asked for", "optimize", (0.3, 1.0))
_STEER = "Simulating courses to steer by"


def least_dose(planner: Planner, case: PreparedCase, steering: Steering, run: Run) -> Planned | None:
    """None if the probability was not reached."""
    assert case.aim
    search = _SizeSearch(planner, case, steering, run)
    start = replace(planner.start.iterate, distances_mm=search.size * planner.lattice.largest_mm)
    ideal = search.solved(replace(planner.start, iterate=start), _IDEAL, settings.IDEAL_AIM)
    if ideal is None:
        return None
    found = search.solved(ideal[0].state.deliverable(planner.geometry.ideal), _DELIVERABLE, settings.DELIVERABLE_AIM)
    if found is None or found[1] < case.aim:
        return None
    solution, share = found
    sets = planner.lattice.sets(_merged(solution.state.iterate.distances_mm))
    return replace(planner.planned(solution), sets=sets, estimate=planner.calibration.estimate, steering_share=share)


def _merged(distances_mm: Floats) -> Floats:
    """Sets that end nearly together take the nearest of those ends, so that they share its final doses."""
    is_near = distances_mm[None] > distances_mm[:, None] - settings.SAME_END_MM
    return np.asarray(np.where(is_near, distances_mm[None], np.inf).min(axis=1))


class _SizeSearch:
    def __init__(self, planner: Planner, case: PreparedCase, steering: Steering, run: Run) -> None:
        assert case.aim
        self._planner, self._case, self._steering, self._run, self._aim = planner, case, steering, run, case.aim
        self._sizes = SetSize(case.error)
        self.size = self._sizes.holding(self._aim)

    def solved(self, state: SolverState, stage: Stage, effort: settings.AimEffort) -> tuple[Solution, float] | None:
        """The solution that comes closest from above, or else the last, with its share. None if larger sets are needed
        than can be had."""
        planner, sizes, aim = self._planner, self._sizes, self._aim
        low, high = (aim + (1 - aim) * share for share in effort.band)
        tried: list[tuple[Solution, float]] = []
        for number in range(effort.most_solves):
            formulation = minimize_dose_at_size(planner.geometry, self._case.evaluator, planner.lattice, self.size)
            start, middle, end = (stage.at(1 - 0.5 ** (number + part)) for part in (0, 0.9, 1))
            rounds = effort.later_rounds if number else effort.first_rounds
            solution = planner.solve(formulation, state, replace(stage, span=(start, middle)), rounds)
            with self._run.stage(Stage(_STEER, "steer", (middle, end))):
                share = self._steering.share(planner.estimate_of(solution), effort.every_nth)
            share *= solution.meets_nominal_goals or not state.iterate.delivery.is_deliverable
            tried.append((solution, share))
            reached = sizes.of(solution.state.iterate.distances_mm)[0]
            _log.debug("size %.3f of %.3f: %.3f of the courses pass", reached, self.size, share)
            if share < low and (self.size >= 1 or reached < self.size - settings.SIZE_GIVEN_WAY):
                break
            step = sizes.holding((low + high) / 2) - sizes.holding(share)
            is_least = self.size <= 0 and share > high
            self.size = float(np.clip(self.size + np.clip(step, -settings.SIZE_STEP, settings.SIZE_STEP), 0, 1))
            if low <= share <= high or is_least:
                return tried[-1]
            # The same solve goes on, with its penalties.
            state = replace(solution.state, gain=np.inf, trust=max(solution.state.trust, settings.TRUST_TO_RESIZE))
        else:
            if all(share < low for _, share in tried):
                return tried[-1]
        return min((one for one in tried if one[1] >= low), key=lambda one: one[1], default=None)
