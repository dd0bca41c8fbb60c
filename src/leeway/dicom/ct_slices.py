"""The slices in CT files: one each in a classic series, and many in an Enhanced or Legacy Converted Enhanced CT."""

from collections.abc import Sequence
from dataclasses import dataclass

from pydicom import Dataset

from leeway.dicom.elements import DamageError, items, number, optional_number, reading, text
from leeway.dicom.files import DicomFile
from leeway.support import limits

# PS3.3 C.7.6.16. A later one wins over an earlier one, and a frame's own over the shared.
_FUNCTIONAL_GROUPS = (
    *("UnassignedSharedConvertedAttributesSequence", "UnassignedPerFrameConvertedAttributesSequence"),
    *("PlanePositionSequence", "PlaneOrientationSequence", "PixelMeasuresSequence"),
    *("PixelValueTransformationSequence", "CTImageFrameTypeSequence", "CTReconstructionSequence"),
)
_OF_A_SLICE = (
    *("Rows", "Columns", "ImagePositionPatient", "ImageOrientationPatient", "PixelSpacing"),
    *("RescaleSlope", "RescaleIntercept", "RescaleType", "ModalityLUTSequence"),
    *("PixelPaddingValue", "PixelPaddingRangeLimit", "ImageType", "FrameType", "ConvolutionKernel"),
)


@dataclass(frozen=True, eq=False)
class CtSlice:
    """`frame` counts from zero. `attributes` hold the slice's geometry and rescale as a classic CT image does."""

    file: DicomFile
    frame: int
    attributes: Dataset

    @property
    def name(self) -> str:
        return f"{self.file.name}, frame {self.frame + 1}" if self.file.is_multi_frame else self.file.name


def slices_in(files: Sequence[DicomFile]) -> list[CtSlice]:
    """In the order of the files and their frames, without scouts."""
    limits.CT_VOXELS.check(f'The CT with "{files[0].name}"', sum(map(_voxels, files)))
    slices: list[CtSlice] = []
    for file in files:
        slices += _frames(file) if file.is_multi_frame else [CtSlice(file, 0, file.header)]
        limits.CT_SLICES.check(f'The CT with "{files[0].name}"', len(slices))
    return slices


def _voxels(file: DicomFile) -> float:
    with reading(file.name):
        frames = max(optional_number(file.header, "NumberOfFrames") or 1, 1)
        return frames * number(file.header, "Rows") * number(file.header, "Columns")


def _frames(file: DicomFile) -> list[CtSlice]:
    with file.read() as dataset:
        count = optional_number(dataset, "NumberOfFrames") or 1
        limits.CT_SLICES.check(f'"{file.name}"', count)
        per_frame = items(dataset, "PerFrameFunctionalGroupsSequence")
        if len(per_frame) != count:
            raise DamageError(f"PerFrameFunctionalGroupsSequence describes {len(per_frame)} of its {count:g} frames")
        shared = [
            dataset,
            *(g for shared_item in items(dataset, "SharedFunctionalGroupsSequence") for g in _groups(shared_item)),
        ]
        frames = [
            CtSlice(file, index, _merged([*shared, *_groups(frame_item)])) for index, frame_item in enumerate(per_frame)
        ]
        if slices := [frame for frame in frames if "LOCALIZER" not in text(frame.attributes, "FrameType")]:
            return slices
        raise DamageError("all its frames are scout images")


def _groups(holder: Dataset) -> list[Dataset]:
    return [group for keyword in _FUNCTIONAL_GROUPS for group in items(holder, keyword)]


def _merged(sources: list[Dataset]) -> Dataset:
    merged = Dataset()
    for source in sources:
        for keyword in _OF_A_SLICE:
            if keyword in source and not source[keyword].is_empty:
                merged.add(source[keyword])
    return merged
