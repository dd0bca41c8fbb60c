"""Counting how often a plan meets its goals in simulated courses, and checking that count against final doses."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtri

from leeway.dose.final.dose import DoseRequest, FinalDose
from leeway.dose.region import Region
from leeway.evaluate.estimate import Estimate
from leeway.evaluate.goals import GoalEvaluator
from leeway.model.goal import RoleGoal, Tolerance
from leeway.model.grid import Volume
from leeway.model.scenario import Scenario, ScenarioBatch
from leeway.model.setup_error import SetupError
from leeway.support.arrays import Floats, Ints, Mask
from leeway.uncertainty.courses import BLOCK, Courses, draw_courses

_HALF_WIDTH = 0.02  # of the 95 % interval that a sample is to have
_COURSES_AT_ONCE = 20
_SEED = 20150610
CHECKED_SHIFTS = 4
_SHARE_AT_STAKE = 0.04  # twice the half-width of the sample's own interval
_GROSS_ERROR = 2.0  # tolerances; so large an error matters wherever it could change a verdict


class GoalEstimate(Protocol):
    """Some goals' values in any scenario, which final doses on `region` make exact where they are given."""

    goals: list[RoleGoal]
    region: Region
    most_improvements: int

    def values(self, batch: ScenarioBatch) -> Floats:
        """Shape (scenario, goal)."""

    def add(self, scenario: Scenario, dose_gy: Volume, exact: Sequence[float]) -> None:
        """Take in a final dose, and the goals' values in it."""


class RobustGoals:
    """The robust goals, from the DVHs of the estimated dose."""

    most_improvements = 2

    def __init__(self, evaluator: GoalEvaluator, estimate: Estimate) -> None:
        self._evaluator, self._estimate, self.region = evaluator, estimate, evaluator.near
        self.goals = evaluator.patient.robust_goals

    def values(self, batch: ScenarioBatch) -> Floats:
        evaluator = self._evaluator
        values = {
            role: [evaluator.robust_values(role, around.filled(gy)) for gy in self._estimate.doses_gy(role, batch)]
            for role, around in evaluator.surroundings.items()
        }
        return np.column_stack([[one[goal] for one in values[role]] for role, goal in self.goals])

    def add(self, scenario: Scenario, dose_gy: Volume, exact: Sequence[float]) -> None:
        self._estimate.add(scenario, dose_gy)


@dataclass(frozen=True)
class Check:
    """The estimate against final doses in sampled courses that it had not seen, after `added_shifts` improved it.

    `largest_error` is each goal's, in its unit. `bounds` are the shares of the courses that would pass if every value
    were that much worse, or better.
    """

    shifts: int
    same_verdict: int
    largest_error: Mapping[RoleGoal, float]
    beyond_tolerance: Sequence[RoleGoal]
    bounds: tuple[float, float]
    added_shifts: int

    @property
    def is_doubtful(self) -> bool:
        return self.same_verdict < self.shifts or bool(self.beyond_tolerance)


@dataclass(frozen=True, eq=False)
class Sample:
    """`values` (course, goal) are the worst over any fixed range errors. `is_exact` marks those of final doses."""

    courses: Courses
    goals: list[RoleGoal]
    values: Floats
    is_met: Mask
    is_exact: Mask

    @property
    def shifts_mm(self) -> Floats:
        """Each course's mean."""
        return self.courses.drawn.shifts_mm

    @property
    def passed(self) -> Mask:
        return np.asarray(self.is_met.all(axis=1))

    @property
    def is_covered(self) -> Mask:
        """Where the goals hold that the user states for the targets' dose."""
        return np.asarray(
            self.is_met[:, [goal.is_stated and not goal.limits_dose for _, goal in self.goals]].all(axis=1)
        )


def wilson_interval(passed: Mask) -> tuple[float, float]:
    """At 95 %."""
    count, share, z = len(passed), float(passed.mean()), float(ndtri(0.975))
    centre = share + z**2 / (2 * count)
    half = z * np.sqrt(share * (1 - share) / count + z**2 / (4 * count**2))
    low, high = np.clip(np.array([centre - half, centre + half]) / (1 + z**2 / count), 0, 1)
    return float(low), float(high)


def courses_needed(passed: Mask) -> int:
    """For the interval that is wanted, if the share lies a standard error nearer to one half than it does so far."""
    share = min(passed.mean(), 1 - passed.mean())
    share = min(share + np.sqrt(share * (1 - share) / len(passed)), 0.5)
    return max(100 * round(share * (1 - share) * (ndtri(0.975) / _HALF_WIDTH) ** 2 / 100), len(passed))


def reported_courses(error: SetupError, count: int = BLOCK) -> Courses:
    """Always the same, and never shown to the optimizer."""
    return draw_courses(error, count, _SEED)


def sample_goals(
    estimate: GoalEstimate, courses: Courses, tolerance: Tolerance, on_done: Callable[[float], None] = lambda _: None
) -> Sample:
    values = _estimated(estimate, courses, on_done)
    is_met = _room(estimate.goals, values, tolerance) >= 0
    return Sample(courses, estimate.goals, values, is_met, np.zeros(len(courses), dtype=bool))


def extended(
    sample: Sample, estimate: GoalEstimate, count: int, tolerance: Tolerance, on_done: Callable[[float], None]
) -> Sample:
    """To that many of the reported courses."""
    if count <= len(sample.courses):
        return sample
    courses = reported_courses(sample.courses.error, count)
    more = sample_goals(estimate, courses[len(sample.courses) :], tolerance, on_done)
    values, is_met = np.vstack([sample.values, more.values]), np.vstack([sample.is_met, more.is_met])
    return Sample(courses, sample.goals, values, is_met, np.append(sample.is_exact, more.is_exact))


def checked(sample: Sample, estimate: GoalEstimate, evaluator: GoalEvaluator, final: FinalDose) -> tuple[Sample, Check]:
    """Check the sample in its first courses, which are as random as the rest. While the estimate is doubtful, anchor
    it there and at as many courses near a goal's edge, and check it at the next few."""
    goals, values, is_exact = sample.goals, sample.values.copy(), sample.is_exact.copy()

    def make_exact(rows: Ints, region: Region) -> None:
        exact = list(_exact(estimate, evaluator, final, region, sample.courses[rows]))
        found = np.reshape(exact, (len(rows), -1, len(goals)))
        values[rows], is_exact[rows] = worst_of(goals, found.swapaxes(0, 1)), True

    for improvements in range(estimate.most_improvements + 1):
        added, rows = int(is_exact.sum()), np.flatnonzero(~is_exact)[:CHECKED_SHIFTS]
        estimated = values[rows]
        # The first doses cover every ROI, so that all estimates can share them.
        make_exact(rows, estimate.region if improvements else evaluator.region)
        gaps, room = np.abs(estimated - values[rows]).max(axis=0), _room(goals, values, evaluator.tolerance)
        agrees = (_room(goals, estimated, evaluator.tolerance) >= 0) == (room[rows] >= 0)
        # An error matters if the goal's verdict hangs on it at shifts where no other goal clearly fails.
        is_at_stake = (np.abs(room) < gaps) & (room > -gaps - 1e-9).all(axis=1, keepdims=True)
        allowances = _allowances(goals, evaluator.tolerance)
        is_rough = (gaps > allowances) & (is_at_stake.mean(axis=0) > _SHARE_AT_STAKE)
        is_rough |= (gaps > _GROSS_ERROR * allowances) & (np.abs(room) < gaps).any(axis=0)
        check = Check(
            shifts=len(rows),
            same_verdict=int(agrees.all(axis=1).sum()),
            largest_error=dict(zip(goals, gaps.tolist(), strict=True)),
            beyond_tolerance=[goal for goal, rough in zip(goals, is_rough, strict=True) if rough],
            bounds=(float((room >= gaps).all(axis=1).mean()), float((room >= -gaps).all(axis=1).mean())),
            added_shifts=added,
        )
        if not check.is_doubtful or improvements == estimate.most_improvements:
            break
        if len(edges := _spread(sample.courses.drawn.coordinates_mm, is_at_stake.any(axis=1), is_exact)):
            make_exact(edges, estimate.region)
        could_change = ~is_exact & (np.abs(room) < 3 * gaps).any(axis=1)
        could_change[np.flatnonzero(~is_exact)[:CHECKED_SHIFTS]] = True
        values[could_change] = _estimated(estimate, sample.courses[could_change])
    return Sample(sample.courses, goals, values, room >= 0, is_exact), check


def _estimated(estimate: GoalEstimate, courses: Courses, on_done: Callable[[float], None] = lambda _: None) -> Floats:
    parts = []
    for first in range(0, len(courses), _COURSES_AT_ONCE):
        batches = courses[first : first + _COURSES_AT_ONCE].batches
        parts.append(worst_of(estimate.goals, np.array([estimate.values(batch) for batch in batches])))
        on_done(first / len(courses))
    return np.vstack(parts)


def _exact(
    estimate: GoalEstimate, evaluator: GoalEvaluator, final: FinalDose, region: Region, courses: Courses
) -> Iterator[Floats]:
    """The goals' values in each final dose, which the estimate then takes in.

    That dose is the physical sum of the fractions. What adding them as EQD2 changes is left to the estimate.
    """
    requests = [DoseRequest(region, scenario) for scenario in courses.scenarios]
    has_alpha_beta = [bool(evaluator.patient.rois[role].role.alpha_beta_gy) for role, _ in estimate.goals]
    # Listed first, since the estimate's kernels must not run beside the engine's threads.
    for request, dose_gy in zip(requests, list(final.each(requests, keep=region is not estimate.region)), strict=True):
        exact = [verdict.value for verdict in evaluator.verdicts(estimate.goals, dose_gy)]
        estimate.add(request.scenario, dose_gy, exact)
        is_eqd2 = np.multiply(has_alpha_beta, bool(request.scenario.offsets_mm))
        yield np.where(is_eqd2, estimate.values(request.scenario.batch)[0], exact) if is_eqd2.any() else np.array(exact)


def _spread(places_mm: Floats, is_candidate: Mask, is_exact: Mask) -> Ints:
    """A few of the candidates, each as far as can be from the courses that are known."""
    rows, known = list[int](), is_exact.copy()
    while len(rows) < CHECKED_SHIFTS and (is_candidate & ~known).any():
        apart_mm = cdist(places_mm, np.pad(places_mm[known], ((1, 0), (0, 0)))).min(axis=1)
        rows.append(int(np.where(is_candidate & ~known, apart_mm, -1).argmax()))
        known[rows[-1]] = True
    return np.array(rows, dtype=int)


def worst_of(goals: list[RoleGoal], values: Floats) -> Floats:
    """Over the first axis."""
    return np.where([goal.is_upper for _, goal in goals], values.max(axis=0), values.min(axis=0))


def _allowances(goals: list[RoleGoal], tolerance: Tolerance) -> Floats:
    return np.array([goal.allowance(tolerance) for _, goal in goals])


def _room(goals: list[RoleGoal], values: Floats, tolerance: Tolerance) -> Floats:
    """How much worse each value could be and still meet its goal."""
    excess = (values - [goal.limit for _, goal in goals]) * [1 if goal.is_upper else -1 for _, goal in goals]
    return _allowances(goals, tolerance) - excess
