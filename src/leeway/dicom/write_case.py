"""Writing a synthetic case: CT, RT Structure Set and plan. The same case always gives the same files."""

import datetime
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from pydicom import Dataset, uid

from leeway.dicom.header import (
    Instance,
    PatientStudy,
    add_list,
    decimal,
    item,
    new_dataset,
    new_uid,
    reference,
    save,
)
from leeway.dicom.write_dose import axial_image
from leeway.dicom.write_plan import write_plan
from leeway.model.case import Case
from leeway.model.structure import ContourPlane, Structure

_CREATED = datetime.datetime(2026, 1, 1, 12)
_HU_OFFSET = 1024
_COLOURS = ((213, 94, 0), (230, 159, 0), (240, 228, 66), (86, 180, 233), (0, 114, 178), (0, 158, 115), (204, 121, 167))
_STUDY_CLASS = "1.2.840.10008.3.1.2.3.1"


def write_case(case: Case, patient_id: str, folder: Path) -> PatientStudy:
    def instance(series: str, index: int = 0) -> Instance:
        return Instance(new_uid(patient_id, series, str(index)), new_uid(patient_id, series), series, _CREATED)

    attributes = {
        "SpecificCharacterSet": "ISO_IR 192",
        "PatientName": f"Phantom^{patient_id}",
        "PatientID": patient_id,
        "PatientSex": "M",
        "StudyInstanceUID": new_uid(patient_id, "study"),
        "StudyDate": instance("").date,
        "StudyTime": instance("").time,
        "StudyID": "1",
        "FrameOfReferenceUID": new_uid(patient_id, "frame"),
    }
    structure_set = instance("Synthetic contours")
    source = PatientStudy(attributes, structure_set.uid)
    slices = [instance("Synthetic CT", index) for index in range(len(case.ct_hu.values))]
    for index, image in enumerate(slices):
        save(_ct_slice(case, index, source, image), folder / f"CT{index + 1:03d}.dcm")
    save(_structure_set(case, source, structure_set, slices), folder / "RTSTRUCT.dcm")
    if case.plan is not None:
        write_plan(case.plan, source, instance("Synthetic plan"), folder / "RTPLAN.dcm")
    return source


def _ct_slice(case: Case, index: int, source: PatientStudy, instance: Instance) -> Dataset:
    dataset = new_dataset(source, uid.CTImageStorage, "CT", instance)
    dataset.update(axial_image(case.ct_hu.grid, index, np.rint(case.ct_hu.values[index]) + _HU_OFFSET))
    dataset.update(
        item(
            ImageType=["DERIVED", "SECONDARY", "AXIAL"],
            InstanceNumber=index + 1,
            PatientPosition=case.patient_position,
            BodyPartExamined="PELVIS",
            KVP=None,
            AcquisitionNumber=None,
            RescaleIntercept=-_HU_OFFSET,
            RescaleSlope=1,
            RescaleType="HU",
            WindowCenter=40,
            WindowWidth=400,
        )
    )
    return dataset


def _structure_set(case: Case, source: PatientStudy, instance: Instance, slices: Sequence[Instance]) -> Dataset:
    frame_uid = source.attributes["FrameOfReferenceUID"]
    images = [reference(uid.CTImageStorage, image.uid) for image in slices]
    study = reference(_STUDY_CLASS, source.attributes["StudyInstanceUID"])
    study.RTReferencedSeriesSequence = [item(SeriesInstanceUID=slices[0].series_uid, ContourImageSequence=images)]
    numbered = list(enumerate(case.structures, start=1))

    def contours(plane: ContourPlane) -> list[Dataset]:
        return [
            add_list(
                item(
                    ContourImageSequence=[images[int(np.abs(case.ct_hu.grid.z_mm - plane.z_mm).argmin())]],
                    ContourGeometricType="CLOSED_PLANAR",
                    NumberOfContourPoints=len(polygon),
                ),
                "ContourData",
                np.column_stack([polygon, np.full(len(polygon), plane.z_mm)]).round(2),
            )
            for polygon in plane.polygons_mm
        ]

    dataset = new_dataset(source, uid.RTStructureSetStorage, "RTSTRUCT", instance)
    dataset.StructureSetLabel = "Phantom"
    dataset.StructureSetDate, dataset.StructureSetTime = instance.date, instance.time
    dataset.ReferencedFrameOfReferenceSequence = [
        item(FrameOfReferenceUID=frame_uid, RTReferencedStudySequence=[study])
    ]
    dataset.StructureSetROISequence = [
        item(ROINumber=n, ReferencedFrameOfReferenceUID=frame_uid, ROIName=s.name, ROIGenerationAlgorithm="AUTOMATIC")
        for n, s in numbered
    ]
    dataset.ROIContourSequence = []
    for number, structure in numbered:
        drawn = item(ReferencedROINumber=number, ROIDisplayColor=list(_COLOURS[(number - 1) % len(_COLOURS)]))
        if structure.planes:
            drawn.ContourSequence = [contour for plane in structure.planes for contour in contours(plane)]
        dataset.ROIContourSequence.append(drawn)
    dataset.RTROIObservationsSequence = [_observation(number, structure) for number, structure in numbered]
    return dataset


def _observation(number: int, structure: Structure) -> Dataset:
    observation = item(
        ObservationNumber=number, ReferencedROINumber=number, RTROIInterpretedType=structure.kind, ROIInterpreter=""
    )
    overrides = {"REL_MASS_DENSITY": structure.density_override, "REL_STOP_RATIO": structure.stopping_power_override}
    if given := {key: value for key, value in overrides.items() if value is not None}:
        observation.ROIPhysicalPropertiesSequence = [
            item(ROIPhysicalProperty=key, ROIPhysicalPropertyValue=decimal(value)) for key, value in given.items()
        ]
    return observation
