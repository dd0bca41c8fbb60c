"""The medium as a beam sees it: sampled along rays from the source."""

from itertools import product
from typing import NamedTuple

import numpy as np
from numba import prange

from leeway.dose.interpolate import trilinear
from leeway.model.arrays import Floats
from leeway.model.errors import InputError
from leeway.model.geometry import BeamGeometry
from leeway.model.grid import GRID_SPACING_MM, Volume
from leeway.model.kernels import kernel, parallel_kernel

LEAST_SOURCE_DISTANCE_MM = 100.0


class Rays(NamedTuple):
    """Through every (w, u) of the isocentre plane, cut into cells at `heights_mm` above it, which descend."""

    w_mm: Floats
    u_mm: Floats
    heights_mm: Floats


def seen_bounds_mm(bounds_mm: Floats, geometry: BeamGeometry, sad_mm: tuple[float, float]) -> Floats:
    """Rows low and high, and columns u, w and height, of a box in the patient."""
    seen_mm = geometry.project(np.array(list(product(*bounds_mm.T)), dtype=float), sad_mm)
    if seen_mm[:, 2].max() > min(sad_mm) - LEAST_SOURCE_DISTANCE_MM:
        raise InputError(
            f"The source of the beam at gantry {geometry.gantry_deg:g} degrees lies at or in the patient. "
            "Check its isocentre and couch angle."
        )
    return np.array([seen_mm.min(axis=0), seen_mm.max(axis=0)])


def matter_heights_mm(medium: Volume, geometry: BeamGeometry, sad_mm: tuple[float, float]) -> tuple[float, float]:
    """All matter lies between these heights above the isocentre."""
    heights_mm = (np.array(list(product(*medium.grid.bounds_mm.T))) - geometry.isocenter_mm) @ geometry.patient_to_beam[
        2
    ]
    return float(heights_mm.min()), min(float(heights_mm.max()), min(sad_mm) - LEAST_SOURCE_DISTANCE_MM)


def cell_thickness_mm(medium: Volume, geometry: BeamGeometry, sad_mm: tuple[float, float], rays: Rays) -> Floats:
    """The water-equivalent length of each cell (w, u, height), from the medium at its middle."""
    across = geometry.patient_to_beam[:2]
    w_mm, u_mm = (mm[..., None] for mm in np.meshgrid(rays.w_mm, rays.u_mm, indexing="ij"))
    at_isocentre = (
        geometry.isocenter_mm - medium.grid.origin_mm + u_mm * across[0] + w_mm * across[1]
    ) / GRID_SPACING_MM
    per_height = (
        geometry.patient_to_beam[2] - u_mm / sad_mm[0] * across[0] - w_mm / sad_mm[1] * across[1]
    ) / GRID_SPACING_MM
    thickness_mm = np.empty((len(rays.w_mm), len(rays.u_mm), len(rays.heights_mm) - 1), dtype=np.float32)
    lines = np.concatenate([at_isocentre, per_height], axis=-1).reshape(-1, 6)
    _sample(medium.values, lines, np.ascontiguousarray(rays.heights_mm), thickness_mm.reshape(len(lines), -1))
    return thickness_mm


@parallel_kernel
def _sample(medium: Floats, lines: Floats, heights_mm: Floats, thickness_mm: Floats) -> None:
    for ray in prange(len(lines)):
        _sample_ray(medium, lines[ray], heights_mm, thickness_mm[ray])


@kernel
def _sample_ray(medium: Floats, line: Floats, heights_mm: Floats, thickness_mm: Floats) -> None:
    x0, y0, z0, per_x, per_y, per_z = line
    slant = GRID_SPACING_MM * np.sqrt(per_x**2 + per_y**2 + per_z**2)
    planes, rows, columns = medium.shape
    for k in range(len(thickness_mm)):
        height = (heights_mm[k] + heights_mm[k + 1]) / 2
        x, y, z = x0 + per_x * height, y0 + per_y * height, z0 + per_z * height
        thickness_mm[k] = 0
        if 0 < x < columns - 1 and 0 < y < rows - 1 and 0 < z < planes - 1:
            thickness_mm[k] = slant * (heights_mm[k] - heights_mm[k + 1]) * trilinear(medium, z, y, x)
