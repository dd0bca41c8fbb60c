"""The points at which the optimizer watches an ROI."""

from dataclasses import dataclass

import numpy as np

from leeway.dose.lookup import Points
from leeway.evaluate.points import evenly
from leeway.model.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Samples:
    """The ROI's part in each voxel, with these volumes; then surface points, which have none."""

    points: Points
    volumes_cc: Floats


def drawn(importance: Floats, count: int) -> tuple[Ints, Floats]:
    """About `count` rows, evenly spread, and the chance that each had: in proportion to its importance, up to one."""
    chances = np.minimum(importance * count / importance.sum(), 1)
    for _ in range(4):
        chances = np.minimum(chances * count / chances.sum(), 1)
    passed = np.searchsorted(evenly(count) * count, np.cumsum(np.where(chances < 1, chances, 0)))
    rows = np.flatnonzero((np.diff(passed, prepend=0) > 0) | (chances == 1))
    return rows, chances[rows]
