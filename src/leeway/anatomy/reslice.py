"""An ROI that was drawn in oblique, sagittal or coronal planes, cut into thin axial ones.

`to_patient` is the rotation from the ROI's own coordinates, in which its planes are axial, to the patient's.
"""

from dataclasses import replace
from itertools import product

import numpy as np
from contourpy import contour_generator

from leeway.anatomy.polygons import slab_reach_mm, volume_cc
from leeway.anatomy.solid import Solid, solid_of
from leeway.model.grid import GRID_SPACING_MM, Grid
from leeway.model.structure import ContourPlane, Structure
from leeway.support import limits
from leeway.support.arrays import Floats
from leeway.support.errors import InputError

_FEWEST_PLANES, _THICKEST_MM = 64, GRID_SPACING_MM / 2
_MOST_SAMPLES = 16_000_000
_LEVEL_STEP, _LEVELS = 0.1, (0.1, 0.9)
_VOLUME_TOLERANCE = 0.02


def resliced(drawn: Structure, to_patient: Floats) -> Structure:
    """The solid of `drawn`, interpolated between its own planes, with the same volume."""
    size_mm = np.ptp(drawn.bounds_mm, axis=0)
    limits.RESLICED_VOXELS.check(f'The ROI "{drawn.name}"', float(np.prod(size_mm / GRID_SPACING_MM + 1)))
    solid = solid_of(drawn)
    grid, thickness_mm = _axial_grid(drawn, to_patient, solid.width_mm)
    occupancy = _Occupancy(solid, float(grid.spacing_mm[0]))
    x_mm, y_mm = np.meshgrid(grid.x_mm, grid.y_mm)
    at_zero_mm = x_mm[..., None] * to_patient[0] + y_mm[..., None] * to_patient[1]
    shares = [occupancy.at(at_zero_mm + z_mm * to_patient[2]) for z_mm in grid.z_mm]

    def cut(level: float) -> Structure:
        planes = []
        for z_mm, share in zip(grid.z_mm.tolist(), shares, strict=True):
            if share.max() > level:
                lines = contour_generator(x_mm, y_mm, share, line_type="Separate").lines(level)
                if polygons := tuple(np.asarray(line)[:-1] for line in lines if len(line) > 3):
                    planes.append(ContourPlane(z_mm, polygons))
        steps_mm = (thickness_mm,) * len(planes)
        return replace(drawn, planes=tuple(planes), below_mm=steps_mm, above_mm=steps_mm)

    # Sampling misses the volume by up to a percent. One secant step in the level, a part of a pixel, restores it.
    wide_cc, narrow_cc = (volume_cc(cut(0.5 + step)) for step in (-_LEVEL_STEP, _LEVEL_STEP))
    excess = (wide_cc + narrow_cc - 2 * solid.volume_cc) / max(wide_cc - narrow_cc, 1e-12)
    axial = cut(float(np.clip(0.5 + _LEVEL_STEP * excess, *_LEVELS)))
    if abs(volume_cc(axial) / solid.volume_cc - 1) > _VOLUME_TOLERANCE:
        raise InputError(f'The ROI "{drawn.name}" is too thin to be cut into axial planes. Draw it on the CT.')
    return axial


def _axial_grid(drawn: Structure, to_patient: Floats, pixel_mm: float) -> tuple[Grid, float]:
    """The middles of slabs that span the ROI exactly, with an empty border around it; and their thickness."""
    down, up, _ = slab_reach_mm(drawn)
    corners_mm = np.vstack(
        [
            np.column_stack([polygon, np.full(len(polygon), end_mm)]) @ to_patient.T
            for plane, below, above in zip(drawn.planes, down, up, strict=True)
            for polygon, end_mm in product(plane.polygons_mm, (plane.z_mm - below, plane.z_mm + above))
        ]
    )
    low, size = corners_mm.min(axis=0), np.ptp(corners_mm, axis=0)
    thickest_mm = np.clip(4 * pixel_mm, _THICKEST_MM / 4, _THICKEST_MM)
    count = max(_FEWEST_PLANES, int(np.ceil(size[2] / thickest_mm)))
    pixel_mm = max(pixel_mm, float(np.sqrt(size[0] * size[1] * count / _MOST_SAMPLES)))
    x_mm, y_mm = (low[axis] + pixel_mm * (np.arange(-3, size[axis] / pixel_mm + 3) + 0.5) for axis in (0, 1))
    return Grid(x_mm, y_mm, low[2] + size[2] * (np.arange(count) + 0.5) / count), float(size[2] / count)


class _Occupancy:
    """The share of a short stretch along the columns that lies inside a solid, interpolated between columns.

    The columns are laid end to end on one line, so that one table gives that share at any height in any of them.
    """

    def __init__(self, solid: Solid, stretch_mm: float) -> None:
        self._width_mm = solid.width_mm
        margin_mm = np.array([solid.width_mm, solid.width_mm, stretch_mm / 2])
        self._low_mm = solid.bounds_mm[0] - margin_mm
        self._size_mm = solid.bounds_mm[1] + margin_mm - self._low_mm
        self._across, self._pitch_mm = round(self._size_mm[0] / solid.width_mm) + 2, self._size_mm[2] + 2 * stretch_mm
        i, j = np.rint((np.column_stack([solid.x_mm, solid.y_mm]) - self._low_mm[:2]) / solid.width_mm).T
        starts_mm = self._on_line_mm(i, j, solid.bottom_mm - self._low_mm[2])
        order = np.argsort(starts_mm)
        starts_mm, lengths_mm = starts_mm[order], (solid.top_mm - solid.bottom_mm)[order]
        ends_mm = np.column_stack([starts_mm, starts_mm + lengths_mm]).ravel()
        inside_mm = np.column_stack([np.cumsum(lengths_mm) - lengths_mm, np.cumsum(lengths_mm)]).ravel()
        sides_mm = np.array([[-0.5], [0.5]]) * stretch_mm
        self._knots_mm = np.sort(ends_mm + sides_mm, axis=None)
        below_mm, above_mm = np.interp(self._knots_mm + sides_mm, ends_mm, inside_mm)
        self._shares = (above_mm - below_mm) / stretch_mm

    def _on_line_mm(self, i: Floats, j: Floats, height_mm: Floats) -> Floats:
        return (j * self._across + i) * self._pitch_mm + height_mm

    def at(self, points_mm: Floats) -> Floats:
        """For points (..., 3) in the solid's coordinates."""
        offsets_mm = points_mm - self._low_mm
        is_near = ((offsets_mm > 0) & (offsets_mm < self._size_mm)).all(axis=-1)
        x_mm, y_mm, height_mm = offsets_mm[is_near].T
        (i, right), (j, back) = np.divmod(x_mm / self._width_mm, 1), np.divmod(y_mm / self._width_mm, 1)
        shares = np.zeros(is_near.shape, dtype=np.float32)
        shares[is_near] = sum(
            weight_x * weight_y * np.interp(self._on_line_mm(column, row, height_mm), self._knots_mm, self._shares)
            for column, weight_x in ((i, 1 - right), (i + 1, right))
            for row, weight_y in ((j, 1 - back), (j + 1, back))
        )
        return shares
