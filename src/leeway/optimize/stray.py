"""High dose far from the targets. A mean dose cannot tell a hot streak from an even bath, so streaks cost extra."""

import numpy as np
from scipy.spatial import KDTree

from leeway.dose.lookup import back_project, look_up
from leeway.dose.table import Layouts
from leeway.evaluate.points import thinned
from leeway.model.arrays import Floats
from leeway.optimize.samples import Samples

_MOST_POINTS = 5000
_IN_A_BEAM_SHARE = 0.1
# The share of the prescription that is free of charge, over the distance beyond the largest setup error.
_FALL_OFF_MM, _FALL_OFF_SHARE = (3.0, 30.0), (1.08, 0.55)
_GY_PER_GY2_CC = 1e-3
_NOMINAL = np.zeros(3)


class StrayDose:
    """In Gy, to be added to the sum of mean doses."""

    def __init__(
        self, body: Samples, open_beams_gy: Floats, aim_mm: Floats, reach_mm: float, prescription_gy: float
    ) -> None:
        lit = np.flatnonzero(open_beams_gy[: len(body.volumes_cc)] > _IN_A_BEAM_SHARE * prescription_gy)
        rows = thinned(lit, _MOST_POINTS)
        self._points = body.points.picked(rows)
        beyond_mm = KDTree(aim_mm).query(self._points.positions_mm.T)[0] - reach_mm
        self._free_gy = prescription_gy * np.interp(beyond_mm, _FALL_OFF_MM, _FALL_OFF_SHARE)
        self._cost = (
            _GY_PER_GY2_CC * float(body.volumes_cc[lit].sum()) / max(len(rows), 1) * (beyond_mm > _FALL_OFF_MM[0])
        )

    def __call__(self, tables: Floats, layouts: Layouts, weight: float, table_gradient: Floats) -> float:
        """The weighted value. Its gradient is added to `table_gradient`."""
        excess_gy = np.maximum(look_up(tables, layouts, self._points, _NOMINAL) - self._free_gy, 0)
        pulls = weight * self._cost * excess_gy
        back_project(tables, layouts, self._points, _NOMINAL, 2 * pulls, table_gradient)
        return float(pulls @ excess_gy)
