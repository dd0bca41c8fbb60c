"""Each scenario's whole dose, and what it does to every ROI."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from leeway.dose.final import FinalDose
from leeway.evaluate.dvh import Dvh
from leeway.evaluate.goals import Judge, Verdict
from leeway.model.arrays import Vector
from leeway.model.grid import Volume
from leeway.model.uncertainty import Scenario


@dataclass(frozen=True, eq=False)
class Outcome:
    scenario: Scenario
    dvhs: Mapping[str, Dvh]
    verdicts: Sequence[Verdict]


def scenario_doses(judge: Judge, dose: FinalDose, scenarios: Sequence[Scenario]) -> Iterator[tuple[Outcome, Volume]]:
    """One dose at a time, so that memory does not grow with the scenarios. Those with one shift come together."""
    by_shift: dict[Vector, list[Scenario]] = {}
    for scenario in scenarios:
        by_shift.setdefault(scenario.shift_mm, []).append(scenario)
    for shift_mm, sharing in by_shift.items():
        dose_gy = dose.in_region(judge.region, shift_mm)
        dvhs = {role: judge.dvh(role, dose_gy) for role in judge.patient.rois}
        for scenario in sharing:
            yield Outcome(scenario, dvhs, judge.verdicts(dvhs)), dose_gy
