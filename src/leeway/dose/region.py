"""The voxels that get a dose."""

from dataclasses import dataclass

import numpy as np

from leeway.model.grid import Grid, Volume
from leeway.support.arrays import Floats, Mask


@dataclass(frozen=True, eq=False)
class Region:
    """Some voxels of a grid, and their centres (3, n)."""

    grid: Grid
    mask: Mask
    positions_mm: Floats

    @classmethod
    def of(cls, grid: Grid, mask: Mask | None = None) -> "Region":
        mask = np.ones(grid.shape, dtype=bool) if mask is None else mask
        k, j, i = np.nonzero(mask)
        return cls(grid, mask, np.array([grid.x_mm[i], grid.y_mm[j], grid.z_mm[k]], dtype=np.float32))

    @property
    def bounds_mm(self) -> Floats:
        return np.array([axis[[0, -1]] for axis in self.grid.axes_mm]).T

    def filled(self, dose_gy: Floats) -> Volume:
        """Rounding, and the fit in a basis of Gaussians, can give slightly negative doses far from a beam."""
        values = np.zeros(self.grid.shape, dtype=np.float32)
        values[self.mask] = np.maximum(dose_gy, 0)
        return Volume(self.grid, values)
