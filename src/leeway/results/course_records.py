"""The simulated courses in `result.json`: the probabilities, and each goal's distribution."""

from collections.abc import Sequence

import numpy as np

from leeway.dose.engines import engine_of
from leeway.evaluate.distributions import Distributions
from leeway.evaluate.eqd2 import eqd2_gy
from leeway.evaluate.sampling import Check, Sample
from leeway.evaluate.steering import STEERING_COURSES
from leeway.model.goal import Goal, Statistic
from leeway.results import schema as records
from leeway.results.goal_records import GoalRecords, interval_of
from leeway.results.plan_result import PlanResult
from leeway.support.arrays import Floats, Vector, vector
from leeway.support.notices import Notice, WarningKind
from leeway.support.text import percent
from leeway.uncertainty.courses import claimed_probability

_AT_THE_BOUND_MM = 0.4
_ON_THE_DVH = (Statistic.MIN, Statistic.MAX, Statistic.DOSE_AT_VOLUME)


def probability_record(
    found: PlanResult, samples: Sequence[tuple[Sample, Check]], goals: GoalRecords
) -> records.ProbabilityRecord:
    """A plan that misses a goal without error is given no chance, unless that goal has given way to higher ones."""
    is_possible = goals.is_possible
    distances_mm = np.array([role_set.distances_mm for role_set in found.assessment.sets.values()])
    passed = np.array([sample.passed for sample, _ in samples]) & is_possible
    all_passed = np.logical_and.reduce(passed) & (not goals.unmet)
    robust_check, *other_check = (_check_record(check) for _, check in samples)
    return records.ProbabilityRecord(
        claimed=round(claimed_probability(found.protocol.setup_error, distances_mm), 4) if is_possible else 0.0,
        sampled=round(float(passed[0].mean()), 4),
        interval=interval_of(passed[0]),
        every_goal=round(float(all_passed.mean()), 4),
        every_goal_interval=interval_of(all_passed),
        samples=passed.shape[1],
        engine=f"the fast dose, corrected by the {engine_of(found.machine).final_algorithm} dose",
        check=robust_check,
        other_goals_check=other_check[0] if other_check else None,
        coverage=round(float(samples[0][0].is_covered.mean()), 4),
        aim=_aim_record(found, float(passed[0].mean()), is_possible),
    )


def _aim_record(found: PlanResult, sampled: float, is_possible: bool) -> records.AimRecord | None:
    asked, steering = found.protocol.aim, found.planned.steering_share
    if asked is None or steering is None:
        return None if asked is None else records.AimRecord(asked=asked, reached=sampled >= asked)
    steering *= is_possible
    return records.AimRecord(
        asked=asked,
        reached=steering >= asked,
        steering=round(steering, 4),
        steering_samples=STEERING_COURSES,
        least_dose=found.planned.has_least_dose and is_possible,
    )


def aim_notices(found: PlanResult, probability: records.ProbabilityRecord) -> list[Notice]:
    if (aim := probability.aim) is None or aim.reached or aim.steering is None:
        return []
    least_mm = np.min([one.distances_mm for one in found.assessment.sets.values()], axis=0)
    is_at_bounds = (least_mm >= found.protocol.setup_error.limits_mm - _AT_THE_BOUND_MM).all()
    remedy = "Its sets reach their bounds, so raise bound_mm" if is_at_bounds else "Relax a goal, try other beams,"
    text = (
        f"A probability of {percent(aim.asked)} was not reached, so this is the likeliest plan that was found, with "
        f"{percent(probability.sampled)}. {remedy} or lower the errors or --probability."
    )
    return [Notice(WarningKind.PROBABILITY_NOT_REACHED, text)]


def _check_record(check: Check) -> records.CheckRecord:
    largest: dict[str, float] = {}
    for (_, goal), gap in check.largest_error.items():
        largest[goal.metric.unit] = max(largest.get(goal.metric.unit, 0.0), round(gap, 3))
    return records.CheckRecord(
        shifts=check.shifts,
        same_verdict=check.same_verdict,
        largest_error=largest,
        added_shifts=check.added_shifts,
        doubtful=check.is_doubtful,
    )


def distribution_records(found: PlanResult, distributions: Distributions) -> list[records.GoalDistribution]:
    return [_distribution_record(found, *key, values) for key, values in distributions.values.items()]


def _distribution_record(found: PlanResult, name: str, goal: Goal, values: Floats) -> records.GoalDistribution:
    role, percentiles = found.evaluator.patient.every_roi[name].role, np.percentile(values, (10, 50, 90))
    as_eqd2_gy = None
    if role.alpha_beta_gy and goal.metric.statistic in _ON_THE_DVH:
        as_eqd2_gy = _rounded(eqd2_gy(percentiles, found.protocol.setup_error.fractions, role.alpha_beta_gy))
    return records.GoalDistribution(
        role=name,
        goal=str(goal),
        part=goal.part or None,
        kind="implied" if goal.implied else "goal" if goal in role.goals else "reported",
        unit=goal.metric.unit,
        courses=len(values),
        percentiles=_rounded(percentiles),
        met=round(float(np.mean([goal.is_met(value, found.evaluator.tolerance) for value in values.tolist()])), 4),
        eqd2_gy=as_eqd2_gy,
    )


def _rounded(percentiles: Floats) -> Vector:
    return vector(percentiles.astype(float).round(3))
