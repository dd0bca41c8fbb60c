"""Simulated courses: the systematic errors are drawn once for each, and a random shift for each of its fractions."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.special import ndtr, ndtri

from leeway.model.scenario import Scenario, ScenarioBatch
from leeway.model.setup_error import SetupError
from leeway.support.arrays import Floats, Ints, Mask
from leeway.uncertainty.probability import Probability, draw_shifts_mm
from leeway.uncertainty.sets import UncertaintySet

BLOCK = 500  # courses are drawn so many at a time, so that a sample of more can be extended
_DRAWS_FOR_A_CLAIM = 200_000


@dataclass(frozen=True, eq=False)
class Courses:
    """Each of the `drawn` scenarios has a course's mean shift, and its fractions' offsets from that."""

    error: SetupError
    drawn: ScenarioBatch

    def __len__(self) -> int:
        return len(self.drawn)

    def __getitem__(self, rows: slice | Ints | Mask) -> "Courses":
        return Courses(self.error, self.drawn[rows])

    @property
    def batches(self) -> list[ScenarioBatch]:
        """All courses under each range error that they must stand; or under their own."""
        if self.error.range_sigma_percent:
            return [self.drawn]
        return [replace(self.drawn, range_error=off) for off in self.error.range_errors]

    @property
    def scenarios(self) -> list[Scenario]:
        """Those of `batches`, course by course."""
        return [scenario for same_course in zip(*self.batches, strict=True) for scenario in same_course]


def draw_courses(error: SetupError, count: int, seed: int) -> Courses:
    """Samples whose seeds differ by less than their number of blocks overlap."""
    seeds = range(seed, seed + -(-count // BLOCK))
    shifts_mm = np.vstack([draw_shifts_mm(error, min(count, BLOCK), one) for one in seeds])[:count]
    for_random, for_rotation, for_range = np.random.default_rng(seed).spawn(3)
    drawn = ScenarioBatch(shifts_mm, blur_mm=error.blur_mm)
    if error.random_mm.any():
        random_mm = for_random.normal(size=(count, error.fractions, 3)) * error.random_mm
        means_mm = random_mm.mean(axis=1)
        offsets_mm = random_mm - means_mm[:, None] if error.fractions > 1 else None
        drawn = replace(drawn, shifts_mm=shifts_mm + means_mm, offsets_mm=offsets_mm)
    if error.rotation_deg.any():
        drawn = replace(drawn, rotations_deg=for_rotation.normal(size=(count, 3)) * error.rotation_deg)
    if sigma := error.range_sigma_percent:
        tail = ndtr(-error.range_percent / sigma)
        drawn = replace(drawn, range_error=sigma / 100 * ndtri(for_range.uniform(tail, 1 - tail, count)))
    return Courses(error, drawn)


def claimed_probability(error: SetupError, distances_mm: Floats) -> float:
    """That a course's mean shift lies in every set. With random errors it has no closed form, and is counted."""
    if not error.random_mm.any():
        return Probability(error)(distances_mm)
    shifts_mm = _mean_shifts_mm(error)
    for row_mm in distances_mm:
        shifts_mm = shifts_mm[UncertaintySet(tuple(row_mm)).holds(shifts_mm)]
    return len(shifts_mm) / _DRAWS_FOR_A_CLAIM


@lru_cache(maxsize=1)
def _mean_shifts_mm(error: SetupError) -> Floats:
    means_mm = np.random.default_rng(1).normal(size=(_DRAWS_FOR_A_CLAIM, 3)) * error.random_mm / error.fractions**0.5
    return draw_shifts_mm(error, _DRAWS_FOR_A_CLAIM, seed=0) + means_mm
