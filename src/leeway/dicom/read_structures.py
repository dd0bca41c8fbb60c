"""Reading an RT Structure Set. Contours are placed by their coordinates, and joined to names by ROI number."""

from dataclasses import dataclass, replace

import numpy as np
from pydicom import Dataset

from leeway.anatomy.contours import DrawnRoi, structures_from
from leeway.dicom.elements import FARTHEST_MM, DamageError, items, number, optional_number, optional_numbers, text
from leeway.dicom.files import DicomFile
from leeway.model.structure import Structure
from leeway.support import limits
from leeway.support.arrays import Floats
from leeway.support.notices import Notice, WarningKind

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
    file: DicomFile, slices_z_mm: Floats | None, warnings: list[Notice], frame_uid: str = ""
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
            warnings.append(
                Notice(
                    WarningKind.CONTOURS,
                    f'"{file.name}" has no ROI types or density overrides. It may have been cut short.',
                )
            )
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
        elsewhere = set()
        if frame_uid and frame_uid in frames.values():
            elsewhere = {
                key
                for key, roi_frame_uid in frames.items()
                if roi_frame_uid not in ("", frame_uid) and contours.get(key)
            }
        rois = []
        for key, name in names.items():
            kinds = (text(observation, "RTROIInterpretedType").upper() for observation in observed.get(key, []))
            polygons = [] if key in elsewhere else _polygons(name, contours.get(key, []), warnings)
            rois.append(DrawnRoi(name, next(filter(None, kinds), ""), polygons))
        structures = dict(zip(names, structures_from(rois, slices_z_mm, warnings), strict=True))
        for key in sorted(elsewhere):
            warnings.append(
                Notice(
                    WarningKind.REFERENCE_MISMATCH,
                    f'The ROI "{names[key]}" is in another frame of reference, so it counts as empty.',
                )
            )
            structures[key] = replace(structures[key], why_empty=warnings[-1])
        return tuple(
            _with_overrides(replace(roi, number=key), observed.get(key, [])) for key, roi in structures.items()
        )


def _polygons(name: str, contours: list[Dataset], warnings: list[Notice]) -> list[Floats]:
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
        warnings.append(
            Notice(
                WarningKind.CONTOURS, f'{lines} contours of the ROI "{name}" are not closed, and are left out of it.'
            )
        )
    return polygons


def _with_overrides(structure: Structure, observations: list[Dataset]) -> Structure:
    if structure.is_empty:
        return structure
    name = structure.name
    properties: dict[str, float] = {}
    for item in (item for observation in observations for item in items(observation, "ROIPhysicalPropertiesSequence")):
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
    return replace(structure, density_override=density, stopping_power_override=stopping_power)
