"""How far a plan can shift along each axis: up to the first goal that breaks, confirmed by the final dose."""

from collections.abc import Mapping

import numpy as np

from leeway.dose.final import FinalDose
from leeway.evaluate.estimate import Estimate
from leeway.evaluate.goals import Judge
from leeway.model.uncertainty import Direction, UncertaintySet

_DECIMALS = 2
_STEP_MM = 0.5
_CLOSE_ENOUGH_MM = 0.015
_MOST_NEW_ANCHORS = 5
_NOTED_MM = 0.3
# The written dose is computed over a larger grid, which can change it by a few mGy.
_USABLE_TOLERANCE = 0.96


def tolerated_sets(
    judge: Judge, estimate: Estimate, final: FinalDose, limits: Mapping[str, UncertaintySet]
) -> dict[str, UncertaintySet]:
    """The distances, up to the limits, within which each role's goals hold."""
    found = {}
    for role, limit in limits.items():
        holds_at_all = judge.worst_miss(role, estimate.nominal()) <= 1
        reaches_mm = (
            _reach_mm(judge, estimate, final, role, d, round(limit[d], _DECIMALS) * holds_at_all) for d in Direction
        )
        found[role] = UncertaintySet(tuple(reaches_mm))
    return found


def note_shortfalls(
    claimed: Mapping[str, UncertaintySet], confirmed: Mapping[str, UncertaintySet], warnings: list[str]
) -> None:
    for role, own in confirmed.items():
        for direction in Direction:
            if any(own.distances_mm) and claimed[role][direction] - own[direction] > _NOTED_MM:
                warnings.append(
                    f"The optimizer did not quite meet the goals of {role} up to {claimed[role][direction]:.1f} mm "
                    f"{direction}, so only {own[direction]:.1f} mm is claimed."
                )


def _reach_mm(
    judge: Judge, estimate: Estimate, final: FinalDose, role: str, direction: Direction, limit_mm: float
) -> float:
    def holds(distance_mm: float) -> bool:
        return judge.worst_miss(role, estimate.shifted(direction.shift_mm(distance_mm))) <= _USABLE_TOLERANCE

    def last_good_mm() -> float:
        good_mm = 0.0
        for bad_mm in np.append(np.arange(_STEP_MM, limit_mm, _STEP_MM), limit_mm).tolist():
            if not holds(bad_mm):
                while bad_mm - good_mm > _CLOSE_ENOUGH_MM:
                    middle_mm = round((good_mm + bad_mm) / 2, _DECIMALS)
                    good_mm, bad_mm = (middle_mm, bad_mm) if holds(middle_mm) else (good_mm, middle_mm)
                break
            good_mm = bad_mm
        return good_mm

    if limit_mm == 0:
        return 0.0
    # Each anchor makes the estimate exact where the search ended, so the search is repeated until it stays there.
    reach_mm = last_good_mm()
    for _ in range(_MOST_NEW_ANCHORS):
        if not estimate.anchor(final, direction.shift_mm(reach_mm)):
            return reach_mm
        earlier_mm, reach_mm = reach_mm, last_good_mm()
        if 0 <= reach_mm - earlier_mm < _CLOSE_ENOUGH_MM:
            return earlier_mm
    while reach_mm > 0:
        estimate.anchor(final, direction.shift_mm(reach_mm))
        if holds(reach_mm):
            break
        reach_mm = max(round(reach_mm - _STEP_MM / 2, _DECIMALS), 0.0)
    return reach_mm
