"""Reading an RT Dose."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from pydicom import Dataset

from leeway.dicom.elements import DamageError, bounded, items, number, numbers, optional_number, reading, text
from leeway.dicom.files import DicomFile
from leeway.dicom.planes import plane_directions, stack_to_volume
from leeway.model.grid import Volume
from leeway.support import limits
from leeway.support.errors import InputError
from leeway.support.notices import Notice, WarningKind

_SAME_POSITION_MM, _LARGEST_SCALING = 0.01, 1e4
_WHOLE_PLAN = ("PLAN", "MULTI_PLAN")
Part = tuple[float | None, float | None]  # a fraction group's number, and perhaps a beam's


@dataclass(frozen=True)
class DoseLinks:
    dose_type: str
    summation: str
    plan_uids: frozenset[str]
    parts: tuple[Part, ...]


def dose_links(file: DicomFile) -> DoseLinks:
    with file.read() as dataset:
        uids = frozenset(text(item, "ReferencedSOPInstanceUID") for item in items(dataset, "ReferencedRTPlanSequence"))
        parts = tuple(
            (optional_number(group, "ReferencedFractionGroupNumber"), optional_number(beam, "ReferencedBeamNumber"))
            for plan in items(dataset, "ReferencedRTPlanSequence")
            for group in items(plan, "ReferencedFractionGroupSequence")
            for beam in items(group, "ReferencedBeamSequence") or [Dataset()]
        )
        return DoseLinks(text(dataset, "DoseType"), text(dataset, "DoseSummationType"), uids, parts)


def read_dose(file: DicomFile, warnings: list[Notice]) -> Volume:
    """The dose in Gy, as stored."""
    with reading(file.name):
        sizes = [optional_number(file.header, keyword) or 1 for keyword in ("Rows", "Columns", "NumberOfFrames")]
    limits.DOSE_VOXELS.check(f'"{file.name}"', float(np.prod(sizes)))
    with file.read() as dataset:
        if (units := text(dataset, "DoseUnits").upper()) != "GY":
            raise InputError(f'"{file.name}" has the dose units {units or "(none)"}, not GY. Export absolute dose.')
        if text(dataset, "DoseType").upper() == "ERROR":
            raise InputError(f'"{file.name}" holds a dose difference (DoseType ERROR). Export the dose itself.')
        if "PixelData" not in dataset or dataset.pixel_array.ndim != 3:
            raise InputError(f'"{file.name}" holds no 3-D dose grid. Export the dose volume.')
        summation = text(dataset, "DoseSummationType").upper()
        if summation not in _WHOLE_PLAN:
            part = "one fraction's dose" if summation.endswith("SESSION") else "a part of the plan's dose"
            warnings.append(
                Notice(
                    WarningKind.DOSE_INPUT,
                    f'"{file.name}" has the DoseSummationType {summation or "(none)"}, so it may hold only {part}.',
                )
            )
        directions = plane_directions(dataset, file.name)
        first_z_mm = numbers(dataset, "ImagePositionPatient", 3)[2]
        offsets_mm = numbers(dataset, "GridFrameOffsetVector", len(dataset.pixel_array))
        # PS3.3 C.8.8.3.2: offsets along the normal start at zero; otherwise they are z coordinates.
        if abs(offsets_mm[0]) < _SAME_POSITION_MM:
            z_mm = first_z_mm + directions[2, 2] * offsets_mm
        elif abs(offsets_mm[0] - first_z_mm) < _SAME_POSITION_MM:
            z_mm = offsets_mm
        else:
            raise DamageError("GridFrameOffsetVector starts neither at zero nor at the first frame's z")
        if not 0 < (scaling := number(dataset, "DoseGridScaling")) < _LARGEST_SCALING:
            raise DamageError(f"DoseGridScaling is {scaling:g}")
        dose_gy = np.multiply(dataset.pixel_array, scaling, dtype=np.float32)
        return stack_to_volume(dataset, directions, bounded(z_mm, "GridFrameOffsetVector"), dose_gy)


def summed_dose(files: Sequence[DicomFile], plans: Sequence[DicomFile], warnings: list[Notice]) -> Volume | None:
    """The sum of doses that each hold other beams or fraction groups of one plan. None if they are not of that kind."""
    links = [dose_links(file) for file in files]
    parts = [part for link in links for part in link.parts]
    if {link.summation.upper() for link in links} not in ({"BEAM"}, {"FRACTION"}) or not all(
        link.parts for link in links
    ):
        return None
    if len({link.plan_uids for link in links}) > 1 or len(set(parts)) < len(parts):
        return None
    noun = "beams" if links[0].summation.upper() == "BEAM" else "fraction groups"
    plan = next((plan for plan in plans if plan.uid in links[0].plan_uids), None)
    if plan is not None and (missing := _parts_of(plan, noun == "beams") - set(parts)):
        raise InputError(f'The doses lack {len(missing)} of the {noun} of "{plan.name}". Export all, or their sum.')
    total_gy = read_dose(files[0], [])
    for file in files[1:]:
        dose_gy = read_dose(file, [])
        axes_mm = [np.concatenate(volume.grid.axes_mm) for volume in (total_gy, dose_gy)]
        if dose_gy.grid.shape != total_gy.grid.shape or np.abs(axes_mm[0] - axes_mm[1]).max() > _SAME_POSITION_MM:
            raise InputError(f'"{files[0].name}" and "{file.name}" lie on different grids. Export their sum.')
        total_gy = Volume(total_gy.grid, total_gy.values + dose_gy.values)
    unchecked = " Without the RTPLAN, it cannot be told whether those are all." * (plan is None)
    warnings.append(Notice(WarningKind.DOSE_INPUT, f"The doses of {len(parts)} {noun} were added up.{unchecked}"))
    return total_gy


def _parts_of(plan: DicomFile, by_beam: bool) -> set[Part]:
    with plan.read() as dataset:
        return {
            (number(group, "FractionGroupNumber"), number(beam, "ReferencedBeamNumber") if by_beam else None)
            for group in items(dataset, "FractionGroupSequence")
            for beam in items(group, "ReferencedBeamSequence")
            if optional_number(beam, "BeamMeterset")
        }
