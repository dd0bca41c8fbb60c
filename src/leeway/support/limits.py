"""How large an input may be. Each limit lies well above clinical use, and is checked before memory is taken."""

from dataclasses import dataclass

from leeway.support.errors import InputError

_MIB = 1024**2


@dataclass(frozen=True)
class SizeLimit:
    most: int
    unit: str
    remedy: str

    def check(self, subject: str, found: float) -> None:
        if found > self.most:
            raise InputError(
                f"{subject} has {found:,.0f} {self.unit}, and Leeway's limit is {self.most:,}. {self.remedy}"
            )


_ONE_PATIENT, _WRONG_FILE = "Give one patient's CT and RT files only.", "Check that it is the right file."

FILES = SizeLimit(20_000, "or more files", _ONE_PATIENT)
ZIP_DIRECTORY = SizeLimit(1024 * FILES.most, "bytes in its list of files", _ONE_PATIENT)
UNPACKED = SizeLimit(8192 * _MIB, "bytes when unpacked", _ONE_PATIENT)
FILE = SizeLimit(400 * _MIB, "bytes", _WRONG_FILE)
SEQUENCE_ITEMS = SizeLimit(250_000, "sequence items", "Export it with fewer ROIs, beams or frames.")
CT_VOXELS = SizeLimit(500_000_000, "voxels", "Crop the CT, or reconstruct it with larger pixels or thicker slices.")
CT_SLICES = SizeLimit(FILES.most, "slices", "Export one phase or reconstruction only.")
DOSE_VOXELS = SizeLimit(100_000_000, "voxels", "Export the dose on a coarser grid.")
PLANNING_VOXELS = SizeLimit(60_000_000, "voxels of 2.5 mm", "Remove outlying contours.")
RESLICED_VOXELS = SizeLimit(10_000_000, "voxels of 2.5 mm around its non-axial contours", "Remove outlying contours.")
ROIS = SizeLimit(2000, "ROIs", "Export only those that are needed.")
CONTOUR_POINTS = SizeLimit(10_000_000, "contour points", "Export fewer ROIs, or coarser contours.")
CONTROL_POINTS = SizeLimit(20_000, "control points", "Export fewer beams.")
SPOTS = SizeLimit(1_000_000, "spots", "Use fewer beams, or wider spot and layer spacings.")
