"""The dose-volume histogram behind every reported goal.

Dose is interpolated trilinearly. Along each column of a solid it is then piecewise linear, so each piece adds an exact
ramp to the cumulative histogram and nothing is sampled in z.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numba import prange

from leeway.anatomy.solid import Solid
from leeway.model.arrays import Floats
from leeway.model.goal import Metric, Statistic
from leeway.model.grid import Grid, Volume
from leeway.model.kernels import inline_kernel, kernel, parallel_kernel

_BINS = 4096
_PARTS = 8  # fixed, so that the sums do not depend on the number of threads


@dataclass(frozen=True, eq=False)
class Dvh:
    """`volumes_cc[i]` receives at least `doses_gy[i]`. What lies outside the dose grid counts as 0 Gy."""

    doses_gy: Floats
    volumes_cc: Floats
    mean_gy: float
    uncovered_share: float

    @property
    def volume_cc(self) -> float:
        return float(self.volumes_cc[0])

    def value(self, metric: Metric) -> float:
        cc_per_unit = 1.0 if metric.in_cc else self.volume_cc / 100
        match metric.statistic:
            case Statistic.MIN:
                return float(self.doses_gy[0])
            case Statistic.MAX:
                return float(self.doses_gy[-1])
            case Statistic.MEAN:
                return self.mean_gy
            case Statistic.DOSE_AT_VOLUME:
                return self._dose_at(metric.argument * cc_per_unit)
            case Statistic.VOLUME_AT_DOSE:
                if metric.argument <= self.doses_gy[0]:
                    return self.volume_cc / cc_per_unit
                return float(np.interp(metric.argument, self.doses_gy, self.volumes_cc)) / cc_per_unit

    def _dose_at(self, volume_cc: float) -> float:
        if volume_cc > self.volume_cc * (1 + 1e-9):
            return 0.0
        if volume_cc >= self.volume_cc * (1 - 1e-9):
            return float(self.doses_gy[0])
        if volume_cc <= 0:
            return float(self.doses_gy[-1])
        return float(np.interp(-volume_cc, -self.volumes_cc, self.doses_gy))


class _Columns(NamedTuple):
    """Columns clipped to the dose grid, with x and y as fractional voxel indices.

    Those from `counted` on have no volume. They run through the voxel centres, where the extremes of the dose lie.
    """

    x: Floats
    y: Floats
    bottom_mm: Floats
    top_mm: Floats
    counted: int


class Histogrammer:
    """Makes one solid's DVH of any dose on one grid."""

    def __init__(self, solid: Solid, grid: Grid) -> None:
        self._solid, self._box = solid, grid.box_around(solid.bounds_mm)
        low, high = grid.bounds_mm
        grid = grid.crop(self._box)
        bottom, top = np.maximum(solid.bottom_mm, low[2]), np.minimum(solid.top_mm, high[2])
        keep = (top > bottom) & (low[0] <= solid.x_mm) & (solid.x_mm <= high[0])
        keep &= (low[1] <= solid.y_mm) & (solid.y_mm <= high[1])
        x = np.interp(solid.x_mm[keep], grid.x_mm, np.arange(len(grid.x_mm)))
        y = np.interp(solid.y_mm[keep], grid.y_mm, np.arange(len(grid.y_mm)))
        i, j = np.rint(x).astype(int), np.rint(y).astype(int)
        off_centre = np.array([solid.x_mm[keep] - grid.x_mm[i], solid.y_mm[keep] - grid.y_mm[j]]) / solid.width_mm
        at_centre = (np.floor(off_centre + 0.5 + 1e-6) == 0).all(axis=0)
        columns = np.hstack([[x, y, bottom[keep], top[keep]], np.array([i, j, bottom[keep], top[keep]])[:, at_centre]])
        self._columns = _Columns(columns[0], columns[1], columns[2], columns[3], len(x))
        self._z_mm, self._covered_mm = grid.z_mm, float((top - bottom)[keep].sum())

    def __call__(self, dose_gy: Floats) -> Dvh:
        if not self._columns.counted:
            return Dvh(np.zeros(2), np.array([self._solid.volume_cc, 0.0]), 0.0, 1.0)
        values = np.ascontiguousarray(dose_gy[self._box], dtype=np.float32)
        return _histogram(self._solid, self._columns, self._covered_mm, values, self._z_mm)


def dvh_of(solid: Solid, dose: Volume) -> Dvh:
    return Histogrammer(solid, dose.grid)(dose.values)


def _histogram(solid: Solid, columns: _Columns, covered_mm: float, values: Floats, z_mm: Floats) -> Dvh:
    floor_gy = float(values.min())
    bin_gy = max(float(values.max()) - floor_gy, 1e-6) / _BINS
    ramps, sums = _sum_ramps(columns, (values - floor_gy) / np.float32(bin_gy), z_mm)
    slopes, offsets = np.cumsum(ramps.sum(axis=0), axis=0).T
    edges = np.arange(len(slopes))
    least, most = sums[:, 1].min(), sums[:, 2].max()
    inner = (edges > least) & (edges < most)
    doses_gy = floor_gy + bin_gy * np.concatenate([[least], edges[inner], [most]])
    above_mm = np.concatenate([[covered_mm], covered_mm - (edges * slopes - offsets)[inner], [0.0]])
    volumes_cc = np.minimum.accumulate(np.maximum(above_mm, 0)) * solid.cc_per_mm
    mean_gy = (floor_gy * covered_mm + bin_gy * sums[:, 0].sum()) * solid.cc_per_mm / solid.volume_cc
    uncovered = 1 - volumes_cc[0] / solid.volume_cc
    if uncovered < 1e-9:
        return Dvh(doses_gy, volumes_cc, float(mean_gy), 0.0)
    doses_gy = np.concatenate([[0.0, 0.0], doses_gy])
    return Dvh(doses_gy, np.concatenate([[solid.volume_cc], volumes_cc[:1], volumes_cc]), float(mean_gy), uncovered)


@parallel_kernel
def _sum_ramps(columns: _Columns, dose_bins: Floats, z_mm: Floats) -> tuple[Floats, Floats]:
    """Per part: changes of slope and offset at each bin edge; and the dose integral, minimum and maximum."""
    ramps = np.zeros((_PARTS, _BINS + 3, 2))
    sums = np.zeros((_PARTS, 3))
    count = len(columns.x)
    for part in prange(_PARTS):
        first, last = part * count // _PARTS, (part + 1) * count // _PARTS
        sums[part, 0], sums[part, 1], sums[part, 2] = _add_columns(columns, first, last, dose_bins, z_mm, ramps[part])
    return ramps, sums


@kernel
def _add_columns(
    columns: _Columns, first: int, last: int, dose: Floats, z_mm: Floats, ramps: Floats
) -> tuple[float, float, float]:
    integral, least, most = 0.0, np.inf, -np.inf
    planes = len(z_mm)
    for column in range(first, last):
        x, y, z, top = columns.x[column], columns.y[column], columns.bottom_mm[column], columns.top_mm[column]
        above = int(np.searchsorted(z_mm, z, side="right"))
        dose_above = _in_plane(dose, max(above - 1, 0), x, y)
        while z < top:
            # Beyond the first and the last plane, the dose is that plane's.
            dose_below, dose_above = dose_above, _in_plane(dose, min(above, planes - 1), x, y)
            end = min(top, z_mm[above]) if above < planes else top
            start_dose = end_dose = dose_below
            if 0 < above < planes:
                gradient = (dose_above - dose_below) / (z_mm[above] - z_mm[above - 1])
                start_dose += gradient * (z - z_mm[above - 1])
                end_dose += gradient * (end - z_mm[above - 1])
            low, high = max(min(start_dose, end_dose), 0.0), max(start_dose, end_dose, 0.0)
            length = (end - z) * (column < columns.counted)
            integral += length * (low + high) / 2
            least, most = min(least, low), max(most, high)
            high = max(high, low + 1e-3)
            slope = length / (high - low)
            ramps[int(low) + 1, 0] += slope
            ramps[int(low) + 1, 1] += slope * low
            ramps[int(high) + 1, 0] -= slope
            ramps[int(high) + 1, 1] -= slope * high
            z, above = end, above + 1
    return integral, least, most


@inline_kernel
def _in_plane(dose: Floats, k: int, x: float, y: float) -> float:
    i, j = min(int(x), dose.shape[2] - 2), min(int(y), dose.shape[1] - 2)
    near = dose[k, j, i] + (x - i) * (dose[k, j, i + 1] - dose[k, j, i])
    far = dose[k, j + 1, i] + (x - i) * (dose[k, j + 1, i + 1] - dose[k, j + 1, i])
    return near + (y - j) * (far - near)
