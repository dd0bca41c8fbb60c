"""What a finished plan really tolerates, whoever made it."""

from dataclasses import dataclass

from leeway.dose.fast import FastDose
from leeway.evaluate.estimate import Estimate
from leeway.evaluate.goals import Judge
from leeway.evaluate.promises import note_shortfalls, tolerated_sets
from leeway.evaluate.sampling import Check, Sample, check_sample, sample_goals
from leeway.machines.file import Machine
from leeway.model.choices import Scenarios
from leeway.model.uncertainty import SetupError, UncertaintySet, directions_of
from leeway.workflows.methods import Planned
from leeway.workflows.run import Run, Stage

_NOTED_ERROR = 1.5  # in Gy, percent or cc
_SEARCH = Stage("Finding where the goals break", "search", (0.7, 0.78))
_SAMPLE = Stage("Sampling setup errors", "sample", (0.78, 0.82))


@dataclass(frozen=True, eq=False)
class Assessment:
    sets: dict[str, UncertaintySet]
    sample: Sample
    check: Check


def assess(
    judge: Judge, planned: Planned, machine: Machine, error: SetupError, scenarios: Scenarios, run: Run
) -> Assessment:
    with run.stage(_SEARCH):
        bounds, estimate = UncertaintySet.largest(error), planned.estimate
        largest = planned.sets or dict.fromkeys(judge.surroundings, bounds)
        if estimate is None:
            estimate = Estimate(judge, FastDose.of(planned.plan, machine))
            estimate.calibrate(planned.dose, map(bounds.end_mm, directions_of(error.axes)), error.range_errors)
            # A search only shrinks the sets, so a first one anchors the estimate near their edges for the second.
            tolerated_sets(judge, estimate, planned.dose, error, largest, scenarios)
        sets = tolerated_sets(judge, estimate, planned.dose, error, largest, scenarios)
        if planned.sets:
            note_shortfalls(planned.sets, sets, run.warnings)
    with run.stage(_SAMPLE):
        sample = sample_goals(judge, estimate, error, run.advance)
        check = check_sample(judge, sample, planned.dose, error)
    if rough := [f"{gap:.1f} {unit}" for unit, gap in check.largest_error.items() if gap > _NOTED_ERROR]:
        run.warnings.append(
            f"Between the scenarios, the estimated dose was up to {' and '.join(rough)} off the final dose, as it can "
            "be behind metal or gas. Both probabilities are less certain than they look. Check with `leeway dose`."
        )
    return Assessment(sets, sample, check)
