"""DVH goals as smooth quantiles in Gy: the dose that a given volume exceeds, or the mean."""

from typing import NamedTuple

import numpy as np
from numba import prange

from leeway.support.arrays import Floats, Ints
from leeway.support.kernels import kernel, parallel_kernel

MEAN = -1.0
_PRECISION_GY = 1e-6


class Quantiles(NamedTuple):
    """Quantile n reads the points from `first[n]` up to `first[n + 1]`. It is the value of sign x dose that the volume
    `tail_cc[n]` exceeds; or the mean, if the tail is `MEAN`. The search for it starts at `guess_gy[n]`.

    A point stands for a volume over which the dose varies, so it counts gradually, over +-1 / `per_gy`.
    """

    first: Ints
    sign: Floats
    tail_cc: Floats
    guess_gy: Floats
    volumes_cc: Floats
    per_gy: Floats


@parallel_kernel
def solve_quantiles(quantiles: Quantiles, dose_gy: Floats) -> Floats:
    found_gy = np.empty(len(quantiles.sign))
    for n in prange(len(found_gy)):
        found_gy[n] = _quantile(quantiles, n, dose_gy)
    return found_gy


@kernel
def quantile_gradient(quantiles: Quantiles, dose_gy: Floats, found_gy: Floats, multipliers: Floats) -> Floats:
    """The gradient in the doses of the sum of multipliers x quantiles."""
    gradient = np.zeros(len(dose_gy), dtype=np.float32)
    for n in np.flatnonzero(multipliers):
        span = slice(quantiles.first[n], quantiles.first[n + 1])
        shares, sign, quantile = quantiles.volumes_cc[span].copy(), quantiles.sign[n], found_gy[n]
        if quantiles.tail_cc[n] != MEAN:
            dose, per_gy = dose_gy[span], quantiles.per_gy[span]
            for i in range(len(shares)):
                shares[i] *= per_gy[i] * max(1 - ((sign * dose[i] - quantile) * per_gy[i]) ** 2, 0.0)
        gradient[span] = shares * (multipliers[n] * sign / max(shares.sum(), 1e-30))
    return gradient


@kernel
def _quantile(quantiles: Quantiles, n: int, dose_gy: Floats) -> float:
    """Newton's method, with steps that double until the quantile is bracketed, and then stay in the bracket."""
    span = slice(quantiles.first[n], quantiles.first[n + 1])
    dose, volumes_cc, per_gy, sign = (
        dose_gy[span],
        quantiles.volumes_cc[span],
        quantiles.per_gy[span],
        quantiles.sign[n],
    )
    if quantiles.tail_cc[n] == MEAN:
        return float(sign * (dose.astype(np.float64) * volumes_cc).sum() / volumes_cc.astype(np.float64).sum())
    quantile, low, high, reach_gy = quantiles.guess_gy[n], -np.inf, np.inf, 2.0
    for _ in range(80):
        excess_cc, cc_per_gy = -quantiles.tail_cc[n], 1e-30
        for i in range(len(dose)):
            t = min(max((sign * dose[i] - quantile) * per_gy[i], -1.0), 1.0)
            excess_cc += volumes_cc[i] * (0.5 + t * (0.75 - 0.25 * t * t))
            cc_per_gy += volumes_cc[i] * per_gy[i] * 0.75 * (1 - t * t)
        step_gy = min(max(excess_cc / cc_per_gy, -reach_gy), reach_gy)
        if step_gy**2 <= _PRECISION_GY or high - low < _PRECISION_GY:  # the error left is about the step's square
            return quantile + (step_gy if low <= quantile + step_gy <= high else 0.0)
        low, high = (quantile, high) if excess_cc > 0 else (low, quantile)
        quantile, reach_gy = quantile + step_gy if low < quantile + step_gy < high else (low + high) / 2, 2 * reach_gy
    return quantile
