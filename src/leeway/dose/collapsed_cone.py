"""The final photon dose of one field: collapsed-cone superposition on the beam's own diverging grid.

Cells are cubes whose size grows with the distance from the source, so every kernel is tilted along its ray and all
angles stay as they are. Electrons are transported on a fine grid around the field; scattered photons, and the faint
fluence from the head, on a coarse grid over everything.
"""

from dataclasses import dataclass

import numpy as np
from numba import prange
from scipy.special import ndtr

from leeway.dose.fields import Field
from leeway.dose.interpolate import trilinear
from leeway.dose.rays import Rays, cell_thickness_mm, matter_heights_mm, seen_bounds_mm
from leeway.dose.transport import deposit
from leeway.machines.photon import PhotonMachine
from leeway.model.arrays import Floats
from leeway.model.geometry import BeamGeometry
from leeway.model.grid import Volume
from leeway.model.kernels import kernel, parallel_kernel

CELL_MM = 2.0
_COARSE_CELLS = 3
_ELECTRON_REACH_MM = 30.0
_UPSTREAM_REACH_MM = 60.0
_SCATTER_REACH_MM = 60.0
_BUILD_UP_MM = 4.0
_DEPTH_STEP_MM, _DEEPEST_MM = 0.5, 1500.0


@dataclass(frozen=True, eq=False)
class Media:
    """`smooth` is averaged over about a coarse cell."""

    sharp: Volume
    smooth: Volume


@dataclass(frozen=True, eq=False)
class _Cells:
    """Cell (j, i, k) is centred at (w, u) = (first_w + j, first_u + i) size, at the level first_level + k.

    Level n lies at the distance SAD exp(n size / SAD) from the source, along the axis.
    """

    size_mm: float
    sad_mm: float
    first: tuple[int, int, int]
    counts: tuple[int, int, int]

    @classmethod
    def covering(cls, low_mm: Floats, high_mm: Floats, size_mm: float, sad_mm: float) -> "_Cells":
        """The bounds are (u, w, height)."""
        levels = sad_mm * np.log(1 - np.array([high_mm[2], low_mm[2]]) / sad_mm)
        first = np.floor(np.array([low_mm[1], low_mm[0], levels[0]]) / size_mm).astype(int)
        last = np.maximum(np.ceil(np.array([high_mm[1], high_mm[0], levels[1]]) / size_mm).astype(int), first + 1)
        return cls(size_mm, sad_mm, tuple(first), tuple(last - first + 1))

    @property
    def rays(self) -> Rays:
        w, u, levels = (first + np.arange(count) for first, count in zip(self.first, self.counts, strict=True))
        faces = np.append(levels, levels[-1] + 1) - 0.5
        return Rays(w * self.size_mm, u * self.size_mm, -self.sad_mm * np.expm1(faces * self.size_mm / self.sad_mm))


def add_field_dose(
    field: Field,
    machine: PhotonMachine,
    media: Media,
    positions_mm: Floats,
    bounds_mm: Floats,
    dose_gy: Floats,
    cell_mm: float = CELL_MM,
) -> None:
    """Add the dose at the (3, n) positions, which lie within the bounds. Only the cells that they need are computed."""
    geometry, head, sad_mm = field.geometry, machine.head, (machine.sad_mm, machine.sad_mm)
    low_mm, high_mm = seen_bounds_mm(bounds_mm, geometry, sad_mm)
    bottom_mm, top_mm = matter_heights_mm(media.sharp, geometry, sad_mm)
    top_mm = max(top_mm, high_mm[2])
    reach_mm = max(_ELECTRON_REACH_MM, 3 * cell_mm)
    lit_low = np.array([field.u_edges_mm[0], field.w_edges_mm[0]]) - reach_mm
    lit_high = np.array([field.u_edges_mm[-1], field.w_edges_mm[-1]]) + reach_mm

    coarse = _Cells.covering(
        np.append(np.minimum(low_mm[:2], lit_low - _SCATTER_REACH_MM), min(bottom_mm, low_mm[2])),
        np.append(np.maximum(high_mm[:2], lit_high + _SCATTER_REACH_MM), top_mm),
        _COARSE_CELLS * cell_mm,
        machine.sad_mm,
    )
    thickness_mm = cell_thickness_mm(media.smooth, geometry, sad_mm, coarse.rays)
    from_head = head.scatter_share * _fluence(field, coarse, head.scatter_sigma_mm)
    direct = (1 - head.scatter_share) * _fluence(field, coarse, head.source_sigma_mm)
    depths_mm = np.arange(0, _DEEPEST_MM, _DEPTH_STEP_MM)
    to_electrons, to_photons = (head.gy_per_mu * curve for curve in machine.spectrum.released(depths_mm))
    contamination = (
        head.gy_per_mu * head.contamination * field.side_mm / 100 * np.exp(-depths_mm / head.contamination_mm)
    )
    softening = _softening(coarse, machine)
    table = deposit(_released(thickness_mm, softening, direct + from_head, to_photons), thickness_mm, machine.scatter)
    table += _released(thickness_mm, softening, from_head, to_electrons * -np.expm1(-depths_mm / _BUILD_UP_MM))
    _read_off(coarse, table, geometry, positions_mm, dose_gy)

    low = np.append(np.maximum(low_mm[:2] - reach_mm, lit_low), low_mm[2] - reach_mm / 2)
    high = np.append(np.minimum(high_mm[:2] + reach_mm, lit_high), top_mm)
    if (low >= high).any():
        return
    fine = _Cells.covering(low, high, cell_mm, machine.sad_mm)
    thickness_mm = cell_thickness_mm(media.sharp, geometry, sad_mm, fine.rays)
    direct, softening = (
        (1 - head.scatter_share) * _fluence(field, fine, head.source_sigma_mm),
        _softening(fine, machine),
    )
    filled = np.flatnonzero(thickness_mm.any(axis=(0, 1)))
    if not len(filled):
        return
    near_enough = np.searchsorted(-fine.rays.heights_mm, -(high_mm[2] + _UPSTREAM_REACH_MM)) - 1
    levels = slice(min(max(filled[0] - 2, near_enough, 0), fine.counts[2] - 2), None)
    released = _released(thickness_mm, softening, direct, to_electrons)[..., levels]
    table = deposit(released, thickness_mm[..., levels], machine.electrons)
    table += _released(thickness_mm, softening, direct, contamination)[..., levels]
    fine = _Cells(cell_mm, machine.sad_mm, (*fine.first[:2], fine.first[2] + levels.start), fine.counts)
    _read_off(fine, table, geometry, positions_mm, dose_gy)


def _fluence(field: Field, cells: _Cells, sigma_mm: float) -> Floats:
    """The field blurred by a Gaussian, and averaged over each cell (w, u)."""

    def weights(centres_mm: Floats, edges_mm: Floats) -> Floats:
        faces_mm = np.append(centres_mm, centres_mm[-1] + cells.size_mm) - cells.size_mm / 2
        t = (faces_mm[:, None] - edges_mm) / sigma_mm
        twice_integrated = sigma_mm * (t * ndtr(t) + np.exp(-(t**2) / 2) / np.sqrt(2 * np.pi))
        return np.maximum(-np.diff(np.diff(twice_integrated, axis=0), axis=1), 0) / cells.size_mm

    rays = cells.rays
    return weights(rays.w_mm, field.w_edges_mm) @ field.fluence_mu @ weights(rays.u_mm, field.u_edges_mm).T


def _softening(cells: _Cells, machine: PhotonMachine) -> Floats:
    radius_mm = np.minimum(np.hypot(cells.rays.w_mm[:, None], cells.rays.u_mm), machine.collimators.max_half_field_mm)
    return 1 + machine.head.softening_per_mm * radius_mm


@parallel_kernel
def _released(thickness_mm: Floats, softening: Floats, fluence: Floats, over_depth: Floats) -> Floats:
    """The fluence of each ray times a curve over the depth of each cell's middle."""
    released = np.empty_like(thickness_mm)
    for j in prange(len(released)):
        for i in range(released.shape[1]):
            _release_along(
                thickness_mm[j, i], softening[j, i] / _DEPTH_STEP_MM, fluence[j, i], over_depth, released[j, i]
            )
    return released


@kernel
def _release_along(
    thickness_mm: Floats, steps_per_mm: float, fluence: float, over_depth: Floats, released: Floats
) -> None:
    depth_mm, fluence = 0.0, fluence if fluence > 1e-12 else 0.0
    for k in range(len(released)):
        place = min((depth_mm + thickness_mm[k] / 2) * steps_per_mm, len(over_depth) - 2.0)
        below = np.uint64(place)
        value = over_depth[below] + (place - below) * (over_depth[below + np.uint64(1)] - over_depth[below])
        released[k] = fluence * value if value > 1e-12 else 0.0
        depth_mm += thickness_mm[k]


def _read_off(cells: _Cells, table: Floats, geometry: BeamGeometry, positions_mm: Floats, dose_gy: Floats) -> None:
    frame = np.vstack([geometry.patient_to_beam, geometry.isocenter_mm, cells.first])
    _add_from_cells(table, frame, cells.size_mm, cells.sad_mm, positions_mm, dose_gy)


@parallel_kernel
def _add_from_cells(
    table: Floats, frame: Floats, size_mm: float, sad_mm: float, positions_mm: Floats, dose_gy: Floats
) -> None:
    for n in prange(len(dose_gy)):
        x, y, z = positions_mm[0, n] - frame[3, 0], positions_mm[1, n] - frame[3, 1], positions_mm[2, n] - frame[3, 2]
        scale = sad_mm / (sad_mm - (frame[2, 0] * x + frame[2, 1] * y + frame[2, 2] * z))
        i = (frame[0, 0] * x + frame[0, 1] * y + frame[0, 2] * z) * scale / size_mm - frame[4, 1]
        j = (frame[1, 0] * x + frame[1, 1] * y + frame[1, 2] * z) * scale / size_mm - frame[4, 0]
        if -1e-3 <= i <= table.shape[1] - 0.999 and -1e-3 <= j <= table.shape[0] - 0.999:
            dose_gy[n] += scale * scale * trilinear(table, j, i, -np.log(scale) * sad_mm / size_mm - frame[4, 2])
