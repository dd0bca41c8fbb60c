"""(3.2) with the distances free, and the probability as a constraint: the least dose at the probability asked for.

The solver can only hold the sets to a size. Goals also hold in many courses outside the sets, and fail in some inside,
so between solves that size is corrected by the share of steering courses that pass.
"""

import logging
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from leeway.evaluate.steering import Steering
from leeway.model.choices import StopReason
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


class _Tried(NamedTuple):
    """With the share of the steering courses that pass."""

    solution: Solution
    share: float


def least_dose(planner: Planner, case: PreparedCase, steering: Steering, run: Run) -> Planned | None:
    """None if the probability was not reached."""
    assert case.aim
    search = _SizeSearch(planner, case, steering, run)
    start = replace(planner.start.iterate, distances_mm=search.size * planner.lattice.largest_mm)
    ideal = search.solved(replace(planner.start, iterate=start), _IDEAL, settings.IDEAL_AIM)
    if ideal is None:
        return None
    found = search.solved(
        ideal.solution.state.deliverable(planner.geometry.ideal), _DELIVERABLE, settings.DELIVERABLE_AIM
    )
    if found is None or found.share < case.aim:
        return None
    solution, share = found
    sets = planner.lattice.sets(_merged(solution.state.iterate.distances_mm))
    return replace(
        planner.planned(solution),
        sets=sets,
        estimate=planner.calibration.estimate,
        steering_share=share,
        has_least_dose=True,
    )


def _merged(distances_mm: Floats) -> Floats:
    """Sets that end nearly together take the nearest of those ends, so that they share its final doses."""
    is_near = distances_mm[None] > distances_mm[:, None] - settings.SAME_END_MM
    return np.asarray(np.where(is_near, distances_mm[None], np.inf).min(axis=1))


class _SizeSearch:
    def __init__(self, planner: Planner, case: PreparedCase, steering: Steering, run: Run) -> None:
        assert case.aim
        self._planner, self._case, self._steering, self._run, self._aim = planner, case, steering, run, case.aim
        self._sizes = SetSize(case.error)
        self.size = self._first_size = self._sizes.holding(self._aim)

    def solved(self, state: SolverState, stage: Stage, effort: settings.AimEffort) -> _Tried | None:
        """The solution that comes closest from above, or else the last. None if the goals conflict even without error,
        or larger sets are needed than can be had."""
        low, high = (self._aim + (1 - self._aim) * share for share in effort.band)
        tried, gain, step = list[_Tried](), 1.0, 0.0
        for number in range(effort.most_solves):
            part = replace(stage, span=(stage.at(1 - 0.5**number), stage.at(1 - 0.5 ** (number + 1))))
            latest = self._tried(state, part, effort.later_rounds if number else effort.first_rounds, effort.every_nth)
            if latest is None or low <= latest.share <= high:
                return latest or _least_above(tried, low)
            tried.append(latest)
            if self._is_at_an_end(latest, latest.share < low):
                return _least_above(tried, low)
            # A plan follows its sets only in part, so a step that falls short is followed by a bolder one.
            wanted = self._sizes.holding((low + high) / 2) - self._sizes.holding(latest.share)
            gain, most = 2 * gain if wanted * step > 0 else 1.0, settings.SIZE_STEP * self._first_size
            step = float(np.clip(gain * wanted, -most, most))
            self.size = float(np.clip(self.size + step, 0, 1))
            # The same solve goes on, with its penalties.
            state = latest.solution.state
            state = replace(state, gain=np.inf, trust=max(state.trust, settings.TRUST_TO_RESIZE))
        return _least_above(tried, low) or tried[-1]

    def _tried(self, state: SolverState, stage: Stage, most_rounds: int | None, every_nth: int) -> _Tried | None:
        planner = self._planner
        formulation = minimize_dose_at_size(planner.geometry, self._case.evaluator, planner.lattice, self.size)
        solution = planner.solve(formulation, state, replace(stage, span=(stage.at(0), stage.at(0.9))), most_rounds)
        is_cut_short = most_rounds is not None and solution.reason is StopReason.ROUND_LIMIT
        if not (solution.meets_nominal_goals or is_cut_short):
            return None
        with self._run.stage(Stage(_STEER, "steer", (stage.at(0.9), stage.at(1)))):
            share = self._steering.share(planner.estimate_of(solution), every_nth)
        _log.debug("at the size %.3f, %.3f of the courses pass", self.size, share)
        return _Tried(solution, share)

    def _is_at_an_end(self, latest: _Tried, must_grow: bool) -> bool:
        if not must_grow:
            return self.size <= 0
        lacking = self.size - self._sizes.of(latest.solution.state.iterate.distances_mm)[0]
        return self.size >= 1 or lacking > settings.SIZE_GIVEN_WAY * self._first_size


def _least_above(tried: list[_Tried], share: float) -> _Tried | None:
    return min((one for one in tried if one.share >= share), key=lambda one: one.share, default=None)
