"""Reading an RT Dose."""

from dataclasses import dataclass

import numpy as np

from leeway.dicom.elements import DamageError, items, number, numbers, text
from leeway.dicom.files import DicomFile
from leeway.dicom.planes import plane_directions, stack_to_volume
from leeway.model.errors import InputError
from leeway.model.grid import Volume

_SAME_POSITION_MM = 0.01


@dataclass(frozen=True)
class DoseLinks:
    dose_type: str
    summation: str
    plan_uids: frozenset[str]


def dose_links(file: DicomFile) -> DoseLinks:
    with file.read() as dataset:
        uids = frozenset(text(item, "ReferencedSOPInstanceUID") for item in items(dataset, "ReferencedRTPlanSequence"))
        return DoseLinks(text(dataset, "DoseType"), text(dataset, "DoseSummationType"), uids)


def read_dose(file: DicomFile, warnings: list[str]) -> Volume:
    """The dose in Gy, as stored."""
    with file.read() as dataset:
        if (units := text(dataset, "DoseUnits").upper()) != "GY":
            raise InputError(f'"{file.name}" has the dose units {units or "(none)"}, not GY. Export absolute dose.')
        if text(dataset, "DoseType").upper() == "ERROR":
            raise InputError(f'"{file.name}" holds a dose difference (DoseType ERROR). Export the dose itself.')
        if "PixelData" not in dataset or dataset.pixel_array.ndim != 3:
            raise InputError(f'"{file.name}" holds no 3-D dose grid. Export the dose volume.')
        summation = text(dataset, "DoseSummationType").upper()
        if summation not in ("PLAN", "MULTI_PLAN"):
            warnings.append(
                f'"{file.name}" has the DoseSummationType {summation or "(none)"}, so it may hold only a part of the '
                "plan's dose."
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
        if (scaling := number(dataset, "DoseGridScaling")) <= 0:
            raise DamageError("DoseGridScaling is not positive")
        return stack_to_volume(dataset, directions, z_mm, dataset.pixel_array * np.float64(scaling))
