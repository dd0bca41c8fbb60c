"""The final photon dose of one field: collapsed-cone superposition on the beam's own diverging grid.

Cells are cubes whose size grows with the distance from the source, so every kernel is tilted along its ray and all
angles stay as they are. Electrons are transported on a fine grid around the field; scattered photons, and the faint
fluence from the head, on a coarse grid over everything.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from leeway.dose.fields import Field
from leeway.dose.final.transport import deposit
from leeway.dose.interpolate import add_values, mix
from leeway.dose.rays import Rays, cell_thickness_mm, matter_heights_mm, seen_bounds_mm
from leeway.machines.photon import Cones, PhotonMachine
from leeway.model.geometry import BeamGeometry
from leeway.model.grid import Volume
from leeway.support.arrays import Floats
from leeway.support.kernels import inline_kernel, kernel

CELL_MM = 2.0
_COARSE_CELLS = 3
_ELECTRON_REACH_MM = 30.0
_UPSTREAM_REACH_MM = 60.0
_SCATTER_REACH_MM = 60.0
_BUILD_UP_MM = 4.0
_FAINTEST, _BLOCK = 1e-12, 512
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


def field_dose_gy(
    field: Field,
    machine: PhotonMachine,
    media: Media,
    positions_mm: Floats,
    bounds_mm: Floats,
    cell_mm: float = CELL_MM,
) -> Floats:
    """The dose at the (3, n) positions, which lie within the bounds. Only the cells that they need are computed."""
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
    curves = np.column_stack([to_photons, to_electrons * -np.expm1(-depths_mm / _BUILD_UP_MM)])
    table = _table(thickness_mm, softening, np.array([direct + from_head, from_head]), curves, 0, machine.scatter)
    dose_gy = np.zeros(positions_mm.shape[1], dtype=np.float32)
    _read_off(coarse, table, geometry, positions_mm, dose_gy)

    low = np.append(np.maximum(low_mm[:2] - reach_mm, lit_low), low_mm[2] - reach_mm / 2)
    high = np.append(np.minimum(high_mm[:2] + reach_mm, lit_high), top_mm)
    if (low >= high).any():
        return dose_gy
    fine = _Cells.covering(low, high, cell_mm, machine.sad_mm)
    thickness_mm = cell_thickness_mm(media.sharp, geometry, sad_mm, fine.rays)
    direct, softening = (
        (1 - head.scatter_share) * _fluence(field, fine, head.source_sigma_mm),
        _softening(fine, machine),
    )
    if (entry := _first_filled(thickness_mm)) == fine.counts[2]:
        return dose_gy
    near_enough = int(np.searchsorted(-fine.rays.heights_mm, -(high_mm[2] + _UPSTREAM_REACH_MM))) - 1
    first = int(min(max(entry - 2, near_enough, 0), fine.counts[2] - 2))
    curves = np.column_stack([to_electrons, contamination])
    table = _table(thickness_mm, softening, np.array([direct, direct]), curves, first, machine.electrons)
    fine = _Cells(cell_mm, machine.sad_mm, (*fine.first[:2], fine.first[2] + first), fine.counts)
    _read_off(fine, table, geometry, positions_mm, dose_gy)
    return dose_gy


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


def _table(
    thickness_mm: Floats, softening: Floats, fluences: Floats, curves: Floats, first: int, cones: Cones
) -> Floats:
    """The dose from the level `first` on. Each of two fluences releases energy by its curve over depth (depth, 2). That
    of the first is transported, and that of the second stays where it is."""
    released = np.empty((2, *thickness_mm.shape[:2], thickness_mm.shape[2] - first), dtype=np.float32)
    fluences, curves = (np.where(array > _FAINTEST, array, 0).astype(np.float32) for array in (fluences, curves))
    _release(thickness_mm, (softening / _DEPTH_STEP_MM).astype(np.float32), fluences, curves, released)
    return deposit(released[0], thickness_mm[..., first:], cones, released[1])


@kernel
def _first_filled(thickness_mm: Floats) -> int:
    first = thickness_mm.shape[2]
    for ray in thickness_mm.reshape(-1, first):
        for k in range(first):
            if ray[k] > 0:
                first = k
                break
    return first


@kernel
def _release(thickness_mm: Floats, steps_per_mm: Floats, fluences: Floats, curves: Floats, released: Floats) -> None:
    for j in range(len(thickness_mm)):
        _release_in_row(
            thickness_mm[j], steps_per_mm[j], fluences[:, j], curves.reshape(-1), released[0, j], released[1, j]
        )


@kernel
def _release_in_row(
    thickness_mm: Floats, steps_per_mm: Floats, fluences: Floats, curves: Floats, moving: Floats, staying: Floats
) -> None:
    """At the depth of each cell's middle."""
    skipped, half, last = thickness_mm.shape[1] - moving.shape[1], np.float32(0.5), np.float32(len(curves) // 2 - 2)
    for i in range(len(thickness_mm)):
        depth_mm, cells_mm = np.float32(0), thickness_mm[i][skipped:]
        for k in range(skipped):
            depth_mm += thickness_mm[i, k]
        for k in range(len(cells_mm)):
            place = min((depth_mm + half * cells_mm[k]) * steps_per_mm[i], last)
            at, share = np.uint64(2 * np.int32(place)), place - np.float32(np.int32(place))
            moving[i, k] = fluences[0, i] * mix(curves[at], curves[at + np.uint64(2)], share)
            staying[i, k] = fluences[1, i] * mix(curves[at + np.uint64(1)], curves[at + np.uint64(3)], share)
            depth_mm += cells_mm[k]


def _read_off(cells: _Cells, table: Floats, geometry: BeamGeometry, positions_mm: Floats, dose_gy: Floats) -> None:
    frame = np.vstack([geometry.patient_to_beam, geometry.isocenter_mm, cells.first, [cells.size_mm, cells.sad_mm, 0]])
    _add_from_cells(table, frame.astype(np.float32), positions_mm, dose_gy)


@kernel
def _add_from_cells(table: Floats, frame: Floats, positions_mm: Floats, dose_gy: Floats) -> None:
    for first in range(0, len(dose_gy), _BLOCK):
        _add_block(table, frame, positions_mm, first, dose_gy[first : first + _BLOCK])


@kernel
def _add_block(table: Floats, frame: Floats, positions_mm: Floats, first: int, dose_gy: Floats) -> None:
    """The rows of `frame` are the beam's three axes, the isocentre, the first cell, and the cell size and SAD."""
    places, gains = np.empty((3, len(dose_gy)), dtype=np.float32), np.empty(len(dose_gy), dtype=np.float32)
    xs, ys, zs, js, along_u, levels = (
        positions_mm[0][first:],
        positions_mm[1][first:],
        positions_mm[2][first:],
        places[0],
        places[1],
        places[2],
    )
    u, w, up, centre, corner = _row(frame, 0), _row(frame, 1), _row(frame, 2), _row(frame, 3), _row(frame, 4)
    per_mm, sad_mm, edge = np.float32(1) / frame[5, 0], frame[5, 1], np.float32(-1e-3)
    last_j, last_i, lit = np.float32(table.shape[0] - 0.999), np.float32(table.shape[1] - 0.999), 0
    for n in range(len(gains)):
        x, y, z = xs[n] - centre[0], ys[n] - centre[1], zs[n] - centre[2]
        scale = sad_mm / (sad_mm - (up[0] * x + up[1] * y + up[2] * z))
        j = (w[0] * x + w[1] * y + w[2] * z) * scale * per_mm - corner[0]
        i = (u[0] * x + u[1] * y + u[2] * z) * scale * per_mm - corner[1]
        is_inside = (edge <= i) & (i <= last_i) & (edge <= j) & (j <= last_j)
        js[n], along_u[n], gains[n], lit = j, i, scale * scale * np.float32(is_inside), lit + is_inside
        levels[n] = scale
    if lit:
        for n in range(len(gains)):
            levels[n] = -_log(levels[n]) * sad_mm * per_mm - corner[2]
        add_values(table, places, gains, dose_gy)


@inline_kernel
def _row(frame: Floats, row: int) -> tuple[float, float, float]:
    return frame[row, 0], frame[row, 1], frame[row, 2]


@inline_kernel
def _log(value: float) -> float:
    """Good to 1e-6 from 0.1 to 10. Unlike the library's, it compiles to vector instructions."""
    root = np.sqrt(np.sqrt(value))
    z = (root - np.float32(1)) / (root + np.float32(1))
    tail = np.float32(1 / 7) + z * z * (np.float32(1 / 9) + z * z * np.float32(1 / 11))
    return (
        np.float32(8) * z * (np.float32(1) + z * z * (np.float32(1 / 3) + z * z * (np.float32(1 / 5) + z * z * tail)))
    )
