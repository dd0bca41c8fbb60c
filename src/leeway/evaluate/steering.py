"""The courses that steer a plan to the probability asked for. None of them is ever reported."""

import numpy as np

from leeway.evaluate.estimate import Estimate
from leeway.evaluate.goals import GoalEvaluator
from leeway.evaluate.points import drawn
from leeway.evaluate.sampling import RobustGoals, sample_goals
from leeway.model.setup_error import SetupError
from leeway.uncertainty.courses import Courses, draw_courses

STEERING_COURSES = 600
_CANDIDATES, _SEED = 6000, 1000
_LEAST_IMPORTANCE = 0.12


class Steering:
    """Courses fail where their errors are large. So they are drawn in strata by that size, most from the largest, and
    weighted to make up for it. Their share then scatters less than that of as many drawn blindly."""

    def __init__(self, evaluator: GoalEvaluator, error: SetupError, aim: float) -> None:
        self._evaluator, candidates = evaluator, draw_courses(error, _CANDIDATES, _SEED)
        sizes = np.linalg.norm(candidates.drawn.coordinates_mm[:, : 7 if error.range_sigma_percent else 6], axis=1)
        ranks = (np.arange(_CANDIDATES) + 0.5) / _CANDIDATES
        rows, chances = drawn(_LEAST_IMPORTANCE + ranks ** min(0.3 / (1 - aim), 10), STEERING_COURSES)
        self._courses, self._weights = candidates[np.argsort(sizes)[rows]], 1 / chances

    def share(self, estimate: Estimate, every_nth: int = 1) -> float:
        """At which the robust goals hold. As in the result, those that have given way with no shift do not count."""
        evaluator, courses, rows = self._evaluator, self._courses, slice(None, None, every_nth)
        goals, patient = RobustGoals(evaluator, estimate), evaluator.patient
        unshifted = Courses(courses.error, courses.error.batches_at(np.zeros((1, 3)))[0])
        holds = sample_goals(goals, unshifted, evaluator.tolerance).is_met[0]
        counts = holds | [not patient.may_be_conceded(*key) for key in goals.goals]
        is_met = sample_goals(goals, courses[rows], evaluator.tolerance).is_met
        passed = is_met[:, counts if counts.any() else ~counts].all(axis=1)
        return float(np.average(passed, weights=self._weights[rows]))
