"""The kind of constraint that each goal becomes."""

from leeway.evaluate.goals import GoalEvaluator
from leeway.evaluate.points import tail_of
from leeway.model.goal import Goal, Statistic, Tolerance
from leeway.optimize.terms.constraint import Constraint
from leeway.optimize.terms.dvh_goal import DvhConstraint
from leeway.optimize.terms.dvh_quantile import MEAN
from leeway.optimize.terms.extreme_goal import ExtremeConstraint

# A smaller hot spot, such as 0.1 cc of the body, can rise anywhere between the points that a DVH constraint draws.
_SMALLEST_TAIL_SHARE = 1e-4


def goal_constraints(evaluator: GoalEvaluator) -> tuple[Constraint, ...]:
    """The paper's f_r <= 0, for every role."""
    return tuple(
        constraint
        for role, roi in evaluator.patient.rois.items()
        for goal in dict.fromkeys(roi.role.goals)
        if (constraint := _constraint_of(role, goal, roi.solid.volume_cc, evaluator.tolerance))
    )


def _constraint_of(role: str, goal: Goal, volume_cc: float, tolerance: Tolerance) -> Constraint | None:
    """None for a goal that no dose can break."""
    metric = goal.as_dose_goal().metric
    if metric.statistic is Statistic.MEAN:
        return DvhConstraint(role, goal, tolerance, MEAN)
    tail_cc = 0.0
    if metric.statistic is Statistic.DOSE_AT_VOLUME:
        hot_cc = metric.hot_cc(volume_cc)
        tail_cc = hot_cc if goal.is_upper else volume_cc - hot_cc
    if tail_cc > volume_cc or (tail_cc == volume_cc and goal.metric.statistic is Statistic.VOLUME_AT_DOSE):
        return None
    if tail_cc < volume_cc / 2 and tail_of(metric, volume_cc) <= _SMALLEST_TAIL_SHARE * volume_cc:
        return ExtremeConstraint(role, goal, tolerance)
    return DvhConstraint(role, goal, tolerance, min(tail_cc, 0.995 * volume_cc))
