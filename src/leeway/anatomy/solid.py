"""An ROI as a solid: thin columns along z, whose ends follow the surface between the contours."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from leeway.anatomy.polygons import fill, slab_reach_mm, volume_cc
from leeway.model.grid import GRID_SPACING_MM
from leeway.model.structure import Structure
from leeway.support.arrays import Floats, Ints, Mask
from leeway.support.errors import InputError

_COLUMNS_ACROSS, _FEWEST_TO_THIN = 100, 5000
_MAX_COLUMNS_PER_VOXEL_SIDE = 64
_MAX_PIXELS_PER_PLANE = 1_000_000


@dataclass(frozen=True, eq=False)
class Solid:
    """Columns of equal cross-section at (x, y), from `bottom_mm` to `top_mm`. Each lies in one planning-grid column."""

    x_mm: Floats
    y_mm: Floats
    bottom_mm: Floats
    top_mm: Floats
    width_mm: float
    volume_cc: float

    @cached_property
    def cc_per_mm(self) -> float:
        return self.volume_cc / float((self.top_mm - self.bottom_mm).sum())

    @cached_property
    def bounds_mm(self) -> Floats:
        low = self.x_mm.min(), self.y_mm.min(), self.bottom_mm.min()
        return np.array([low, (self.x_mm.max(), self.y_mm.max(), self.top_mm.max())])

    @property
    def ends_mm(self) -> Floats:
        """Both ends of every column, (n, 3). Their convex hull is the solid's."""
        return np.vstack([np.column_stack([self.x_mm, self.y_mm, z]) for z in (self.bottom_mm, self.top_mm)])

    @property
    def centroid_mm(self) -> Floats:
        middles = [self.x_mm, self.y_mm, (self.bottom_mm + self.top_mm) / 2]
        return np.average(middles, axis=1, weights=self.top_mm - self.bottom_mm)


def every_fifth_column(solid: Solid) -> Solid:
    """By knight's moves, so that every x and every y is kept."""
    i, j = (np.rint((axis - axis.min()) / solid.width_mm).astype(int) for axis in (solid.x_mm, solid.y_mm))
    kept = ((i + 2 * j) % 5 == 0) | (len(i) < _FEWEST_TO_THIN)
    return replace(
        solid, x_mm=solid.x_mm[kept], y_mm=solid.y_mm[kept], bottom_mm=solid.bottom_mm[kept], top_mm=solid.top_mm[kept]
    )


def solid_of(structure: Structure) -> Solid:
    """Interpolate between the contours, and close each end with a flat cap of half a slice."""
    volume = volume_cc(structure)
    low, high = structure.bounds_mm
    width_mm = _column_width_mm(structure, volume)
    x_mm, y_mm = (
        (np.arange(np.floor(low[axis] / width_mm) - 1, np.ceil(high[axis] / width_mm) + 1) + 0.5) * width_mm
        for axis in (0, 1)
    )
    down, up, joined = slab_reach_mm(structure)
    bottom_mm = np.zeros((len(y_mm), len(x_mm)))
    columns = []

    def close(ending: Mask, top_mm: Floats | float) -> None:
        rows, places = _pixels(ending).T
        columns.append(np.array([x_mm[places], y_mm[rows], bottom_mm[ending], np.broadcast_to(top_mm, rows.shape)]))

    lower = _Section(np.zeros(bottom_mm.shape, dtype=bool))
    for index, plane in enumerate(structure.planes):
        upper = _Section(fill(plane, x_mm, y_mm))
        if index and joined[index - 1]:
            step_mm = 2 * down[index]
            ending, starting = lower.inside & ~upper.inside, upper.inside & ~lower.inside
            close(ending, plane.z_mm - step_mm * (1 - _reach(lower, upper, ending)))
            bottom_mm[starting] = plane.z_mm - step_mm * _reach(upper, lower, starting)
        else:
            bottom_mm[upper.inside] = plane.z_mm - down[index]
        if not joined[index]:
            close(upper.inside, plane.z_mm + up[index])
        lower = upper
    x, y, bottom, top = np.hstack(columns)
    if not len(x) or volume <= 0:
        raise InputError(
            f'The contours of the ROI "{structure.name}" enclose no volume. Redraw it, or use another ROI.'
        )
    order = np.lexsort((x, y))
    return Solid(x[order], y[order], bottom[order], top[order], width_mm, volume)


def _column_width_mm(structure: Structure, volume: float) -> float:
    """A whole fraction of the voxel, fine enough for the mean cross-section to be about a hundred columns across."""
    size_mm = np.ptp(structure.bounds_mm, axis=0)
    across_mm = max(np.sqrt(volume * 1000 / size_mm[2]), 1e-3)
    wanted = np.ceil(GRID_SPACING_MM * _COLUMNS_ACROSS / across_mm)
    affordable = np.floor(GRID_SPACING_MM * np.sqrt(_MAX_PIXELS_PER_PLANE / max(size_mm[0] * size_mm[1], 1e-6)))
    return GRID_SPACING_MM / float(np.clip(min(wanted, affordable), 2, _MAX_COLUMNS_PER_VOXEL_SIDE))


class _Section:
    """One plane's pixels, and each one's distance to the contour."""

    def __init__(self, inside: Mask) -> None:
        self.inside = inside

    @cached_property
    def _rim(self) -> KDTree:
        """The outer pixels are empty, so each inside has four neighbours."""
        inside = self.inside
        is_enclosed = inside[:-2, 1:-1] & inside[2:, 1:-1] & inside[1:-1, :-2] & inside[1:-1, 2:]
        return KDTree(_pixels(inside[1:-1, 1:-1] & ~is_enclosed) + 1)

    @cached_property
    def islands(self) -> tuple[Ints, int]:
        return ndimage.label(self.inside, np.ones((3, 3)))

    def distance(self, where: Mask) -> Floats:
        """In pixels. The contour runs half a pixel outside the centres of the rim."""
        return self._rim.query(_pixels(where))[0] + np.where(self.inside[where], 0.5, -0.5)


def _pixels(mask: Mask) -> Ints:
    """As `argwhere`, which is slow in two dimensions."""
    return np.column_stack(np.divmod(np.flatnonzero(mask), mask.shape[1]))


def _reach(section: _Section, other: _Section, overhang: Mask) -> Floats:
    """The share of the way to the other plane that each pixel of `overhang`, which only `section` covers, stays inside.

    Distances to the two contours give the order in which the pixels drop out. Within each patch they are then spaced
    evenly, so that the area changes linearly and the patch has the volume of a half-slice slab. Blending the distances
    alone would shave volume off every convex shape.
    """
    if not overhang.any() or not other.inside.any():
        return np.full(int(overhang.sum()), 0.5)
    to_section = section.distance(overhang)
    blend = to_section / (to_section + other.distance(overhang))
    patches = ndimage.label(overhang, np.ones((3, 3)))[0][overhang]
    _, tie, tied = np.unique(patches + blend, return_inverse=True, return_counts=True)
    sizes = np.bincount(patches)
    rank = (np.cumsum(tied) - tied / 2)[tie] - (np.cumsum(sizes) - sizes)[patches]
    islands, count = section.islands
    continues = np.zeros(count + 1, dtype=bool)
    continues[islands[other.inside]] = True
    return np.where(continues[islands[overhang]], rank / sizes[patches], 0.5)
