"""Evaluating a plan's goals, with the exact DVH wherever a verdict depends on it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter

from leeway.anatomy.patient import Patient
from leeway.anatomy.voxels import LARGEST_WITH_SURFACE_CC, partial_volumes
from leeway.dose.region import Region
from leeway.evaluate.dvh import Dvh, Histogrammer, RoughHistogrammer
from leeway.model.goal import Goal, Statistic, Tolerance
from leeway.model.grid import GRID_SPACING_MM, Volume

# How far a rough DVH may be off, by unit; for cc, as a share of the ROI. tests/test_dvh.py holds it to that.
_DOUBT = {"Gy": 0.3, "%": 0.1, "cc": 0.001}
_LEAST_USED_SHARE = 0.8  # every search and solve uses at least this share of the tolerance


@dataclass(frozen=True)
class Verdict:
    role: str
    goal: Goal
    value: float
    is_met: bool


class GoalEvaluator:
    """`surroundings` are the voxels that each robust ROI reads, and `near` is their union. They share a grid.

    A dose lies on that grid or on the region's.
    """

    def __init__(self, patient: Patient, region: Region, tolerance: Tolerance) -> None:
        self.patient, self.region, self.tolerance = patient, region, tolerance
        bounds_mm = np.vstack([roi.solid.bounds_mm for roi in patient.robust])
        reach_mm = np.array([bounds_mm.min(axis=0) - GRID_SPACING_MM, bounds_mm.max(axis=0) + GRID_SPACING_MM])
        box = region.grid.box_around(reach_mm)
        grid = region.grid.crop(box)
        self.surroundings = {
            roi.role.name: Region.of(grid, maximum_filter(partial_volumes(roi.solid, grid) > 0, 3) & region.mask[box])
            for roi in patient.robust
        }
        self.near = Region.of(grid, np.any([around.mask for around in self.surroundings.values()], axis=0))
        self._histogrammers: dict[object, Histogrammer] = {}
        self._rough: dict[object, RoughHistogrammer] = {}

    def dvh(self, role: str, dose_gy: Volume) -> Dvh:
        key = role, dose_gy.grid.shape
        if key not in self._histogrammers:
            self._histogrammers[key] = Histogrammer(self.patient.rois[role].solid, dose_gy.grid)
        return self._histogrammers[key](dose_gy.values)

    def screened_dvh(self, role: str, dose_gy: Volume) -> Dvh:
        """The rough one if that leaves no doubt on which side of its tolerance each goal lies, else the exact one."""
        roi, key = self.patient.rois[role], (role, dose_gy.grid.shape)
        if roi.solid.volume_cc > LARGEST_WITH_SURFACE_CC or any(
            _is_near_an_end(g, roi.solid.volume_cc) for g in roi.role.goals
        ):
            return self.dvh(role, dose_gy)
        if key not in self._rough:
            has_extreme = any(goal.metric.statistic in (Statistic.MIN, Statistic.MAX) for goal in roi.role.goals)
            self._rough[key] = RoughHistogrammer(roi.solid, dose_gy.grid, has_extreme)
        rough = self._rough[key](dose_gy.values)
        for goal in roi.role.goals:
            excess, allowance = goal.excess(rough.value(goal.metric)), goal.allowance(self.tolerance)
            doubt = _DOUBT[goal.metric.unit] * (rough.volume_cc if goal.metric.unit == "cc" else 1)
            if _LEAST_USED_SHARE * allowance - doubt < excess < allowance + doubt:
                return self.dvh(role, dose_gy)
        return rough

    def verdicts(self, dvhs: Mapping[str, Dvh]) -> list[Verdict]:
        return [
            Verdict(role, goal, value := dvh.value(goal.metric), goal.is_met(value, self.tolerance))
            for role, dvh in dvhs.items()
            for goal in self.patient.rois[role].role.goals
        ]

    def nominal_verdicts(self, nominal_gy: Volume) -> list[Verdict]:
        dvhs = {role: self.dvh(role, nominal_gy) for role, roi in self.patient.rois.items() if roi.role.goals}
        return self.verdicts(dvhs)

    def miss(self, goal: Goal, dvh: Dvh) -> float:
        return goal.miss(dvh.value(goal.metric), self.tolerance)

    def worst_miss(self, role: str, dose_gy: Volume) -> float:
        dvh = self.screened_dvh(role, dose_gy)
        return max(self.miss(goal, dvh) for goal in self.patient.rois[role].role.goals)


def _is_near_an_end(goal: Goal, volume_cc: float) -> bool:
    """A few columns decide the dose to a tiny volume, so none may be left out."""
    metric = goal.as_dose_goal().metric
    share = metric.argument / (volume_cc if metric.in_cc else 100)
    return metric.statistic is Statistic.DOSE_AT_VOLUME and min(share, 1 - share) < 0.01
