"""Proton dose weighted by the RBE of McNamara, Schuemann and Paganetti (Phys. Med. Biol. 60, 8399, 2015).

It is fitted to cells in vitro, and serves for evaluation only: no goal is judged by it.
"""

from typing import NamedTuple

import numpy as np

from leeway.evaluate.goals import GoalEvaluator
from leeway.model.grid import Volume
from leeway.model.prescription import NEAR_MAXIMUM

USUAL_ALPHA_BETA_GY = 3.0  # of late effects


class RoiLet(NamedTuple):
    """The mean LET is weighted by dose. The doses are with the variable RBE."""

    mean_let_kev_per_um: float
    alpha_beta_gy: float
    mean_gy: float
    near_maximum_gy: float


def variable_rbe_gy(physical_gy: Volume, let_kev_per_um: Volume, fractions: int, alpha_beta_gy: float) -> Volume:
    """The photon dose with the same effect in as many fractions."""
    dose_gy, let = physical_gy.values / fractions, let_kev_per_um.values
    most_rbe, least_rbe = 0.999064 + 0.35605 * let / alpha_beta_gy, 1.1012 - 0.0038703 * alpha_beta_gy**0.5 * let
    effect_gy2 = dose_gy * (alpha_beta_gy * most_rbe + dose_gy * least_rbe**2)
    photon_gy = effect_gy2 / (np.sqrt(alpha_beta_gy**2 / 4 + effect_gy2) + alpha_beta_gy / 2)
    return Volume(physical_gy.grid, fractions * photon_gy)


def roi_lets(
    evaluator: GoalEvaluator, physical_gy: Volume, let_kev_per_um: Volume, fractions: int
) -> dict[str, RoiLet]:
    weighted = Volume(physical_gy.grid, physical_gy.values * let_kev_per_um.values)
    with_let_gy = Volume(physical_gy.grid, physical_gy.values * (let_kev_per_um.values > 0))  # faint dose has none
    alpha_betas_gy = {
        name: roi.role.alpha_beta_gy or USUAL_ALPHA_BETA_GY for name, roi in evaluator.patient.every_roi.items()
    }
    doses_gy = {gy: variable_rbe_gy(physical_gy, let_kev_per_um, fractions, gy) for gy in set(alpha_betas_gy.values())}
    found = {}
    for role, alpha_beta_gy in alpha_betas_gy.items():
        mean_let = evaluator.dvh(role, weighted).mean_gy / max(evaluator.dvh(role, with_let_gy).mean_gy, 1e-9)
        dvh = evaluator.dvh(role, doses_gy[alpha_beta_gy])
        found[role] = RoiLet(mean_let, alpha_beta_gy, dvh.mean_gy, dvh.value(NEAR_MAXIMUM))
    return found
