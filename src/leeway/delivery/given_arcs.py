"""The arcs of an input plan, as the gantry turns in them with the beam on."""

from collections.abc import Sequence
from dataclasses import replace

from leeway.model.geometry import signed_deg
from leeway.model.plan import Beam, Motion, PhotonBeam
from leeway.model.protocol import LEAST_TURN_DEG
from leeway.support.notices import Notice, WarningKind

_AVOIDED_DEG = 10.0  # a longer turn with the beam off is a sector to keep out of


def arcs_in(beams: Sequence[Beam], warnings: list[Notice]) -> list[PhotonBeam]:
    """Each has its first geometry and its `turn_deg`. A beam that turns back or pauses gives several."""
    found: dict[object, PhotonBeam] = {}
    notes = []
    for beam in (beam for beam in beams if isinstance(beam, PhotonBeam)):
        motions = [s.motion for s in beam.segments if s.motion and s.motion.end.gantry_deg != s.motion.start.gantry_deg]
        every = _runs(motions)
        runs = [(first, turn_deg) for first, turn_deg in every if abs(turn_deg) >= LEAST_TURN_DEG]
        if 0 < len(runs) < len(every):
            notes.append(f'"{beam.name}" has a part of under {LEAST_TURN_DEG:g} degrees, which is left out')
        if not runs:
            notes.append(f'"{beam.name}" is no arc of {LEAST_TURN_DEG:g} degrees or more, and is left out')
        elif len({replace(motion.end, gantry_deg=0) for motion in motions}) > 1:
            notes.append(f'"{beam.name}" moves more than its gantry, which the new arc does not')
        for number, (first, turn_deg) in enumerate(runs, start=1):
            name, geometry = (
                beam.name + f"-{number}" * (len(runs) > 1),
                replace(first.start, isocenter_mm=beam.geometry.isocenter_mm),
            )
            turn_deg = max(min(round(turn_deg, 3), 360.0), -360.0)
            found[name, geometry, turn_deg] = replace(beam, name=name, geometry=geometry, turn_deg=turn_deg)
    if found:
        warnings += [Notice(WarningKind.PLAN_INPUT, f"The RTPLAN's beam {note}.") for note in dict.fromkeys(notes)]
    return list(found.values())


def _runs(motions: Sequence[Motion]) -> list[tuple[Motion, float]]:
    runs: list[tuple[Motion, float]] = []
    for motion in motions:
        turn_deg = motion.end.gantry_deg - motion.start.gantry_deg
        if runs:
            first, so_far_deg = runs[-1]
            skipped_deg = signed_deg(motion.start.gantry_deg - first.start.gantry_deg - so_far_deg)
            if turn_deg * so_far_deg > 0 and abs(skipped_deg) <= _AVOIDED_DEG:
                runs[-1] = first, so_far_deg + skipped_deg + turn_deg
                continue
        runs.append((motion, turn_deg))
    return runs
