"""A case so small that its results can be committed. It is written without Leeway, so every commit gets the same."""

from pathlib import Path

import numpy as np
from pydicom import Dataset, uid
from pydicom.dataset import FileMetaDataset

PIXELS, PIXEL_MM = 18, 4.0
SLICES_Z_MM = (-9.0, -6.0, -3.0, 0.0, 3.0, 6.0, 9.0)
# Each is a box: its type, (x1, x2, y1, y2) in mm, and its slices.
ROIS = {
    "Tumour": ("CTV", (-5, 5, -5, 5), SLICES_Z_MM[2:-2]),
    "Cord": ("ORGAN", (-4, 4, 10, 16), SLICES_Z_MM[1:-1]),
    "External": ("EXTERNAL", (-20, 20, -20, 20), SLICES_Z_MM),
}


def write_tiny_case(folder: Path) -> None:
    folder.mkdir(parents=True)
    stored = np.pad(np.full((PIXELS - 8, PIXELS - 8), 1000, dtype=np.uint16), 4)
    corner_mm = -(PIXELS - 1) / 2 * PIXEL_MM
    for number, z_mm in enumerate(SLICES_Z_MM, start=1):
        image = _instance(uid.CTImageStorage, "CT", number)
        image.set_pixel_data(stored, "MONOCHROME2", 16, generate_instance_uid=False)
        image.update(
            _item(
                FrameOfReferenceUID=_uid("frame"),
                PatientPosition="HFS",
                ImagePositionPatient=[corner_mm, corner_mm, z_mm],
                ImageOrientationPatient=[1, 0, 0, 0, 1, 0],
                PixelSpacing=[PIXEL_MM, PIXEL_MM],
                SliceThickness=3,
                RescaleIntercept=-1000,
                RescaleSlope=1,
            )
        )
        image.save_as(folder / f"CT{number}.dcm", enforce_file_format=True)
    _structure_set().save_as(folder / "RTSTRUCT.dcm", enforce_file_format=True)


def _structure_set() -> Dataset:
    dataset = _instance(uid.RTStructureSetStorage, "RTSTRUCT", 1)
    dataset.StructureSetLabel = "Tiny"
    dataset.ReferencedFrameOfReferenceSequence = [_item(FrameOfReferenceUID=_uid("frame"))]
    dataset.StructureSetROISequence, dataset.ROIContourSequence, dataset.RTROIObservationsSequence = [], [], []
    for number, (name, (kind, (x1, x2, y1, y2), slices_z_mm)) in enumerate(ROIS.items(), start=1):
        contours = [
            _item(
                ContourGeometricType="CLOSED_PLANAR",
                NumberOfContourPoints=4,
                ContourData=[x1, y1, z, x2, y1, z, x2, y2, z, x1, y2, z],
            )
            for z in slices_z_mm
        ]
        dataset.StructureSetROISequence.append(
            _item(ROINumber=number, ROIName=name, ReferencedFrameOfReferenceUID=_uid("frame"))
        )
        dataset.ROIContourSequence.append(_item(ReferencedROINumber=number, ContourSequence=contours))
        dataset.RTROIObservationsSequence.append(
            _item(ObservationNumber=number, ReferencedROINumber=number, RTROIInterpretedType=kind)
        )
    return dataset


def _instance(sop_class: uid.UID, modality: str, number: int) -> Dataset:
    dataset = _item(
        SOPClassUID=sop_class,
        SOPInstanceUID=_uid(f"{modality} {number}"),
        SeriesInstanceUID=_uid(modality),
        StudyInstanceUID=_uid("study"),
        Modality=modality,
        InstanceNumber=number,
        PatientName="Phantom^Tiny",
        PatientID="TINY",
    )
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    return dataset


def _uid(name: str) -> uid.UID:
    return uid.generate_uid(entropy_srcs=["Leeway's tiny case", name])


def _item(**attributes: object) -> Dataset:
    item = Dataset()
    item.update(attributes)
    return item
