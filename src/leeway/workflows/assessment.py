"""What a finished plan really tolerates, whoever made it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from leeway.dose.fast import FastDose
from leeway.evaluate.estimate import Estimate
from leeway.evaluate.goals import Judge
from leeway.evaluate.nominal_goals import NominalGoals
from leeway.evaluate.probability import Probability
from leeway.evaluate.promises import tolerated_sets
from leeway.evaluate.sampling import Check, GoalEstimate, RobustGoals, Sample, checked, sample_goals
from leeway.machines.file import Machine
from leeway.model.choices import Scenarios
from leeway.model.goal import Tolerance
from leeway.model.uncertainty import Direction, SetupError, UncertaintySet, directions_of
from leeway.model.wording import percent
from leeway.workflows.methods import Planned
from leeway.workflows.run import Run, Stage

_NOTED_MM = 0.4
_PRICES_HOLD_WITHIN = 0.03  # of probability; twice the scatter between two solves
_SEARCH = Stage("Finding where the goals break", "search", (0.7, 0.78))
_SAMPLE = Stage("Sampling setup errors", "sample", (0.78, 0.82))


@dataclass(frozen=True, eq=False)
class Assessment:
    """`sample` has the robust goals. `nominal_goals` estimates any others, once it has the scenarios' doses."""

    sets: dict[str, UncertaintySet]
    sample: Sample
    check: Check
    nominal_goals: NominalGoals | None
    prices_hold: bool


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
    with run.stage(_SAMPLE):
        sample, check = checked_sample(RobustGoals(judge, estimate), judge, planned, error, run)
        broken_mm = {role: _breaks_in(own, role, sample) for role, own in sets.items()}
        if scenarios is Scenarios.ADAPTIVE and any(map(len, broken_mm.values())):
            sets = tolerated_sets(judge, estimate, planned.dose, error, sets, scenarios, broken_mm)
        nominal_goals = None
        if any(roi.role.goals and not roi.role.is_robust for roi in judge.patient.rois.values()):
            nominal_gy = planned.dose.in_region(judge.region)
            nominal_goals = NominalGoals(judge, estimate, nominal_gy, max(error.bound_mm))
    prices_hold = bool(planned.prices) and _note_shrinking(planned, sets, error, run.warnings)
    return Assessment(sets, sample, check, nominal_goals, prices_hold)


def checked_sample(
    estimate: GoalEstimate, judge: Judge, planned: Planned, error: SetupError, run: Run
) -> tuple[Sample, Check]:
    sample = sample_goals(estimate, error, judge.tolerance, run.advance)
    sample, check = checked(sample, estimate, judge, planned.dose, error)
    if check.is_doubtful:
        run.warnings.append(
            f"The sampled probability for {', '.join(dict(estimate.goals))} is less certain than it looks. "
            f"After final doses at {check.added_shifts} more shifts, at {check.shifts} others the estimated dose "
            f"{' and '.join(_faults(check, judge.tolerance))}. With errors of that size, the share at which these "
            f"goals hold could lie between {' and '.join(map(percent, check.bounds))}. "
            "Check single shifts with `leeway dose --shift`."
        )
    return sample, check


def _faults(check: Check, tolerance: Tolerance) -> Iterator[str]:
    for role, goal in check.beyond_tolerance:
        gap, unit = check.largest_error[role, goal], goal.metric.unit
        yield f"was up to {gap:.2g} {unit} off for {role} {goal} (tolerance {goal.allowance(tolerance):.2g} {unit})"
    if differing := check.shifts - check.same_verdict:
        yield f"gave another verdict than the final dose at {differing}"


def _breaks_in(own: UncertaintySet, role: str, sample: Sample) -> np.ndarray:
    """The sampled shifts inside a role's set at which one of its goals fails."""
    is_broken = ~sample.is_met[:, [name == role for name, _ in sample.goals]].all(axis=1)
    return sample.shifts_mm[is_broken & own.holds(sample.shifts_mm)]


def _note_shrinking(planned: Planned, sets: dict[str, UncertaintySet], error: SetupError, warnings: list[str]) -> bool:
    """Say where the sets ended smaller than stage 1 found them. Returns whether its prices still describe them."""
    for role, found in planned.priced_sets.items():
        if lost := [side for side in Direction if found[side] - sets[role][side] > _NOTED_MM]:
            listed = ", ".join(f"{side} from {found[side]:.1f} to {sets[role][side]:.1f} mm" for side in lost)
            warnings.append(f"The set of {role} had to shrink after stage 1 for the goals to hold: {listed}.")
    before, after = (
        Probability(error)(np.array([own.distances_mm for own in family.values()]))
        for family in (planned.priced_sets, sets)
    )
    if before - after <= _PRICES_HOLD_WITHIN:
        return True
    warnings.append(
        f"Stage 1 reached a probability of {percent(before)}, but the final dose bears out {percent(after)}. "
        "The goals' prices belong to the larger sets, so none are given."
    )
    return False
