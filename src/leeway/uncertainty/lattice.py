"""Places in the unit ball at which an uncertainty set is examined. Times the set's distances, they are shifts."""

import hashlib

import numpy as np

from leeway.model.choices import Axes, Scenarios
from leeway.model.scenario import Scenario
from leeway.model.setup_error import SetupError, directions_of
from leeway.support.arrays import Floats, vector
from leeway.uncertainty.sets import UncertaintySet, octant_of, stretched

_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))


class ScenarioLattice:
    """The scenarios at which the robust `roles`' sets are examined: each of the `places`, the origin first, under each
    range error. They move with the distances. Scenario 0 is the nominal one."""

    def __init__(self, error: SetupError, roles: tuple[str, ...], places: Floats) -> None:
        self.error, self.roles, self.places = error, roles, places
        self.range_errors = np.repeat(error.range_errors, len(places))
        self._all_places = np.tile(places, (len(error.range_errors), 1))
        self._octants = octant_of(self._all_places).ravel()
        self.places_with_range = np.column_stack([self._all_places, np.sign(self.range_errors)])
        self.largest_mm = np.tile(error.limits_mm, (len(roles), 1))

    @property
    def signature(self) -> str:
        """Equal for lattices that number their scenarios alike."""
        return f"{self.roles} {hashlib.sha256(self.places_with_range.tobytes()).hexdigest()[:16]}"

    def first_of(self, role: str) -> int:
        """Where a role's scenarios start in `shifts_mm`. A role that is not robust has only the nominal one."""
        return self.roles.index(role) * len(self._all_places) if role in self.roles else 0

    def shifts_mm(self, distances_mm: Floats) -> Floats:
        """Of every scenario of every role."""
        return stretched(self._all_places, distances_mm).reshape(-1, 3)

    def shifts_of(self, role: str, distances_mm: Floats) -> Floats:
        return stretched(self._all_places, distances_mm[self.roles.index(role)])

    def scenario(self, index: int, shifts_mm: Floats) -> Scenario:
        return Scenario(vector(shifts_mm[index]), float(self.range_errors[index]))

    def ends_mm(self, distances_mm: Floats) -> Floats:
        """The ends of all sets; in each direction the nearest first."""
        sides = directions_of(self.error.axes)
        return np.array([side.shift_mm(mm) for side in sides for mm in np.sort(distances_mm[:, side.value])])

    def sets(self, distances_mm: Floats) -> dict[str, UncertaintySet]:
        return {role: UncertaintySet(tuple(row)) for role, row in zip(self.roles, distances_mm.tolist(), strict=True)}

    def distance_gradient(self, shift_gradient: Floats) -> Floats:
        """The adjoint of `shifts_mm`."""
        by_places = shift_gradient.reshape(-1, *self._all_places.shape) * self._all_places
        return np.array([np.bincount(self._octants, row.ravel(), 6) for row in by_places])


def axis_places(axes: Axes, steps: int) -> Floats:
    """The origin, then the ends of the axes, then `steps - 1` places on the way to each."""
    shares = np.arange(steps, 0, -1) / steps
    return np.array([(0.0, 0.0, 0.0), *(d.shift_mm(share) for share in shares for d in directions_of(axes))])


def lattice_places(axes: Axes, scenarios: Scenarios, steps: int, on_surface: int) -> Floats:
    """The axes, and for adaptive scenarios in 3-D the surface and two sparser shells inside it."""
    if axes is Axes.AP or scenarios is Scenarios.AXES:
        return axis_places(axes, steps)
    shells = ((1.0, on_surface), (0.75, on_surface // 4), (0.45, on_surface // 10))
    return np.vstack([axis_places(axes, steps), *(radius * _sphere(count) for radius, count in shells)])


def _sphere(count: int) -> Floats:
    """Fibonacci's spiral, which spaces any number of points evenly."""
    z, turns = 1 - (2 * np.arange(count) + 1) / count, _GOLDEN_ANGLE * np.arange(count)
    return np.column_stack([np.sqrt(1 - z**2) * np.cos(turns), np.sqrt(1 - z**2) * np.sin(turns), z])
