"""The margin recipe of van Herk, Remeijer, Rasch and Lebesque (2000), doi:10.1016/S0360-3016(00)00518-6."""

import numpy as np
from scipy.special import chdtri

from leeway.model.setup_error import MARGIN_PER_BLUR, SetupError
from leeway.support.arrays import Floats


def van_herk_margins_mm(error: SetupError, probability: float | None = None) -> Floats:
    """In each `Direction`: 2.5 Sigma + 0.7 sigma, which gives the target 95 % of the dose in 90 % of the courses.

    Another probability, or one axis alone, changes the 2.5. The mean of the random errors counts as systematic, and no
    margin is spent on a systematic shift beyond the bounds. The recipe knows no rotation.
    """
    is_in_play = error.limits_mm[::2] > 0
    sigmas = np.sqrt(chdtri(is_in_play.sum(), 1 - (probability or 0.9)))
    bounded_mm = np.minimum(sigmas * np.array(error.sigma_mm), error.bound_mm)
    systematic_mm = np.hypot(bounded_mm, sigmas * error.random_mm / np.sqrt(error.fractions))
    return np.repeat((systematic_mm + MARGIN_PER_BLUR * np.array(error.blur_mm)) * is_in_play, 2)
