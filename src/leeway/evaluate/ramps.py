"""The kernels of the dose-volume histogram.

Along a column of a solid, dose is piecewise linear. Its corners are its bottom, the grid's planes that it crosses, and
its top. Each piece adds a ramp to the cumulative histogram, which therefore bends at the dose of each corner.
"""

from typing import NamedTuple

import numpy as np
from numba import prange

from leeway.dose.interpolate import mix
from leeway.support.arrays import Floats, Ints
from leeway.support.kernels import kernel, parallel_kernel

BINS = 4096
_STEPS_PER_BIN = 512
_PARTS = 8  # fixed, so that the sums do not depend on the number of threads
_CORNERS_AT_ONCE = 1024


class Columns(NamedTuple):
    """Each row of `cells` holds a column's first voxel in a flat dose (y, x, z), that voxel's plane, and its number of
    corners. Each row of `shares` holds its place in that voxel along x and y, the places of its bottom and top between
    their planes, and the lengths of its first and last piece in mm. `steps_mm` lead from each plane to the next.

    Columns from `counted` on have no volume. They are there for the extremes of the dose.
    """

    cells: Ints
    shares: Floats
    steps_mm: Floats
    counted: int

    @classmethod
    def of(cls, columns: Floats, counted: int, shape: tuple[int, int], z_mm: Floats) -> "Columns":
        """The rows of `columns` are x and y as fractional indices in planes of that shape, then bottom and top in mm.
        The dose has a copy of its first and last plane beyond them."""
        x, y, bottom_mm, top_mm = columns
        z_mm = np.concatenate([[bottom_mm.min(initial=z_mm[0]) - 1], z_mm, [top_mm.max(initial=z_mm[-1]) + 1]])
        i, j = np.minimum(x.astype(int), shape[1] - 2), np.minimum(y.astype(int), shape[0] - 2)
        below, above = np.searchsorted(z_mm, bottom_mm, "right") - 1, np.searchsorted(z_mm, top_mm)
        steps_mm = np.diff(z_mm, append=z_mm[-1])
        ends = (bottom_mm - z_mm[below]) / steps_mm[below], (top_mm - z_mm[above - 1]) / steps_mm[above - 1]
        lengths_mm = np.minimum(z_mm[below + 1], top_mm) - bottom_mm, top_mm - np.maximum(z_mm[above - 1], bottom_mm)
        return cls(
            np.column_stack([(j * shape[1] + i) * len(z_mm) + below, below, above - below + 1]).astype(np.uint32),
            np.column_stack([x - i, y - j, *ends, *lengths_mm]).astype(np.float32),
            steps_mm.astype(np.float32),
            counted,
        )


@parallel_kernel
def sum_ramps(columns: Columns, dose_bins: Floats) -> tuple[Floats, float, float, float]:
    """The length of the columns that lies below each bin edge; and the dose's integral, its least and its most."""
    ramps, sums, count = np.empty((_PARTS, 2 * (BINS + 3))), np.empty((_PARTS, 3)), len(columns.cells)
    for turn in prange(_PARTS):
        part = 2 * turn % _PARTS + 2 * turn // _PARTS  # interleaving evens out the threads
        first, last = part * count // _PARTS, (part + 1) * count // _PARTS
        sums[part, 0], sums[part, 1], sums[part, 2] = _add_columns(columns, first, last, dose_bins, ramps[part])
    return _below_mm(ramps), sums[:, 0].sum(), sums[:, 1].min(), sums[:, 2].max()


@kernel
def _below_mm(ramps: Floats) -> Floats:
    total, below_mm, slope, offset = ramps[0], np.empty(BINS + 3), 0.0, 0.0
    for part in ramps[1:]:
        for n in range(len(total)):
            total[n] += part[n]
    for edge in range(len(below_mm)):
        slope, offset = slope + total[2 * edge], offset + total[2 * edge + 1]
        below_mm[edge] = edge * slope - offset
    return below_mm


@kernel
def _add_columns(columns: Columns, first: int, last: int, dose: Floats, ramps: Floats) -> tuple[float, float, float]:
    """Many columns' corners are laid end to end, each with its dose and the length up to the next."""
    integral, least, most = 0.0, np.inf, -np.inf
    (_, places, planes), values, (cells, shares, steps_mm, counted) = dose.shape, dose.reshape(-1), columns
    next_x, next_y, one, bottom = np.uint64(planes), np.uint64(places * planes), np.uint64(1), np.uint64(0)
    bins, lengths_mm = np.empty(_CORNERS_AT_ONCE + planes, np.float32), np.empty(_CORNERS_AT_ONCE + planes, np.float32)
    ramps[:] = 0
    for column in range(np.uint64(first), np.uint64(last)):
        start, plane, corners = np.uint64(cells[column, 0]), np.uint64(cells[column, 1]), np.uint64(cells[column, 2])
        x, y, top = shares[column, 0], shares[column, 1], bottom + corners - one
        for n in range(corners):
            near = mix(values[start + n], values[start + next_x + n], x)
            far = mix(values[start + next_y + n], values[start + next_y + next_x + n], x)
            bins[bottom + n], lengths_mm[bottom + n] = mix(near, far, y), steps_mm[plane + n]
        at_bottom = mix(bins[bottom], bins[bottom + one], shares[column, 2])
        bins[top], bins[bottom] = mix(bins[top - one], bins[top], shares[column, 3]), at_bottom
        lengths_mm[bottom], lengths_mm[top - one], lengths_mm[top] = shares[column, 4], shares[column, 5], 0
        if column >= np.uint64(counted):
            lengths_mm[bottom:top] = 0
        bottom = top + one
        if bottom >= np.uint64(_CORNERS_AT_ONCE) or column + one == np.uint64(last):
            more, low, high = _add_ramps(bins[:bottom], lengths_mm, ramps)
            integral, least, most, bottom = integral + more, min(least, low), max(most, high), np.uint64(0)
    return integral, max(least, 0.0), most


@kernel
def _add_ramps(bins: Floats, lengths_mm: Floats, ramps: Floats) -> tuple[float, float, float]:
    """Add the changes of slope and offset at each bin edge. Only that last loop takes one corner at a time."""
    count, bits = len(bins), bins.view(np.int32)
    rounded, slopes, integral = np.empty(count), np.empty(count + 1), 0.0
    least = most = bits[0]
    for n in range(count):
        least, most = min(least, bits[n]), max(most, bits[n])  # positive floats are ordered as their bits are
        # Odd and even corners are rounded to different fine steps, so that a flat piece is a steep ramp.
        rounded[n] = (2 * np.int32(bins[n] * _STEPS_PER_BIN) + (n & 1)) * (0.5 / _STEPS_PER_BIN)
    slopes[0] = slopes[count] = 0
    for n in range(count - 1):
        slopes[n + 1] = lengths_mm[n] / (rounded[n + 1] - rounded[n])
    for n in range(count):
        edge, bend = np.uint64(2 * np.int64(rounded[n]) + 2), slopes[n + 1] - slopes[n]
        ramps[edge] += bend
        ramps[edge + np.uint64(1)] += bend * rounded[n]
        integral -= bend * rounded[n] ** 2
    return integral / 2, float(np.int32(least).view(np.float32)), float(np.int32(most).view(np.float32))
