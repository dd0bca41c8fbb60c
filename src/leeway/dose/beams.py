"""A plan in a machine's terms, refusing by name whatever the engines would get wrong."""

from dataclasses import dataclass

from leeway.dose.fields import Field, fields_of
from leeway.dose.layers import Spots, layers_of
from leeway.machines.file import Machine
from leeway.machines.photon import PhotonMachine
from leeway.machines.proton import ProtonMachine
from leeway.model.errors import InputError
from leeway.model.geometry import BeamGeometry
from leeway.model.plan import Beam, PhotonBeam, Plan, ProtonBeam


@dataclass(frozen=True, eq=False)
class Scan:
    geometry: BeamGeometry
    sad_mm: tuple[float, float]
    layers: list[Spots]


def delivered(plan: Plan, machine: Machine) -> list[Field | Scan]:
    parts = [part for beam in plan.beams for part in _parts(beam, machine, beam.fractions or plan.fractions)]
    if not parts:
        raise InputError(
            f'The plan "{plan.label}" has no treatment beam with a meterset. Export it after computing its dose.'
        )
    return parts


def _check_computable(beam: Beam) -> None:
    units = ("MU", "NP") if isinstance(beam, ProtonBeam) else ("MU",)
    if beam.unmodelled or beam.meterset_unit not in units:
        what = " and ".join(beam.unmodelled) or f"a meterset in {beam.meterset_unit}"
        raise InputError(f'The beam "{beam.name}" has {what}, which Leeway does not model. Use a plan without that.')
    if not beam.has_isocenter:
        raise InputError(
            f'The beam "{beam.name}" has no isocentre, so its dose cannot be placed in the patient. '
            "Export the plan with its IsocenterPosition."
        )
    if beam.faults:
        raise InputError(
            f'The beam "{beam.name}" has {" and ".join(beam.faults)}, so its dose cannot be known. '
            "Compute the plan's dose in the planning system, and export it again."
        )


def _parts(beam: Beam, machine: Machine, fractions: int | None) -> list[Field | Scan]:
    if beam.meterset == 0:
        return []
    _check_computable(beam)
    if fractions is None:
        raise InputError(f'The plan gives the beam "{beam.name}" no number of fractions. Export it with one.')
    if isinstance(beam, PhotonBeam) and isinstance(machine, PhotonMachine):
        for found, own, unit in (
            (beam.energy_mv, machine.energy_mv, "MV"),
            (beam.sad_mm, machine.sad_mm, "mm to its source"),
        ):
            if found is not None and abs(found - own) > 0.01 * own:
                raise InputError(
                    f'The beam "{beam.name}" has {found:g} {unit}, but the machine {machine.name} has {own:g}. '
                    "Give a machine file that fits with --machine. `leeway commission` makes them for 4 to 6.5 MV."
                )
        return [*fields_of(beam, machine, fractions)]
    if isinstance(beam, ProtonBeam) and isinstance(machine, ProtonMachine):
        layers = layers_of(beam, machine, fractions)
        return [Scan(beam.geometry, beam.sad_mm or machine.sad_mm, layers)] if layers else []
    raise InputError(
        f'The machine {machine.name} cannot deliver the beam "{beam.name}". Choose another with --machine.'
    )
