"""Solids on the planning grid: partial volumes, and points that stand for the inside and the surface."""

from dataclasses import dataclass

import numpy as np

from leeway.anatomy.solid import Solid
from leeway.model.grid import GRID_SPACING_MM, Grid
from leeway.support.arrays import Floats
from leeway.support.kernels import kernel

VOXEL_CC = GRID_SPACING_MM**3 / 1000
LARGEST_WITH_SURFACE_CC = 2000.0  # a larger ROI, such as the body, has too many surface points to follow


@dataclass(frozen=True, eq=False)
class Pieces:
    """A solid cut up: each piece's centre of mass (n, 3) and volume."""

    centres_mm: Floats
    volumes_cc: Floats


def partial_volumes(solid: Solid, grid: Grid) -> Floats:
    """The share of each voxel of a planning grid that lies inside the solid."""
    return np.minimum(_moments(solid, grid, orders=1)[..., 0] / VOXEL_CC, 1.0)


def pieces_of(solid: Solid, grid: Grid) -> Pieces:
    """The parts of the solid in the voxels of a planning grid."""
    grid = grid.crop(grid.box_around(solid.bounds_mm))
    moments = _moments(solid, grid, orders=4)
    moments = moments[moments[..., 0] > 0]
    return Pieces(moments[:, 1:] / moments[:, :1], moments[:, 0].copy())


def surface_points_mm(solid: Solid, spacing_mm: float) -> Floats:
    """Points (n, 3) on the surface, about one in each cube of the given size."""
    middle = solid.centroid_mm
    heights_mm = np.arange(solid.bottom_mm.min() + spacing_mm + 1e-9, solid.top_mm.max(), spacing_mm)
    points = np.vstack([solid.ends_mm, wall_points_mm(solid, heights_mm)])
    # The outermost point of each cube is the one that a dose gradient across the surface hits first.
    points = points[np.argsort(-np.linalg.norm(points - middle, axis=1), kind="stable")]
    cubes = np.floor((points - points.min(axis=0)) / spacing_mm).astype(np.int64)
    return points[np.unique(np.ravel_multi_index(tuple(cubes.T), tuple(cubes.max(axis=0) + 1)), return_index=True)[1]]


def wall_points_mm(solid: Solid, heights_mm: Floats) -> Floats:
    """Where the surface runs along z, no column ends; take the rim of the cross-section at these heights."""
    places, rows = (np.rint((axis - axis.min()) / solid.width_mm).astype(int) + 1 for axis in (solid.x_mm, solid.y_mm))
    walls = [np.empty((0, 3))]
    for z_mm in heights_mm:
        cut = np.flatnonzero((solid.bottom_mm <= z_mm) & (z_mm < solid.top_mm))
        row, place = rows[cut], places[cut]
        inside = np.zeros((rows.max() + 2, places.max() + 2), dtype=bool)
        inside[row, place] = True
        rim = cut[~(inside[row - 1, place] & inside[row + 1, place] & inside[row, place - 1] & inside[row, place + 1])]
        walls.append(np.column_stack([solid.x_mm[rim], solid.y_mm[rim], np.full(len(rim), z_mm)]))
    return np.vstack(walls)


def _moments(solid: Solid, grid: Grid, orders: int) -> Floats:
    moments = np.zeros((*grid.shape, orders))
    columns = np.column_stack([solid.x_mm, solid.y_mm, solid.bottom_mm, solid.top_mm])
    _accumulate(columns, grid.bounds_mm[0].copy(), moments)
    moments *= solid.cc_per_mm
    return moments


@kernel
def _accumulate(columns_mm: Floats, corner_mm: Floats, moments: Floats) -> None:
    """Add each column's length in each voxel, and, if there is room, that length times its centre (x, y, z)."""
    for x, y, bottom, top in columns_mm:
        i = int(np.floor((x - corner_mm[0]) / GRID_SPACING_MM))
        j = int(np.floor((y - corner_mm[1]) / GRID_SPACING_MM))
        if not (0 <= i < moments.shape[2] and 0 <= j < moments.shape[1]):
            continue
        first = max(int(np.floor((bottom - corner_mm[2]) / GRID_SPACING_MM)), 0)
        last = min(int(np.ceil((top - corner_mm[2]) / GRID_SPACING_MM)), moments.shape[0])
        for k in range(first, last):
            low = max(bottom, corner_mm[2] + k * GRID_SPACING_MM)
            length = min(top, corner_mm[2] + (k + 1) * GRID_SPACING_MM) - low
            moments[k, j, i, 0] += length
            if moments.shape[3] > 1:
                moments[k, j, i, 1] += length * x
                moments[k, j, i, 2] += length * y
                moments[k, j, i, 3] += length * (low + length / 2)
