"""The goals under errors as an objective, after the paper's section 4.B."""

from dataclasses import dataclass

import numpy as np

from leeway.support.arrays import Floats, Ints

_NORM = 8  # stands in for the maximum, which has no gradient
_MEAN_CASE_SHARE = 0.05  # the worst case alone would let every other scenario become as bad as the worst


@dataclass(frozen=True)
class WorstCase:
    """The sum of the goals' squared excesses, in the worst scenario."""

    weight: float

    def __call__(self, excess_gy: Floats, scenarios: Ints, stiffness: Floats) -> tuple[float, Floats]:
        """The value, and its gradient in the excesses."""
        over_gy = np.maximum(excess_gy, 0) * (scenarios > 0)
        sums = np.bincount(scenarios, stiffness * over_gy**2)
        worst = max(float(np.linalg.norm(sums, _NORM)), 1e-12)
        shares = (sums / worst) ** (_NORM - 1) + _MEAN_CASE_SHARE
        # The root keeps the slope bounded where the goals are far from holding; near them it is the sum itself.
        root = np.sqrt(1 + float(shares @ sums))
        return 2 * self.weight * (root - 1), 2 * self.weight / root * shares[scenarios] * stiffness * over_gy
