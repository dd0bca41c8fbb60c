"""Each scenario's whole dose, and what it does to every ROI."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from leeway.dose.final import FinalDose, Wanted
from leeway.evaluate.dvh import Dvh
from leeway.evaluate.goals import Judge, Verdict
from leeway.model.grid import Volume
from leeway.model.uncertainty import Scenario


@dataclass(frozen=True, eq=False)
class Outcome:
    scenario: Scenario
    dvhs: Mapping[str, Dvh]
    verdicts: Sequence[Verdict]


def scenario_doses(judge: Judge, dose: FinalDose, scenarios: Sequence[Scenario]) -> Iterator[tuple[Outcome, Volume]]:
    """A few doses at a time, so that memory does not grow with the scenarios. Those with one error come together."""
    by_error: dict[Wanted, list[Scenario]] = {}
    for scenario in scenarios:
        by_error.setdefault(Wanted(judge.region, scenario.shift_mm, scenario.range_error), []).append(scenario)
    for sharing, dose_gy in zip(by_error.values(), dose.each(list(by_error)), strict=True):
        dvhs = {role: judge.dvh(role, dose_gy) for role in judge.patient.rois}
        for scenario in sharing:
            yield Outcome(scenario, dvhs, judge.verdicts(dvhs)), dose_gy
