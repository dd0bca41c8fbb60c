"""Water-equivalent depth: integrate along a fan of rays from the source, then read each point's depth off the fan.

The cost grows with the volume, not with the volume times the path length. Rays and steps lie on multiples of their
spacing, so a point's depth does not depend on which other points are traced with it.
"""

from typing import NamedTuple

import numpy as np
from numba import prange
from scipy.ndimage import gaussian_filter

from leeway.dose.interpolate import trilinear
from leeway.dose.rays import seen_bounds_mm
from leeway.model.geometry import BeamGeometry
from leeway.model.grid import GRID_SPACING_MM, Volume
from leeway.model.medium import seen_by
from leeway.support.arrays import Floats
from leeway.support.kernels import kernel, parallel_kernel

_STEP_MM = GRID_SPACING_MM
_MIXING_SIGMAS = 3


class _Fan(NamedTuple):
    """Node (j, i, k) is on the ray through (u, w) = first_mm + (i, j) steps, k steps below height first_mm[2]."""

    first_mm: Floats
    sad_mm: Floats
    patient_to_beam: Floats
    isocenter_mm: Floats


def trace_depths(
    medium: Volume,
    geometry: BeamGeometry,
    sad_mm: tuple[float, float],
    positions_mm: Floats,
    mixing_mm: float = 0.0,
    window_mm: Floats | None = None,
) -> Floats:
    """The depth of each of the (3, n) positions. The medium's outer voxels must be empty.

    Depths are averaged across the rays by a Gaussian of `mixing_mm`. `window_mm`, with rows low and high and columns u
    and w, limits the fan to where the depths matter.
    """
    positions_mm = np.ascontiguousarray(positions_mm, dtype=np.float32)
    low, high = seen_bounds_mm(np.array([positions_mm.min(axis=1), positions_mm.max(axis=1)]), geometry, sad_mm)
    if window_mm is not None:
        low[:2], high[:2] = np.clip(low[:2], *window_mm), np.clip(high[:2], *window_mm)
    reach = int(np.ceil(_MIXING_SIGMAS * mixing_mm / _STEP_MM))
    beside = np.array([reach, reach, 0])
    first, last = np.floor(low / _STEP_MM) - beside, np.floor(high / _STEP_MM) + 1 + beside
    first_mm = np.array([first[0], first[1], last[2]]) * _STEP_MM
    fan = _Fan(first_mm, np.array(sad_mm, float), geometry.patient_to_beam, np.array(geometry.isocenter_mm))
    depths_mm = np.empty((last - first + 1).astype(int)[[1, 0, 2]], dtype=np.float32)
    _integrate(fan, seen_by(geometry, medium).values, medium.grid.origin_mm, depths_mm)
    if reach:
        depths_mm = gaussian_filter(depths_mm, mixing_mm / _STEP_MM, mode="nearest", radius=reach, axes=(0, 1))
    return _read_off(fan, depths_mm, positions_mm)


@parallel_kernel
def _integrate(fan: _Fan, medium: Floats, origin_mm: Floats, depths_mm: Floats) -> None:
    rows, columns = depths_mm.shape[:2]
    for turn in prange(rows * columns):
        # Rays through the middle cost the most. Walking the rows in two interleaved halves evens out the threads.
        place, i = turn // columns, turn % columns
        j = 2 * place if 2 * place < rows else 2 * (place - (rows + 1) // 2) + 1
        u_mm, w_mm = fan.first_mm[0] + i * _STEP_MM, fan.first_mm[1] + j * _STEP_MM
        _integrate_ray(fan, u_mm, w_mm, medium, origin_mm, depths_mm[j, i])


@kernel
def _ray_along(fan: _Fan, u_mm: float, w_mm: float, axis: int, origin_mm: Floats) -> tuple[float, float]:
    """Along one patient axis, in voxels: the middle of the ray's step 0, and the length of a step."""
    rotation = fan.patient_to_beam
    across_mm = rotation[0, axis] * u_mm + rotation[1, axis] * w_mm
    per_height = rotation[2, axis] - rotation[0, axis] * u_mm / fan.sad_mm[0] - rotation[1, axis] * w_mm / fan.sad_mm[1]
    start_mm = fan.isocenter_mm[axis] + across_mm + per_height * (fan.first_mm[2] - _STEP_MM / 2) - origin_mm[axis]
    return start_mm / GRID_SPACING_MM, -per_height * _STEP_MM / GRID_SPACING_MM


@kernel
def _integrate_ray(fan: _Fan, u_mm: float, w_mm: float, medium: Floats, origin_mm: Floats, depths_mm: Floats) -> None:
    x, step_x = _ray_along(fan, u_mm, w_mm, 0, origin_mm)
    y, step_y = _ray_along(fan, u_mm, w_mm, 1, origin_mm)
    z, step_z = _ray_along(fan, u_mm, w_mm, 2, origin_mm)
    enter, leave = (fan.first_mm[2] - min(fan.sad_mm[0], fan.sad_mm[1])) / _STEP_MM, len(depths_mm) - 1.0
    for start, step, voxels in (
        (x, step_x, medium.shape[2]),
        (y, step_y, medium.shape[1]),
        (z, step_z, medium.shape[0]),
    ):
        step = step if abs(step) > 1e-9 else 1e-9
        near, far = -start / step, (voxels - 1 - start) / step
        enter, leave = max(enter, min(near, far)), min(leave, max(near, far))
    length_mm = GRID_SPACING_MM * np.sqrt(step_x**2 + step_y**2 + step_z**2)
    first, last = (int(np.ceil(enter)), int(np.ceil(leave))) if enter < leave else (0, 0)
    depths_mm[: max(first, 0) + 1] = 0
    depth_mm = 0.0
    for k in range(first, last):
        depth_mm += length_mm * trilinear(medium, z + k * step_z, y + k * step_y, x + k * step_x)
        if k >= -1:
            depths_mm[k + 1] = depth_mm
    depths_mm[max(last, 0) :] = depth_mm


@parallel_kernel
def _read_off(fan: _Fan, depths_mm: Floats, positions_mm: Floats) -> Floats:
    found = np.empty(positions_mm.shape[1], dtype=np.float32)
    rotation, centre_mm, sad_mm, first_mm = fan.patient_to_beam, fan.isocenter_mm, fan.sad_mm, fan.first_mm
    rays_per_mm = 1 / _STEP_MM
    for n in prange(len(found)):
        x, y, z = (
            positions_mm[0, n] - centre_mm[0],
            positions_mm[1, n] - centre_mm[1],
            positions_mm[2, n] - centre_mm[2],
        )
        height = rotation[2, 0] * x + rotation[2, 1] * y + rotation[2, 2] * z
        u_mm = (rotation[0, 0] * x + rotation[0, 1] * y + rotation[0, 2] * z) * sad_mm[0] / (sad_mm[0] - height)
        w_mm = (rotation[1, 0] * x + rotation[1, 1] * y + rotation[1, 2] * z) * sad_mm[1] / (sad_mm[1] - height)
        j, i = (w_mm - first_mm[1]) * rays_per_mm, (u_mm - first_mm[0]) * rays_per_mm
        found[n] = trilinear(depths_mm, j, i, (first_mm[2] - height) * (1 / _STEP_MM))
    return found
