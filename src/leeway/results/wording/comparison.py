"""Several methods' results side by side."""

from collections.abc import Mapping, Sequence

from leeway.model.choices import Method
from leeway.results.schema import (
    Comparison,
    GoalSummary,
    ImpliedGoal,
    Result,
)
from leeway.results.wording.checks import objections
from leeway.results.wording.courses import has_courses, has_random_errors, is_sized_by_aim, samples_in_words
from leeway.results.wording.delivery import delivery_cells
from leeway.results.wording.goals import (
    is_robust,
)
from leeway.results.wording.verdict import (
    robust_goals,
)
from leeway.support.text import percent


def compared_in_words(results: Mapping[str, Result]) -> str:
    """What the methods' probabilities are of. A robust goal that gives way in one plan may hold in another."""
    ours = results[Method.OPTIMIZED]
    counts = sorted({result.probability.samples for result in results.values()})
    count = f"{counts[0]} to {counts[-1]}" if len(counts) > 1 else f"the same {counts[0]}"
    errors = f"{count} {samples_in_words(ours)}"
    aimed = ""
    if (aim := ours.probability.aim) and aim.least_dose:
        aimed = (
            f" The optimized plan aims at {100 * aim.asked:g}% and no more. So compare the doses to the organs too; "
            "--trade-off draws them against the probability."
        )
    if len(set(map(_robust_flags, results.values()))) == 1:
        return f"Each figure is the chance that {robust_goals(ours)} are met, from {errors}.{aimed}"
    return (
        f"Each figure is the chance that a plan's robust goals are met, from {errors}. They are not all of the same "
        f"goals, since a goal that gave way is left out. Compare the goals one by one too.{aimed}"
    )


def methods_in_words(ours: Result) -> dict[str, str]:
    """What follows each method's name. `ours` is the optimized plan."""
    aim = ours.probability.aim
    sparing = ", and lowers the dose to healthy tissue as far as the aim allows" * is_sized_by_aim(ours)
    errors = f"the ellipsoid that holds {100 * aim.asked:g}% of the shifts" if aim else "the largest errors"
    recipe = ", with margins by van Herk's recipe" * has_random_errors(ours)
    return {
        Method.OPTIMIZED: f"finds the uncertainty sets together with the plan{sparing}.",
        Method.FIXED: f"minimizes the worst case within {errors}.",
        Method.MARGIN: f"plans on a PTV{recipe}.",
        Method.NOMINAL: "ignores errors.",
    }


def _robust_flags(result: Result) -> tuple[bool, ...]:
    goals: list[GoalSummary | ImpliedGoal] = [*result.goals, *result.implied_goals]
    return tuple(is_robust(result, goal) for goal in goals)


def comparison_rows(comparison: Comparison, results: Mapping[str, Result]) -> list[list[str]]:
    """Each starts with its heading, and has a column per method."""
    methods, each = comparison.methods.values(), comparison.goals_counted // 2
    roles = next(iter(methods)).mean_dose_gy
    shifts = "courses" if has_courses(results[Method.OPTIMIZED]) else "errors"
    return [
        ["Sampled probability of the robust goals", *(percent(m.sampled) for m in methods)],
        ["95% interval", *(" to ".join(map(percent, m.interval)) for m in methods)],
        [
            "Sampled probability of every goal",
            *("" if m.every_goal is None else percent(m.every_goal) for m in methods),
        ],
        *_aim_rows(list(results.values())),
        [f"Share of {shifts} in the sets", *(percent(m.claimed) for m in methods)],
        [f"Goals met at the optimized scenarios, of {each}", *(str(m.goals_met_at_optimized) for m in methods)],
        [f"Goals met at the largest errors, of {each}", *(str(m.goals_met_at_bounds) for m in methods)],
        [f"Goals met in all, of {comparison.goals_counted}", *(str(m.goals_met) for m in methods)],
        ["Goals missed without error", *(str(len(m.unmet_goals)) for m in methods)],
        ["Promises broken", *(str(len(m.broken_promises)) for m in methods)],
        *_reviewed_rows(list(results.values())),
        *([f"Mean dose to {role} (Gy)", *(f"{m.mean_dose_gy[role]:.1f}" for m in methods)] for role in roles),
        *_delivery_rows(comparison),
    ]


def _aim_rows(results: Sequence[Result]) -> list[list[str]]:
    aims = [result.probability.aim for result in results]
    cells = ["" if aim is None else "yes" if aim.reached else "no" for aim in aims]
    return [[f"Aim of {100 * aim.asked:g}% reached", *cells] for aim in aims[:1] if aim]


def _delivery_rows(comparison: Comparison) -> list[list[str]]:
    columns = [delivery_cells(method.delivery) for method in comparison.methods.values()]
    return [[heading, *(cells[heading] for cells in columns)] for heading in columns[0] if columns[0][heading]]


def _reviewed_rows(results: Sequence[Result]) -> list[list[str]]:
    """What gave way, and the plan checks. Results of earlier versions have neither."""
    rows, roles = [], list(dict.fromkeys(role for result in results for role in result.uncertainty_sets))
    if any(result.concessions for result in results):
        rows.append(["Goals that gave way, with implied ones", *(str(len(result.concessions)) for result in results)])
    lacking = [", ".join(role for role in roles if role not in result.uncertainty_sets) for result in results]
    if any(lacking):
        rows.append(["Robust roles left without a set", *lacking])
    checks = [result.plan_checks for result in results if result.plan_checks]
    if len(checks) == len(results):
        rows.append(["Warnings of the plan checks", *(str(len(objections(result))) for result in results)])
        rows.append(["D0.1cc of the body (Gy)", *(f"{one.hot_spot_gy:.1f}" for one in checks)])
        for same in zip(*(one.targets for one in checks), strict=True):
            rows.append([f"D99.9% of {same[0].role} (Gy)", *(f"{one.near_minimum_gy:.1f}" for one in same)])
            rows.append([f"Conformity index of {same[0].role}", *(f"{one.conformity_index:.2f}" for one in same)])
    return rows
