"""The dose to be expected in each voxel, and its percentiles, over simulated courses."""

import numpy as np

from leeway.dose.fast.dose import FastDose, trace
from leeway.dose.region import Region
from leeway.evaluate.estimate import PointEstimate
from leeway.model.grid import Volume
from leeway.model.scenario import Scenario
from leeway.support.arrays import Floats
from leeway.uncertainty.courses import Courses

_VOXELS_AT_ONCE = 16_384


class PercentileDoses:
    """Of physical dose, from the estimate. It needs final doses on the region first."""

    def __init__(self, fast: FastDose, medium: Volume, region: Region) -> None:
        self._fast, self._medium, self._region = fast, medium, region
        self._finals_gy: dict[Scenario, Floats] = {}

    def add(self, scenario: Scenario, dose_gy: Volume) -> None:
        self._finals_gy[scenario] = dose_gy.values[self._region.mask]

    def over(self, courses: Courses) -> list[Volume]:
        """The mean, and the 10th and 90th percentiles."""
        voxels = trace(self._medium, self._fast.beams, self._region.positions_mm, everywhere=True)
        found_gy = np.empty((3, len(voxels.scenario)), dtype=np.float32)
        for rows in np.array_split(np.arange(found_gy.shape[1]), found_gy.shape[1] // _VOXELS_AT_ONCE + 1):
            estimate = PointEstimate(self._fast, voxels.picked(rows), courses.error)
            for scenario, final_gy in self._finals_gy.items():
                estimate.add(scenario, final_gy[rows])
            doses_gy = np.vstack([estimate.doses_gy(batch) for batch in courses.batches])
            found_gy[:, rows] = doses_gy.mean(axis=0), *np.percentile(doses_gy, (10, 90), axis=0)
        return [self._region.filled(one_gy) for one_gy in found_gy]
