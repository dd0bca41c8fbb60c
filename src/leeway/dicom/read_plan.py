"""Reading an RT Plan or RT Ion Plan: its treatment beams, with whatever in them is not modelled."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from pydicom import Dataset

from leeway.dicom.elements import DamageError, items, number, numbers, optional_number, optional_numbers, text
from leeway.dicom.files import DicomFile
from leeway.model.arrays import Floats, vector
from leeway.model.choices import Modality
from leeway.model.geometry import PATIENT_POSITIONS, BeamGeometry
from leeway.model.plan import Beam, Layer, Motion, PhotonBeam, Plan, ProtonBeam, RangeShifter, Segment

_CARRIED = ("NominalBeamEnergy", "GantryAngle", "BeamLimitingDeviceAngle", "PatientSupportAngle", "IsocenterPosition")
_TILTS = ("TableTopPitchAngle", "TableTopRollAngle", "TableTopEccentricAngle", "GantryPitchAngle")
_ACCESSORIES = {
    "NumberOfWedges": "a wedge",
    "NumberOfCompensators": "a compensator",
    "NumberOfBoli": "a bolus",
    "NumberOfBlocks": "a block",
    "NumberOfRangeModulators": "a range modulator",
}
_DEVICE_OF_TYPE = {"X": "X", "ASYMX": "X", "Y": "Y", "ASYMY": "Y", "MLCX": "MLCX"}
_FULLY_OPEN_MM = np.array([-200.0, 200.0])

_State = dict[str, Floats]


@dataclass(frozen=True)
class PlanLinks:
    label: str
    structure_set_uids: frozenset[str]


def plan_links(file: DicomFile) -> PlanLinks:
    with file.read() as dataset:
        uids = (text(item, "ReferencedSOPInstanceUID") for item in items(dataset, "ReferencedStructureSetSequence"))
        return PlanLinks(text(dataset, "RTPlanLabel"), frozenset(uids) - {""})


def read_plan(file: DicomFile, default_position: str, warnings: list[str]) -> Plan:
    with file.read() as dataset:
        is_ion = "IonBeamSequence" in dataset
        positions = {
            optional_number(setup, "PatientSetupNumber"): text(setup, "PatientPosition").upper()
            for setup in items(dataset, "PatientSetupSequence")
        }
        groups = items(dataset, "FractionGroupSequence")
        # For each beam's number: its meterset and number of fractions, in every group that gives it.
        uses: dict[float, list[tuple[float | None, int | None]]] = {}
        for group in groups:
            for reference in items(group, "ReferencedBeamSequence"):
                use = optional_number(reference, "BeamMeterset"), _fractions(group)
                uses.setdefault(number(reference, "ReferencedBeamNumber"), []).append(use)
        beams = []
        for item in items(dataset, "IonBeamSequence" if is_ion else "BeamSequence"):
            if text(item, "TreatmentDeliveryType").upper() not in ("TREATMENT", "CONTINUATION", ""):
                continue
            fallback = next(iter(positions.values())) if len(set(positions.values())) == 1 else ""
            position = positions.get(optional_number(item, "ReferencedPatientSetupNumber")) or fallback
            for meterset, count in uses.get(number(item, "BeamNumber"), [(None, None)]):
                beam = _beam(item, is_ion, position or default_position, meterset)
                beams.append(replace(beam, fractions=count) if len(groups) > 1 else beam)
        fractions = _fractions(groups[0]) if len(groups) == 1 else None
        if len(groups) > 1:
            listed = ", ".join(str(_fractions(group) or "?") for group in groups)
            warnings.append(f'"{file.name}" has {len(groups)} fraction groups, of {listed} fractions.')
        modality = Modality.PROTON if is_ion else Modality.PHOTON
        return Plan(text(dataset, "RTPlanLabel"), modality, fractions, tuple(beams))


def _fractions(group: Dataset) -> int | None:
    count = optional_number(group, "NumberOfFractionsPlanned")
    return int(count) if count and count >= 1 else None


def _beam(item: Dataset, is_ion: bool, position: str, meterset: float | None) -> Beam:
    name = text(item, "BeamName") or f"Beam {number(item, 'BeamNumber'):g}"
    points = items(item, "IonControlPointSequence" if is_ion else "ControlPointSequence")
    if not points or len(points) < (optional_number(item, "NumberOfControlPoints") or 0):
        raise DamageError(f'the beam "{name}" lacks control points')
    if position not in PATIENT_POSITIONS:
        raise DamageError(f'the beam "{name}" has the patient position {position}, which Leeway does not know')
    states = list(_carried_forward(points))
    geometry = BeamGeometry(
        vector(numbers(points[0], "IsocenterPosition", 3)),
        number(points[0], "GantryAngle"),
        # Spot positions are given in gantry coordinates, whichever way the snout is turned.
        0.0 if is_ion else optional_number(points[0], "BeamLimitingDeviceAngle") or 0.0,
        optional_number(points[0], "PatientSupportAngle") or 0.0,
        position,
    )
    is_arc = any(_changes(states, keyword) for keyword in _CARRIED[1:])
    common: dict[str, Any] = {
        "name": name,
        "geometry": geometry,
        "machine_name": text(item, "TreatmentMachineName"),
        "meterset": meterset,
        "meterset_unit": text(item, "PrimaryDosimeterUnit").upper() or "MU",
        "is_arc": is_arc,
    }
    final_weight = optional_number(item, "FinalCumulativeMetersetWeight") or optional_number(
        points[-1], "CumulativeMetersetWeight"
    )
    meterset_per_weight = (meterset or 0.0) / final_weight if final_weight else 0.0
    beam: Beam
    if is_ion:
        beam = _proton_beam(item, points, states, meterset_per_weight, common)
    else:
        beam = _photon_beam(item, points, states, meterset_per_weight, common)
    unmodelled = [*_unmodelled(item, points[0], is_ion), *beam.unmodelled]
    if is_arc and is_ion:
        unmodelled.append("a proton arc")
    if meterset is None or (meterset and not final_weight):
        unmodelled.append("no meterset")
    return replace(beam, unmodelled=tuple(unmodelled))


def _carried_forward(points: list[Dataset]) -> Iterator[_State]:
    """A control point lists only what changed (PS3.3 C.8.8.14.5)."""
    state: _State = {}
    for point in points:
        state = dict(state)
        for keyword in _CARRIED:
            if (values := optional_numbers(point, keyword)) is not None:
                state[keyword] = values
        if turn := text(point, "GantryRotationDirection").upper():
            state["turn"] = np.array([{"CW": 1.0, "CC": -1.0}.get(turn, 0.0)])
        for device in items(point, "BeamLimitingDevicePositionSequence"):
            if kind := _DEVICE_OF_TYPE.get(text(device, "RTBeamLimitingDeviceType").upper()):
                state[kind] = numbers(device, "LeafJawPositions", None if kind == "MLCX" else 2)
        yield state


def _changes(states: list[_State], keyword: str) -> bool:
    values = [state[keyword] for state in states if keyword in state]
    return any(not np.allclose(value, values[0], atol=1e-3) for value in values)


def _unmodelled(item: Dataset, first_point: Dataset, is_ion: bool) -> Iterator[str]:
    radiation = text(item, "RadiationType").upper()
    if radiation not in ("", "PROTON" if is_ion else "PHOTON"):
        yield f"{radiation.lower()} radiation"
    yield from (noun for keyword, noun in _ACCESSORIES.items() if optional_number(item, keyword))
    if items(item, "ApplicatorSequence"):
        yield "an applicator"
    if any(abs(optional_number(first_point, keyword) or 0.0) % 360 > 0.01 for keyword in _TILTS):
        yield "a pitched, rolled or eccentrically turned couch or gantry"
    for mode in items(item, "PrimaryFluenceModeSequence"):
        if text(mode, "FluenceMode").upper() == "NON_STANDARD":
            yield f"the fluence mode {text(mode, 'FluenceModeID')}"


def _photon_beam(
    item: Dataset, points: list[Dataset], states: list[_State], meterset_per_weight: float, common: dict[str, Any]
) -> PhotonBeam:
    devices = {text(d, "RTBeamLimitingDeviceType").upper(): d for d in items(item, "BeamLimitingDeviceSequence")}
    unmodelled = {f"the collimator {kind}" for kind in devices if kind not in _DEVICE_OF_TYPE}
    edges_mm = numbers(devices["MLCX"], "LeafPositionBoundaries") if "MLCX" in devices else None
    if edges_mm is not None and (len(edges_mm) < 2 or np.diff(edges_mm).min() <= 0):
        raise DamageError("LeafPositionBoundaries do not ascend")
    weights = [optional_number(point, "CumulativeMetersetWeight") or 0.0 for point in points]
    segments = []
    for (start, end), step in zip(pairwise(states), np.diff(weights), strict=True):
        if step < -1e-6 * max(weights):
            raise DamageError("CumulativeMetersetWeight decreases")
        if step <= 0:
            continue
        motion = None
        if common["is_arc"] or any(_changes([start, end], kind) for kind in ("X", "Y", "MLCX")):
            motion = Motion(*_swing(start, end, common["geometry"]), *_opening(end, edges_mm))
        segments.append(Segment(float(step * meterset_per_weight), *_opening(start, edges_mm), motion))
    if len(states) == 2 and segments and states[0].get("turn", [0])[0] and not common["is_arc"]:
        unmodelled.add("a gantry that turns but ends where it began")
    return PhotonBeam(
        **common,
        unmodelled=tuple(sorted(unmodelled)),
        energy_mv=optional_number(points[0], "NominalBeamEnergy"),
        sad_mm=optional_number(item, "SourceAxisDistance"),
        leaf_edges_mm=edges_mm,
        segments=tuple(segments),
    )


def _opening(state: _State, edges_mm: Floats | None) -> tuple[tuple[float, float, float, float], Floats | None]:
    leaves_mm = state.get("MLCX")
    if leaves_mm is not None and (edges_mm is None or len(leaves_mm) != 2 * (len(edges_mm) - 1)):
        raise DamageError("LeafJawPositions do not fit LeafPositionBoundaries")
    (x1, x2), (y1, y2) = (state.get(kind, _FULLY_OPEN_MM).tolist() for kind in "XY")
    return (x1, x2, y1, y2), None if leaves_mm is None else leaves_mm.reshape(2, -1)


def _swing(start: _State, end: _State, first: BeamGeometry) -> tuple[BeamGeometry, BeamGeometry]:
    """The gantry turns the way that the control point says; collimator and couch take the shorter way."""
    before, after = (np.array([state.get(keyword, [0.0])[0] for keyword in _CARRIED[1:4]]) for state in (start, end))
    turned = (after - before + 180) % 360 - 180
    if (way := start.get("turn", [0])[0]) and abs(turned[0]) > 1e-3:
        turned[0] = way * ((way * turned[0]) % 360)
    ends = [
        BeamGeometry(vector(state["IsocenterPosition"]), *vector(angles), first.patient_position)
        for state, angles in ((start, before), (end, before + turned))
    ]
    return ends[0], ends[1]


def _range_shifters(item: Dataset, points: list[Dataset]) -> Iterator[tuple[RangeShifter, ...]]:
    """Those in the beam at each control point. One whose setting is never given counts as in."""
    listed = {
        number(shifter, "RangeShifterNumber"): RangeShifter(text(shifter, "RangeShifterID"), None, None)
        for shifter in items(item, "RangeShifterSequence")
    }
    out: set[float] = set()
    snout_mm = None
    for point in points:
        snout_mm = optional_number(point, "SnoutPosition") or snout_mm
        for setting in items(point, "RangeShifterSettingsSequence"):
            known = listed[key := number(setting, "ReferencedRangeShifterNumber")]
            is_out = re.fullmatch(r"OUT|0+(\.0*)?", text(setting, "RangeShifterSetting").upper())
            out = out | {key} if is_out else out - {key}
            thickness_mm = optional_number(setting, "RangeShifterWaterEquivalentThickness")
            distance_mm = optional_number(setting, "IsocenterToRangeShifterDistance") or known.distance_mm
            listed[key] = RangeShifter(known.name, thickness_mm, distance_mm)
        yield tuple(replace(s, distance_mm=s.distance_mm or snout_mm) for key, s in listed.items() if key not in out)


def _proton_beam(
    item: Dataset, points: list[Dataset], states: list[_State], meterset_per_weight: float, common: dict[str, Any]
) -> ProtonBeam:
    unmodelled = []
    if text(item, "ScanMode").upper() not in ("MODULATED", "MODULATED_SPEC"):
        unmodelled.append("no spot scanning")
    if items(item, "IonBeamLimitingDeviceSequence"):
        unmodelled.append("a collimator")
    layers = []
    if (optional_number(item, "NumberOfRangeShifters") or 0) > len(items(item, "RangeShifterSequence")):
        unmodelled.append("a range shifter that it does not describe")
    for point, state, shifters in zip(points, states, _range_shifters(item, points), strict=True):
        weights = optional_numbers(point, "ScanSpotMetersetWeights")
        if weights is not None and weights.any():
            if "NominalBeamEnergy" not in state or weights.min() < 0:
                raise DamageError("a layer has no energy, or a negative weight")
            positions_mm = numbers(point, "ScanSpotPositionMap", 2 * len(weights)).reshape(-1, 2)
            layers.append(
                Layer(float(state["NominalBeamEnergy"][0]), positions_mm, weights * meterset_per_weight, None, shifters)
            )
    sad_mm = optional_numbers(item, "VirtualSourceAxisDistances")
    return ProtonBeam(
        **common,
        unmodelled=tuple(unmodelled),
        sad_mm=None if sad_mm is None else (float(sad_mm[0]), float(sad_mm[-1])),
        layers=tuple(layers),
    )
