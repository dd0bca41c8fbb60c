"""A result in words, the same in the terminal and in the report."""

from dataclasses import dataclass

from leeway.model.choices import Axes
from leeway.model.result import GoalRecord, Result
from leeway.model.uncertainty import Direction, directions_of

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
    """How far the isocentre may shift one way, for each robust role and for all together."""

    direction: Direction
    by_role_mm: dict[str, float]
    bound_mm: float

    @property
    def distance_mm(self) -> float:
        return min(self.by_role_mm.values())

    @property
    def patient_lies(self) -> str:
        """Moving the isocentre one way is the patient lying the other way."""
        return _PATIENT_LIES[self.direction.opposite]

    @property
    def limiting_roles(self) -> list[str]:
        """Empty where the plan takes the largest error that was asked for."""
        if self.distance_mm >= self.bound_mm - 0.005:
            return []
        return [role for role, mm in self.by_role_mm.items() if mm <= self.distance_mm + 0.05]


def leeways(result: Result) -> list[Leeway]:
    sets, error = result.uncertainty_sets, result.setup_error
    return [
        Leeway(direction, {role: sets[role][f"{direction}_mm"] for role in sets}, error.bound_mm[direction.axis])
        for direction in directions_of(Axes(error.axes))
    ]


def millimetres(distance_mm: float) -> str:
    """Rounded down, so that no more is claimed than was found."""
    return f"{int(distance_mm * 10 + 1e-6) / 10:.1f}"


def goal_value(goal: GoalRecord) -> str:
    return f"{goal.value:.2f}{'' if goal.unit == '%' else ' '}{goal.unit}"


def tolerance_in_words(result: Result) -> str:
    if result.unmet_goals:
        goals = "; ".join(f"{goal.role} {goal.goal} (got {goal_value(goal)})" for goal in result.unmet_goals)
        if result.task == "evaluate":
            return f"The plan misses these goals even without setup error: {goals}."
        return (
            f"No plan was found that meets every goal, even without setup error. The closest one misses: {goals}. "
            "Relax these goals or those that oppose them, or try other beams."
        )
    limited = [leeway for leeway in leeways(result) if leeway.limiting_roles]
    others = sorted({leeway.bound_mm for leeway in leeways(result) if not leeway.limiting_roles})
    parts = [
        f"{millimetres(way.distance_mm)} mm {way.patient_lies} than planned "
        f"(limited by {' and '.join(way.limiting_roles)})"
        for way in limited
    ]
    if others:
        directions = "anterior or posterior" if result.setup_error.axes == Axes.AP else "along any other axis"
        if not limited:
            directions = directions.replace("other ", "")
        elif result.setup_error.axes == Axes.AP:
            directions = "the other way"
        parts.append(
            f"the full {' to '.join(f'{mm:g}' for mm in dict.fromkeys((others[0], others[-1])))} mm {directions}"
        )
    listed = parts[0] if len(parts) == 1 else f"{', '.join(parts[:-1])}, or {parts[-1]}"
    return f"The plan tolerates the patient lying {listed}."


def probability_in_words(result: Result) -> str:
    found = result.probability
    sampled = (
        f"The goals of {' and '.join(result.uncertainty_sets)} held at {found.sampled:.0%} of {found.samples} "
        "random setup errors "
        f"(95% interval {found.interval[0]:.0%} to {found.interval[1]:.0%}); "
        "any others are only required without error."
    )
    claimed = f"The uncertainty sets hold {found.claimed:.0%} of the errors."
    if found.claimed > found.interval[1]:
        claimed += (
            " That is more than was sampled: the sets are checked along the axes, and goals can fail"
            " between them. Go by the sampled figure."
        )
    return f"{sampled} {claimed}"
