"""The final dose at any shift, estimated in a millisecond.

It is the fast dose plus a correction: final minus fast, computed at a few shifts along the axes (the anchors), and
interpolated along each axis between them. At an anchor the estimate is the final dose itself.
"""

from collections.abc import Callable, Iterable

import numpy as np

from leeway.dose.final import FinalDose
from leeway.dose.lookup import Points
from leeway.dose.region import Region
from leeway.model.arrays import Floats, Vector
from leeway.model.grid import Volume
from leeway.model.uncertainty import NO_SHIFT

LookUp = Callable[[Points, Vector], Floats]


class Estimate:
    """`near` is the part of the region in which shifted doses are wanted. `fast` may be replaced as a plan changes."""

    def __init__(self, region: Region, near: Region, trace: Callable[[Region], Points], fast: LookUp) -> None:
        self.fast, self._region, self._near = fast, region, near
        self._points, self._near_points = trace(region), trace(near)
        self._everywhere: Floats | float = 0.0
        self._anchors: dict[Vector, Floats] = {}

    def calibrate(self, final: FinalDose, shifts_mm: Iterable[Vector]) -> None:
        """Start afresh from the final dose of the plan that `fast` belongs to."""
        nominal = final.in_region(self._region)
        self._everywhere = nominal.values[self._region.mask] - self.fast(self._points, NO_SHIFT)
        near_gy = nominal.values[self._region.grid.box_of(self._near.grid)][self._near.mask]
        self._anchors = {NO_SHIFT: near_gy - self.fast(self._near_points, NO_SHIFT)}
        for shift_mm in shifts_mm:
            self.anchor(final, shift_mm)

    def anchor(self, final: FinalDose, shift_mm: Vector) -> bool:
        """Add a shift along one axis. False if it was there already."""
        if shift_mm in self._anchors:
            return False
        final_gy = final.in_region(self._near, shift_mm).values[self._near.mask]
        self._anchors[shift_mm] = final_gy - self.fast(self._near_points, shift_mm)
        return True

    def nominal(self) -> Volume:
        return self._region.filled(self.fast(self._points, NO_SHIFT) + self._everywhere)

    def shifted(self, shift_mm: Vector) -> Volume:
        dose_gy = self.fast(self._near_points, shift_mm)
        if self._anchors:
            nominal_gy = self._anchors[NO_SHIFT]
            dose_gy += nominal_gy
            for axis in np.flatnonzero(shift_mm):
                on_axis = sorted((at for at in self._anchors if at[axis] or at == NO_SHIFT), key=lambda at: at[axis])
                for at, unit in zip(on_axis, np.eye(len(on_axis)), strict=True):
                    if weight := np.interp(shift_mm[axis], [other[axis] for other in on_axis], unit):
                        dose_gy += np.float32(weight) * (self._anchors[at] - nominal_gy)
        return self._near.filled(dose_gy)
