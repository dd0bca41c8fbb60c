"""What is settled before optimizing: the beams, the machine and the fractions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import dist
from typing import cast

import numpy as np

from leeway.anatomy.patient import Patient
from leeway.delivery.directions import Targets, beam_directions, centre_of_mm
from leeway.delivery.given_arcs import arcs_in
from leeway.delivery.hardware import adopted, empty_beam
from leeway.machines.file import Machine
from leeway.model.choices import Modality, Technique
from leeway.model.geometry import BeamGeometry, Bolus
from leeway.model.plan import Beam, PhotonBeam, Plan, ProtonBeam
from leeway.model.protocol import Arc, BeamGroup, BeamSettings, Protocol
from leeway.support.arrays import Vector
from leeway.support.errors import InputError
from leeway.support.notices import Notice, WarningKind

_SAME_ISOCENTER_MM = 10.0
_ARC_PROBE_DEG = 15.0
_USUAL_ARCS = Arc(181.0, 179.0, collimator_deg=30.0), Arc(179.0, 181.0, collimator_deg=330.0)
_DEFAULT_TECHNIQUE = {Modality.PHOTON: "step-and-shoot", Modality.PROTON: "spot-scanning"}


@dataclass(frozen=True, eq=False)
class BeamSetup:
    """`beams` have directions and names, but no segments or spots yet. Each treats its `targets`, or if it names none,
    those of its isocentre.

    `prescription_gy` is the highest level of any target, and `prescriptions_gy` are those prescribed, by ROI name.
    """

    machine: Machine
    beams: tuple[Beam, ...]
    targets: tuple[Targets, ...]
    fractions: int
    settings: BeamSettings
    prescription_gy: float
    prescriptions_gy: Mapping[str, float]
    technique: str

    @property
    def modality(self) -> Modality:
        return Modality(self.machine.modality)

    @property
    def sad_mm(self) -> tuple[float, float]:
        first = self.beams[0]
        sad_mm = (first.sad_mm if isinstance(first, ProtonBeam) else None) or self.machine.sad_mm
        return sad_mm if isinstance(sad_mm, tuple) else (sad_mm, sad_mm)

    def plan(self, beams: list[Beam]) -> Plan:
        return Plan("Leeway", self.modality, self.fractions, tuple(beams), self.prescriptions_gy).with_unique_names()


def arrange_beams(
    patient: Patient,
    position: str,
    given: Plan | None,
    protocol: Protocol,
    machine: Machine,
    warnings: list[Notice],
    technique: Technique | None = None,
) -> BeamSetup:
    """A given plan supplies the fractions, the isocentres and, if they suit the modality, the beams. But beams that the
    protocol gives as groups come first."""
    modality, settings = Modality(machine.modality), protocol.beams
    if given and not given.beams:
        warnings.append(Notice(WarningKind.PLAN_INPUT, "The RTPLAN has no treatment beams, and is ignored."))
        given = None
    if given:
        given = replace(given, beams=_placed(_treating(given.beams, warnings), patient, warnings))
    if technique and modality is not Modality.PHOTON:
        raise InputError(
            f"--technique {technique} is for photons, but the RTPLAN has protons. Leave it out, or add "
            "--modality photon."
        )
    fractions, (groups, angles_deg) = _fractions(given, protocol, warnings), settings.of(modality)
    is_vmat, alike = technique is Technique.VMAT, given.beams if given and given.modality is modality else ()
    chosen: Sequence[BeamGroup | Arc] = settings.arc if is_vmat else groups
    kept = [] if chosen else _kept(alike, is_vmat, angles_deg, machine, warnings)
    beams = dict.fromkeys(kept, Targets())
    if not kept:
        isocenters_mm = _isocenters_mm(given.beams if given else ())
        if given:
            text = _why_replaced(given, bool(chosen), "arc" if is_vmat else modality, len(isocenters_mm))
            warnings.append(Notice(WarningKind.PLAN_INPUT, text))
        chosen = chosen or (_USUAL_ARCS if is_vmat else [BeamGroup(angles_deg)])
        boluses = _shared_boluses(alike, warnings)
        for name, geometry, turn_deg, targets in beam_directions(chosen, settings, patient, position, isocenters_mm):
            geometry = replace(geometry, boluses=boluses)
            beam = empty_beam(name, geometry, machine)
            if alike:
                beam = adopted(replace(alike[0], name=name, geometry=geometry), machine, warnings)
            beams[_turning(beam, turn_deg)] = targets
    has_only_arcs = settings.arc and settings.of(Modality.PHOTON) == BeamSettings().of(Modality.PHOTON)
    if has_only_arcs and modality is Modality.PHOTON and not is_vmat:
        text = "The protocol's [[beams.arc]] are used only with --technique vmat."
        warnings.append(Notice(WarningKind.PROTOCOL_OVERRIDDEN, text))
    return BeamSetup(
        machine=machine,
        beams=tuple(beams),
        targets=tuple(beams.values()),
        fractions=fractions,
        settings=settings,
        prescription_gy=patient.highest_level_gy,
        prescriptions_gy=_prescriptions_gy(patient),
        technique=technique or _DEFAULT_TECHNIQUE[modality],
    )


def _kept(
    given: tuple[Beam, ...], is_vmat: bool, angles_deg: tuple[float, ...], machine: Machine, warnings: list[Notice]
) -> list[Beam]:
    """Those of an input plan's beams that the technique can use. `angles_deg` are the protocol's."""
    if is_vmat:
        return [_turning(adopted(arc, machine, warnings), arc.turn_deg) for arc in arcs_in(given, warnings)]
    if not given or any(beam.is_arc for beam in given):
        return []
    beams, wanted_deg = [adopted(beam, machine, warnings) for beam in _distinct(given)], {a % 360 for a in angles_deg}
    if sorted(beam.geometry.gantry_deg % 360 for beam in beams) != sorted(wanted_deg):
        text = f"The RTPLAN's {len(beams)} beam directions are used, not the protocol's {len(wanted_deg)}."
        warnings.append(Notice(WarningKind.PROTOCOL_OVERRIDDEN, text))
    return beams


def _shared_boluses(replaced: tuple[Beam, ...], warnings: list[Notice]) -> tuple[Bolus, ...]:
    """New directions get the boluses only if all the beams that they replace had the same."""
    if len({beam.geometry.bolus_numbers for beam in replaced}) > 1:
        text = "The RTPLAN's beams differ in their boluses, so the beams that take their place have none."
        warnings.append(Notice(WarningKind.PLAN_INPUT, text))
        return ()
    return replaced[0].geometry.boluses if replaced else ()


def _turning(beam: Beam, turn_deg: float) -> Beam:
    return replace(cast(PhotonBeam, beam), is_arc=True, turn_deg=turn_deg) if turn_deg else beam


def directions_along(beam: Beam) -> list[BeamGeometry]:
    """A beam's own, or some all along an arc."""
    turn_deg = beam.turn_deg if isinstance(beam, PhotonBeam) else 0.0
    turns_deg = np.linspace(0, turn_deg, int(np.ceil(abs(turn_deg) / _ARC_PROBE_DEG)) + 1)
    return [replace(beam.geometry, gantry_deg=beam.geometry.gantry_deg + deg) for deg in turns_deg.tolist()]


def _prescriptions_gy(patient: Patient) -> dict[str, float]:
    """By the ROI's name, with the role's where several share an ROI."""
    prescribed = [roi for roi in patient.targets if roi.role.prescription]
    names = [roi.structure.name for roi in prescribed]
    return {
        name + f" ({roi.role.name})" * (names.count(name) > 1): roi.role.level_gy
        for name, roi in zip(names, prescribed, strict=True)
    }


def _isocenters_mm(beams: tuple[Beam, ...]) -> list[Vector]:
    found_mm: list[Vector] = []
    for at_mm in (beam.geometry.isocenter_mm for beam in beams):
        found_mm += [at_mm] * all(dist(at_mm, other_mm) > _SAME_ISOCENTER_MM for other_mm in found_mm)
    return found_mm


def _why_replaced(given: Plan, is_chosen: bool, table: str, isocenters: int) -> str:
    """`table` names the protocol's beams: a modality, or arc."""
    if is_chosen:
        return f"The protocol's [[beams.{table}]] are used, not the RTPLAN's beams."
    has_arcs, has_photons = given.modality == table, given.modality is Modality.PHOTON
    reason = "arcs" if has_arcs else "no arcs" if table == "arc" and has_photons else f"{given.modality} beams"
    kept = f"{isocenters} isocentres are kept, each" if isocenters > 1 else "isocentre is kept,"
    beams = "two full arcs" if table == "arc" else f"the protocol's {table} beams"
    remedy = " Plan its arcs with --technique vmat." * (has_arcs and has_photons)
    return f"The RTPLAN has {reason}. Its {kept} with {beams}.{remedy}"


def _fractions(given: Plan | None, protocol: Protocol, warnings: list[Notice]) -> int:
    """A prescription is a dose in a number of fractions, so with one the protocol decides."""
    if given is None or given.fractions == protocol.fractions:
        return protocol.fractions
    if not given.fractions:
        text = f"The RTPLAN gives no single number of fractions, so the protocol's {protocol.fractions} are used."
        warnings.append(Notice(WarningKind.PLAN_INPUT, text))
        return protocol.fractions
    is_prescribed = any(role.prescription for role in protocol.roles)
    counts = [f"RTPLAN's {given.fractions}", f"protocol's {protocol.fractions}"]
    used, other = reversed(counts) if is_prescribed else counts
    text = f"The {used} fractions are used, not the {other}. Set another number with --fractions N."
    warnings.append(Notice(WarningKind.PROTOCOL_OVERRIDDEN, text))
    return protocol.fractions if is_prescribed else given.fractions


def _treating(beams: tuple[Beam, ...], warnings: list[Notice]) -> tuple[Beam, ...]:
    """Beside beams that have a meterset, one that has none was no part of the treatment."""
    treating = tuple(beam for beam in beams if beam.meterset) or beams
    warnings += [
        Notice(WarningKind.PLAN_INPUT, f'The RTPLAN\'s beam "{b.name}" has no meterset, and is left out.')
        for b in beams
        if b not in treating
    ]
    return treating


def _placed(beams: tuple[Beam, ...], patient: Patient, warnings: list[Notice]) -> tuple[Beam, ...]:
    """A beam without an isocentre gets that of the first beam with one, or else the default."""
    lacking = [beam for beam in beams if not beam.has_isocenter]
    if not lacking:
        return beams
    if placed := next((beam for beam in beams if beam.has_isocenter), None):
        isocenter_mm, names = placed.geometry.isocenter_mm, ", ".join(f'"{beam.name}"' for beam in lacking)
        warnings.append(
            Notice(
                WarningKind.PLAN_INPUT,
                f'The RTPLAN gives no isocentre for {names}, so that of "{placed.name}" is used.',
            )
        )
    else:
        isocenter_mm = centre_of_mm(patient.targets)
        place = ", ".join(f"{mm + 0.0:g}" for mm in isocenter_mm)
        warnings.append(
            Notice(
                WarningKind.PLAN_INPUT,
                f"The RTPLAN gives no isocentre, so the targets' centre of mass is used: ({place}) mm.",
            )
        )
    return tuple(
        beam
        if beam.has_isocenter
        else replace(beam, geometry=replace(beam.geometry, isocenter_mm=isocenter_mm), has_isocenter=True)
        for beam in beams
    )


def _distinct(beams: tuple[Beam, ...]) -> list[Beam]:
    """Split fields and repeated fraction groups list one direction several times."""
    first: dict[BeamGeometry, Beam] = {}
    for beam in beams:
        first.setdefault(beam.geometry, beam)
    return list(first.values())
