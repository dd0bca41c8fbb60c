"""What each beam must reach."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from leeway.anatomy.patient import Patient
from leeway.anatomy.voxels import pieces_of, surface_points_mm
from leeway.delivery.beam_setup import BeamSetup
from leeway.dose.fast.cloud import Scene
from leeway.model.grid import Volume
from leeway.model.plan import Beam
from leeway.model.setup_error import SetupError
from leeway.support.arrays import Floats
from leeway.support.errors import InputError

_MOST_AIM_POINTS = 3000
_LESIONS_APART_MM = 15.0  # nearer ones cannot be told apart by a field's edge, or by their aim points
_AS_NEAR_MM = 10.0


@dataclass(frozen=True, eq=False)
class Aims:
    """What the beams must reach: for each, the points (n, 3) in this medium, under every error."""

    points_mm: Sequence[Floats]
    medium: Volume
    error: SetupError

    @cached_property
    def scene(self) -> Scene:
        return Scene(self.medium, np.vstack(self.points_mm), self.error.farthest_mm)


def aim_points_mm(patient: Patient, roles: Collection[str] = ()) -> Floats:
    """Points (n, 3) on and in these targets, or all."""
    parts = []
    for roi in (roi for roi in patient.targets if not roles or roi.role.name in roles):
        spacing_mm = max(2.5, (roi.solid.volume_cc * 1000 / _MOST_AIM_POINTS) ** (1 / 3))
        inside_mm = pieces_of(roi.solid, patient.medium.grid).centres_mm
        cubes = np.unique(np.floor(inside_mm / (1.5 * spacing_mm)), axis=0, return_index=True)[1]
        parts += [surface_points_mm(roi.solid, spacing_mm), inside_mm[cubes]]
    return np.vstack(parts)


def aims_by_beam(setup: BeamSetup, patient: Patient) -> list[Floats]:
    """A beam treats the targets that it names, or else the lesions of its isocentre."""
    beams = list(zip(setup.beams, setup.targets, strict=True))
    points_mm = {roles: aim_points_mm(patient, roles) for roles in set(setup.targets)}
    if () not in points_mm:
        return [points_mm[roles] for roles in setup.targets]
    isocenters_mm = list(dict.fromkeys(beam.geometry.isocenter_mm for beam, roles in beams if not roles))
    shared_mm = dict(zip(isocenters_mm, _by_isocenter(points_mm[()], np.array(isocenters_mm)), strict=True))
    return [points_mm[roles] if roles else shared_mm[beam.geometry.isocenter_mm] for beam, roles in beams]


def _by_isocenter(points_mm: Floats, isocenters_mm: Floats) -> list[Floats]:
    """Each lesion goes to the isocentres about nearest to it, and each isocentre has its nearest lesion."""
    if len(isocenters_mm) == 1:
        return [points_mm]
    tree = KDTree(points_mm)
    count, lesions = connected_components(tree.sparse_distance_matrix(tree, _LESIONS_APART_MM), directed=False)
    apart_mm = np.array([cdist(isocenters_mm, points_mm[lesions == lesion]).min(axis=1) for lesion in range(count)])
    treats = (apart_mm <= apart_mm.min(axis=1, keepdims=True) + _AS_NEAR_MM) | (apart_mm == apart_mm.min(axis=0))
    return [points_mm[column[lesions]] for column in treats.T]


def seen_under_errors(aim_mm: Floats, beam: Beam, sad_mm: tuple[float, float], error: SetupError) -> Floats:
    """Where the points appear (shift, n, 2) in the beam's eye, over shifts that span the largest errors."""
    directions = np.array(list(product((-1.0, 0.0, 1.0), repeat=3)))
    lengths = np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), 1)
    if error.rotation_deg.any():
        levers_mm = aim_mm - beam.geometry.isocenter_mm
        ways = (np.broadcast_to(way, aim_mm.shape) for way in directions / lengths)
        shifts_mm = np.array([way * error.reach_along_mm(way, levers_mm)[:, None] for way in ways])
    else:
        shifts_mm = np.unique(directions / lengths * error.reach_mm[::2], axis=0)
    return np.array([beam.geometry.project(aim_mm - shift_mm, sad_mm)[:, :2] for shift_mm in shifts_mm])


def check_field_size(beam: Beam, seen_mm: Floats, low_mm: Floats, high_mm: Floats) -> None:
    beyond_mm = max((low_mm - seen_mm).max(), (seen_mm - high_mm).max())
    if beyond_mm > 0:
        raise InputError(
            f'The target lies up to {beyond_mm:.0f} mm outside the largest field of the beam "{beam.name}". '
            "Move its isocentre into the target, in the protocol or the RTPLAN that gives it."
        )
