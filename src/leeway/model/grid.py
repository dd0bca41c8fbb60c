"""Voxel grids and the values on them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from leeway.support.arrays import Floats

GRID_SPACING_MM = 2.5
Box = tuple[slice, slice, slice]


def cell_edges(centres_mm: Floats) -> Floats:
    """Boundaries halfway between centres. The outer cells are symmetric about their centres."""
    middles = (centres_mm[1:] + centres_mm[:-1]) / 2
    return np.concatenate([[2 * centres_mm[0] - middles[0]], middles, [2 * centres_mm[-1] - middles[-1]]])


@dataclass(frozen=True, eq=False)
class Grid:
    """Voxel centres along the patient axes, each ascending. Arrays on a grid are indexed (z, y, x)."""

    x_mm: Floats
    y_mm: Floats
    z_mm: Floats

    def __post_init__(self) -> None:
        if any(len(axis) < 2 or not np.all(np.diff(axis) > 0) for axis in self.axes_mm):
            raise ValueError("A grid needs at least two ascending positions on each axis.")

    @classmethod
    def covering(cls, low_mm: Floats, high_mm: Floats) -> "Grid":
        """The planning grid over a box. Voxel edges lie on multiples of the spacing, so all such grids line up."""
        first = np.floor(np.asarray(low_mm) / GRID_SPACING_MM)
        last = np.maximum(np.ceil(np.asarray(high_mm) / GRID_SPACING_MM), first + 2)
        return cls(*((np.arange(a, b) + 0.5) * GRID_SPACING_MM for a, b in zip(first, last, strict=True)))

    @property
    def axes_mm(self) -> tuple[Floats, Floats, Floats]:
        return self.x_mm, self.y_mm, self.z_mm

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.z_mm), len(self.y_mm), len(self.x_mm)

    @cached_property
    def origin_mm(self) -> Floats:
        """The centre of voxel (0, 0, 0), as (x, y, z)."""
        return np.array([axis[0] for axis in self.axes_mm])

    @cached_property
    def spacing_mm(self) -> Floats:
        """The mean spacing, as (x, y, z)."""
        return np.array([(axis[-1] - axis[0]) / (len(axis) - 1) for axis in self.axes_mm])

    @property
    def bounds_mm(self) -> Floats:
        """The outer faces: rows low and high, columns (x, y, z)."""
        return np.array([cell_edges(axis)[[0, -1]] for axis in self.axes_mm]).T

    def box_around(self, bounds_mm: Floats) -> Box:
        """The voxels that interpolation anywhere inside the bounds reads."""
        spans = []
        for axis, (low, high) in zip(self.axes_mm, bounds_mm.T, strict=True):
            first = int(np.clip(np.searchsorted(axis, low) - 1, 0, len(axis) - 2))
            spans.append(slice(first, max(int(np.searchsorted(axis, high, side="right")) + 1, first + 2)))
        return spans[2], spans[1], spans[0]

    def box_of(self, part: "Grid") -> Box:
        """Where a cropped grid lies in this one."""
        x, y, z = (
            slice(first := int(np.abs(whole - part_mm[0]).argmin()), first + len(part_mm))
            for whole, part_mm in zip(self.axes_mm, part.axes_mm, strict=True)
        )
        return z, y, x

    def crop(self, box: Box) -> "Grid":
        return Grid(self.x_mm[box[2]], self.y_mm[box[1]], self.z_mm[box[0]])


@dataclass(frozen=True, eq=False)
class Volume:
    """One value per voxel."""

    grid: Grid
    values: Floats

    def __post_init__(self) -> None:
        if self.values.shape != self.grid.shape:
            raise ValueError(f"Values of shape {self.values.shape} do not fit a grid of shape {self.grid.shape}.")
