"""The points at which the optimizer watches an ROI."""

from dataclasses import dataclass

import numpy as np

from leeway.anatomy.patient import Roi
from leeway.anatomy.voxels import pieces_of, surface_points_mm
from leeway.dose.lookup import Points
from leeway.model.arrays import Floats, Ints
from leeway.model.grid import Grid

_MOST_SPREAD_POINTS = 4000
_SURFACE_SPACING_MM = 1.5
_LARGEST_WITH_SURFACE_CC = 2000.0
_GOLDEN_RATIO = (np.sqrt(5) - 1) / 2


@dataclass(frozen=True, eq=False)
class Samples:
    """Candidates: the ROI's part in each voxel, then surface points of no volume.

    `spread` picks a few thousand of them that stand for the whole ROI, with the volumes `spread_cc`.
    """

    points: Points
    volumes_cc: Floats
    spread: Ints
    spread_cc: Floats


def candidates_of(roi: Roi, grid: Grid) -> tuple[Floats, Floats]:
    """Positions (3, n) and volumes. A huge ROI, such as the body, has its extremes inside and needs no surface."""
    pieces = pieces_of(roi.solid, grid)
    if roi.solid.volume_cc > _LARGEST_WITH_SURFACE_CC:
        return pieces.centres_mm.T, pieces.volumes_cc
    surface_mm = surface_points_mm(roi.solid, _SURFACE_SPACING_MM)
    return np.vstack([pieces.centres_mm, surface_mm]).T, np.append(pieces.volumes_cc, np.zeros(len(surface_mm)))


def samples_of(points: Points, volumes_cc: Floats) -> Samples:
    spread = np.flatnonzero(volumes_cc)
    spread_cc = volumes_cc[spread]
    if len(spread) > _MOST_SPREAD_POINTS:
        running_cc = np.cumsum(volumes_cc)
        picks = np.searchsorted(running_cc, _evenly(_MOST_SPREAD_POINTS) * running_cc[-1])
        spread, counts = np.unique(picks, return_counts=True)
        spread_cc = counts * running_cc[-1] / _MOST_SPREAD_POINTS
    return Samples(points, volumes_cc, spread, spread_cc)


def thinned(rows: Ints, most: int) -> Ints:
    return rows if len(rows) <= most else rows[(_evenly(most) * len(rows)).astype(int)]


def _evenly(count: int) -> Floats:
    """One place in each of `count` equal parts of [0, 1). Uneven offsets keep them from lining up with the grid."""
    return (np.arange(count) + (np.arange(1, count + 1) * _GOLDEN_RATIO) % 1) / count
