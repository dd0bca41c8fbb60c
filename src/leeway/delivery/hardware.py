"""The devices of a new beam: those of the machine file, or of the input plan's machine."""

from dataclasses import replace

import numpy as np

from leeway.machines.file import Machine
from leeway.machines.photon import PhotonMachine
from leeway.machines.proton import ProtonMachine
from leeway.model.geometry import BeamGeometry
from leeway.model.plan import NO_JAWS_MM, Beam, PhotonBeam, Plan, ProtonBeam
from leeway.support.notices import Notice, WarningKind


def empty_beam(name: str, geometry: BeamGeometry, machine: Machine) -> Beam:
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
        dose_rate_mu_per_min=machine.dynamics.max_dose_rate_mu_per_min,
    )


def adopted(given: Beam, machine: Machine, warnings: list[Notice]) -> Beam:
    """Keep the direction and the tolerances, and the machine's name together with its devices, or else neither."""
    beam = replace(empty_beam(given.name, given.geometry, machine), tolerance_table=given.tolerance_table)
    is_foreign, texts = given.machine_name not in ("", machine.name), []
    if isinstance(given, PhotonBeam) and given.mlc_layers > 1:
        texts.append(
            f"The RTPLAN's machine has an MLC of {given.mlc_layers} layers, which Leeway cannot plan for. The new "
            f"plan has the name and the single MLC of {machine.name}, and the RTPLAN's machine cannot deliver it."
        )
    elif isinstance(given, PhotonBeam) and given.leaf_edges_mm is None:
        texts += [
            f'The RTPLAN shows no MLC with leaves along X on "{given.machine_name}", so the new plan has the name and '
            f"the devices of {machine.name}. To keep that machine, give an RTPLAN in which a beam uses its MLC."
        ] * is_foreign
    elif isinstance(given, PhotonBeam) and not given.has_jaws[1]:
        texts += [
            f'The RTPLAN shows no Y jaws on "{given.machine_name}", behind which closed leaves could wait. The new '
            f"plan has the name and the devices of {machine.name}, and the RTPLAN's machine cannot deliver it."
        ]
    else:
        beam = replace(_with_devices_of(given, beam), machine_name=given.machine_name or machine.name)
        texts += [
            f'The plan keeps the machine name "{given.machine_name}", but its dose is that of {machine.name}.'
        ] * is_foreign
    if isinstance(given, PhotonBeam) and isinstance(beam, PhotonBeam) and given.energy_mv not in (None, beam.energy_mv):
        texts.append(f"The RTPLAN has {given.energy_mv:g} MV beams; the new plan has {beam.energy_mv:g} MV.")
    notes = [Notice(WarningKind.BEAM_MODEL, text) for text in texts]
    notes += [
        Notice(WarningKind.PLAN_INPUT, f"The RTPLAN has {what}; the new plan does not.") for what in given.unmodelled
    ]
    warnings += [note for note in notes if note not in warnings]
    return beam


def _with_devices_of(given: Beam, beam: Beam) -> Beam:
    """The machine file's distances stand in for those that the input leaves out."""
    if isinstance(given, ProtonBeam) and isinstance(beam, ProtonBeam):
        sad_mm = given.sad_mm or beam.sad_mm
        shifters = tuple(dict.fromkeys(shifter for layer in given.layers for shifter in layer.range_shifters))
        nozzle = replace(given.nozzle, range_shifters=shifters)
        return replace(beam, sad_mm=sad_mm, nozzle=nozzle, couch_id=given.couch_id, couch_code=given.couch_code)
    if isinstance(given, PhotonBeam) and isinstance(beam, PhotonBeam):
        given_mm, default_mm = (one.jaw_distances_mm or (None, None) for one in (given, beam))
        return replace(
            beam,
            has_jaws=given.has_jaws,
            leaf_edges_mm=given.leaf_edges_mm,
            mlc_distance_mm=given.mlc_distance_mm or beam.mlc_distance_mm,
            jaw_distances_mm=(given_mm[0] or default_mm[0], given_mm[1] or default_mm[1]),
            closed_gap_mm=given.closed_gap_mm,
            has_virtual_x_jaws=given.has_jaws[0] and _leaves_alone_shape(given),
        )
    return beam


def _leaves_alone_shape(beam: PhotonBeam) -> bool:
    """Its X jaws never leave the largest field, though its Y jaws do."""
    if not beam.segments:
        return False
    x_mm, y_mm = np.hsplit(np.abs([segment.jaws_mm for segment in beam.segments]), 2)
    return bool(x_mm.min() >= NO_JAWS_MM > y_mm.min())


def in_dosimeter_units(plan: Plan, machine: Machine) -> Plan:
    """Beams are planned and reported in MU. The file for a machine that counts particles gives those."""
    if not isinstance(machine, ProtonMachine):
        return plan
    beams = (
        _in_particles(beam, machine)
        if isinstance(beam, ProtonBeam) and beam.nozzle.counts_particles and beam.meterset_unit == "MU"
        else beam
        for beam in plan.beams
    )
    return replace(plan, beams=tuple(beams))


def _in_particles(beam: ProtonBeam, machine: ProtonMachine) -> ProtonBeam:
    """Rounded up, so that no spot falls below the machine's least MU."""
    source, layers = machine.source, []
    for layer in beam.layers:
        per_mu = source.at(source.protons_per_mu, np.array(layer.energy_mev))
        layers.append(replace(layer, metersets=np.ceil(layer.metersets * per_mu)))
    beam = replace(beam, meterset_unit="NP", layers=tuple(layers))
    return replace(beam, meterset=beam.delivered_meterset)
