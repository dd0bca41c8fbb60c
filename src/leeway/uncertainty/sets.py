"""Uncertainty sets, and the scenarios at their ends."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from leeway.model.choices import Axes
from leeway.model.scenario import NOMINAL, Scenario
from leeway.model.setup_error import Direction, SetupError, directions_of
from leeway.support.arrays import Floats, Mask, Vector


def octant_of(points: Floats) -> np.ndarray:
    """For each coordinate of (..., 3) points, the index of the `Direction` whose distance bounds it."""
    return 2 * np.arange(3) + (points < 0)


def stretched(places: Floats, distances_mm: Floats) -> Floats:
    """Places (n, 3) in the unit ball as shifts (..., n, 3) in the sets with the distances (..., 6)."""
    return places * distances_mm[..., octant_of(places)]


@dataclass(frozen=True)
class UncertaintySet:
    """The paper's U(alpha): one ellipsoid octant per sign pattern. `distances_mm` is indexed by `Direction`."""

    distances_mm: tuple[float, ...]

    @classmethod
    def largest(cls, error: SetupError) -> "UncertaintySet":
        return cls(tuple(error.limits_mm.tolist()))

    def __getitem__(self, direction: Direction) -> float:
        return self.distances_mm[direction.value]

    def end_mm(self, direction: Direction) -> Vector:
        return direction.shift_mm(self[direction])

    def ends_mm(self, axes: Axes) -> list[Vector]:
        return [self.end_mm(direction) for direction in directions_of(axes)]

    def holds(self, shifts_mm: Floats) -> Mask:
        half_axes_mm = np.maximum(self.distances_mm, 1e-9)[octant_of(shifts_mm)]
        return np.asarray(((shifts_mm / half_axes_mm) ** 2).sum(axis=-1) <= 1)


@dataclass(frozen=True)
class NamedScenario:
    """One whose dose is written. `roles` are the robust roles whose set it belongs to."""

    name: str
    scenario: Scenario = NOMINAL
    roles: tuple[str, ...] = ()

    def requires(self, role: str, is_robust: bool) -> bool:
        """Whether a goal must hold here: any without error, and a robust one in its role's set."""
        return self == WITHOUT_ERROR or (is_robust and role in self.roles)


WITHOUT_ERROR = NamedScenario("nominal")


def axis_scenarios(sets: dict[str, UncertaintySet], error: SetupError) -> tuple[NamedScenario, ...]:
    """The nominal scenario, and the ends of each role's set; then all of them again under each range error.

    Random errors blur all but the first, and add one without a shift.
    """
    blurred = Scenario(blur_mm=error.blur_mm)
    shifted = [NamedScenario(WITHOUT_ERROR.name, blurred, tuple(sets))]
    for role, side in product(sets, directions_of(error.axes)):
        sharing = tuple(other for other in sets if sets[other][side] == sets[role][side])
        shifted.append(NamedScenario(f"{role}-{side}", replace(blurred, shift_mm=sets[role].end_mm(side)), sharing))
    under_range_errors = (
        NamedScenario(f"{s.name}-{'long' if off > 0 else 'short'}", replace(s.scenario, range_error=off), s.roles)
        for off in error.range_errors[1:]
        for s in shifted
    )
    unshifted = [replace(shifted[0], name="unshifted")] * any(error.blur_mm)
    return (WITHOUT_ERROR, *unshifted, *shifted[1:], *under_range_errors)
