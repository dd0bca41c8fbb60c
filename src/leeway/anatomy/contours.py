"""From an ROI's closed contours in space to its axial planes and their thickness."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from leeway.anatomy.polygons import slab_reach_mm
from leeway.anatomy.reslice import resliced
from leeway.model.structure import ContourPlane, Structure, slice_distances
from leeway.support.arrays import Floats
from leeway.support.errors import InputError
from leeway.support.notices import Notice, WarningKind

_SAME_PLANE_MM, _MOST_ROUNDING_MM = 0.06, 0.35
_PARALLEL_COSINE = np.cos(np.radians(0.5))
_REMEDY = "Resample it onto the CT's slices in the planning system."


@dataclass(frozen=True, eq=False)
class DrawnRoi:
    """Each polygon is (n, 3)."""

    name: str
    kind: str
    polygons_mm: list[Floats]


@dataclass(frozen=True, eq=False)
class _Stack:
    """Parallel planes, as they were drawn. `to_patient` rotates their coordinates; it is None for axial ones."""

    planes: tuple[ContourPlane, ...]
    to_patient: Floats | None = None
    fault: str = ""

    def is_parallel_to(self, other: "_Stack") -> bool:
        if self.to_patient is None or other.to_patient is None:
            return self.to_patient is other.to_patient
        return bool(abs(self.to_patient[:, 2] @ other.to_patient[:, 2]) > _PARALLEL_COSINE)


def structures_from(rois: Sequence[DrawnRoi], slices_z_mm: Floats | None, warnings: list[Notice]) -> list[Structure]:
    """Without a CT's `slices_z_mm`, the slice spacing is read off the contours."""
    stacks = [_stack(roi.name, roi.polygons_mm) for roi in rois]
    if slices_z_mm is None:
        slices_z_mm = _usual_slices([stack for stack in stacks if stack.to_patient is None])
    structures = []
    for roi, stack in zip(rois, stacks, strict=True):
        if not stack.planes:
            structures.append(_empty(roi, stack.fault))
        elif stack.to_patient is not None:
            structures.append(_from_oblique(roi, stack, stacks, warnings))
        elif slices_z_mm is None:
            raise InputError(
                f'The ROI "{roi.name}" lies in one plane, so its thickness is unknown. Give its CT as well.'
            )
        else:
            structures.append(_with_thickness(roi, stack.planes, slices_z_mm))
    warnings += [
        Notice(WarningKind.CONTOURS, f"{structure.why_empty} Until then it counts as empty.")
        for structure in structures
        if structure.why_empty
    ]
    return structures


def _empty(roi: DrawnRoi, why: str) -> Structure:
    return Structure(roi.name, (), (), (), roi.kind, why_empty=why)


def _stack(name: str, polygons: list[Floats]) -> _Stack:
    if all(np.ptp(polygon[:, 2]) <= 2 * _SAME_PLANE_MM for polygon in polygons):
        return _Stack(_planes(polygons))
    to_patient = _plane_axes(polygons)
    polygons = [polygon @ to_patient for polygon in polygons]
    if any(np.ptp(polygon[:, 2]) > 2 * _MOST_ROUNDING_MM for polygon in polygons):
        return _Stack((), fault=f'The contours of the ROI "{name}" do not lie in parallel planes. {_REMEDY}')
    for polygon in polygons:
        polygon[:, 2] = np.sort(polygon[:, 2]).mean()
    return _Stack(_planes([polygon.round(6) for polygon in polygons]), to_patient)


def _plane_axes(polygons: list[Floats]) -> Floats:
    """Columns: two directions within the planes that fit the polygons best, and the planes' normal."""
    offsets_mm = np.vstack([polygon - polygon.mean(axis=0) for polygon in polygons])
    normal = np.linalg.eigh(offsets_mm.T @ offsets_mm)[1][:, 0]
    normal = normal * np.sign(normal[np.abs(normal).argmax()])
    across = np.cross(np.eye(3)[np.abs(normal).argmin()], normal)
    across /= np.linalg.norm(across)
    return np.column_stack([across, np.cross(normal, across), normal])


def _planes(polygons: list[Floats]) -> tuple[ContourPlane, ...]:
    groups: list[tuple[float, dict[bytes, Floats]]] = []
    same_plane_mm = _same_plane_mm(np.array([polygon[0, 2] for polygon in polygons]))
    for polygon in sorted(polygons, key=lambda points: points[0, 2]):
        if not groups or polygon[0, 2] - groups[-1][0] > same_plane_mm:
            groups.append((float(polygon[0, 2]), {}))
        # By the even-odd rule a contour stored twice would cancel itself, wherever each starts and however it runs.
        if np.ptp(polygon[:, :2], axis=0).all():
            corners = np.unique(polygon[:, 0] + 1j * polygon[:, 1] + 0.0).tobytes()
            groups[-1][1].setdefault(corners, np.ascontiguousarray(polygon[:, :2]))
    return tuple(ContourPlane(z_mm, tuple(group.values())) for z_mm, group in groups if group)


def _same_plane_mm(z_mm: Floats) -> float:
    """Rounding can put the contours of one slice a little apart. That is far less than the ROI's usual step."""
    steps_mm = np.diff(np.sort(z_mm))
    steps_mm = steps_mm[steps_mm > _SAME_PLANE_MM]
    usual_mm = np.percentile(steps_mm, 75) if len(steps_mm) else 0.0
    return float(np.clip(0.15 * usual_mm, _SAME_PLANE_MM, _MOST_ROUNDING_MM))


def _usual_slices(stacks: list[_Stack]) -> Floats | None:
    """Two slices at the step that is most common between contours."""
    steps = [np.diff([plane.z_mm for plane in stack.planes]) for stack in stacks if len(stack.planes) > 1]
    if not steps:
        return None
    values, counts = np.unique(np.round(np.concatenate(steps), 2), return_counts=True)
    return np.array([0.0, values[counts.argmax()]])


def _with_thickness(roi: DrawnRoi, planes: tuple[ContourPlane, ...], slices_z_mm: Floats) -> Structure:
    planes_z_mm = np.array([plane.z_mm for plane in planes])
    below_mm, above_mm = map(np.array, slice_distances(planes_z_mm, slices_z_mm))
    if len(planes) > 1:
        # An ROI's own steps win where they are finer than the slices, or so regular that they cannot be gaps.
        steps_mm = np.diff(planes_z_mm)
        regular = np.isclose(steps_mm[1:], steps_mm[:-1], rtol=0.02)
        is_thickness = np.append(regular, False) | np.append(False, regular) | (steps_mm < 1.5 * above_mm[:-1])
        above_mm[:-1][is_thickness] = below_mm[1:][is_thickness] = steps_mm[is_thickness]
        below_mm[0], above_mm[-1] = min(below_mm[0], steps_mm[0]), min(above_mm[-1], steps_mm[-1])
    return Structure(roi.name, planes, tuple(below_mm.tolist()), tuple(above_mm.tolist()), roi.kind)


def _from_oblique(roi: DrawnRoi, stack: _Stack, stacks: list[_Stack], warnings: list[Notice]) -> Structure:
    """It was drawn on another image than the CT, whose spacing shows in it or else in the ROIs parallel to it."""
    assert stack.to_patient is not None
    subject = f'The ROI "{roi.name}"'
    slices_mm = _usual_slices([stack] if len(stack.planes) > 2 else list(filter(stack.is_parallel_to, stacks)))
    if slices_mm is None:
        return _empty(roi, f"{subject} lies in one plane that is not axial, so its thickness is unknown. {_REMEDY}")
    drawn, skipped = _with_thickness(roi, stack.planes, slices_mm), ""
    if not slab_reach_mm(drawn)[2][:-1].all():
        skipped = " It skips some of them, and has a gap there."
        if roi.kind == "EXTERNAL":  # a gap would be a slab of vacuum, which no axial plane shows as missing
            steps_mm = np.diff([plane.z_mm for plane in drawn.planes]).tolist()
            drawn = replace(drawn, below_mm=(drawn.below_mm[0], *steps_mm), above_mm=(*steps_mm, drawn.above_mm[-1]))
            skipped = " It skips some of them, and is interpolated there."
    try:
        axial = resliced(drawn, stack.to_patient)
    except InputError as fault:
        return _empty(roi, str(fault))
    tilt_deg = np.degrees(np.arccos(min(abs(stack.to_patient[2, 2]), 1.0)))
    warnings.append(
        Notice(
            WarningKind.CONTOURS,
            f"{subject} is drawn in planes {slices_mm[1]:g} mm apart and {tilt_deg:.1f} degrees from axial.{skipped} "
            f"It was resampled onto {len(axial.planes)} axial planes.",
        )
    )
    return axial
