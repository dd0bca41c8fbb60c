"""What simulated courses tell beyond the robust goals. It is estimated from the doses that are written anyway."""

from collections.abc import Mapping

import numpy as np

from leeway.dose.final.dose import DoseRequest, FinalDose
from leeway.dose.region import Region
from leeway.evaluate.assessment import Assessment, checked_sample
from leeway.evaluate.distributions import SHOWN_COURSES, CourseDvhs, Distributions
from leeway.evaluate.dvh import Dvh
from leeway.evaluate.nominal_goals import NominalGoals, other_goals
from leeway.evaluate.percentile_doses import PercentileDoses
from leeway.evaluate.sampling import Check, GoalEstimate, RobustGoals, Sample, courses_needed, extended
from leeway.model.grid import Volume
from leeway.model.scenario import Scenario
from leeway.support.run import Run


class CourseStatistics:
    """First `add` the dose of each written scenario, on the `region`; then take the `samples`; then the rest."""

    def __init__(self, assessment: Assessment, final: FinalDose, region: Region, has_percentile_doses: bool) -> None:
        self._assessment, self._final, self._region = assessment, final, region
        evaluator, estimate, error = assessment.evaluator, assessment.estimate, assessment.sample.courses.error
        self._evaluator, self._error, self._dvhs = evaluator, error, CourseDvhs(evaluator, estimate.fast, error)
        self._voxels = (
            PercentileDoses(estimate.fast, evaluator.patient.medium, region) if has_percentile_doses else None
        )
        self._others = None
        if other_goals(evaluator.patient):
            self._others = NominalGoals(evaluator, estimate, final.in_region(evaluator.region), error)

    def add(self, scenario: Scenario, dose_gy: Volume, dvhs: Mapping[str, Dvh] | None = None) -> None:
        self._dvhs.add(scenario, dose_gy, dvhs)
        if self._voxels:
            self._voxels.add(scenario, dose_gy)
        if self._others:
            verdicts = self._evaluator.verdicts(self._others.goals, dose_gy, dvhs)
            self._others.add(scenario, dose_gy, [verdict.value for verdict in verdicts])

    def samples(self, run: Run) -> list[tuple[Sample, Check]]:
        """That of the robust goals, and that of any others; of as many courses as both probabilities need."""
        turns = [DoseRequest(self._region, scenario) for scenario in self._error.turns()]
        for request, dose_gy in zip(turns, list(self._final.each(turns)), strict=True):
            self.add(request.scenario, dose_gy)
        assessment, evaluator = self._assessment, self._evaluator
        if not self._others:
            return [(assessment.sample, assessment.check)]
        others, check = checked_sample(self._others, evaluator, self._final, self._error, run)
        all_passed = np.logical_and(others.passed, assessment.sample.passed[: len(others.courses)])
        count = max(courses_needed(all_passed), len(assessment.sample.courses))
        found: list[tuple[Sample, GoalEstimate, Check]] = [
            (assessment.sample, RobustGoals(evaluator, assessment.estimate), assessment.check),
            (others, self._others, check),
        ]
        return [(extended(one, goals, count, evaluator.tolerance, run.advance), check) for one, goals, check in found]

    def distributions(self, samples: list[Sample]) -> Distributions:
        return self._dvhs.distributions(samples)

    def percentile_doses(self) -> list[Volume]:
        """Empty unless they were asked for."""
        return self._voxels.over(self._assessment.sample.courses[:SHOWN_COURSES]) if self._voxels else []
