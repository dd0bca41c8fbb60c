"""The final dose at any shift, estimated in a fraction of a millisecond.

It is the fast dose plus a correction: final minus fast, computed at a few shifts (the anchors) and interpolated between
them. At an anchor the estimate is the final dose itself.
"""

from collections.abc import Iterable
from itertools import product

import numpy as np
from scipy.spatial.distance import cdist

from leeway.dose.fast import FastDose, trace
from leeway.dose.final import FinalDose, Wanted
from leeway.evaluate.goals import Judge
from leeway.model.arrays import Floats, Vector
from leeway.model.grid import Volume
from leeway.model.uncertainty import NO_SHIFT

_TREND_MM = 1.0


class Corrections:
    """Radial basis functions |r| with a linear trend. Along a line of anchors, that is linear interpolation."""

    def __init__(self) -> None:
        self.by_shift: dict[Vector, dict[str, Floats]] = {}

    def add(self, shift_mm: Vector, by_name: dict[str, Floats]) -> None:
        self.by_shift[shift_mm] = by_name
        self._anchors_mm = np.array(list(self.by_shift))
        system = np.pad(self._basis(self._anchors_mm), ((0, 1), (0, 0)), constant_values=1.0)
        system[-1, -1] = 0
        self._inverse = np.linalg.inv(system)[:, :-1]
        self._stacked: dict[str, Floats] = {}

    def at(self, name: str, shifts_mm: Floats) -> Floats:
        if name not in self._stacked:
            self._stacked[name] = np.array([own[name] for own in self.by_shift.values()])
        return (self._basis(shifts_mm) @ self._inverse).astype(np.float32) @ self._stacked[name]

    def _basis(self, shifts_mm: Floats) -> Floats:
        likeness = shifts_mm @ self._anchors_mm.T / _TREND_MM - cdist(shifts_mm, self._anchors_mm)
        return np.column_stack([likeness, np.ones(len(shifts_mm))])


class Estimate:
    """`fast` may be replaced as a plan changes. Shifted doses are known in the robust ROIs alone."""

    def __init__(self, judge: Judge, fast: FastDose) -> None:
        self.fast, self._judge, region = fast, judge, judge.region
        self.voxels = trace(judge.patient.medium, fast.beams, region.positions_mm, everywhere=True)
        rows = (np.cumsum(region.mask) - 1).reshape(region.mask.shape)[region.grid.box_of(judge.near.grid)]
        self._own_points = {role: self.voxels.picked(rows[own.mask]) for role, own in judge.surroundings.items()}
        self._everywhere_gy: Floats | float = 0.0
        self._corrections: dict[float, Corrections] = {}

    def calibrate(self, final: FinalDose, shifts_mm: Iterable[Vector], range_errors: Iterable[float] = (0.0,)) -> None:
        """Start afresh from the final dose of the plan that `fast` belongs to."""
        region, errors = self._judge.region, product([NO_SHIFT, *shifts_mm], range_errors)
        wanted = self._wanted(error for error in errors if error != (NO_SHIFT, 0.0))
        nominal, *doses = final.each([Wanted(region), *wanted])
        self._corrections = {}
        self._everywhere_gy = nominal.values[region.mask] - self.fast.at(self.voxels, np.zeros(3))[0]
        self.add(nominal, NO_SHIFT, 0.0)
        for own, dose_gy in zip(wanted, doses, strict=True):
            self.add(dose_gy, own.shift_mm, own.range_error)

    def anchor(self, final: FinalDose, shifts_mm: Iterable[Vector], range_errors: Iterable[float] = (0.0,)) -> bool:
        """Make the estimate exact at these shifts too. False if it was."""
        known = {(shift_mm, off) for off, own in self._corrections.items() for shift_mm in own.by_shift}
        wanted = self._wanted(error for error in product(shifts_mm, range_errors) if error not in known)
        for own, dose_gy in zip(wanted, list(final.each(wanted)), strict=True):
            self.add(dose_gy, own.shift_mm, own.range_error)
        return bool(wanted)

    def _wanted(self, errors: Iterable[tuple[Vector, float]]) -> list[Wanted]:
        return [Wanted(self._judge.near, *error) for error in dict.fromkeys(errors)]

    def add(self, final_gy: Volume, shift_mm: Vector, range_error: float) -> None:
        near_gy = final_gy.values[final_gy.grid.box_of(self._judge.near.grid)]
        by_role_gy = {
            role: near_gy[own.mask] - self.fast.at(self._own_points[role], np.array(shift_mm), range_error)[0]
            for role, own in self._judge.surroundings.items()
        }
        self._corrections.setdefault(range_error, Corrections()).add(shift_mm, by_role_gy)

    def nominal(self) -> Volume:
        return self._judge.region.filled(self.fast.at(self.voxels, np.zeros(3))[0] + self._everywhere_gy)

    def doses_gy(self, role: str, shifts_mm: Floats, range_error: float = 0.0) -> Floats:
        """Shape (shift, voxel of the role's surroundings)."""
        doses_gy = self.fast.at(self._own_points[role], shifts_mm, range_error)
        if self._corrections:
            doses_gy += self._corrections[range_error].at(role, shifts_mm)
        return doses_gy

    def shifted(self, role: str, shift_mm: Vector | Floats, range_error: float = 0.0) -> Volume:
        return self._judge.surroundings[role].filled(self.doses_gy(role, np.array([shift_mm]), range_error)[0])
