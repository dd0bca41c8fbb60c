"""How every goal and every DVH scatters over the simulated courses."""

from collections.abc import Mapping
from dataclasses import dataclass

from leeway.model.goal import RoleGoal
from leeway.support.arrays import Floats

BAND_PERCENTILES = (2.5, 10.0, 25.0, 50.0, 75.0, 90.0, 97.5)


@dataclass(frozen=True, eq=False)
class Distributions:
    """`values` has each goal's value in each of its courses, in the order of `Result.distributions`.

    `bands_percent` has, for each role, the volume (percentile, dose) that gets each of `doses_gy`, at the
    `BAND_PERCENTILES` of `courses` courses.
    """

    values: Mapping[RoleGoal, Floats]
    doses_gy: Floats
    bands_percent: Mapping[str, Floats]
    courses: int
