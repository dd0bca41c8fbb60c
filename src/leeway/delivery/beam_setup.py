"""What is settled before optimizing: the beams' directions, the machine, and what the fields must cover."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from leeway.anatomy.patient import Patient
from leeway.anatomy.voxels import pieces_of, surface_points_mm
from leeway.machines.file import Machine
from leeway.machines.photon import PhotonMachine
from leeway.model.choices import Modality
from leeway.model.geometry import BeamGeometry
from leeway.model.grid import Volume
from leeway.model.plan import Beam, PhotonBeam, Plan, ProtonBeam
from leeway.model.protocol import BeamSettings, Protocol
from leeway.model.setup_error import SetupError
from leeway.support.arrays import Floats, Vector, vector
from leeway.support.errors import InputError
from leeway.support.notices import Notice, WarningKind

_MOST_AIM_POINTS = 3000
_DEFAULT_TECHNIQUE = {Modality.PHOTON: "step-and-shoot", Modality.PROTON: "spot-scanning"}


@dataclass(frozen=True, eq=False)
class BeamSetup:
    """`beams` have directions and names, but no segments or spots yet."""

    machine: Machine
    beams: tuple[Beam, ...]
    fractions: int
    settings: BeamSettings
    prescription_gy: float
    technique: str

    @property
    def modality(self) -> Modality:
        return Modality(self.machine.modality)

    @property
    def sad_mm(self) -> tuple[float, float]:
        sad_mm = self.machine.sad_mm
        return sad_mm if isinstance(sad_mm, tuple) else (sad_mm, sad_mm)

    def plan(self, beams: list[Beam]) -> Plan:
        return Plan("Leeway", self.modality, self.fractions, tuple(beams))


@dataclass(frozen=True, eq=False)
class Coverage:
    """What the beams must reach: the points `aim_mm` (n, 3) in this medium, under every error."""

    aim_mm: Floats
    medium: Volume
    error: SetupError


def arrange_beams(
    patient: Patient, position: str, given: Plan | None, protocol: Protocol, machine: Machine, warnings: list[Notice]
) -> BeamSetup:
    """A given plan supplies the fractions, the isocentre and, if they suit the modality, the beams."""
    modality, settings = Modality(machine.modality), protocol.beams
    angles_deg = _each_once(settings.photon_gantry_deg if modality is Modality.PHOTON else settings.proton_gantry_deg)
    if given and not given.beams:
        warnings.append(Notice(WarningKind.PLAN_INPUT, "The RTPLAN has no treatment beams, and is ignored."))
        given = None
    if given:
        given = replace(given, beams=_placed(_treating(given.beams, warnings), patient, warnings))
    fractions = given.fractions if given and given.fractions else protocol.fractions
    if given and not given.fractions:
        warnings.append(
            Notice(
                WarningKind.PLAN_INPUT,
                f"The RTPLAN gives no single number of fractions, so the protocol's {fractions} are used.",
            )
        )
    elif fractions != protocol.fractions:
        warnings.append(
            Notice(
                WarningKind.PROTOCOL_OVERRIDDEN,
                f"The RTPLAN's {fractions} fractions are used, not the protocol's {protocol.fractions}. "
                "Set another number with --fractions N.",
            )
        )
    if given and given.modality is modality and not any(beam.is_arc for beam in given.beams):
        beams = tuple(_adopted(beam, machine, warnings) for beam in _distinct(given.beams))
        if sorted(beam.geometry.gantry_deg % 360 for beam in beams) != sorted(angles_deg):
            warnings.append(
                Notice(
                    WarningKind.PROTOCOL_OVERRIDDEN,
                    f"The RTPLAN's {len(beams)} beam directions are used, not the protocol's {len(angles_deg)}.",
                )
            )
    else:
        isocenter_mm = given.beams[0].geometry.isocenter_mm if given else _default_isocenter_mm(patient)
        if given:
            reason = "arcs" if given.modality is modality else f"{given.modality} beams"
            warnings.append(
                Notice(
                    WarningKind.PLAN_INPUT,
                    f"The RTPLAN has {reason}. Its isocentre is kept, with the protocol's {modality} beams.",
                )
            )
        geometries = [BeamGeometry(isocenter_mm, angle, patient_position=position) for angle in angles_deg]
        beams = tuple(_empty_beam(f"G{g.gantry_deg:03.0f}", g, machine) for g in geometries)
        if given and given.modality is modality:
            like = given.beams[0]
            beams = tuple(_adopted(replace(like, name=b.name, geometry=b.geometry), machine, warnings) for b in beams)
    return BeamSetup(machine, beams, fractions, protocol.beams, protocol.prescription_gy, _DEFAULT_TECHNIQUE[modality])


def _default_isocenter_mm(patient: Patient) -> Vector:
    targets = [target.solid for target in patient.targets]
    return vector(np.average([t.centroid_mm for t in targets], axis=0, weights=[t.volume_cc for t in targets]).round(1))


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
        isocenter_mm = _default_isocenter_mm(patient)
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


def _each_once(angles_deg: tuple[float, ...]) -> list[float]:
    return list(dict.fromkeys(angle % 360 for angle in angles_deg))


def _distinct(beams: tuple[Beam, ...]) -> list[Beam]:
    """Split fields and repeated fraction groups list one direction several times."""
    first: dict[BeamGeometry, Beam] = {}
    for beam in beams:
        first.setdefault(beam.geometry, beam)
    return list(first.values())


def _empty_beam(name: str, geometry: BeamGeometry, machine: Machine) -> Beam:
    if not isinstance(machine, PhotonMachine):
        return ProtonBeam(name=name, geometry=geometry, machine_name=machine.name, sad_mm=machine.sad_mm)
    return PhotonBeam(
        name=name,
        geometry=geometry,
        machine_name=machine.name,
        energy_mv=machine.energy_mv,
        sad_mm=machine.sad_mm,
        leaf_edges_mm=np.array(machine.collimators.leaf_edges_mm),
        mlc_distance_mm=machine.collimators.source_to_leaves_mm,
        jaw_distances_mm=machine.collimators.source_to_jaws_mm,
    )


def _adopted(given: Beam, machine: Machine, warnings: list[Notice]) -> Beam:
    """Keep the direction, and the machine name, leaves and tolerances that the planning system looks for."""
    beam = replace(_empty_beam(given.name, given.geometry, machine), tolerance_table=given.tolerance_table)
    notes = []
    if isinstance(given, PhotonBeam) and given.mlc_layers > 1:
        notes.append(
            Notice(
                WarningKind.BEAM_MODEL,
                f"The RTPLAN's machine has an MLC of {given.mlc_layers} layers, which Leeway cannot plan for. The new "
                f"plan has the name and the single MLC of {machine.name}, and the RTPLAN's machine cannot deliver it.",
            )
        )
    else:
        if given.machine_name and given.machine_name != machine.name:
            beam = replace(beam, machine_name=given.machine_name)
            notes.append(
                Notice(
                    WarningKind.BEAM_MODEL,
                    f'The plan keeps the machine name "{given.machine_name}", but its dose is that of {machine.name}.',
                )
            )
        if isinstance(given, PhotonBeam) and isinstance(beam, PhotonBeam) and given.leaf_edges_mm is not None:
            beam = replace(beam, leaf_edges_mm=given.leaf_edges_mm)
    if isinstance(given, PhotonBeam) and isinstance(beam, PhotonBeam) and given.energy_mv not in (None, beam.energy_mv):
        notes.append(
            Notice(
                WarningKind.BEAM_MODEL,
                f"The RTPLAN has {given.energy_mv:g} MV beams; the new plan has {beam.energy_mv:g} MV.",
            )
        )
    notes += [
        Notice(WarningKind.PLAN_INPUT, f"The RTPLAN has {what}; the new plan does not.") for what in given.unmodelled
    ]
    warnings += [note for note in notes if note not in warnings]
    return beam


def aim_points_mm(patient: Patient) -> Floats:
    """Points (n, 3) on and in the targets."""
    parts = []
    for roi in patient.targets:
        spacing_mm = max(2.5, (roi.solid.volume_cc * 1000 / _MOST_AIM_POINTS) ** (1 / 3))
        inside_mm = pieces_of(roi.solid, patient.medium.grid).centres_mm
        cubes = np.unique(np.floor(inside_mm / (1.5 * spacing_mm)), axis=0, return_index=True)[1]
        parts += [surface_points_mm(roi.solid, spacing_mm), inside_mm[cubes]]
    return np.vstack(parts)


def seen_under_errors(aim_mm: Floats, beam: Beam, sad_mm: tuple[float, float], error: SetupError) -> Floats:
    """Where the points appear (shift, n, 2) in the beam's eye, over shifts that span the largest errors."""
    directions = np.array(list(product((-1.0, 0.0, 1.0), repeat=3)))
    lengths = np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), 1)
    shifts_mm = np.unique(directions / lengths * error.limits_mm[::2], axis=0)
    return np.array([beam.geometry.project(aim_mm - shift_mm, sad_mm)[:, :2] for shift_mm in shifts_mm])


def check_field_size(beam: Beam, seen_mm: Floats, low_mm: Floats, high_mm: Floats) -> None:
    beyond_mm = max((low_mm - seen_mm).max(), (seen_mm - high_mm).max())
    if beyond_mm > 0:
        raise InputError(
            f'The target lies up to {beyond_mm:.0f} mm outside the largest field of the beam "{beam.name}". '
            "Move the RTPLAN's isocentre into the target, or remove the RTPLAN."
        )
