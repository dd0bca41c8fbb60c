"""Counting how often a plan meets its goals at random setup errors."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from leeway.evaluate.estimate import Estimate
from leeway.evaluate.goals import Judge
from leeway.evaluate.probability import draw_shifts_mm
from leeway.model.arrays import Floats, Mask, vector
from leeway.model.uncertainty import SetupError

SAMPLES = 500
_SEED = 20150610


@dataclass(frozen=True, eq=False)
class Sample:
    shifts_mm: Floats
    passed: Mask

    @property
    def probability(self) -> float:
        return float(self.passed.mean())

    @property
    def interval(self) -> tuple[float, float]:
        """Wilson's 95 % interval."""
        count, share, z = len(self.passed), self.probability, float(ndtri(0.975))
        centre = share + z**2 / (2 * count)
        half = z * np.sqrt(share * (1 - share) / count + z**2 / (4 * count**2))
        low, high = np.clip(np.array([centre - half, centre + half]) / (1 + z**2 / count), 0, 1)
        return float(low), float(high)


def sample_goals(judge: Judge, estimate: Estimate, error: SetupError, on_done: Callable[[float], None]) -> Sample:
    """A shift passes if the robust goals hold at it, and all goals hold without it."""
    shifts_mm, passed, nominal_gy = (
        draw_shifts_mm(error, SAMPLES, _SEED),
        np.zeros(SAMPLES, dtype=bool),
        estimate.nominal(),
    )
    if all(judge.worst_miss(name, nominal_gy) <= 1 for name, roi in judge.patient.rois.items() if roi.role.goals):
        for index, shift_mm in enumerate(shifts_mm):
            dose_gy = estimate.shifted(vector(shift_mm))
            passed[index] = all(judge.worst_miss(roi.role.name, dose_gy) <= 1 for roi in judge.patient.robust)
            on_done((index + 1) / SAMPLES)
    return Sample(shifts_mm, passed)
