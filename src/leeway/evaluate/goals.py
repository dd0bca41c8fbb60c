"""Judging a plan's goals, always on the dose as it is written and with the exact DVH."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from leeway.anatomy.patient import Patient
from leeway.dose.engine import PlanDose, Region
from leeway.dose.lookup import Points
from leeway.evaluate.dvh import Dvh, Histogrammer
from leeway.model.arrays import Vector
from leeway.model.goal import Goal, Tolerance
from leeway.model.grid import Volume


@dataclass(frozen=True)
class Verdict:
    role: str
    goal: Goal
    value: float
    is_met: bool


class Judge:
    """For plans that share their beam directions and isocentres."""

    def __init__(self, patient: Patient, region: Region, tolerance: Tolerance) -> None:
        self.patient, self.region, self.tolerance = patient, region, tolerance
        self._regions = {name: region.around(roi.solid.bounds_mm) for name, roi in patient.rois.items()}
        self._nominal_depths: dict[str, Points] = {}
        self._histogrammers: dict[object, Histogrammer] = {}

    def dose_around(self, dose: PlanDose, role: str, shift_mm: Vector, retrace: bool = True) -> Volume:
        """The part of a scenario's dose that the role's ROI reads."""
        region = self._regions[role]
        if retrace and np.any(shift_mm):
            return dose.in_region(region, shift_mm)
        if role not in self._nominal_depths:
            self._nominal_depths[role] = dose.trace(region, everywhere=True)
        return dose.in_region(region, shift_mm, self._nominal_depths[role])

    def dvh(self, role: str, dose_gy: Volume) -> Dvh:
        """For a dose on the whole region, or from `dose_around`."""
        key = role, dose_gy.grid.shape
        if key not in self._histogrammers:
            self._histogrammers[key] = Histogrammer(self.patient.rois[role].solid, dose_gy.grid)
        return self._histogrammers[key](dose_gy.values)

    def verdicts(self, dvhs: Mapping[str, Dvh]) -> list[Verdict]:
        return [
            Verdict(role, goal, value := dvh.value(goal.metric), goal.is_met(value, self.tolerance))
            for role, dvh in dvhs.items()
            for goal in self.patient.rois[role].role.goals
        ]

    def holds(self, dose: PlanDose, role: str, shift_mm: Vector, retrace: bool = True) -> bool:
        dvh = self.dvh(role, self.dose_around(dose, role, shift_mm, retrace))
        return all(verdict.is_met for verdict in self.verdicts({role: dvh}))
