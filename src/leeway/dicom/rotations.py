"""How far the gantry, the collimator and the couch turn between control points (PS3.3 C.8.8.14.8)."""

from collections.abc import Iterator

import numpy as np
from pydicom import Dataset

from leeway.dicom.control_points import ANGLES, STILL, State, changes
from leeway.dicom.elements import text
from leeway.model.geometry import signed_deg
from leeway.support.arrays import Floats, Mask

# For each of ANGLES: its name, the attribute with its direction, and the sign of a clockwise turn in IEC 61217.
_AXES = (
    ("gantry", "GantryRotationDirection", 1.0),
    ("collimator", "BeamLimitingDeviceRotationDirection", -1.0),
    ("couch", "PatientSupportRotationDirection", -1.0),
)
_SMALL_STEP_DEG = 45.0  # beyond this, which way it turned would be a guess


def turns_deg(
    beam: Dataset, points: list[Dataset], states: list[State], is_on: Mask, faults: list[str], notes: list[str]
) -> Floats:
    """Shape (step, angle): the signed turn from each control point to the next. Steps with the beam off have none."""
    turned_deg = np.zeros((len(is_on), len(ANGLES)))
    is_dynamic = text(beam, "BeamType").upper() == "DYNAMIC"
    for axis, (angle, (name, keyword, clockwise)) in enumerate(zip(ANGLES, _AXES, strict=True)):
        if unknown := {text(point, keyword).upper() for point in points} - {"CW", "CC", "NONE", ""}:
            faults.append(f"a {name} with the unknown direction of rotation {min(unknown)[:16]}")
        senses = clockwise * np.array(list(_clockwise(points[:-1], keyword)))[is_on]
        shorter_deg = signed_deg(np.diff([state[angle][0] for state in states]))[is_on]
        # Only a gantry between two control points is likely to be a full turn with the wrong BeamType.
        may_be_arc = is_dynamic or (name == "gantry" and len(senses) == 1)
        if senses.any() and not may_be_arc and not changes(states, angle):
            notes.append(f"a direction of rotation for its {name}, but is static, so the {name} stays still")
            continue
        turned_deg[is_on, axis], doubt = _turns(shorter_deg, senses, is_dynamic, name == "gantry")
        if doubt:
            faults.append(f"a {name} that {doubt}")
    return turned_deg


def _clockwise(points: list[Dataset], keyword: str) -> Iterator[float]:
    """1, -1 or 0 at each control point. A direction holds until another is given."""
    term = ""
    for point in points:
        term = text(point, keyword).upper() or term
        yield {"CW": 1.0, "CC": -1.0}.get(term, 0.0)


def _turns(shorter_deg: Floats, senses: Floats, is_dynamic: bool, is_gantry: bool) -> tuple[Floats, str | None]:
    """The turns about one axis, and what makes them doubtful. A way is the stated direction's sign, or 0."""
    is_still, is_small = np.abs(shorter_deg) <= STILL, np.abs(shorter_deg) <= _SMALL_STEP_DEG
    directed_deg = np.where(senses == 0, shorter_deg, senses * np.where(is_still, 360, senses * shorter_deg % 360))
    if (~is_small & (senses == 0)).any():
        return shorter_deg, "turns far between two control points, with no direction"
    # Planning systems sample an arc in small steps, and leave the direction set while it pauses. They differ on what
    # clockwise means for collimator and couch, so there the steps count, whatever the direction.
    is_contrary = is_small & ~is_still & (senses * shorter_deg < 0)
    is_step = is_small & ~is_still & ~(is_contrary & is_gantry)
    if len(shorter_deg) > 1 and is_step.any():
        doubt = "steps against its stated direction" if is_gantry and is_contrary.any() else None
        return np.where(is_small, shorter_deg, directed_deg), doubt
    if (is_still & (senses != 0)).any() and not (is_dynamic and len(shorter_deg) == 1):
        return shorter_deg, "turns but ends where it began, though the beam is not one dynamic arc"
    if not is_gantry and (senses * shorter_deg < -STILL).any():
        return shorter_deg, "turns the long way round, or has the wrong direction"
    return directed_deg, None
