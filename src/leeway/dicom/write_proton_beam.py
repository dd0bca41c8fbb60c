"""From a proton beam's layers to control points."""

import numpy as np
from pydicom import Dataset

from leeway.dicom.header import add_list, decimal, item
from leeway.dicom.write_beam import beam_item
from leeway.model.plan import ProtonBeam, RangeShifter, ScanningMagnet
from leeway.support.names import LONG_STRING, short_text


def proton_beam_item(number: int, beam: ProtonBeam) -> Dataset:
    """All layers of a new beam have the same range shifters."""
    points, nozzle = _control_points(beam), beam.nozzle
    points[0].update(
        item(GantryPitchAngle=0.0, GantryPitchRotationDirection="NONE", SnoutPosition=nozzle.snout_position_mm)
    )
    shifters = list(enumerate(beam.layers[0].range_shifters if beam.layers else (), start=1))
    dataset = beam_item(number, beam, points)
    dataset.update(
        item(
            BeamType="STATIC",
            RadiationType="PROTON",
            ScanMode="MODULATED",
            ModulatedScanModeType="STATIONARY",
            VirtualSourceAxisDistances=list(beam.sad_mm or ()),
            NumberOfRangeShifters=len(shifters),
            NumberOfLateralSpreadingDevices=len(nozzle.magnets),
            NumberOfRangeModulators=0,
            PatientSupportType="TABLE",
            IonControlPointSequence=points,
        )
    )
    if nozzle.snout_id:
        dataset.SnoutSequence = [item(SnoutID=short_text(nozzle.snout_id, 16))]
        _add_given(dataset.SnoutSequence[0], "AccessoryCode", nozzle.snout_code, LONG_STRING)
    if shifters:
        dataset.RangeShifterSequence = [_shifter(*one) for one in shifters]
        points[0].RangeShifterSettingsSequence = [_shifter_setting(*one) for one in shifters]
    if nozzle.magnets:
        numbered = list(enumerate(nozzle.magnets, start=1))
        dataset.LateralSpreadingDeviceSequence = [_magnet(*one) for one in numbered]
        points[0].LateralSpreadingDeviceSettingsSequence = [_magnet_setting(*one) for one in numbered]
    _add_given(dataset, "PatientSupportID", beam.couch_id, 16)
    _add_given(dataset, "PatientSupportAccessoryCode", beam.couch_code, LONG_STRING)
    return dataset


def _control_points(beam: ProtonBeam) -> list[Dataset]:
    """Each layer is two control points with the same spots, the second with zero weights (C.8.8.25.7)."""
    points, delivered = [], 0.0
    for layer in beam.layers:
        for metersets in (layer.metersets, np.zeros(len(layer.metersets))):
            point = item(
                NominalBeamEnergy=decimal(layer.energy_mev),
                CumulativeMetersetWeight=decimal(delivered),
                ScanSpotTuneID=short_text(beam.nozzle.tune_id, 16) or "1",
                NumberOfScanSpotPositions=len(metersets),
                NumberOfPaintings=1,
            )
            add_list(point, "ScanSpotPositionMap", layer.positions_mm)
            add_list(point, "ScanSpotMetersetWeights", metersets)
            if layer.spot_fwhm_mm is not None:
                point.ScanningSpotSize = [layer.spot_fwhm_mm] * 2
            points.append(point)
            delivered += float(metersets.sum())
    return points


def _shifter(number: int, shifter: RangeShifter) -> Dataset:
    name = shifter.name if shifter.setting in ("IN", "1") else shifter.name.removesuffix(f" {shifter.setting}")
    return item(
        RangeShifterNumber=number, RangeShifterID=short_text(name, 16) or str(number), RangeShifterType="BINARY"
    )


def _shifter_setting(number: int, shifter: RangeShifter) -> Dataset:
    return item(
        ReferencedRangeShifterNumber=number,
        RangeShifterSetting=short_text(shifter.setting, LONG_STRING),
        RangeShifterWaterEquivalentThickness=shifter.thickness_mm,
        IsocenterToRangeShifterDistance=shifter.distance_mm,
    )


def _magnet(number: int, magnet: ScanningMagnet) -> Dataset:
    return item(
        LateralSpreadingDeviceNumber=number,
        LateralSpreadingDeviceID=short_text(magnet.name, 16) or str(number),
        LateralSpreadingDeviceType="MAGNET",
    )


def _magnet_setting(number: int, magnet: ScanningMagnet) -> Dataset:
    setting = item(
        ReferencedLateralSpreadingDeviceNumber=number,
        LateralSpreadingDeviceSetting=short_text(magnet.setting, LONG_STRING) or "IN",
    )
    if magnet.distance_mm is not None:
        setting.IsocenterToLateralSpreadingDeviceDistance = magnet.distance_mm
    return setting


def _add_given(dataset: Dataset, keyword: str, value: str, length: int) -> None:
    if value:
        setattr(dataset, keyword, short_text(value, length))
