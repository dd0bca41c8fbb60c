"""Reading an RT Plan or RT Ion Plan: its treatment beams, with whatever in them is not modelled."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pydicom import Dataset

from leeway.dicom.collimators import LEAF_TYPES
from leeway.dicom.control_points import ANGLES, POSE, State, carried_forward, changes
from leeway.dicom.elements import DamageError, items, number, optional_number, optional_numbers, text
from leeway.dicom.files import DicomFile
from leeway.dicom.fraction_scheme import Use, beam_names, beams_keyword, fractions_of, is_ion_plan, treatment_uses
from leeway.dicom.photon_hardware import with_shared_mlc
from leeway.dicom.read_photon_beam import photon_beam
from leeway.dicom.read_proton_beam import proton_beam
from leeway.dicom.screen_plan import Finding, screen
from leeway.model.choices import Modality
from leeway.model.geometry import PATIENT_POSITIONS, BeamGeometry, Bolus
from leeway.model.plan import Beam, Plan
from leeway.support import limits
from leeway.support.arrays import vector
from leeway.support.notices import Notice, WarningKind

_METERSET_TOLERANCE = 0.005
_LARGEST_METERSET = 1e16
# No beam has as many MU or as few particles, so a meterset beyond these is in another unit than the file says.
_MOST_MU, _FEWEST_PARTICLES = 1e8, 1e5


@dataclass(frozen=True)
class PlanLinks:
    label: str
    structure_set_uids: frozenset[str]


def plan_links(file: DicomFile) -> PlanLinks:
    with file.read() as dataset:
        uids = (text(item, "ReferencedSOPInstanceUID") for item in items(dataset, "ReferencedStructureSetSequence"))
        return PlanLinks(text(dataset, "RTPlanLabel"), frozenset(uids) - {""})


def read_plan(file: DicomFile, default_position: str, warnings: list[Notice]) -> Plan:
    with file.read() as dataset:
        is_ion, listed = is_ion_plan(dataset), items(dataset, beams_keyword(dataset))
        _check_size(file.name, listed)
        if text(dataset, "RTPlanGeometry").upper() == "TREATMENT_DEVICE":
            warnings.append(
                Notice(
                    WarningKind.PLAN_INPUT,
                    f'"{file.name}" was not made on a patient (RTPlanGeometry). Check where its isocentre lies.',
                )
            )
        groups = items(dataset, "FractionGroupSequence")
        in_group = {id(group): list(screen("FractionGroupSequence", [group])) for group in groups}
        beams, noted = [], dict[str, list[str]]()
        uses = treatment_uses(dataset, file.name, warnings)
        names = beam_names(uses, warnings)
        for use in uses:
            setups = _setups_of(use.beam, dataset)
            positions = {text(setup, "PatientPosition").upper() for setup in setups}
            if not (position := positions.pop() if len(positions) == 1 else ""):
                warnings.append(
                    Notice(
                        WarningKind.PATIENT_POSITION,
                        f'"{file.name}" gives no patient position. {default_position} is assumed.',
                    )
                )
            notes: list[str] = []
            beam = _beam(use, names[use.number], is_ion, position or default_position, notes)
            findings = [
                *screen(beams_keyword(dataset), [use.beam]),
                *screen("PatientSetupSequence", setups),
                *in_group.get(id(use.group), []),
                *(Finding(note, is_refused=False) for note in notes),
            ]
            unmodelled, faults = [f.what for f in findings if f.is_refused] + [*beam.unmodelled], [*beam.faults]
            if use.group is not None and (optional_number(use.group, "NumberOfBeams") or 0) > len(listed):
                faults.append("a fraction group that counts more beams than the file holds")
            for what in dict.fromkeys(finding.what for finding in findings if not finding.is_refused):
                noted.setdefault(what, []).append(beam.name)
            count = fractions_of(use.group) if use.group is not None and len(groups) > 1 else None
            beams.append(replace(beam, fractions=count, unmodelled=_once(unmodelled), faults=_once(faults)))
        for what, (name, *others) in noted.items():
            warnings.append(
                Notice(
                    WarningKind.PLAN_INPUT,
                    f'The beam "{name}"{f", like {len(others)} more," if others else ""} has {what}.',
                )
            )
        if len(groups) > 1:
            counts = ", ".join(str(fractions_of(group) or "?") for group in groups)
            warnings.append(
                Notice(
                    WarningKind.PLAN_INPUT, f'"{file.name}" has {len(groups)} fraction groups, of {counts} fractions.'
                )
            )
        fractions = fractions_of(groups[0]) if len(groups) == 1 else None
        modality = Modality.PROTON if is_ion else Modality.PHOTON
        return Plan(text(dataset, "RTPlanLabel"), modality, fractions, with_shared_mlc(beams))


def _once(texts: list[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(texts))


def _setups_of(beam: Dataset, plan: Dataset) -> list[Dataset]:
    """The one that the beam refers to, or else any that might be its own."""
    setups, wanted = items(plan, "PatientSetupSequence"), optional_number(beam, "ReferencedPatientSetupNumber")
    referenced = [setup for setup in setups if optional_number(setup, "PatientSetupNumber") == wanted]
    if wanted is not None and len({text(setup, "PatientPosition").upper() for setup in referenced}) > 1:
        raise DamageError(f"PatientSetupNumber {wanted:g} occurs twice, with different patient positions")
    return referenced or setups


def _check_size(file_name: str, beams: list[Dataset]) -> None:
    points = [
        p for beam in beams for p in (*items(beam, "ControlPointSequence"), *items(beam, "IonControlPointSequence"))
    ]
    limits.CONTROL_POINTS.check(f'"{file_name}"', len(points))
    weights = (optional_numbers(point, "ScanSpotMetersetWeights") for point in points)
    limits.SPOTS.check(
        f'"{file_name}"',
        sum(int(np.count_nonzero(spot_weights)) for spot_weights in weights if spot_weights is not None),
    )


def _beam(use: Use, name: str, is_ion: bool, position: str, notes: list[str]) -> Beam:
    """`notes` receives what completes a warning "The beam has ..."."""
    item = use.beam
    points = items(item, "IonControlPointSequence" if is_ion else "ControlPointSequence")
    if not points or len(points) < (optional_number(item, "NumberOfControlPoints") or 0):
        raise DamageError(f'the beam "{name}" lacks control points')
    if position not in PATIENT_POSITIONS:
        raise DamageError(f'the beam "{name}" has the patient position {position}, which Leeway does not know')
    states = list(carried_forward(points))
    has_isocenter = optional_numbers(points[0], "IsocenterPosition") is not None
    geometry = BeamGeometry(
        vector(states[0]["IsocenterPosition"]),
        number(points[0], "GantryAngle"),
        # Spot positions are given in gantry coordinates, whichever way the snout is turned.
        0.0 if is_ion else float(states[0]["BeamLimitingDeviceAngle"][0]),
        float(states[0]["PatientSupportAngle"][0]),
        position,
        tuple(sorted(set(map(_bolus, items(item, "ReferencedBolusSequence"))))),
    )
    unit = text(item, "PrimaryDosimeterUnit").upper()
    if is_ion and use.meterset and not unit:
        notes.append("no PrimaryDosimeterUnit, so its meterset is taken as MU")
    if unit == "NP" and 0 < (use.meterset or 0) < _FEWEST_PARTICLES:
        notes.append("too few particles to treat with, as if its meterset were in another unit than NP")
    common: dict[str, Any] = {
        "name": name,
        "geometry": geometry,
        "has_isocenter": has_isocenter,
        "machine_name": text(item, "TreatmentMachineName"),
        "meterset": use.meterset,
        "meterset_unit": unit or "MU",
        "is_arc": any(changes(states, keyword) for keyword in (POSE if has_isocenter else ANGLES)),
        "tolerance_table": optional_number(item, "ReferencedToleranceTableNumber"),
    }
    final_weight = optional_number(item, "FinalCumulativeMetersetWeight") or optional_number(
        points[-1], "CumulativeMetersetWeight"
    )
    meterset_per_weight = (use.meterset or 0.0) / final_weight if final_weight else 0.0
    beam: Beam
    if is_ion:
        beam = proton_beam(item, points, states, meterset_per_weight, common)
    else:
        beam = photon_beam(item, points, states, meterset_per_weight, common, notes)
    faults = (*beam.faults, *_control_point_faults(points, states), *_meterset_faults(beam, final_weight))
    return replace(beam, faults=faults)


def _bolus(item: Dataset) -> Bolus:
    return Bolus(round(number(item, "ReferencedROINumber")), text(item, "BolusID"), text(item, "AccessoryCode"))


def _control_point_faults(points: list[Dataset], states: list[State]) -> Iterator[str]:
    indices = [index for point in points if (index := optional_number(point, "ControlPointIndex")) is not None]
    if indices != sorted(indices):
        yield "control points out of order"
    for keyword in ANGLES:
        if optional_number(points[0], keyword) is None and changes(states, keyword):
            yield f"no first value for {keyword}"


def _meterset_faults(beam: Beam, final_weight: float | None) -> Iterator[str]:
    meterset = beam.meterset
    if meterset is None or (meterset and not final_weight):
        yield "no meterset"
    elif not 0 <= meterset < _LARGEST_METERSET or (
        abs(beam.delivered_meterset - meterset) > _METERSET_TOLERANCE * meterset
    ):
        yield f"a meterset of {meterset:g} whose control points add up to {beam.delivered_meterset:g}"
    elif beam.meterset_unit == "MU" and meterset > _MOST_MU:
        yield f"a meterset of {meterset:g} MU, which can only be a number of particles"


def tolerance_tables(file: DicomFile) -> dict[float, Dataset]:
    with file.read() as dataset:
        return tolerance_tables_of(dataset)


def tolerance_tables_of(plan: Dataset) -> dict[float, Dataset]:
    """By number, ready to be written into another plan."""
    tables = [*items(plan, "ToleranceTableSequence"), *items(plan, "IonToleranceTableSequence")]
    return {key: _plain(t) for t in tables if (key := optional_number(t, "ToleranceTableNumber")) is not None}


def _plain(dataset: Dataset) -> Dataset:
    """Decoded, and without private elements or terms."""
    copy = Dataset()
    for element in dataset:
        if not element.is_private:
            copy.add_new(
                element.tag, element.VR, list(map(_plain, element.value)) if element.VR == "SQ" else element.value
            )
    if text(copy, "RTBeamLimitingDeviceType").upper() in LEAF_TYPES:
        copy.RTBeamLimitingDeviceType = "MLCX"
    return copy
