"""What a run found, the most important first."""

from leeway.model.choices import Axes, Method, Scenarios, StopReason
from leeway.protocols.goal_syntax import parse_goal
from leeway.results.schema import (
    CheckRecord,
    GoalSummary,
    ImpliedGoal,
    Result,
)
from leeway.results.wording.courses import (
    aim_in_words,
    has_courses,
    is_blurred,
    promise_in_words,
    ranges_in_words,
    samples_in_words,
)
from leeway.results.wording.goals import (
    MOST_NAMED,
    concession_in_words,
    failed_goals,
    first_few,
    goal_text,
    goal_value,
    implied_given_way,
    is_robust,
    listed,
    points_in_words,
    relaxation_in_words,
    with_values,
    worst_written,
)
from leeway.results.wording.tolerance import tolerance_in_words
from leeway.support.text import percent

_PRICE_WORTH_NAMING = 0.003  # less is lost in the scatter between two solves
_STOPPED = {
    StopReason.CONVERGED: "converged",
    StopReason.INFEASIBLE: "ended on the closest plan, since the goals conflict,",
    StopReason.STALLED: "stalled",
    StopReason.ROUND_LIMIT: "reached its limit",
}


def title(result: Result) -> str:
    if result.method is None:
        return (
            f'The {result.modality} plan "{result.inputs.plan_label}", evaluated against the protocol {result.protocol}'
        )
    baseline = f" by the {result.method} baseline" if result.method != Method.OPTIMIZED else ""
    return f"{result.modality.capitalize()} plan{baseline} for the protocol {result.protocol}"


def headlines(result: Result) -> list[tuple[str, str]]:
    """The one or two figures that head the report, each with its words."""
    found = result.probability
    one_axis = ", with errors from front to back only" * (result.setup_error.axes == Axes.AP)
    if failed_goals(result):
        return [(percent(0), "chance that every goal is met, since one fails even without error")]
    robust = "the robust goals are" if result.asks_for_robustness else "the coverage goals are"
    if count := len(result.unmet_goals):
        fate = "gave way" if result.method else "of lower priority missed"
        return [
            (str(count), f"goal{'s' * (count > 1)} {fate}"),
            (percent(found.sampled), f"chance that {robust.replace('the ', 'the remaining ')} met{one_axis}"),
        ]
    every_goal = found.sampled if found.every_goal is None else found.every_goal
    every = "every goal that the protocol states is" if implied_given_way(result) else "every goal is"
    every = "every enforced goal is" if result.scenarios[0].reported_goals else every
    both = [(percent(found.sampled), robust), (percent(every_goal), every)]
    return [(share, f"chance that {which} met{one_axis}") for share, which in both[not has_other_goals(result) :]]


def answer(result: Result) -> list[str]:
    """The result in a few paragraphs, the most important first."""
    if failed_goals(result):
        return [_failure_in_words(result), *_conceded_in_words(result), *_broken_in_words(result)]
    paragraphs = [
        *_broken_in_words(result),
        *_conceded_in_words(result),
        _probability_in_words(result),
        aim_in_words(result),
    ]
    if not result.broken_promises:
        paragraphs += [
            _every_goal_in_words(result),
            _implied_in_words(result),
            _reported_in_words(result),
            tolerance_in_words(result),
            _prices_in_words(result),
        ]
    return [paragraph for paragraph in paragraphs if paragraph]


def _conceded_in_words(result: Result) -> list[str]:
    """Of the unmet goals. The other implied ones have warnings."""
    unmet = [
        one for one in result.concessions if one.goal in result.unmet_goals and (result.method or not one.still_counts)
    ]
    if not unmet:
        return []
    if result.method is None:
        text = f"The plan misses these goals of lower priority: {with_values([one.goal for one in unmet])}."
    elif len(unmet) > MOST_NAMED:
        losers = listed(list(dict.fromkeys(one.goal.role for one in unmet)))
        winners = list(dict.fromkeys(other.role for one in unmet for other in one.to))
        cause = f", to those of {listed(winners)}" if winners else ""
        text = f"Not every goal can be met. {len(unmet)} goals of {losers} gave way{cause}."
    else:
        text = f"Not every goal can be met. {' '.join(map(concession_in_words, unmet))}"
    return [text + " The sets and the probability are those of the other goals." * (not failed_goals(result))]


def _reported_in_words(result: Result) -> str:
    missed = [with_values([goal]) for goal in result.scenarios[0].reported_goals if not goal.met]
    return f"Of the goals that are only reported, the plan misses {'; '.join(first_few(missed))}." * bool(missed)


def _implied_in_words(result: Result) -> str:
    missed = [f"the {str(goal.implied).replace('_', ' ')} of {goal.role}" for goal in implied_given_way(result)]
    if not missed:
        return ""
    return (
        f"Of what the prescriptions imply, the plan misses {listed(first_few(list(dict.fromkeys(missed))))}. "
        "The sets and the probabilities leave that out."
    )


def solver_in_words(result: Result) -> str:
    """Of the last solve, which made the plan."""
    if not result.solves:
        return ""
    last = result.solves[-1]
    scope = " This baseline's constraints are only the goals without error." * (result.method == Method.FIXED)
    rounds = f"{last.rounds} round{'s' * (last.rounds != 1)}"
    return f"The solver {_STOPPED[StopReason(last.stop_reason)]} after {rounds}.{scope}"


def robust_goals(result: Result) -> str:
    """A role with a set may also have goals that are not robust."""
    roles = result.uncertainty_sets
    has_others = any(goal.role in roles and not is_robust(result, goal) for goal in result.goals)
    kind = "robust " * has_others if result.asks_for_robustness else "coverage "
    return f"the {kind}goals of {listed(list(roles))}"


def has_other_goals(result: Result) -> bool:
    """Whether goals that are not robust were sampled too."""
    return result.probability.every_goal is not None and bool(_other_goals(result))


def _other_goals(result: Result) -> list[GoalSummary | ImpliedGoal]:
    """Those that were sampled but are not robust, the least likely first."""
    goals: list[GoalSummary | ImpliedGoal] = [*result.goals, *result.implied_goals]
    others = (goal for goal in goals if goal.sampled is not None and not is_robust(result, goal))
    return sorted(others, key=lambda goal: goal.sampled or 0.0)


def _broken_in_words(result: Result) -> list[str]:
    scenarios = {scenario.name: scenario for scenario in result.scenarios}
    by_blur, by_range, by_shift = [], [], []
    for promise in result.broken_promises:
        goal, scenario = promise.goal, scenarios[promise.scenario]
        missed = f"{goal.role} {goal_text(goal)} (got {goal_value(goal)}"
        if any(scenario.shift_mm):
            by_shift.append(f"{missed} in {scenario.name})")
        elif scenario.range_error_percent:
            by_range.append(f"{missed} at {scenario.range_error_percent:+g}%)")
        else:
            by_blur.append(f"{missed})")
    range_error = "the range error and the random errors" if is_blurred(result) else "the range error alone"
    return [
        f"{cause}: {'; '.join(missed)}. {remedy}"
        for cause, missed, remedy in (
            (
                "With the random errors alone, and no systematic shift, the plan misses these goals",
                by_blur,
                "Lower random_sigma_mm, or relax these goals.",
            ),
            (
                f"With {range_error}, and no shift, the plan misses these goals",
                by_range,
                "Lower range_percent, relax these goals, or try other beams.",
            ),
            (
                "A promise is broken. The written doses miss these goals inside their sets",
                by_shift,
                "Do not rely on the sets.",
            ),
        )
        if missed
    ]


def _failure_in_words(result: Result) -> str:
    goals = with_values(failed_goals(result))
    if result.method not in (Method.OPTIMIZED, Method.NOMINAL):
        return f"The plan misses these goals even without setup error: {goals}."
    conflicting = [f"{goal.role} {goal_text(goal)}" for goal in result.goals if goal.conflicts]
    remedy = "Relax it"
    if all(goal in [concession.goal for concession in result.concessions] for goal in failed_goals(result)):
        remedy = "Relax the goals that outrank it"
    elif len(conflicting) > 1:
        ranked = ", rank them by priority" * (len({goal.priority for goal in result.goals if goal.conflicts}) == 1)
        remedy = f"These goals conflict: {'; '.join(conflicting)}. Relax one{ranked}"
    return (
        f"No plan was found that meets every goal, even without setup error. The closest one misses: {goals}. "
        f"{remedy}, or try other beams."
    )


def _probability_in_words(result: Result) -> str:
    found = result.probability
    text = "The protocol has no robust goal, so this measures the targets' coverage. " * (
        not result.asks_for_robustness
    )
    text += (
        f"T{robust_goals(result)[1:]} held at {percent(found.sampled)} of {found.samples} "
        f"{samples_in_words(result)}{ranges_in_words(result)} "
        f"(95% interval {percent(found.interval[0])} to {percent(found.interval[1])}). "
    )
    if has_courses(result):
        return text + promise_in_words(result)
    if len(result.uncertainty_sets) > 1:
        text += "Each has an uncertainty set, the shifts that its goals must hold for. "
        text += f"{percent(found.claimed)} of the errors lie in all of them."
    else:
        text += (
            f"{percent(found.claimed)} of the errors lie in its uncertainty set, the shifts that they must hold for."
        )
    if found.claimed > found.interval[1]:
        is_on_axes = result.scenario_search == Scenarios.AXES and result.setup_error.axes == Axes.ALL
        why = ": the sets were checked along their axes only, and goals fail between them" * is_on_axes
        text += f" That is more than was sampled{why}. Go by the sampled figure."
    return text


def _every_goal_in_words(result: Result) -> str:
    found = result.probability
    if found.every_goal is None or not has_other_goals(result) or result.unmet_goals or not result.asks_for_robustness:
        return ""
    failing = [
        f"{goal.role} {goal_text(goal)} held at {percent(goal.sampled or 0.0)}, "
        f"with {goal_value(worst_written(result, goal))} in the worst written scenario"
        for goal in _other_goals(result)
        if goal.sampled != 1
    ]
    if not failing:
        where = "in every one of those courses" if has_courses(result) else "at every one of those errors"
        return f"The other goals are only required without error, but held {where}."
    return (
        f"Every goal together held at {percent(found.every_goal)}, since the other goals are only required without "
        f"error: {'; '.join(first_few(failing))}. To require a goal under errors too, make it robust."
    )


def _prices_in_words(result: Result) -> str:
    priced: list[GoalSummary | ImpliedGoal] = [*result.goals, *result.implied_goals]
    binding = sorted(
        (goal for goal in priced if (goal.price or 0) >= _PRICE_WORTH_NAMING), key=lambda goal: -(goal.price or 0)
    )
    return " ".join(
        f"Allowing {relaxation_in_words(goal)} on {goal.role} {parse_goal(goal.goal).metric} raises "
        f"{'it' if index else 'the claimed probability'} by about {points_in_words(goal)}."
        for index, goal in enumerate(binding[:MOST_NAMED])
    )


def engine_in_words(result: Result) -> str:
    found, samples = result.probability, "courses" if has_courses(result) else "shifts"
    checks = {"robust": found.check, "other": found.other_goals_check}
    sentences = [_check_in_words(kind, check, samples) for kind, check in checks.items() if check]
    return " ".join([f"Sampling uses {found.engine}.", *sentences])


def _check_in_words(kind: str, check: CheckRecord, samples: str) -> str:
    errors = " and ".join(f"{error:.2f} {unit}" for unit, error in check.largest_error.items())
    improved = f" was doubtful, and was improved with final doses at {check.added_shifts} {samples}. Then it"
    return (
        f"For the {kind} goals it{improved * bool(check.added_shifts)} came within {errors} of the final dose at "
        f"{check.shifts} {samples}, with the same verdict at {check.same_verdict}."
    )
