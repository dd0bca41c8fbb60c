"""The last check before a result is written: a set is only claimed where the written dose bears it out."""

from collections.abc import Mapping

from leeway.dose.engine import PlanDose
from leeway.evaluate.goals import Judge
from leeway.model.uncertainty import NO_SHIFT, Direction, UncertaintySet

_DECIMALS = 2
_CLOSE_ENOUGH_MM = 0.03
_NOTED_MM = 0.3


def confirmed_sets(
    judge: Judge, dose: PlanDose, sets: Mapping[str, UncertaintySet], warnings: list[str]
) -> dict[str, UncertaintySet]:
    """Round the distances, and shorten any at whose end a goal fails."""
    confirmed = {}
    for role, claimed in sets.items():
        holds_at_all = judge.holds(dose, role, NO_SHIFT)
        distances_mm = (_reach_mm(judge, dose, role, d, round(claimed[d], _DECIMALS) * holds_at_all) for d in Direction)
        confirmed[role] = UncertaintySet(tuple(distances_mm))
        for direction in Direction:
            if holds_at_all and claimed[direction] - confirmed[role][direction] > _NOTED_MM:
                warnings.append(
                    f"The optimizer did not quite meet the goals of {role} at {claimed[direction]:.1f} mm {direction}, "
                    f"so only {confirmed[role][direction]:.1f} mm is claimed."
                )
    return confirmed


def _reach_mm(judge: Judge, dose: PlanDose, role: str, direction: Direction, claimed_mm: float) -> float:
    def holds(distance_mm: float) -> bool:
        return judge.holds(dose, role, direction.shift_mm(distance_mm))

    if claimed_mm == 0 or holds(claimed_mm):
        return claimed_mm
    good_mm, bad_mm = 0.0, claimed_mm
    while bad_mm - good_mm > _CLOSE_ENOUGH_MM:
        middle_mm = round((good_mm + bad_mm) / 2, _DECIMALS)
        good_mm, bad_mm = (middle_mm, bad_mm) if holds(middle_mm) else (good_mm, middle_mm)
    return good_mm
