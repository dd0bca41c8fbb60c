"""Regions of interest as they were drawn."""

from dataclasses import dataclass

import numpy as np

from leeway.support.arrays import Floats


@dataclass(frozen=True, eq=False)
class ContourPlane:
    """The closed polygons, each of shape (n, 2), in one axial plane. Inside is what an odd number of them enclose."""

    z_mm: float
    polygons_mm: tuple[Floats, ...]


@dataclass(frozen=True, eq=False)
class Structure:
    """One ROI.

    `planes` ascend in z. `below_mm` and `above_mm` give each plane's distance to the neighbouring slices. Where the
    next plane is further away than that, the ROI has a gap. `why_empty` tells the user why an ROI that has contours
    has no planes. `number` is its ROINumber, if it was read from a file.
    """

    name: str
    planes: tuple[ContourPlane, ...]
    below_mm: tuple[float, ...]
    above_mm: tuple[float, ...]
    kind: str = "ORGAN"
    density_override: float | None = None
    stopping_power_override: float | None = None
    why_empty: str = ""
    number: float | None = None

    @property
    def is_empty(self) -> bool:
        return not self.planes

    @property
    def has_override(self) -> bool:
        return self.density_override is not None or self.stopping_power_override is not None

    @property
    def bounds_mm(self) -> Floats:
        """Rows low and high, columns (x, y, z), end caps included."""
        corners = np.vstack([polygon for plane in self.planes for polygon in plane.polygons_mm])
        bottom = self.planes[0].z_mm - self.below_mm[0] / 2
        top = self.planes[-1].z_mm + self.above_mm[-1] / 2
        return np.array([[*corners.min(axis=0), bottom], [*corners.max(axis=0), top]])


def slice_distances(planes_z_mm: Floats, slices_z_mm: Floats) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """For each plane, the distance to the slice below it and to the slice above it."""
    steps = np.diff(slices_z_mm)
    nearest = np.abs(planes_z_mm[:, None] - slices_z_mm).argmin(axis=1)
    below, above = steps[np.maximum(nearest - 1, 0)], steps[np.minimum(nearest, len(steps) - 1)]
    return tuple(below.tolist()), tuple(above.tolist())
