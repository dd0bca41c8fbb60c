"""The dose-averaged LET of a proton pencil beam in water, after Wilkens and Oelfke (Med. Phys. 30, 806, 2003).

A primary proton's LET is its stopping power, which the Bragg curve gives by the residual range. They leave out the
secondary protons, which stop close to where they arise and double or treble the LET ahead of the peak.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from leeway.machines.proton import ProtonMachine
from leeway.support.arrays import Floats

_STEP_MM, _TAIL_SIGMAS = 0.05, 6
_KEV_PER_UM = 0.1  # in water, of 1 MeV cm2/g


class LetModel(NamedTuple):
    """The stopping power is that at a residual range longer by `last_range_mm`, which keeps it finite.

    For each primary with the residual range r, secondaries add `secondaries` (r / 100 mm)^`exponent` to dose x LET.
    """

    last_range_mm: float
    secondaries: float
    exponent: float


FITTED = LetModel(0.0084, 7.018, -0.0866)  # by tools/fit_let.py, to MCsquare in water


def let_kev_per_um(machine: ProtonMachine, energy_mev: float, depths_mm: Floats, model: LetModel = FITTED) -> Floats:
    curve, source, energy = machine.bragg_curve, machine.source, np.array(energy_mev)
    range_mm, spread_mm = (float(source.at(column, energy)) for column in (source.range_mm, source.range_spread_mm))
    sigma = float(curve.peak_sigma_mm(range_mm, spread_mm)) / _STEP_MM
    steps = np.arange(np.ceil(range_mm / _STEP_MM + _TAIL_SIGMAS * sigma), -_TAIL_SIGMAS * sigma // 1, -1)
    edges_mm, z_mm = np.maximum(steps * _STEP_MM, 0), range_mm - (steps[1:] + 0.5) * _STEP_MM

    def in_each_step(exponent: float) -> Floats:
        """The mean of that power of the residual range."""
        return -np.diff((edges_mm + model.last_range_mm) ** (exponent + 1)) / ((exponent + 1) * _STEP_MM)

    def straggled(per_primary: Floats) -> Floats:
        surviving = per_primary * (1 + curve.loss_per_mm * edges_mm[1:])
        return gaussian_filter1d(surviving, sigma, mode="nearest", truncate=_TAIL_SIGMAS + 1)

    dose = curve.stopping * in_each_step(curve.exponent - 1)
    dose_times_let = _KEV_PER_UM * curve.stopping**2 * in_each_step(2 * (curve.exponent - 1))
    dose_times_let += model.secondaries * in_each_step(model.exponent) / 100**model.exponent
    return np.interp(depths_mm, z_mm, straggled(dose_times_let) / straggled(dose))
