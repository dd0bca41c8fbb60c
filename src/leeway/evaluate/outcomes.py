"""Each written scenario's whole dose, and what it does to every ROI."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from leeway.dose.final.dose import DoseRequest, FinalDose
from leeway.evaluate.dvh import Dvh
from leeway.evaluate.goals import GoalEvaluator, Verdict
from leeway.model.grid import Volume
from leeway.model.scenario import Scenario
from leeway.uncertainty.sets import NamedScenario


@dataclass(frozen=True, eq=False)
class Outcome:
    named: NamedScenario
    dvhs: Mapping[str, Dvh]
    verdicts: Sequence[Verdict]


def scenario_doses(
    evaluator: GoalEvaluator, dose: FinalDose, scenarios: Sequence[NamedScenario]
) -> Iterator[tuple[list[Outcome], Volume]]:
    """A few doses at a time, so that memory does not grow with them. Each comes once, with all that share it."""
    names: dict[Scenario, list[NamedScenario]] = {}
    for named in scenarios:
        names.setdefault(named.scenario, []).append(named)
    doses_gy = dose.each([DoseRequest(evaluator.region, scenario) for scenario in names])
    for sharing, dose_gy in zip(names.values(), doses_gy, strict=True):
        dvhs = {role: evaluator.dvh(role, dose_gy) for role in evaluator.patient.rois}
        yield [Outcome(named, dvhs, evaluator.verdicts(dvhs)) for named in sharing], dose_gy
