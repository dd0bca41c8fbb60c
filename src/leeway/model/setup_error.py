"""Setup errors, and the directions in which they are measured.

A shift moves the isocentre; the patient stays fixed. An anterior shift is thus the patient lying more posterior.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum

import numpy as np

from leeway.model.choices import Axes
from leeway.model.scenario import Scenario, ScenarioBatch
from leeway.support.arrays import Floats, Vector, vector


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

    def scenarios_at(self, shifts_mm: Iterable[Vector | Floats]) -> list[Scenario]:
        """Each shift under each range error."""
        return [Scenario(vector(shift_mm), off) for shift_mm in shifts_mm for off in self.range_errors]

    def batches_at(self, shifts_mm: Floats) -> list[ScenarioBatch]:
        return [ScenarioBatch(shifts_mm, off) for off in self.range_errors]

    @property
    def limits_mm(self) -> Floats:
        """The largest distance in each `Direction`: the paper's alpha-bar, and zero off the axes in play."""
        return np.array([self.bound_mm[d.axis] if d in directions_of(self.axes) else 0.0 for d in Direction])
