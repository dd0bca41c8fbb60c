"""The fast dose under rotations, range errors and the fractions of a course. The depths stay with the points."""

from typing import NamedTuple

import numpy as np
from numba import prange

from leeway.dose.fast.lookup import BLOCK, Points, look_up_block
from leeway.dose.fast.table import Layouts
from leeway.model.geometry import rotation_matrices
from leeway.support.arrays import Floats, Ints
from leeway.support.kernels import inline_kernel, kernel, parallel_kernel


class Motions(NamedTuple):
    """For each scenario: its `views` (3, 4); the `shifts_mm` (group, 3) and `shares` of its groups of fractions; and
    the factor on depths behind the range shifters, whose `pull_backs_mm` are by beam. All in single precision."""

    views: Floats
    shifts_mm: Floats
    shares: Floats
    depth_scales: Floats
    pull_backs_mm: Floats


def views_of(rotations_deg: Floats, pivot_mm: Floats) -> Floats:
    """The affine maps (n, 3, 4) that take a point to where beams that were not turned give it the same dose."""
    back = rotation_matrices(rotations_deg).mT
    return np.concatenate([back, (pivot_mm - back @ pivot_mm)[..., None]], axis=2).astype(np.float32)


@kernel
def viewed(positions_mm: Floats, views: Floats, scenario: Ints) -> Floats:
    """Each of the positions (3, n) under the view of its scenario."""
    found_mm = np.empty_like(positions_mm)
    for n in range(len(scenario)):
        for axis in range(3):
            found_mm[axis, n] = _along(views, scenario[n], axis, positions_mm, n)
    return found_mm


@parallel_kernel
def look_up_moved(tables: Floats, layouts: Layouts, points: Points, motions: Motions, with_variance: bool) -> Floats:
    """Shape (1 or 2, scenario, point): the mean dose over the groups, and if wanted its variance among them."""
    count, scenarios = len(points.scenario), len(motions.views)
    found = np.zeros((1 + with_variance, scenarios, count), dtype=np.float32)
    for task in prange((count + BLOCK - 1) // BLOCK * scenarios):
        _add_groups(tables, layouts, points, motions, (task % scenarios, task // scenarios * BLOCK), found)
    return found


@kernel
def _add_groups(
    tables: Floats, layouts: Layouts, points: Points, motions: Motions, at: tuple[int, int], found: Floats
) -> None:
    row, first = int(np.int64(at[0])), int(np.int64(at[1]))
    count = min(BLOCK, len(points.scenario) - first)
    positions_mm, depths_mm = np.empty((3, count), np.float32), np.empty((len(points.depths_mm), count), np.float32)
    for axis in range(3):
        for n in range(count):
            positions_mm[axis, n] = _along(motions.views, row, axis, points.positions_mm, np.uint64(first + n))
    for beam, pull_back_mm in enumerate(motions.pull_backs_mm):
        known_mm, scale = points.depths_mm[beam][first:], motions.depth_scales[row]
        for n in range(count):
            depths_mm[beam, n] = pull_back_mm + (known_mm[n] - pull_back_mm) * scale
    moved, shares = Points(positions_mm, depths_mm, np.zeros(count, dtype=np.int32)), motions.shares[row]
    doses, mean = np.zeros((len(shares), count), dtype=np.float32), found[0, row][first:]
    for group, share in enumerate(shares):
        look_up_block(tables, layouts, moved, motions.shifts_mm[row][group:], 0, doses[group])
        for n in range(count):
            mean[n] += share * doses[group, n]
    if len(found) > 1:
        variance = found[1, row][first:]
        for group, share in enumerate(shares):
            for n in range(count):
                variance[n] += share * (doses[group, n] - mean[n]) ** 2


@inline_kernel
def _along(views: Floats, row: int, axis: int, positions_mm: Floats, n: int | np.uint64) -> float:
    turned = views[row, axis, 0] * positions_mm[0, n] + views[row, axis, 1] * positions_mm[1, n]
    return turned + views[row, axis, 2] * positions_mm[2, n] + views[row, axis, 3]
