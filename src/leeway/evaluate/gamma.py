"""The global gamma index (Low et al., Med. Phys. 25, 656, 1998)."""

import numpy as np
from numba import prange

from leeway.dose.interpolate import trilinear
from leeway.model.grid import Volume
from leeway.support.arrays import Floats
from leeway.support.kernels import kernel, parallel_kernel

_STEPS_PER_DISTANCE = 10
LARGEST_GAMMA = 1.1


def gamma_index(reference: Volume, other: Volume, percent: float, distance_mm: float, cutoff_percent: float) -> Floats:
    """For each reference voxel above the cutoff, capped at 1.1. `other` is on a regular grid, and zero beyond it."""
    highest_gy = float(reference.values.max())
    k, j, i = np.nonzero(reference.values >= cutoff_percent / 100 * highest_gy)
    grid, spacing_mm = reference.grid, other.grid.spacing_mm
    places = (np.column_stack([grid.x_mm[i], grid.y_mm[j], grid.z_mm[k]]) - other.grid.origin_mm) / spacing_mm + 1
    line = np.arange(-_STEPS_PER_DISTANCE - 1, _STEPS_PER_DISTANCE + 2) / _STEPS_PER_DISTANCE
    offsets = np.stack(np.meshgrid(line, line, line), axis=-1).reshape(-1, 3)
    squares = (offsets**2).sum(axis=1)
    order = np.argsort(squares)[: np.sum(squares < LARGEST_GAMMA**2)]
    search = np.column_stack([offsets[order] * distance_mm / spacing_mm, squares[order]])
    unit_gy = np.float32(percent / 100 * highest_gy)
    return _gammas(
        np.pad(other.values, 1).astype(np.float32) / unit_gy, places, reference.values[k, j, i] / unit_gy, search
    )


@parallel_kernel
def _gammas(other: Floats, places: Floats, doses: Floats, search: Floats) -> Floats:
    found = np.empty(len(doses))
    for n in prange(len(doses)):
        found[n] = _gamma(other, places[n], doses[n], search)
    return found


@kernel
def _gamma(other: Floats, place: Floats, dose: float, search: Floats) -> float:
    """Search outwards, until the distance alone is worse than the best so far."""
    best = LARGEST_GAMMA**2
    for step in range(len(search)):
        if search[step, 3] >= best:
            break
        gap = (
            trilinear(other, place[2] + search[step, 2], place[1] + search[step, 1], place[0] + search[step, 0]) - dose
        )
        best = min(best, search[step, 3] + gap * gap)
    return np.sqrt(best)
