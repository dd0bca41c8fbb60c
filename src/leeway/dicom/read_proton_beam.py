"""From an ion beam's control points to layers."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from pydicom import Dataset

from leeway.dicom.control_points import LARGEST_HALF_FIELD_MM, State
from leeway.dicom.elements import (
    DamageError,
    bounded,
    by_number,
    items,
    numbers,
    optional_hint,
    optional_number,
    optional_numbers,
    text,
)
from leeway.model.plan import Layer, Nozzle, ProtonBeam, RangeShifter, ScanningMagnet

_LEAST_SAD_MM = 500.0


def _range_shifters(item: Dataset, points: list[Dataset]) -> Iterator[tuple[RangeShifter, ...]]:
    """Those in the beam at each control point. One whose setting is never given counts as in."""
    described = by_number(items(item, "RangeShifterSequence"), "RangeShifterNumber")
    listed = {key: RangeShifter(text(shifter, "RangeShifterID"), None, None) for key, shifter in described.items()}
    names = {key: shifter.name for key, shifter in listed.items()}
    thicknesses_mm: dict[tuple[float, str], float | None] = {}
    out: set[float] = set()
    snout_mm = None
    for point in points:
        snout_mm = optional_number(point, "SnoutPosition") or snout_mm
        settings = by_number(items(point, "RangeShifterSettingsSequence"), "ReferencedRangeShifterNumber")
        for key, setting in settings.items():
            if key not in listed:
                raise DamageError(f"a control point uses range shifter {key:g}, which the beam does not list")
            known, position = listed[key], text(setting, "RangeShifterSetting").upper()
            is_out = re.fullmatch(r"OUT|0+(\.0*)?", position)
            out = out | {key} if is_out else out - {key}
            given_mm = optional_number(setting, "RangeShifterWaterEquivalentThickness")
            thickness_mm = thicknesses_mm[key, position] = given_mm or thicknesses_mm.get((key, position))
            # A shifter with several settings has a thickness for each, so the setting is part of its name.
            name = names[key] if position in ("IN", "1", "") else f"{names[key]} {position}"
            distance_mm = optional_number(setting, "IsocenterToRangeShifterDistance") or known.distance_mm
            listed[key] = RangeShifter(name, thickness_mm, distance_mm, position or "IN")
        yield tuple(replace(s, distance_mm=s.distance_mm or snout_mm) for key, s in listed.items() if key not in out)


def _faults(item: Dataset, points: list[Dataset]) -> Iterator[str]:
    if not text(item, "ScanMode"):
        yield "no scan mode"
    devices = items(item, "LateralSpreadingDeviceSequence")
    known = {optional_number(d, "LateralSpreadingDeviceNumber") for d in devices}
    settings = (setting for point in points for setting in items(point, "LateralSpreadingDeviceSettingsSequence"))
    if any(not text(d, "LateralSpreadingDeviceType") for d in devices) or any(
        optional_number(setting, "ReferencedLateralSpreadingDeviceNumber") not in known for setting in settings
    ):
        yield "a spreading device of no stated type"


def _nozzle(item: Dataset, points: list[Dataset]) -> Nozzle:
    """Of several tunes, the first."""
    snout = next(iter(items(item, "SnoutSequence")), Dataset())
    return Nozzle(
        snout_id=text(snout, "SnoutID"),
        snout_code=text(snout, "AccessoryCode"),
        snout_position_mm=optional_hint(points[0], "SnoutPosition"),
        tune_id=next(filter(None, (text(point, "ScanSpotTuneID") for point in points)), ""),
        counts_particles=text(item, "PrimaryDosimeterUnit").upper() == "NP",
        magnets=tuple(_magnets(item, points[0])),
    )


def _magnets(item: Dataset, first_point: Dataset) -> Iterator[ScanningMagnet]:
    settings = {
        optional_number(setting, "ReferencedLateralSpreadingDeviceNumber"): setting
        for setting in items(first_point, "LateralSpreadingDeviceSettingsSequence")
    }
    for device in items(item, "LateralSpreadingDeviceSequence"):
        if text(device, "LateralSpreadingDeviceType").upper() == "MAGNET":
            setting = settings.get(optional_number(device, "LateralSpreadingDeviceNumber"), Dataset())
            yield ScanningMagnet(
                text(device, "LateralSpreadingDeviceID"),
                text(setting, "LateralSpreadingDeviceSetting"),
                optional_hint(setting, "IsocenterToLateralSpreadingDeviceDistance"),
            )


def proton_beam(
    item: Dataset, points: list[Dataset], states: list[State], meterset_per_weight: float, common: dict[str, Any]
) -> ProtonBeam:
    layers = []
    for point, state, shifters in zip(points, states, _range_shifters(item, points), strict=True):
        weights = optional_numbers(point, "ScanSpotMetersetWeights")
        if weights is not None and weights.any():
            if "NominalBeamEnergy" not in state or weights.min() < 0:
                raise DamageError("a layer has no energy, or a negative weight")
            positions_mm = numbers(point, "ScanSpotPositionMap", 2 * len(weights)).reshape(-1, 2)
            bounded(positions_mm, "ScanSpotPositionMap", LARGEST_HALF_FIELD_MM)
            layers.append(
                Layer(float(state["NominalBeamEnergy"][0]), positions_mm, weights * meterset_per_weight, None, shifters)
            )
    sad_mm = optional_numbers(item, "VirtualSourceAxisDistances")
    if sad_mm is not None and sad_mm.min() < _LEAST_SAD_MM:
        raise DamageError(f"VirtualSourceAxisDistances holds {sad_mm.min():g} mm, which lies in the patient")
    is_on_couch = text(item, "PatientSupportType").upper() in ("TABLE", "")
    return ProtonBeam(
        **common,
        unmodelled=("a proton arc",) if common["is_arc"] else (),
        faults=tuple(_faults(item, points)),
        sad_mm=None if sad_mm is None else (float(sad_mm[0]), float(sad_mm[-1])),
        nozzle=_nozzle(item, points),
        couch_id=text(item, "PatientSupportID") if is_on_couch else "",
        couch_code=text(item, "PatientSupportAccessoryCode") if is_on_couch else "",
        layers=tuple(layers),
    )
