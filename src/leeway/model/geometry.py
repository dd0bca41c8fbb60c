"""Where a beam points: every rotation of IEC 61217 and every patient position, in one place."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from leeway.model.scenario import NO_SHIFT, Scenario
from leeway.support.arrays import Floats, Vector, vector

Angle = TypeVar("Angle", float, Floats)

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


def signed_deg(angle_deg: Angle) -> Angle:
    """The same angle, from -180 up to 180 degrees."""
    return (angle_deg + 180) % 360 - 180


def _about_y(angle_deg: float) -> Floats:
    cos, sin = np.cos(np.radians(angle_deg)), np.sin(np.radians(angle_deg))
    return np.array([[cos, 0, sin], [0, 1, 0], [-sin, 0, cos]])


def _about_z(angle_deg: float) -> Floats:
    cos, sin = np.cos(np.radians(angle_deg)), np.sin(np.radians(angle_deg))
    return np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])


def rotation_matrices(rotations_deg: Floats) -> Floats:
    """Rodrigues' formula, for rotation vectors (..., 3): right-handed about each, by its length."""
    skews = np.cross(np.eye(3), np.radians(rotations_deg)[..., None, :])
    angles = np.linalg.norm(np.radians(rotations_deg), axis=-1)[..., None, None]
    return np.eye(3) + np.sinc(angles / np.pi) * skews + np.sinc(angles / (2 * np.pi)) ** 2 / 2 * skews @ skews


@dataclass(frozen=True, order=True)
class Bolus:
    """An ROI of the plan's structure set, with what the treatment machine calls it."""

    roi_number: int
    name: str = ""
    accessory_code: str = ""


@dataclass(frozen=True)
class BeamGeometry:
    """Where a beam points, and the `boluses` that lie in its way.

    `rotation_deg` is a setup error: the whole machine is turned by that vector, in patient coordinates.
    """

    isocenter_mm: Vector
    gantry_deg: float
    collimator_deg: float = 0.0
    couch_deg: float = 0.0
    patient_position: str = "HFS"
    boluses: tuple[Bolus, ...] = ()
    rotation_deg: Vector = NO_SHIFT

    @property
    def bolus_numbers(self) -> frozenset[int]:
        return frozenset(bolus.roi_number for bolus in self.boluses)

    @property
    def patient_to_beam(self) -> Floats:
        """The rotation from patient coordinates to the beam's.

        Its rows are the collimator's X (u), the collimator's Y (w), and the direction from isocentre to source.
        """
        collimator_to_fixed = _about_y(self.gantry_deg) @ _about_z(self.collimator_deg)
        planned = collimator_to_fixed.T @ _about_z(self.couch_deg) @ patient_to_support(self.patient_position)
        return planned @ rotation_matrices(np.array(self.rotation_deg)).T if any(self.rotation_deg) else planned

    def shifted(self, shift_mm: Vector) -> "BeamGeometry":
        return replace(self, isocenter_mm=vector(np.add(self.isocenter_mm, shift_mm)))

    def moved(self, scenario: Scenario, pivot_mm: Floats) -> "BeamGeometry":
        shifted = self.shifted(scenario.shift_mm)
        if not any(scenario.rotation_deg):
            return shifted
        turned_mm = pivot_mm + rotation_matrices(np.array(scenario.rotation_deg)) @ (shifted.isocenter_mm - pivot_mm)
        return replace(self, isocenter_mm=vector(turned_mm), rotation_deg=scenario.rotation_deg)

    def project(self, points_mm: Floats, sad_mm: tuple[float, float]) -> Floats:
        """Points (n, 3) as the source sees them: u and w in the isocentre plane, and the height above that plane."""
        projected = (points_mm - self.isocenter_mm) @ self.patient_to_beam.T
        projected[:, :2] *= np.array(sad_mm) / (np.array(sad_mm) - projected[:, 2:])
        return projected


def pivot_of(beams: Iterable[BeamGeometry]) -> Floats:
    """What setup errors rotate about: the isocentre, or the mean of several."""
    return np.asarray(np.unique(np.round([beam.isocenter_mm for beam in beams], 2), axis=0).mean(axis=0))
