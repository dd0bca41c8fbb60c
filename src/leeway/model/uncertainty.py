"""Setup errors, the sets that hold them, and scenarios.

A shift moves the isocentre; the patient stays fixed. An anterior shift is thus the patient lying more posterior.
"""

from dataclasses import dataclass
from enum import Enum

import numpy as np

from leeway.model.arrays import Floats, Mask, Vector, vector
from leeway.model.choices import Axes

NO_SHIFT: Vector = (0.0, 0.0, 0.0)


class Direction(Enum):
    """The six directions, in the order of the paper's alpha: +x, -x, +y, -y, +z, -z."""

    LEFT = 0
    RIGHT = 1
    POSTERIOR = 2
    ANTERIOR = 3
    SUPERIOR = 4
    INFERIOR = 5

    @property
    def axis(self) -> int:
        return self.value // 2

    @property
    def opposite(self) -> "Direction":
        return Direction(self.value ^ 1)

    def shift_mm(self, distance_mm: float) -> Vector:
        return vector(np.eye(3)[self.axis] * (-distance_mm if self.value % 2 else distance_mm))

    def __str__(self) -> str:
        return self.name.lower()


def directions_of(axes: Axes) -> tuple[Direction, ...]:
    """The directions in play, in the order that users read them."""
    ap = (Direction.ANTERIOR, Direction.POSTERIOR)
    return ap if axes is Axes.AP else (Direction.LEFT, Direction.RIGHT, *ap, Direction.SUPERIOR, Direction.INFERIOR)


@dataclass(frozen=True)
class SetupError:
    """A normal distribution, truncated to the ellipsoid with the half-axes `bound_mm`. Both are (x, y, z).

    At every shift, the goals must also hold with all proton ranges longer or shorter by `range_percent`.
    """

    axes: Axes = Axes.ALL
    sigma_mm: Vector = (5.0, 5.0, 5.0)
    bound_mm: Vector = (10.0, 10.0, 10.0)
    range_percent: float = 0.0

    @property
    def range_errors(self) -> tuple[float, ...]:
        return (0.0, -self.range_percent / 100, self.range_percent / 100) if self.range_percent else (0.0,)

    @property
    def limits_mm(self) -> Floats:
        """The largest distance in each `Direction`: the paper's alpha-bar, and zero off the axes in play."""
        return np.array([self.bound_mm[d.axis] if d in directions_of(self.axes) else 0.0 for d in Direction])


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

    def holds(self, shifts_mm: Floats) -> Mask:
        half_axes_mm = np.maximum(self.distances_mm, 1e-9)[octant_of(shifts_mm)]
        return np.asarray(((shifts_mm / half_axes_mm) ** 2).sum(axis=-1) <= 1)


@dataclass(frozen=True)
class Scenario:
    """`roles` are the robust roles whose set ends at this shift."""

    name: str
    shift_mm: Vector
    roles: tuple[str, ...] = ()
    range_error: float = 0.0

    def requires(self, role: str) -> bool:
        """Whether the role's goals must hold here: all without error, and a robust role's in its own set."""
        return self == NOMINAL or role in self.roles


NOMINAL = Scenario("nominal", NO_SHIFT)


def axis_scenarios(sets: dict[str, UncertaintySet], error: SetupError) -> tuple[Scenario, ...]:
    """The nominal scenario, and the ends of each role's set; then all of them again under each range error."""
    scenarios = [NOMINAL]
    for role, own in sets.items():
        for direction in directions_of(error.axes):
            sharing = tuple(other for other in sets if sets[other][direction] == own[direction])
            scenarios.append(Scenario(f"{role}-{direction}", own.end_mm(direction), sharing))
    under_range_errors = (
        Scenario(f"{s.name}-{'long' if off > 0 else 'short'}", s.shift_mm, s.roles or tuple(sets), off)
        for off in error.range_errors[1:]
        for s in scenarios
    )
    return (*scenarios, *under_range_errors)
