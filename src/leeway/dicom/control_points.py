"""The state of a beam at each control point."""

from collections.abc import Iterator

import numpy as np
from pydicom import Dataset

from leeway.dicom.elements import bounded, items, numbers, optional_numbers, text
from leeway.model.arrays import Floats

CARRIED = ("NominalBeamEnergy", "GantryAngle", "BeamLimitingDeviceAngle", "PatientSupportAngle", "IsocenterPosition")
DEVICE_OF_TYPE = {"X": "X", "ASYMX": "X", "Y": "Y", "ASYMY": "Y", "MLCX": "MLCX"}
LARGEST_HALF_FIELD_MM = 500.0
State = dict[str, Floats]


def carried_forward(points: list[Dataset]) -> Iterator[State]:
    """A control point lists only what changed (PS3.3 C.8.8.14.5)."""
    state: State = {}
    for point in points:
        state = dict(state)
        for keyword in CARRIED:
            if optional_numbers(point, keyword) is not None:
                state[keyword] = bounded(numbers(point, keyword, 3 if keyword == CARRIED[-1] else 1), keyword)
        if turn := text(point, "GantryRotationDirection").upper():
            state["turn"] = np.array([{"CW": 1.0, "CC": -1.0}.get(turn, 0.0)])
        for device in items(point, "BeamLimitingDevicePositionSequence"):
            if kind := DEVICE_OF_TYPE.get(text(device, "RTBeamLimitingDeviceType").upper()):
                positions_mm = numbers(device, "LeafJawPositions", None if kind == "MLCX" else 2)
                state[kind] = bounded(positions_mm, "LeafJawPositions", LARGEST_HALF_FIELD_MM)
        yield state


def changes(states: list[State], keyword: str) -> bool:
    values = [state[keyword] for state in states if keyword in state]
    gaps = np.array([value - values[0] for value in values])
    return bool((np.abs(wrapped(gaps) if keyword.endswith("Angle") else gaps) > 1e-3).any())


def wrapped(angles_deg: Floats) -> Floats:
    return (angles_deg + 180) % 360 - 180
