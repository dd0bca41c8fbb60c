"""How far the patient may lie off, in words."""

from collections.abc import Sequence
from dataclasses import dataclass

from leeway.model.choices import Axes
from leeway.model.goal import Tolerance
from leeway.model.setup_error import Direction, directions_of
from leeway.protocols.goal_syntax import parse_goal
from leeway.results.schema import (
    GoalRecord,
    Result,
    ScenarioRecord,
)
from leeway.results.wording.courses import has_random_errors, is_sized_by_aim, setup_error_of
from leeway.results.wording.goals import (
    first_few,
    goal_text,
    listed,
)

_PATIENT_LIES = {
    Direction.LEFT: "further to their left",
    Direction.RIGHT: "further to their right",
    Direction.ANTERIOR: "more anterior",
    Direction.POSTERIOR: "more posterior",
    Direction.SUPERIOR: "more superior",
    Direction.INFERIOR: "more inferior",
}


@dataclass(frozen=True)
class Leeway:
    """How far the isocentre may shift one way, for each robust role and for all together.

    Sets that are sized by an aim have no `closest_goals`.
    """

    direction: Direction
    by_role_mm: dict[str, float]
    bound_mm: float
    closest_goals: dict[str, str]

    @property
    def distance_mm(self) -> float:
        return min(self.by_role_mm.values())

    @property
    def patient_lies(self) -> str:
        """Moving the isocentre one way is the patient lying the other way."""
        return _PATIENT_LIES[self.direction.opposite]

    @property
    def limiting_roles(self) -> list[str]:
        """Empty where the plan takes the largest error that was asked for, or all that its aim needs."""
        if not self.closest_goals or self.distance_mm >= self.bound_mm - 0.005:
            return []
        return [role for role, mm in self.by_role_mm.items() if mm <= self.distance_mm + 0.05]

    @property
    def limiting_goals(self) -> str:
        return listed(first_few([f"{role} {self.closest_goals[role]}" for role in self.limiting_roles]))


def leeways(result: Result) -> list[Leeway]:
    sets, error = result.uncertainty_sets, result.setup_error
    return [
        Leeway(
            direction,
            {role: sets[role][f"{direction}_mm"] for role in sets},
            float(setup_error_of(result).mean_bound_mm[direction.axis]),
            {} if is_sized_by_aim(result) else {role: _closest_goal(result, role, direction) for role in sets},
        )
        for direction in directions_of(Axes(error.axes))
    ]


def _closest_goal(result: Result, role: str, direction: Direction) -> str:
    """The role's goal that is nearest to breaking at that end of its set."""

    def miss(record: GoalRecord) -> float:
        return parse_goal(record.goal).miss(record.value, Tolerance(**result.tolerance.model_dump()))

    ends = (scenario for scenario in result.scenarios if scenario.name.startswith(f"{role}-{direction}"))
    goals = (goal for end in ends for goal in (*end.goals, *end.implied_goals) if goal.role == role and goal.required)
    return goal_text(max(goals, key=miss))


def millimetres(distance_mm: float) -> str:
    """Rounded down, so that no more is claimed than was found."""
    return f"{int(distance_mm * 10 + 1e-6) / 10:.1f}"


def place_in_words(place_mm: Sequence[float], decimals: int = 0) -> str:
    return f"({', '.join(f'{round(mm, decimals) + 0.0:.{decimals}f}' for mm in place_mm)}) mm"


def error_in_words(scenario: ScenarioRecord) -> str:
    """Which way the isocentre is moved, and any range error and blur."""
    parts = [
        f"{round(mm, 2):g} mm {direction}"
        for direction in Direction
        if (mm := scenario.shift_mm[direction.axis] * direction.shift_mm(1.0)[direction.axis]) > 0
    ] or ["no shift"]
    parts += [f"ranges {scenario.range_error_percent:+g}%"] * bool(scenario.range_error_percent)
    return ", ".join(parts + ["blurred"] * any(scenario.blur_mm))


def roles_in_words(result: Result, roles: list[str]) -> str:
    """Of roles with a set."""
    return "every robust role" if len(roles) == len(result.uncertainty_sets) > 2 else ", ".join(roles)


def tolerance_in_words(result: Result) -> str:
    ways = sorted(leeways(result), key=lambda way: (not way.limiting_roles, way.distance_mm))
    tightest = [way for way in ways[:2] if way.limiting_roles]
    parts = [
        f"{millimetres(way.distance_mm)} mm {way.patient_lies} than planned (limited by {way.limiting_goals})"
        for way in tightest
    ]
    if others := ways[len(tightest) :]:
        least = min(others, key=lambda way: way.distance_mm)
        is_full = not any(way.limiting_roles or way.bound_mm > least.bound_mm for way in others)
        how_far = "the full" if is_full and not is_sized_by_aim(result) else "at least"
        if result.setup_error.axes == Axes.AP:
            where = "the other way" if tightest else "anterior or posterior"
        else:
            where = "along any other axis" if tightest else "along any axis"
        parts.append(f"{how_far} {millimetres(least.distance_mm)} mm {where}")
    what = " That is their mean position over the fractions." * has_random_errors(result)
    why = " The sets are only as large as the aim needs." * is_sized_by_aim(result)
    return f"The plan tolerates the patient lying {', or '.join(parts)}.{what}{why}"
