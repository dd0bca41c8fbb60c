"""What a finished plan really tolerates, whoever made it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from leeway.dose.final.dose import FinalDose
from leeway.evaluate.estimate import Estimate
from leeway.evaluate.goals import GoalEvaluator
from leeway.evaluate.sampling import (
    Check,
    GoalEstimate,
    RobustGoals,
    Sample,
    checked,
    courses_needed,
    extended,
    reported_courses,
    sample_goals,
)
from leeway.evaluate.verify_sets import verified_sets
from leeway.model.choices import Scenarios
from leeway.model.goal import RoleGoal, Tolerance
from leeway.model.scenario import NO_SHIFT, NOMINAL
from leeway.model.setup_error import SetupError
from leeway.support.arrays import Floats
from leeway.support.notices import Notice, WarningKind
from leeway.support.run import Run, Stage
from leeway.support.text import percent
from leeway.uncertainty.sets import UncertaintySet

_SEARCH = Stage("Finding where the goals break", "search", (0.7, 0.78))
_SAMPLE = Stage("Simulating courses", "sample", (0.78, 0.82))
_MOST_SUSPECTS = 60


@dataclass(frozen=True, eq=False)
class Assessment:
    """`sample` has the robust goals.

    The goals that have `given_way` are missed with no shift. For the `evaluator` they are no longer robust, so that the
    sets and the sample speak of the rest; but a target's main coverage always counts.
    """

    evaluator: GoalEvaluator
    estimate: Estimate
    given_way: list[RoleGoal]
    sets: dict[str, UncertaintySet]
    sample: Sample
    check: Check


def assess(
    evaluator: GoalEvaluator,
    final: FinalDose,
    estimate: Estimate,
    error: SetupError,
    largest: Mapping[str, UncertaintySet],
    scenarios: Scenarios,
    run: Run,
) -> Assessment:
    with run.stage(_SEARCH):
        estimate.prepare(final, largest.values())
        evaluator, given_way = without_concessions(evaluator, final, estimate, error)
        largest = {role: largest[role] for role in evaluator.surroundings}
        sets = verified_sets(evaluator, estimate, final, error, largest, scenarios)
    with run.stage(_SAMPLE):
        sample, check = checked_sample(goals := RobustGoals(evaluator, estimate), evaluator, final, error, run)
        sample = extended(sample, goals, courses_needed(sample.passed), evaluator.tolerance, run.advance)
        broken_mm = {role: _breaks_in(sets[role], role, sample, evaluator, estimate) for role in sets}
        if scenarios is Scenarios.ADAPTIVE and any(map(len, broken_mm.values())):
            sets = verified_sets(evaluator, estimate, final, error, sets, scenarios, broken_mm)
    return Assessment(evaluator, estimate, given_way, sets, sample, check)


def without_concessions(
    evaluator: GoalEvaluator, final: FinalDose, estimate: Estimate, error: SetupError
) -> tuple[GoalEvaluator, list[RoleGoal]]:
    """The evaluator and the goals that have given way, as an `Assessment` has them."""
    given_way = _given_way(evaluator, final, estimate, error)
    conceded = [key for key in given_way if not evaluator.patient.is_main_coverage(*key)]
    return evaluator.without_promise_of(conceded), given_way


def _given_way(evaluator: GoalEvaluator, final: FinalDose, estimate: Estimate, error: SetupError) -> list[RoleGoal]:
    """The outranked goals that fail without error, or for a robust one, under range or random errors alone."""
    patient = evaluator.patient
    outranked = [(role, goal) for role, goal in patient.goals if patient.may_give_way(goal)]
    verdicts = evaluator.verdicts(outranked, final.in_region(evaluator.region))
    for role, goal in (key for key in outranked if key in patient.robust_goals):
        for scenario in (one for one in error.scenarios_at([NO_SHIFT]) if one != NOMINAL):
            verdicts += evaluator.verdicts([(role, goal)], estimate.dose(role, scenario))
    return list(dict.fromkeys((verdict.role, verdict.goal) for verdict in verdicts if not verdict.is_met))


def checked_sample(
    estimate: GoalEstimate, evaluator: GoalEvaluator, final: FinalDose, error: SetupError, run: Run
) -> tuple[Sample, Check]:
    sample = sample_goals(estimate, reported_courses(error), evaluator.tolerance, run.advance)
    sample, check = checked(sample, estimate, evaluator, final)
    if check.is_doubtful:
        run.warnings.append(
            Notice(
                WarningKind.DOUBTFUL_ESTIMATE,
                f"The sampled probability for {', '.join(dict(estimate.goals))} is less certain than it looks. "
                f"After final doses at {check.added_shifts} more shifts, at {check.shifts} others the estimated dose "
                f"{' and '.join(_faults(check, evaluator.tolerance))}. With errors of that size, the share at which "
                f"these goals hold could lie between {' and '.join(map(percent, check.bounds))}. "
                "Check single shifts with `leeway dose --shift`.",
            )
        )
    return sample, check


def _faults(check: Check, tolerance: Tolerance) -> Iterator[str]:
    for role, goal in check.beyond_tolerance:
        gap, unit = check.largest_error[role, goal], goal.metric.unit
        yield f"was up to {gap:.2g} {unit} off for {role} {goal} (tolerance {goal.allowance(tolerance):.2g} {unit})"
    if differing := check.shifts - check.same_verdict:
        yield f"gave another verdict than the final dose at {differing}"


def _breaks_in(
    role_set: UncertaintySet, role: str, sample: Sample, evaluator: GoalEvaluator, estimate: Estimate
) -> Floats:
    """The sampled shifts inside a role's set at which one of its goals fails. Where a rotation or the course's own
    fractions may be the cause, it must also fail in the dose that the set promises."""
    error, is_broken = sample.courses.error, ~sample.is_met[:, [name == role for name, _ in sample.goals]].all(axis=1)
    shifts_mm = sample.shifts_mm[is_broken & role_set.holds(sample.shifts_mm)]
    if error.is_a_shift_alone:
        return shifts_mm
    misses = [
        max(evaluator.worst_miss(role, estimate.dose(role, scenario)) for scenario in error.scenarios_at([shift_mm]))
        for shift_mm in shifts_mm[:_MOST_SUSPECTS]
    ]
    return shifts_mm[np.flatnonzero(np.greater(misses, 1))]
