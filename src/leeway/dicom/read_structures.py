"""Reading an RT Structure Set. Contours are placed by their coordinates, and joined to names by ROI number."""

from dataclasses import dataclass

import numpy as np
from pydicom import Dataset

from leeway.dicom.elements import FARTHEST_MM, DamageError, items, number, optional_number, optional_numbers, text
from leeway.dicom.files import DicomFile
from leeway.model import limits
from leeway.model.arrays import Floats
from leeway.model.errors import InputError
from leeway.model.structure import ContourPlane, Structure, slice_distances

_SAME_PLANE_MM, _MOST_ROUNDING_MM = 0.06, 0.35
# Bethe's formula for protons of 150 MeV: ln(2 m c^2 beta^2 gamma^2 / eV) - beta^2; and ICRU 49's value for water.
_BETHE_LOG, _WATER_EXCITATION_EV = 12.517, 75.0


@dataclass(frozen=True)
class StructureLinks:
    label: str
    frame_uids: frozenset[str]
    series_uids: frozenset[str]


def structure_links(file: DicomFile) -> StructureLinks:
    with file.read() as dataset:
        frames = items(dataset, "ReferencedFrameOfReferenceSequence")
        frame_uids = {text(roi, "ReferencedFrameOfReferenceUID") for roi in items(dataset, "StructureSetROISequence")}
        frame_uids = frame_uids - {""} or {text(item, "FrameOfReferenceUID") for item in (*frames, dataset)}
        series_uids = {
            text(series, "SeriesInstanceUID")
            for frame in frames
            for study in items(frame, "RTReferencedStudySequence")
            for series in items(study, "RTReferencedSeriesSequence")
        }
        return StructureLinks(text(dataset, "StructureSetLabel"), frozenset(frame_uids - {""}), frozenset(series_uids))


def read_structures(
    file: DicomFile, slices_z_mm: Floats | None, warnings: list[str], frame_uid: str = ""
) -> tuple[Structure, ...]:
    """All ROIs, empty ones too. Without a CT's `slices_z_mm`, the slice spacing is read off the contours.

    If some ROIs lie in the frame `frame_uid`, those in other frames count as empty.
    """
    with file.read() as dataset:
        if "ROIContourSequence" not in dataset:
            raise DamageError("ROIContourSequence is missing")
        limits.ROIS.check(f'"{file.name}"', len(items(dataset, "StructureSetROISequence")))
        contours: dict[float, list[Dataset]] = {}
        for item in items(dataset, "ROIContourSequence"):
            contours.setdefault(number(item, "ReferencedROINumber"), []).extend(items(item, "ContourSequence"))
        observed: dict[float | None, list[Dataset]] = {}
        for item in items(dataset, "RTROIObservationsSequence"):
            observed.setdefault(optional_number(item, "ReferencedROINumber"), []).append(item)
        if not observed:
            warnings.append(f'"{file.name}" has no ROI types or density overrides. It may have been cut short.')
        names = {
            number(roi, "ROINumber"): text(roi, "ROIName") or f"ROI {number(roi, 'ROINumber'):g}"
            for roi in items(dataset, "StructureSetROISequence")
        }
        if len(names) != len(items(dataset, "StructureSetROISequence")):
            raise DamageError("two ROIs have the same ROINumber")
        frames = {
            number(r, "ROINumber"): text(r, "ReferencedFrameOfReferenceUID")
            for r in items(dataset, "StructureSetROISequence")
        }
        if frame_uid and frame_uid in frames.values():
            for key in [key for key, own in frames.items() if own not in ("", frame_uid) and contours.get(key)]:
                warnings.append(f'The ROI "{names[key]}" is in another frame of reference, so it counts as empty.')
                del contours[key]
        planes = {key: _planes(name, contours.get(key, []), warnings) for key, name in names.items()}
        if slices_z_mm is None:
            slices_z_mm = _slices_from_contours(list(planes.values()))
        return tuple(_structure(name, planes[key], observed.get(key, []), slices_z_mm) for key, name in names.items())


def _planes(name: str, contours: list[Dataset], warnings: list[str]) -> tuple[ContourPlane, ...]:
    polygons, lines = [], 0
    for contour in contours:
        data = optional_numbers(contour, "ContourData")
        shape = text(contour, "ContourGeometricType").upper()
        if data is not None and (len(data) % 3 or np.abs(data).max() > FARTHEST_MM):
            raise DamageError(f'a contour of "{name}" is not a list of points in the patient')
        if data is not None and len(data) >= 9 and shape in ("CLOSED_PLANAR", "CLOSEDPLANAR_XOR", ""):
            polygons.append(data.reshape(-1, 3))
        elif data is not None and len(data) >= 9:
            lines += 1
    if lines:
        warnings.append(f'{lines} contours of the ROI "{name}" are not closed, and are left out of it.')
    if any(np.ptp(polygon[:, 2]) > 2 * _SAME_PLANE_MM for polygon in polygons):
        warnings.append(f'The ROI "{name}" is not drawn in axial planes, so it counts as empty.')
        return ()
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


def _slices_from_contours(rois: list[tuple[ContourPlane, ...]]) -> Floats | None:
    """Two slices at the step that is most common between contours."""
    steps = [np.diff([plane.z_mm for plane in planes]) for planes in rois if len(planes) > 1]
    if not steps:
        return None
    values, counts = np.unique(np.round(np.concatenate(steps), 2), return_counts=True)
    return np.array([0.0, values[counts.argmax()]])


def _structure(
    name: str, planes: tuple[ContourPlane, ...], observations: list[Dataset], slices_z_mm: Floats | None
) -> Structure:
    kind = next(filter(None, (text(own, "RTROIInterpretedType").upper() for own in observations)), "")
    if not planes:
        return Structure(name, (), (), (), kind)
    if slices_z_mm is None:
        raise InputError(f'The ROI "{name}" lies in one plane, so its thickness is unknown. Give its CT as well.')
    planes_z_mm = np.array([plane.z_mm for plane in planes])
    below_mm, above_mm = map(np.array, slice_distances(planes_z_mm, slices_z_mm))
    if len(planes) > 1:
        # An ROI's own steps win where they are finer than the slices, or so regular that they cannot be gaps.
        steps_mm = np.diff(planes_z_mm)
        regular = np.isclose(steps_mm[1:], steps_mm[:-1], rtol=0.02)
        own = np.append(regular, False) | np.append(False, regular) | (steps_mm < 1.5 * above_mm[:-1])
        above_mm[:-1][own] = below_mm[1:][own] = steps_mm[own]
        below_mm[0], above_mm[-1] = min(below_mm[0], steps_mm[0]), min(above_mm[-1], steps_mm[-1])
    properties: dict[str, float] = {}
    for item in (item for own in observations for item in items(own, "ROIPhysicalPropertiesSequence")):
        key, value = text(item, "ROIPhysicalProperty").upper(), optional_number(item, "ROIPhysicalPropertyValue")
        if value is not None and properties.setdefault(key, value) != value:
            raise DamageError(f'the ROI "{name}" has two different values of {key}')
    density = next((v for v in map(properties.get, ("REL_ELEC_DENSITY", "REL_MASS_DENSITY")) if v is not None), None)
    stopping_power = properties.get("REL_STOP_RATIO")
    electrons, excitation_ev = properties.get("REL_ELEC_DENSITY"), properties.get("MEAN_EXCI_ENERGY") or 0.0
    if stopping_power is None and electrons is not None and 10 < excitation_ev < 1000:
        stopping_power = electrons * (_BETHE_LOG - np.log(excitation_ev)) / (_BETHE_LOG - np.log(_WATER_EXCITATION_EV))
    if any(value is not None and not 0 <= value <= 25 for value in (density, stopping_power)):
        raise DamageError(f'the density override of "{name}" lies outside 0 to 25')
    return Structure(name, planes, tuple(below_mm.tolist()), tuple(above_mm.tolist()), kind, density, stopping_power)
