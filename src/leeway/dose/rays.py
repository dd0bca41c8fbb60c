"""The medium as a beam sees it: sampled along rays from the source."""

from itertools import product
from typing import NamedTuple

import numpy as np

from leeway.dose.interpolate import add_values
from leeway.model.geometry import BeamGeometry
from leeway.model.grid import GRID_SPACING_MM, Volume
from leeway.support.arrays import Floats
from leeway.support.errors import InputError
from leeway.support.kernels import kernel

LEAST_SOURCE_DISTANCE_MM = 100.0
_RAYS_AT_ONCE = 8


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
    towards_u, towards_w, up = geometry.patient_to_beam
    isocentre = geometry.isocenter_mm - medium.grid.origin_mm
    frame = np.array([isocentre, towards_u, towards_w, up, towards_u / sad_mm[0], towards_w / sad_mm[1]])
    middles_mm, steps_mm = (rays.heights_mm[:-1] + rays.heights_mm[1:]) / 2, -np.diff(rays.heights_mm)
    levels_mm = np.array([middles_mm, steps_mm], dtype=np.float32)
    values = np.ascontiguousarray(medium.values, np.float32)
    return _sample(values, frame / GRID_SPACING_MM, rays.w_mm.astype(float), rays.u_mm.astype(float), levels_mm)


@kernel
def _sample(medium: Floats, frame: Floats, w_mm: Floats, u_mm: Floats, levels_mm: Floats) -> Floats:
    """In voxels, the rows of `frame` are the isocentre, a mm along u, w and the height, and the first two of these over
    the SAD. `levels_mm` holds each cell's middle height and its step."""
    rays, count = len(w_mm) * len(u_mm), levels_mm.shape[1]
    thickness_mm = np.zeros(rays * count, dtype=np.float32)
    places, lengths_mm = np.empty((3, _RAYS_AT_ONCE * count), np.float32), np.empty(_RAYS_AT_ONCE * count, np.float32)
    for first in range(0, rays, _RAYS_AT_ONCE):
        lengths_mm[:] = 1
        for ray in range(first, min(first + _RAYS_AT_ONCE, rays)):
            w, u, offset, slant = w_mm[ray // len(u_mm)], u_mm[ray % len(u_mm)], np.uint64((ray - first) * count), 0.0
            for axis in range(3):
                start = np.float32(frame[0, axis] + u * frame[1, axis] + w * frame[2, axis])
                per_mm = np.float32(frame[3, axis] - u * frame[4, axis] - w * frame[5, axis])
                last, slant = np.float32(medium.shape[2 - axis] - 1), slant + float(per_mm) ** 2
                for k in range(np.uint64(count)):
                    places[2 - axis, offset + k] = place = start + per_mm * levels_mm[0, k]
                    lengths_mm[offset + k] *= np.float32((place > 0) & (place < last))
            mm_per_mm = np.float32(GRID_SPACING_MM * np.sqrt(slant))
            for k in range(np.uint64(count)):
                lengths_mm[offset + k] *= mm_per_mm * levels_mm[1, k]
        add_values(medium, places, lengths_mm, thickness_mm[first * count : (first + _RAYS_AT_ONCE) * count])
    return thickness_mm.reshape(len(w_mm), len(u_mm), count)
