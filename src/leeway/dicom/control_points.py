"""Where a beam points at each control point, and with what energy."""

from collections.abc import Iterator

import numpy as np
from pydicom import Dataset

from leeway.dicom.elements import bounded, numbers, optional_numbers
from leeway.model.geometry import signed_deg
from leeway.support.arrays import Floats

ANGLES = ("GantryAngle", "BeamLimitingDeviceAngle", "PatientSupportAngle")
POSE = (*ANGLES, "IsocenterPosition")
LARGEST_HALF_FIELD_MM = 500.0
STILL = 1e-3  # in degrees, mm or MeV
State = dict[str, Floats]


def carried_forward(points: list[Dataset]) -> Iterator[State]:
    """A control point lists only what changed (PS3.3 C.8.8.14.5). A pose that none has given yet is zero."""
    state: State = {keyword: np.zeros(1 if keyword in ANGLES else 3) for keyword in POSE}
    for point in points:
        state = dict(state)
        for keyword in ("NominalBeamEnergy", *POSE):
            if optional_numbers(point, keyword) is not None:
                state[keyword] = bounded(numbers(point, keyword, 3 if keyword == "IsocenterPosition" else 1), keyword)
        yield state


def changes(states: list[State], keyword: str) -> bool:
    values = [state[keyword] for state in states if keyword in state]
    gaps = np.array([value - values[0] for value in values])
    return bool((np.abs(signed_deg(gaps) if keyword in ANGLES else gaps) > STILL).any())
