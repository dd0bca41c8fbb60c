"""Places in the unit ball at which an uncertainty set is examined. Times the set's distances, they are shifts."""

import hashlib
from dataclasses import replace

import numpy as np

from leeway.model.choices import Axes, Scenarios
from leeway.model.scenario import NOMINAL, Scenario, ScenarioBatch
from leeway.model.setup_error import LEAST_DISTANCE_MM, MOST_SIGMAS, SetupError, directions_of
from leeway.support.arrays import Floats, Mask
from leeway.uncertainty.sets import UncertaintySet, octant_of, stretched

_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))


class ScenarioLattice:
    """The scenarios at which the robust `roles`' sets are examined: each of the `places`, the origin first, under each
    range error. They move with the distances. Scenario 0 is the nominal one, and random errors blur all others.

    With rotations, as many places again lie on the sphere of shift and rotation together, so that the two add in
    quadrature, as independent errors do. A rotation there is as many standard deviations as the set's distances are.
    """

    def __init__(self, error: SetupError, roles: tuple[str, ...], places: Floats) -> None:
        self.error, self.roles = error, roles
        places = np.pad(places, ((0, any(error.blur_mm)), (0, 3 * bool(error.rotation_deg.any()))))
        if error.rotation_deg.any():
            places = np.vstack([places, _with_rotations(len(places) // 2, error.rotation_deg > 0)])
        self.range_errors = np.repeat(error.range_errors, len(places))
        all_places = np.tile(places, (len(error.range_errors), 1))
        self._all_places, self._turns_deg = all_places[:, :3], None
        if error.rotation_deg.any():
            self._turns_deg = all_places[:, 3:] * error.rotation_deg
        self._octants = octant_of(self._all_places).ravel()
        self.places_with_range = np.column_stack([all_places, np.sign(self.range_errors)])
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

    def rotations_deg(self, distances_mm: Floats) -> Floats | None:
        """Likewise; None without rotations."""
        if self._turns_deg is None:
            return None
        return (self.error.in_sigmas(distances_mm)[:, None, None] * self._turns_deg).reshape(-1, 3)

    def scenarios_of(self, role: str, distances_mm: Floats) -> ScenarioBatch:
        """All with the blur, which the nominal one in fact lacks."""
        row_mm = distances_mm[self.roles.index(role)][None]
        return ScenarioBatch(self.shifts_mm(row_mm), self.range_errors, self.rotations_deg(row_mm), self.error.blur_mm)

    def batches_of(self, role: str, distances_mm: Floats) -> list[ScenarioBatch]:
        """A role's scenarios in their order, each batch with one range error."""
        parts = self.scenarios_of(role, distances_mm).in_parts(len(self.range_errors) // len(self.error.range_errors))
        first, *others = (replace(part, range_error=float(part.range_errors[0])) for part in parts)
        return [NOMINAL.batch, first[1:], *others] if any(self.error.blur_mm) else [first, *others]

    def scenario(self, role: str, index: int, distances_mm: Floats) -> Scenario:
        return next(iter(self.scenarios_of(role, distances_mm)[index : index + 1])) if index else NOMINAL

    def ends_mm(self, distances_mm: Floats) -> Floats:
        """The ends of all sets; in each direction the nearest first."""
        sides = directions_of(self.error.axes)
        return np.array([side.shift_mm(mm) for side in sides for mm in np.sort(distances_mm[:, side.value])])

    def sets(self, distances_mm: Floats) -> dict[str, UncertaintySet]:
        return {role: UncertaintySet(tuple(row)) for role, row in zip(self.roles, distances_mm.tolist(), strict=True)}

    def distance_gradient(self, distances_mm: Floats, by_shifts: Floats, by_rotations: Floats) -> Floats:
        """The adjoint of `shifts_mm` and `rotations_deg`."""
        by_places = by_shifts.reshape(-1, *self._all_places.shape) * self._all_places
        gradient = np.array([np.bincount(self._octants, row.ravel(), 6) for row in by_places])
        if self._turns_deg is not None:
            by_sigmas = (by_rotations.reshape(by_places.shape) * self._turns_deg).sum(axis=(1, 2))
            sigmas_mm, radii = np.repeat(self.error.mean_sigma_mm, 2), self.error.in_sigmas(distances_mm)[:, None]
            slopes = (radii / np.maximum(distances_mm, LEAST_DISTANCE_MM)) ** 3 * sigmas_mm**2 / 6
            gradient += by_sigmas[:, None] * slopes * (radii < MOST_SIGMAS)
        return gradient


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


def _with_rotations(pairs: int, is_turned: Mask) -> Floats:
    """Opposite pairs (2 x pairs, 6) on the unit sphere, each as far as can be from earlier ones and mere shifts."""
    ways = np.random.default_rng(0).normal(size=(40 * pairs, 6)) * np.append(np.ones(3), is_turned)
    ways /= np.linalg.norm(ways, axis=1, keepdims=True)
    cosines, chosen = np.linalg.norm(ways[:, :3], axis=1), []
    for _ in range(pairs):
        chosen.append(ways[cosines.argmin()])
        cosines = np.maximum(cosines, np.abs(ways @ chosen[-1]))
    return np.vstack([chosen, np.negative(chosen)])


def _sphere(count: int) -> Floats:
    """Fibonacci's spiral, which spaces any number of points evenly."""
    z, turns = 1 - (2 * np.arange(count) + 1) / count, _GOLDEN_ANGLE * np.arange(count)
    return np.column_stack([np.sqrt(1 - z**2) * np.cos(turns), np.sqrt(1 - z**2) * np.sin(turns), z])
