"""A weighted sum of ROIs' mean doses."""

from collections.abc import Mapping

import numpy as np

from leeway.dose.fast.lookup import back_project
from leeway.optimize.geometry import Geometry
from leeway.optimize.terms.term import Evaluation, Term
from leeway.support.arrays import Floats

_BLOCK = 1024


class MeanDose(Term):
    """It is linear in the dose tables, so its gradient is found once and no point is looked up again."""

    def __init__(self, geometry: Geometry, weights: Mapping[str, float], weight: float) -> None:
        layouts, self.weight = geometry.ideal.layouts, weight
        self._gradient, blank = layouts.new_tables(), layouts.new_tables()
        for role, role_weight in weights.items():
            roi = geometry.points(role)
            shares = weight * role_weight * roi.volumes_cc / roi.volumes_cc.sum()
            back_project(blank, layouts, roi.points, np.zeros(3), shares, self._gradient)

    def __call__(self, at: Evaluation) -> float:
        at.by_tables += self._gradient
        return _dot(self._gradient, at.tables)


def _dot(first: Floats, second: Floats) -> float:
    """In blocks, since one single-precision sum of this length is too noisy for a line search."""
    whole = len(first) // _BLOCK * _BLOCK
    blocks = np.vecdot(first[:whole].reshape(-1, _BLOCK), second[:whole].reshape(-1, _BLOCK))
    return float(blocks.sum(dtype=float) + first[whole:] @ second[whole:])
