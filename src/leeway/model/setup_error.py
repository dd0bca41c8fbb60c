"""Setup errors, and the directions in which they are measured.

A shift moves the isocentre; the patient stays fixed. An anterior shift is thus the patient lying more posterior.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import Enum

import numpy as np

from leeway.model.choices import Axes
from leeway.model.scenario import NO_SHIFT, Scenario, ScenarioBatch
from leeway.support.arrays import Floats, Mask, Vector, vector

LEAST_DISTANCE_MM, MOST_SIGMAS = 1e-6, 3.5
_PLANNED_SIGMAS = 3.0
MARGIN_PER_BLUR = 0.7  # van Herk et al. (2000)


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
    """The errors of a course of `fractions`. Vectors are (x, y, z), and every distribution is normal.

    The systematic shift has `sigma_mm`, truncated to the ellipsoid with the half-axes `bound_mm`. Each fraction adds a
    random shift of `random_sigma_mm`. The rotation about the isocentre is systematic.

    At every shift of a set, the goals must also hold with all proton ranges longer or shorter by `range_percent`. A
    course is tried under all three, unless it draws its own from `range_sigma_percent`, truncated there.
    """

    axes: Axes = Axes.ALL
    sigma_mm: Vector = (5.0, 5.0, 5.0)
    bound_mm: Vector = (10.0, 10.0, 10.0)
    range_percent: float = 0.0
    random_sigma_mm: Vector = NO_SHIFT
    rotation_sigma_deg: Vector = NO_SHIFT
    range_sigma_percent: float = 0.0
    fractions: int = 1

    @property
    def range_errors(self) -> tuple[float, ...]:
        return (0.0, -self.range_percent / 100, self.range_percent / 100) if self.range_percent else (0.0,)

    def scenarios_at(self, shifts_mm: Iterable[Vector | Floats], rotation_deg: Vector = NO_SHIFT) -> list[Scenario]:
        """The dose to be expected at each shift, under each range error."""
        blur_mm = self.blur_mm
        return [Scenario(vector(mm), off, rotation_deg, blur_mm) for mm in shifts_mm for off in self.range_errors]

    def batches_at(self, shifts_mm: Floats, rotations_deg: Floats | None = None) -> list[ScenarioBatch]:
        return [ScenarioBatch(shifts_mm, off, rotations_deg, self.blur_mm) for off in self.range_errors]

    @property
    def mean_bound_mm(self) -> Floats:
        """The largest mean shift that is planned for. No bound cuts off the mean of the random shifts."""
        if not self.random_mm.any():
            return np.array(self.bound_mm)
        return np.hypot(self.bound_mm, _PLANNED_SIGMAS * self.random_mm / np.sqrt(self.fractions)).round(2)

    @property
    def limits_mm(self) -> Floats:
        """The largest distance in each `Direction`: the paper's alpha-bar, and zero off the axes in play."""
        return np.repeat(self.mean_bound_mm * self._is_in_play, 2)

    @property
    def random_mm(self) -> Floats:
        """The random shift's standard deviations along the axes in play."""
        return np.multiply(self.random_sigma_mm, self._is_in_play)

    @property
    def _is_in_play(self) -> Mask:
        return np.isin(range(3), [direction.axis for direction in directions_of(self.axes)])

    @property
    def rotation_deg(self) -> Floats:
        """The rotation's standard deviations. Errors from front to back only have none."""
        return np.multiply(self.rotation_sigma_deg, self.axes is Axes.ALL)

    @property
    def blur_mm(self) -> Vector:
        """How the fractions scatter about their own mean."""
        return vector(self.random_mm * np.sqrt(1 - 1 / self.fractions))

    @property
    def mean_sigma_mm(self) -> Floats:
        """Of a course's mean shift, before truncation: the mean of N random shifts acts as a further systematic one."""
        return np.hypot(self.sigma_mm, self.random_mm / np.sqrt(self.fractions))

    @property
    def is_a_shift_alone(self) -> bool:
        """Whether a course is just one shift, so that the sets promise all that is sampled in them."""
        return not (self.random_mm.any() or self.rotation_deg.any())

    @property
    def reach_mm(self) -> Floats:
        """How far beyond a target its dose may have to reach in each `Direction`, rotations apart."""
        return self.limits_mm + MARGIN_PER_BLUR * np.repeat(self.blur_mm, 2)

    @property
    def farthest_mm(self) -> float:
        return float(self.mean_bound_mm.max()) + MARGIN_PER_BLUR * max(self.blur_mm)

    def in_sigmas(self, distances_mm: Floats) -> Floats:
        """The size of sets (..., 6) in standard deviations of the mean shift. Short distances count most, and no
        more is counted than errors ever reach."""
        shares = np.repeat(self.mean_sigma_mm, 2) / np.maximum(distances_mm, LEAST_DISTANCE_MM)
        return np.minimum(1 / np.sqrt(np.mean(shares**2, axis=-1)), MOST_SIGMAS)

    @property
    def largest_rotation_deg(self) -> Floats:
        """About each axis, that goes with the largest sets."""
        return self.rotation_deg * self.in_sigmas(self.limits_mm)

    def turns(self, both_ways: bool = False) -> list[Scenario]:
        """That rotation about each axis in turn: where final doses tell what the fast dose misses of rotations."""
        turns_deg = np.diag(self.largest_rotation_deg.round(2))
        turns_deg = np.vstack([turns_deg, *[-turns_deg] * both_ways])
        return [Scenario(rotation_deg=vector(deg), blur_mm=self.blur_mm) for deg in turns_deg if deg.any()]

    def turned_mm(self, levers_mm: Floats) -> float:
        """At most how far that rotation moves any of these points (n, 3) about the isocentre."""
        return float(np.radians(self.largest_rotation_deg.max()) * np.linalg.norm(levers_mm, axis=1).max())

    def reach_along_mm(self, ways: Floats, levers_mm: Floats) -> Floats:
        """`reach_mm` along unit vectors (n, 3), at points that lie `levers_mm` from the isocentre. Independent errors
        add in quadrature."""
        shifted_mm = np.linalg.norm(ways * self.limits_mm[2 * np.arange(3) + (ways < 0)], axis=1)
        turned_mm = np.linalg.norm(np.cross(levers_mm, ways) * np.radians(self.largest_rotation_deg), axis=1)
        return np.hypot(shifted_mm, turned_mm) + MARGIN_PER_BLUR * np.linalg.norm(ways * self.blur_mm, axis=1)

    def without_shifts(self) -> "SetupError":
        """Only the range error is left."""
        return replace(self, bound_mm=NO_SHIFT, random_sigma_mm=NO_SHIFT, rotation_sigma_deg=NO_SHIFT)
