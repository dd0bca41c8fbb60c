"""Contours from images: level lines, and the body without the couch."""

import numpy as np
import SimpleITK
from contourpy import contour_generator

from leeway.model.geometry import patient_to_support
from leeway.model.grid import Grid, Volume
from leeway.model.structure import ContourPlane, Structure, slice_distances
from leeway.support.arrays import Floats, Mask
from leeway.support.errors import InputError
from leeway.support.notices import Notice, WarningKind

_SKIN_HU = -450.0
_WORKING_PIXEL_MM = 2.0
_THINNEST_PART_MM = 12.0  # couch shells, masks and blankets are thinner; limbs are thicker
_COUCH_OVERHANG_MM = 40.0
_SMALLEST_PART_SHARE = 0.02


def structure_above_zero(name: str, kind: str, field: Volume) -> Structure:
    """The ROI in which the field is positive, contoured on each of its slices."""
    grid = field.grid
    x_mm, y_mm = (np.concatenate([[axis[0] - step], axis, [axis[-1] + step]]) for axis, step in _in_plane(grid))
    planes = []
    for z_mm, values in zip(grid.z_mm, field.values, strict=True):
        if values.max() > 0:
            # A border that mirrors the sign closes the lines half a pixel outside the image.
            padded = -np.abs(np.pad(values.astype(float), 1, mode="edge")) - 1e-9
            padded[1:-1, 1:-1] = values
            lines = [np.asarray(line) for line in contour_generator(x_mm, y_mm, padded, line_type="Separate").lines(0)]
            if polygons := tuple(line[:-1] for line in lines if len(line) > 3):
                planes.append(ContourPlane(float(z_mm), polygons))
    below_mm, above_mm = slice_distances(np.array([plane.z_mm for plane in planes]), grid.z_mm)
    return Structure(name, tuple(planes), below_mm, above_mm, kind)


def outline_body(ct_hu: Volume, patient_position: str, warnings: list[Notice]) -> Structure:
    image = SimpleITK.GetImageFromArray(ct_hu.values)
    bins = [max(1, round(_WORKING_PIXEL_MM / step)) for _, step in _in_plane(ct_hu.grid)]
    hu = SimpleITK.GetArrayFromImage(SimpleITK.BinShrink(image, [*bins, 1])).astype(np.float32)
    x_mm, y_mm = (
        axis[: len(axis) // size * size].reshape(-1, size).mean(axis=1)
        for axis, size in zip(ct_hu.grid.axes_mm, bins, strict=False)
    )
    grid = Grid(x_mm, y_mm, ct_hu.grid.z_mm)
    dense = hu > _SKIN_HU
    dense &= _above_couch(dense, grid, patient_position, warnings)
    inside = _thick_parts(dense, grid)
    if not inside.any():
        raise InputError("No body is drawn, and the CT shows none. Draw an ROI of type EXTERNAL, or check the CT.")
    # The mask gives the sign; the CT numbers place the skin between the pixels.
    distance = np.maximum(np.abs(np.clip(hu, -1000, 100) - _SKIN_HU), 1.0)
    return structure_above_zero("Body (from CT)", "EXTERNAL", Volume(grid, np.where(inside, distance, -distance)))


def _in_plane(grid: Grid) -> list[tuple[Floats, float]]:
    return [(grid.axes_mm[axis], float(grid.spacing_mm[axis])) for axis in (0, 1)]


def _above_couch(dense: Mask, grid: Grid, patient_position: str, warnings: list[Notice]) -> Mask:
    """Pixels (y, x) above a solid couch, which is too thick for the opening in `_thick_parts`.

    Its top is a level below the patient's middle that is one unbroken run on every slice, and much wider than anything
    just above it. An arm or the back of a lung gives no such level.
    """
    up = patient_to_support(patient_position)[2]
    vertical = int(np.argmax(np.abs(up)))
    downwards = slice(None, None, -1 if up[vertical] > 0 else 1)
    presence = (dense.mean(axis=0) if vertical == 1 else dense.mean(axis=0).T)[downwards]
    step_mm, usual = grid.spacing_mm[1 - vertical], presence > 0.5
    extents_mm = (usual.shape[1] - usual.argmax(axis=1) - usual[:, ::-1].argmax(axis=1)) * usual.any(axis=1) * step_mm
    is_unbroken = (presence > 0.9).sum(axis=1) * step_mm >= extents_mm - step_mm
    mass = np.cumsum(presence.sum(axis=1))
    is_top = is_unbroken & (extents_mm - np.roll(extents_mm, 2) > _COUCH_OVERHANG_MM) & (mass > mass[-1] / 2)
    is_top[:2] = False
    if is_top.any():
        level_mm = grid.axes_mm[vertical][downwards][is_top.argmax()]
        warnings.append(
            Notice(
                WarningKind.BODY_OUTLINE,
                f"The couch top was taken to lie at {'xy'[vertical]} = {level_mm:.0f} mm; the body ends there.",
            )
        )
    keep = (np.cumsum(is_top) == 0)[downwards]
    return keep[:, None] if vertical == 1 else keep[None, :]


def _thick_parts(dense: Mask, grid: Grid) -> Mask:
    radius = [max(1, round(_THINNEST_PART_MM / 2 / step)) for _, step in _in_plane(grid)]
    filled = _holes_filled(dense, largest_share=0.5)
    cores = SimpleITK.BinaryErode(filled, [*radius, 0], boundaryToForeground=False)
    parts = SimpleITK.RelabelComponent(SimpleITK.ConnectedComponent(cores), sortByObjectSize=True)
    sizes = np.bincount(SimpleITK.GetArrayViewFromImage(parts).ravel(), minlength=2)[1:]
    kept = (parts > 0) & (parts <= int(np.sum(sizes >= _SMALLEST_PART_SHARE * sizes[0])))
    grown = SimpleITK.BinaryDilate(kept, [radius[0] + 1, radius[1] + 1, 0]) & filled
    return SimpleITK.GetArrayFromImage(_holes_filled(SimpleITK.GetArrayFromImage(grown) > 0, largest_share=1.0)) > 0


def _holes_filled(mask: Mask, largest_share: float) -> SimpleITK.Image:
    """Fill, slice by slice, each object that is not mostly hole. Lungs are filled; a hollow couch is not."""
    slices = []
    for plane in mask:
        image = SimpleITK.GetImageFromArray(plane.astype(np.uint8))
        objects = SimpleITK.GetArrayFromImage(SimpleITK.ConnectedComponent(SimpleITK.BinaryFillhole(image)))
        hollow = np.bincount(objects.ravel(), ~plane.ravel()) / np.maximum(np.bincount(objects.ravel()), 1)
        slices.append(plane | ((objects > 0) & (hollow[objects] <= largest_share)))
    return SimpleITK.GetImageFromArray(np.array(slices, dtype=np.uint8))
