"""Where a beam points: every rotation of IEC 61217 and every patient position, in one place."""

from dataclasses import dataclass, replace

import numpy as np

from leeway.support.arrays import Floats, Vector, vector

# For each patient position, in patient coordinates: the direction towards the gantry (IEC Y) and up (IEC Z).
_TOWARDS_GANTRY_AND_UP = {
    "HFS": ((0, 0, 1), (0, -1, 0)),
    "HFP": ((0, 0, 1), (0, 1, 0)),
    "HFDL": ((0, 0, 1), (-1, 0, 0)),
    "HFDR": ((0, 0, 1), (1, 0, 0)),
    "FFS": ((0, 0, -1), (0, -1, 0)),
    "FFP": ((0, 0, -1), (0, 1, 0)),
    "FFDL": ((0, 0, -1), (-1, 0, 0)),
    "FFDR": ((0, 0, -1), (1, 0, 0)),
}
PATIENT_POSITIONS = tuple(_TOWARDS_GANTRY_AND_UP)


def patient_to_support(patient_position: str) -> Floats:
    """The rotation from patient coordinates to IEC patient-support coordinates."""
    towards_gantry, up = _TOWARDS_GANTRY_AND_UP[patient_position]
    return np.array([np.cross(towards_gantry, up), towards_gantry, up], dtype=float)


def _about_y(angle_deg: float) -> Floats:
    cos, sin = np.cos(np.radians(angle_deg)), np.sin(np.radians(angle_deg))
    return np.array([[cos, 0, sin], [0, 1, 0], [-sin, 0, cos]])


def _about_z(angle_deg: float) -> Floats:
    cos, sin = np.cos(np.radians(angle_deg)), np.sin(np.radians(angle_deg))
    return np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])


@dataclass(frozen=True)
class BeamGeometry:
    isocenter_mm: Vector
    gantry_deg: float
    collimator_deg: float = 0.0
    couch_deg: float = 0.0
    patient_position: str = "HFS"

    @property
    def patient_to_beam(self) -> Floats:
        """The rotation from patient coordinates to the beam's.

        Its rows are the collimator's X (u), the collimator's Y (w), and the direction from isocentre to source.
        """
        collimator_to_fixed = _about_y(self.gantry_deg) @ _about_z(self.collimator_deg)
        return collimator_to_fixed.T @ _about_z(self.couch_deg) @ patient_to_support(self.patient_position)

    def shifted(self, shift_mm: Vector) -> "BeamGeometry":
        return replace(self, isocenter_mm=vector(np.add(self.isocenter_mm, shift_mm)))

    def project(self, points_mm: Floats, sad_mm: tuple[float, float]) -> Floats:
        """Points (n, 3) as the source sees them: u and w in the isocentre plane, and the height above that plane."""
        projected = (points_mm - self.isocenter_mm) @ self.patient_to_beam.T
        projected[:, :2] *= np.array(sad_mm) / (np.array(sad_mm) - projected[:, 2:])
        return projected
