"""DVH goals as smooth levels in Gy: the dose that a given volume exceeds, or the mean."""

from typing import NamedTuple

import numpy as np
from numba import prange

from leeway.model.arrays import Floats, Ints
from leeway.model.kernels import inline_kernel, kernel, parallel_kernel

MEAN = -1.0
_BINS = 512


class Levels(NamedTuple):
    """Level n reads the points from `first[n]` up to `last[n]`. It is the value of sign x dose that the volume
    `tail_cc[n]` exceeds, each point's step being rounded over +-`window_gy`; or the mean, if the tail is `MEAN`."""

    first: Ints
    last: Ints
    sign: Floats
    tail_cc: Floats
    window_gy: float


@parallel_kernel
def solve_levels(levels: Levels, dose_gy: Floats, volumes_cc: Floats) -> Floats:
    found_gy = np.empty(len(levels.first))
    for n in prange(len(found_gy)):
        dose, volumes = dose_gy[levels.first[n] : levels.last[n]], volumes_cc[levels.first[n] : levels.last[n]]
        if levels.tail_cc[n] == MEAN:
            found_gy[n] = levels.sign[n] * _mean(dose, volumes)
        else:
            found_gy[n] = _quantile(dose, volumes, levels.sign[n], levels.tail_cc[n], levels.window_gy)
    return found_gy


@kernel
def spread_gradient(levels: Levels, dose_gy: Floats, volumes_cc: Floats, found_gy: Floats, pulls: Floats) -> Floats:
    """The gradient in the doses of the sum of pulls x levels."""
    gradient = np.zeros(len(dose_gy), dtype=np.float32)
    for n in np.flatnonzero(pulls):
        first, last = levels.first[n], levels.last[n]
        shares = volumes_cc[first:last].copy()
        if levels.tail_cc[n] != MEAN:
            dose, sign, level, per_gy = dose_gy[first:last], levels.sign[n], found_gy[n], 1 / levels.window_gy
            for i in range(len(shares)):
                shares[i] *= max(1 - ((sign * dose[i] - level) * per_gy) ** 2, 0.0)
        scale = pulls[n] * levels.sign[n] / max(shares.sum(), 1e-30)
        own = gradient[first:last]
        for i in range(len(shares)):
            own[i] += scale * shares[i]
    return gradient


@kernel
def _mean(dose_gy: Floats, volumes_cc: Floats) -> float:
    integral = total = 0.0
    for i in range(len(dose_gy)):
        integral += np.float64(dose_gy[i]) * volumes_cc[i]
        total += volumes_cc[i]
    return integral / total


@kernel
def _quantile(dose_gy: Floats, volumes_cc: Floats, sign: float, tail_cc: float, window_gy: float) -> float:
    """A histogram brackets the answer; Newton's method, kept in the bracket, finishes on the few points near it."""
    top = 1e-6
    for dose in dose_gy:
        top = max(top, abs(dose))
    bottom, bin_gy = -top if sign < 0 else 0.0, top / (_BINS - 1)
    histogram, per_gy = np.zeros(_BINS), 1 / bin_gy
    for i in range(len(dose_gy)):
        histogram[min(max(int((sign * dose_gy[i] - bottom) * per_gy), 0), _BINS - 1)] += volumes_cc[i]
    above_cc, place = 0.0, _BINS - 1
    while place > 0 and above_cc + histogram[place] < tail_cc:
        above_cc, place = above_cc + histogram[place], place - 1
    low, high = bottom + place * bin_gy - window_gy, bottom + (place + 1) * bin_gy + window_gy

    near, count, beyond_cc = np.empty((len(dose_gy) + 1, 2)), 0, 0.0
    for i in range(len(dose_gy)):
        value = sign * dose_gy[i]
        near[count, 0], near[count, 1] = value, volumes_cc[i]
        count += (low - window_gy < value) & (value <= high + window_gy)
        beyond_cc += volumes_cc[i] * (value > high + window_gy)
    level = (low + high) / 2
    for _ in range(60):
        excess_cc, cc_per_gy = _volume_above(near[:count], level, window_gy)
        excess_cc += beyond_cc - tail_cc
        if abs(excess_cc) <= 1e-7 * cc_per_gy or high - low < 1e-7:
            break
        low, high = (level, high) if excess_cc > 0 else (low, level)
        step = level + excess_cc / max(cc_per_gy, 1e-30)
        level = step if low < step < high else (low + high) / 2
    return level


@inline_kernel
def _volume_above(near: Floats, level: float, window_gy: float) -> tuple[float, float]:
    volume_cc = cc_per_gy = 0.0
    per_gy = 1 / window_gy
    for i in range(len(near)):
        t = min(max((near[i, 0] - level) * per_gy, -1.0), 1.0)
        volume_cc += near[i, 1] * (0.5 + 0.75 * t - 0.25 * t * t * t)
        cc_per_gy += near[i, 1] * 0.75 * (1 - t * t) * per_gy
    return volume_cc, cc_per_gy
