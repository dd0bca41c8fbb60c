"""Adding unequal fractions by the linear-quadratic model: EQD2 = sum of d (d + alpha/beta) / (2 Gy + alpha/beta)."""

import numpy as np

from leeway.support.arrays import Floats


def equieffective_gy(dose_gy: Floats, variance_gy2: Floats, fractions: int, alpha_beta_gy: float | Floats) -> Floats:
    """The dose in equal fractions that has the EQD2 of a course. Its fractions, each times their number, have the mean
    `dose_gy` and this variance."""
    half_gy = np.float32(fractions / 2) * alpha_beta_gy
    return dose_gy + variance_gy2 / (np.sqrt((dose_gy + half_gy) ** 2 + variance_gy2) + dose_gy + half_gy)


def eqd2_gy(dose_gy: Floats, fractions: int, alpha_beta_gy: float) -> Floats:
    """Of a dose in equal fractions."""
    return dose_gy * (dose_gy / fractions + alpha_beta_gy) / (2 + alpha_beta_gy)
