"""Goals as messages and as text."""

from leeway.model.goal import Goal, Metric, Statistic
from leeway.protocols.goal_syntax import parse_goal
from leeway.support.errors import InputError
from leeway.v1 import protocol_pb2 as wire

_METRICS = {
    wire.METRIC_MIN_DOSE: (Statistic.MIN, False),
    wire.METRIC_MAX_DOSE: (Statistic.MAX, False),
    wire.METRIC_MEAN_DOSE: (Statistic.MEAN, False),
    wire.METRIC_DOSE_AT_PERCENT: (Statistic.DOSE_AT_VOLUME, False),
    wire.METRIC_DOSE_AT_CC: (Statistic.DOSE_AT_VOLUME, True),
    wire.METRIC_PERCENT_AT_DOSE: (Statistic.VOLUME_AT_DOSE, False),
    wire.METRIC_CC_AT_DOSE: (Statistic.VOLUME_AT_DOSE, True),
}


def goal_text(message: wire.Goal) -> str:
    if message.metric not in _METRICS or message.bound not in (wire.BOUND_AT_MOST, wire.BOUND_AT_LEAST):
        raise InputError("A goal has no metric or no bound. Set both.")
    statistic, in_cc = _METRICS[message.metric]
    return str(Goal(Metric(statistic, message.argument, in_cc), message.bound == wire.BOUND_AT_MOST, message.limit))


def goal_message(text: str) -> wire.Goal:
    goal = parse_goal(text)
    return wire.Goal(
        metric=next(key for key, meaning in _METRICS.items() if meaning == (goal.metric.statistic, goal.metric.in_cc)),
        argument=goal.metric.argument,
        bound=wire.BOUND_AT_MOST if goal.is_upper else wire.BOUND_AT_LEAST,
        limit=goal.limit,
    )
