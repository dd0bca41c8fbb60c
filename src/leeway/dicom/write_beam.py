"""What written photon and proton beams share."""

from pydicom import Dataset

from leeway.dicom.header import decimal, decimals, item
from leeway.model.geometry import Bolus
from leeway.model.plan import Beam
from leeway.support.names import LONG_STRING, short_text


def angle(angle_deg: float) -> str:
    """From 0 to below 360. It is rounded first, or an angle just under zero would be written as 360."""
    return decimal(round(angle_deg, 6) % 360)


def beam_item(number: int, beam: Beam, points: list[Dataset]) -> Dataset:
    """Also numbers the control points, and gives the first one the beam's pose."""
    geometry = beam.geometry
    for index, point in enumerate(points):
        point.ControlPointIndex = index
    points[0].update(
        item(
            GantryAngle=angle(geometry.gantry_deg),
            GantryRotationDirection="NONE",
            BeamLimitingDeviceAngle=angle(geometry.collimator_deg),
            BeamLimitingDeviceRotationDirection="NONE",
            PatientSupportAngle=angle(geometry.couch_deg),
            PatientSupportRotationDirection="NONE",
            TableTopPitchAngle=0.0,
            TableTopPitchRotationDirection="NONE",
            TableTopRollAngle=0.0,
            TableTopRollRotationDirection="NONE",
            TableTopVerticalPosition=None,
            TableTopLongitudinalPosition=None,
            TableTopLateralPosition=None,
            IsocenterPosition=decimals(geometry.isocenter_mm),
        )
    )
    dataset = item(
        BeamNumber=number,
        BeamName=beam.name,
        TreatmentMachineName=short_text(beam.machine_name, 16),
        PrimaryDosimeterUnit=beam.meterset_unit,
        TreatmentDeliveryType="TREATMENT",
        ReferencedPatientSetupNumber=number,
        NumberOfWedges=0,
        NumberOfCompensators=0,
        NumberOfBoli=len(geometry.boluses),
        NumberOfBlocks=0,
        NumberOfControlPoints=len(points),
        FinalCumulativeMetersetWeight=points[-1].CumulativeMetersetWeight,
    )
    if geometry.boluses:
        dataset.ReferencedBolusSequence = list(map(_bolus, geometry.boluses))
    return dataset


def _bolus(bolus: Bolus) -> Dataset:
    names = {"BolusID": short_text(bolus.name, 16), "AccessoryCode": short_text(bolus.accessory_code, LONG_STRING)}
    return item(ReferencedROINumber=bolus.roi_number, **{keyword: name for keyword, name in names.items() if name})
