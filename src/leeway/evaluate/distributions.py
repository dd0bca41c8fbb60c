"""How every goal and every DVH scatters over the simulated courses."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from leeway.anatomy.patient import Patient
from leeway.dose.fast.dose import FastDose, trace
from leeway.dose.interpolate import values_at
from leeway.evaluate.corrections import Corrections
from leeway.evaluate.dvh import Dvh
from leeway.evaluate.estimate import PointEstimate
from leeway.evaluate.goals import GoalEvaluator
from leeway.evaluate.points import scattered
from leeway.evaluate.sampling import Sample, worst_of
from leeway.model.goal import RoleGoal
from leeway.model.grid import Volume
from leeway.model.scenario import Scenario
from leeway.model.setup_error import SetupError
from leeway.support.arrays import Floats

BAND_PERCENTILES = (2.5, 10.0, 25.0, 50.0, 75.0, 90.0, 97.5)
SHOWN_COURSES = 240  # for what is only shown; a 10th percentile then lies within two points of its rank
_POINTS_PER_ROI, _DOSES_PER_CURVE = 2000, 400


@dataclass(frozen=True, eq=False)
class Distributions:
    """`values` has each goal's value in each of its courses, in the order of `Result.distributions`.

    `bands_percent` has, for each role, the volume (percentile, dose) that gets each of `doses_gy`, at the
    `BAND_PERCENTILES` of `courses` courses.
    """

    values: Mapping[RoleGoal, Floats]
    doses_gy: Floats
    bands_percent: Mapping[str, Floats]
    courses: int


class CourseDvhs:
    """Every ROI's DVH in any course, from points scattered in it. It needs final doses of all ROIs first.

    The goals that are only reported are read off these, and corrected by what that misses in the final doses.
    """

    def __init__(self, evaluator: GoalEvaluator, fast: FastDose, error: SetupError) -> None:
        self._evaluator, patient = evaluator, evaluator.patient
        self._rois, self._goals = patient.every_roi, _reported_goals(patient)
        positions_mm = np.hstack([scattered(roi.solid, _POINTS_PER_ROI)[0] for roi in self._rois.values()])
        self._points = trace(patient.medium, fast.beams, positions_mm, everywhere=True)
        self._estimate, self._misreadings = PointEstimate(fast, self._points, error), Corrections(error)
        alpha_betas_gy = [roi.role.alpha_beta_gy or np.inf for roi in self._rois.values()]
        self._alpha_betas_gy = np.repeat(alpha_betas_gy, _POINTS_PER_ROI).astype(np.float32)

    def add(self, scenario: Scenario, dose_gy: Volume, known: Mapping[str, Dvh] | None = None) -> None:
        self._estimate.add(scenario, final_gy := values_at(dose_gy, self._points.positions_mm))
        exact = [verdict.value for verdict in self._evaluator.verdicts(self._goals, dose_gy, known)]
        misread = exact - self._values(self._by_role(final_gy[None]))[0]
        self._misreadings.add(scenario, {"value": misread.astype(np.float32)})

    def distributions(self, samples: Sequence[Sample]) -> Distributions:
        """The samples are of the same courses, and have the enforced goals."""
        batches = samples[0].courses[:SHOWN_COURSES].batches
        by_range = [self._by_role(self._estimate.doses_gy(batch, self._alpha_betas_gy)) for batch in batches]
        reported = [
            self._values(gy) + self._misreadings.at("value", one) for gy, one in zip(by_range, batches, strict=True)
        ]
        values = {key: column for one in samples for key, column in zip(one.goals, one.values.T, strict=True)}
        for key, column in zip(self._goals, worst_of(self._goals, np.array(reported)).T, strict=True):
            values.setdefault(key, column)
        axis_gy = np.linspace(0, max(gy.max() for one in by_range for gy in one.values()) + 0.1, _DOSES_PER_CURVE)
        bands_percent = {}
        for role in self._rois:
            colder = [np.searchsorted(course_gy, axis_gy) for one in by_range for course_gy in one[role]]
            bands_percent[role] = np.percentile(100 - np.multiply(colder, 100 / _POINTS_PER_ROI), BAND_PERCENTILES, 0)
        # A correction can take a volume of nearly nothing below zero.
        return Distributions({key: values[key].clip(0) for key in values}, axis_gy, bands_percent, len(batches[0]))

    def _by_role(self, doses_gy: Floats) -> dict[str, Floats]:
        """Each (course, point), from cold to hot."""
        ascending_gy = np.sort(np.maximum(doses_gy, 0).reshape(len(doses_gy), -1, _POINTS_PER_ROI))
        return dict(zip(self._rois, ascending_gy.swapaxes(0, 1), strict=True))

    def _values(self, doses_gy: Mapping[str, Floats]) -> Floats:
        found = np.empty((len(next(iter(doses_gy.values()))), len(self._goals)))
        for column, (role, goal) in zip(found.T, self._goals, strict=True):
            volumes_cc = np.linspace(self._rois[role].solid.volume_cc, 0, _POINTS_PER_ROI)
            column[:] = [Dvh(gy, volumes_cc, float(gy.mean()), 0.0).value(goal.metric) for gy in doses_gy[role]]
        return found


def _reported_goals(patient: Patient) -> list[RoleGoal]:
    """An index needs a whole dose."""
    goals = ((role, goal) for role, roi in patient.every_roi.items() for goal in roi.role.reported)
    return [key for key in goals if not key[1].metric.is_index]
