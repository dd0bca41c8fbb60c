"""A synthetic male pelvis, head first supine, with the prostate at the origin.

Each part is a function that is negative inside and, near the surface, about the distance to it in mm.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise

import numpy as np
from scipy.interpolate import PchipInterpolator

from leeway.anatomy.outline import structure_above_zero
from leeway.model.case import Case
from leeway.model.choices import Modality
from leeway.model.geometry import BeamGeometry
from leeway.model.grid import Grid, Volume
from leeway.model.plan import PhotonBeam, Plan, Segment
from leeway.support.arrays import Floats, Vector

_CT_GRID = Grid(np.arange(-199.0, 200, 2), np.arange(-131.0, 140, 2), np.arange(-84.0, 106, 3))
_AIR, _FAT, _URINE, _SOFT, _MUSCLE, _MARROW, _CORTEX, _CARBON = -1000, -100, 8, 38, 52, 220, 850, 200

_Knot = tuple[float, float, float, float]


@dataclass(frozen=True)
class Pelvis:
    """The sizes that vary between men. The defaults give a gland of about 45 cc and a rectum of about 70 cc."""

    body_half_axes_mm: tuple[float, float] = (178.0, 106.0)
    gland_half_axes_mm: Vector = (25.0, 20.0, 22.0)
    rectum_radius_mm: float = 15.5


class _Space:
    def __init__(self, grid: Grid, mirrored: bool = False) -> None:
        self.x = (-1 if mirrored else 1) * grid.x_mm.astype(np.float32)
        self.y, self.z = grid.y_mm.astype(np.float32)[:, None], grid.z_mm.astype(np.float32)[:, None, None]

    def ellipsoid(self, centre_mm: Vector, half_axes_mm: Vector) -> Floats:
        offsets = zip((self.x, self.y, self.z), centre_mm, half_axes_mm, strict=True)
        return (np.sqrt(sum(((axis - centre) / half) ** 2 for axis, centre, half in offsets)) - 1) * min(half_axes_mm)

    def rod(self, *knots: _Knot) -> Floats:
        """A tapering rod through knots (x, y, z, radius)."""
        return _union(self._rod_between(start, end) for start, end in pairwise(knots))

    def _rod_between(self, start: _Knot, end: _Knot) -> Floats:
        x, y, z = self.x - start[0], self.y - start[1], self.z - start[2]
        dx, dy, dz, widening = (b - a for a, b in zip(start, end, strict=True))
        along = np.clip((x * dx + y * dy + z * dz) / (dx**2 + dy**2 + dz**2), 0, 1)
        return (
            np.sqrt((x - along * dx) ** 2 + (y - along * dy) ** 2 + (z - along * dz) ** 2) - start[3] - along * widening
        )

    def along_z(self, z_mm: Sequence[float], values: Sequence[float]) -> Floats:
        return PchipInterpolator(z_mm, values)(np.clip(self.z, z_mm[0], z_mm[-1])).astype(np.float32)


def _union(parts: Iterable[Floats]) -> Floats:
    return reduce(np.minimum, parts)


def _gland(space: _Space, pelvis: Pelvis) -> Floats:
    """A chestnut: widest near the base, tipped forward at the apex, and flat against the rectum."""
    across, deep, long = pelvis.gland_half_axes_mm
    taper = 1 + 0.16 * np.clip(space.z / long, -1, 1)
    y = space.y - 0.12 * space.z
    radius = np.sqrt((space.x / (across * taper)) ** 2 + (y / (deep * taper)) ** 2 + (space.z / long) ** 2)
    return np.maximum((radius - 1) * deep, y - 0.92 * deep)


def _rectum(space: _Space, pelvis: Pelvis) -> Floats:
    """From the anal canal along the back of the gland, then forward out of the hollow of the sacrum."""
    _, deep, long = pelvis.gland_half_axes_mm
    levels_mm = [-long - 24, -long - 6, 0, long, long + 18, long + 36]
    radius = pelvis.rectum_radius_mm * space.along_z(levels_mm, [0.62, 0.74, 0.95, 1.05, 1.05, 0.85])
    front = deep * space.along_z(levels_mm, [0.75, 0.62, 0.9, 1.1, 1.45, 1.35])
    x = space.x - space.along_z(levels_mm, [0, 0, 0, 1, 3, 7])
    tube = np.sqrt((x / 1.08) ** 2 + (space.y - front - radius) ** 2) - radius
    ends = np.maximum(levels_mm[0] - space.z, space.z - levels_mm[-1]) * 20
    return np.maximum(np.maximum(tube, ends), 0.5 - _gland(space, pelvis))


def _bladder(space: _Space, pelvis: Pelvis) -> Floats:
    dome = space.ellipsoid((0, -16, pelvis.gland_half_axes_mm[2] + 24), (42, 37, 31))
    return np.maximum(dome, 0.5 - np.minimum(_gland(space, pelvis), _rectum(space, pelvis)))


def _femur(space: _Space) -> Floats:
    """The left one: head, neck, greater trochanter and shaft."""
    neck_and_shaft = space.rod((88, -6, 16, 16), (118, 4, -10, 16), (130, 8, -24, 20), (126, 4, -100, 14))
    trochanter = space.ellipsoid((137, 12, -4), (14, 17, 22))
    return _union([space.ellipsoid((88, -6, 16), (24, 24, 24)), neck_and_shaft, trochanter])


def _hip_bone(space: _Space) -> Floats:
    """The left one: socket, pubic and ischial rami, and iliac wing."""
    parts = [
        space.ellipsoid((76, -4, 24), (24, 36, 34)),
        space.rod((9, -46, -12, 8), (10, -52, 6, 9), (38, -44, 14, 8), (66, -26, 22, 11)),
        space.rod((9, -44, -16, 7), (30, -14, -40, 6), (54, 24, -46, 13), (62, 30, -14, 14), (68, 22, 22, 14)),
        space.rod((78, 0, 44, 19), (80, 4, 68, 15), (104, -18, 112, 9)),
        space.rod((74, 12, 60, 15), (76, 24, 92, 10), (52, 58, 110, 12)),
    ]
    return np.maximum(_union(parts), -space.ellipsoid((88, -6, 16), (27, 27, 27)))


def _sacrum(space: _Space) -> Floats:
    levels_mm = [-4, 20, 55, 85, 110]
    half_width, half_depth = space.along_z(levels_mm, [3, 10, 26, 40, 50]), space.along_z(levels_mm, [3, 5, 8, 12, 16])
    y = space.y - space.along_z(levels_mm, [68, 79, 82, 73, 58])
    return np.maximum((np.hypot(space.x / half_width, y / half_depth) - 1) * half_depth, levels_mm[0] - space.z)


def _body(space: _Space, pelvis: Pelvis) -> Floats:
    """A rounded box, wider at the hips, flattened by the couch, with the cleft and the groin."""
    across, deep = pelvis.body_half_axes_mm
    width = across * space.along_z([-90, -20, 110], [0.98, 1.0, 0.92])
    depth = deep * np.where(space.y > 0, 1.05, space.along_z([-90, -20, 40, 110], [0.82, 0.88, 1.0, 1.08]))
    trunk = ((np.abs(space.x / width) ** 2.6 + np.abs(space.y / depth) ** 2.6) ** (1 / 2.6) - 1) * deep
    cleft = space.along_z([-90, 0, 50], [24, 9, 0]) * np.exp(-((space.x / 9) ** 2)) * (space.y > 0)
    return np.maximum(trunk + cleft, space.y - deep)


def _ct(pelvis: Pelvis) -> Volume:
    space, mirror = _Space(_CT_GRID), _Space(_CT_GRID, mirrored=True)
    hu = np.full(_CT_GRID.shape, _AIR, dtype=np.float32)

    def paint(part: Floats, value: float) -> None:
        hu[:] += np.clip(0.5 - part / 2.5, 0, 1) * (value - hu)

    couch = np.maximum(np.abs(space.y - pelvis.body_half_axes_mm[1] - 11) - 11, np.abs(space.x) - 194)
    paint(couch, _CARBON)
    paint(couch + 3, _AIR + 50)
    body, rectum = _body(space, pelvis), _rectum(space, pelvis)
    paint(body, _FAT)
    paint(body + 17, _MUSCLE)
    paint(np.maximum(space.ellipsoid((0, 12, 45), (54, 68, 95)), body + 26), _FAT + 20)
    paint(space.rod((0, -2, -24, 11), (0, -8, -48, 13), (0, -55, -58, 11)), _SOFT)
    paint(_bladder(space, pelvis), _SOFT)
    paint(_bladder(space, pelvis) + 3, _URINE)
    paint(rectum, _SOFT - 8)
    paint(np.maximum(space.ellipsoid((1, pelvis.gland_half_axes_mm[1] + 15, 18), (11, 8, 17)), rectum + 3), _AIR + 80)
    paint(_gland(space, pelvis), _SOFT)
    for side in (space, mirror):
        paint(side.rod((7, 19, 25, 5), (25, 25, 36, 6)), _SOFT - 5)  # a seminal vesicle
    for bone in (_femur(space), _femur(mirror), _hip_bone(space), _hip_bone(mirror), _sacrum(space)):
        paint(bone, _CORTEX)
        paint(bone + 2.8, _MARROW)
    hu += np.random.default_rng(0).normal(0, 6, hu.shape) * (body < 0)
    return Volume(_CT_GRID, np.maximum(np.rint(hu), _AIR))


def _open_fields() -> Plan:
    """Five open fields for the sample's beam arrangement. Planning replaces their openings and metersets."""
    beams = tuple(
        PhotonBeam(
            name=f"G{gantry_deg:03.0f}",
            geometry=BeamGeometry((0.0, 0.0, 0.0), gantry_deg),
            machine_name="generic-6mv",
            energy_mv=6.0,
            sad_mm=1000.0,
            segments=(Segment(60.0, (-40.0, 40.0, -40.0, 40.0)),),
        )
        for gantry_deg in (0.0, 72.0, 144.0, 216.0, 288.0)
    )
    return Plan("Open fields", Modality.PHOTON, 37, beams)


def pelvis_case(pelvis: Pelvis = Pelvis()) -> Case:
    fine = Grid(np.arange(-60.0, 60.1), np.arange(-70.0, 80.1), _CT_GRID.z_mm)
    coarse = Grid(np.arange(-240.0, 241, 4), np.arange(-160.0, 161, 4), _CT_GRID.z_mm)

    def femoral_head(space: _Space) -> Floats:
        return np.maximum(_femur(space), (-40 - space.z) * 20)

    parts: list[tuple[str, str, Grid, bool, Callable[[_Space], Floats]]] = [
        ("Prostate", "CTV", fine, False, lambda space: _gland(space, pelvis)),
        ("Rectum", "ORGAN", fine, False, lambda space: _rectum(space, pelvis)),
        ("Bladder", "ORGAN", fine, False, lambda space: _bladder(space, pelvis)),
        ("Femur_Head_L", "ORGAN", _CT_GRID, False, femoral_head),
        ("Femur_Head_R", "ORGAN", _CT_GRID, True, femoral_head),
        ("External", "EXTERNAL", coarse, False, lambda space: _body(space, pelvis)),
    ]
    structures = tuple(
        structure_above_zero(name, kind, Volume(grid, -shape(_Space(grid, mirrored))))
        for name, kind, grid, mirrored, shape in parts
    )
    return Case(_ct(pelvis), "HFS", structures, _open_fields())
