"""Filling a plane's polygons by the even-odd rule, which covers nested, keyhole and XOR holes alike."""

import numpy as np

from leeway.model.structure import ContourPlane, Structure
from leeway.support.arrays import Floats, Ints, Mask
from leeway.support.kernels import kernel

_AREA_SCAN_LINES = 1000


def fill(plane: ContourPlane, x_mm: Floats, y_mm: Floats) -> Mask:
    """Which of the pixel centres (y, x) lie inside."""
    rows, crossings_mm = _crossings(_edges(plane), y_mm)
    return _between_flips(rows, np.searchsorted(x_mm, crossings_mm), len(y_mm), len(x_mm))


def area_mm2(plane: ContourPlane) -> float:
    edges = _edges(plane)
    bottom, top = edges[:, 1].min(), edges[:, 1].max()
    step = (top - bottom) / _AREA_SCAN_LINES
    rows, crossings_mm = _crossings(edges, bottom + step * (np.arange(_AREA_SCAN_LINES) + 0.5))
    ordered = crossings_mm[np.lexsort((crossings_mm, rows))]
    return float((ordered[1::2] - ordered[::2]).sum() * step)


def slab_reach_mm(structure: Structure) -> tuple[Floats, Floats, Mask]:
    """How far each plane reaches down and up, and whether it is joined to the next plane."""
    steps = np.diff([plane.z_mm for plane in structure.planes])
    down, up = np.array(structure.below_mm) / 2, np.array(structure.above_mm) / 2
    joined = steps < 1.5 * (up[:-1] + down[1:])
    up[:-1][joined] = down[1:][joined] = steps[joined] / 2
    return down, up, np.append(joined, False)


def volume_cc(structure: Structure) -> float:
    """The sum of the slabs, which the interpolated solid preserves."""
    if structure.is_empty:
        return 0.0
    down, up, _ = slab_reach_mm(structure)
    return float(np.dot([area_mm2(plane) for plane in structure.planes], down + up)) / 1000


def _edges(plane: ContourPlane) -> Floats:
    return np.vstack([np.hstack([polygon, np.roll(polygon, -1, axis=0)]) for polygon in plane.polygons_mm])


@kernel
def _crossings(edges_mm: Floats, y_mm: Floats) -> tuple[np.ndarray, Floats]:
    """Row and x of each crossing of an edge (x0, y0, x1, y1) with a scan line. An edge owns its lower end only."""
    first = np.searchsorted(y_mm, np.minimum(edges_mm[:, 1], edges_mm[:, 3]))
    last = np.searchsorted(y_mm, np.maximum(edges_mm[:, 1], edges_mm[:, 3]))
    rows = np.empty((last - first).sum(), dtype=np.int64)
    x_mm = np.empty(len(rows))
    found = 0
    for edge in range(len(edges_mm)):
        x0, y0, x1, y1 = edges_mm[edge]
        for row in range(first[edge], last[edge]):
            rows[found] = row
            x_mm[found] = x0 + (x1 - x0) * (y_mm[row] - y0) / (y1 - y0)
            found += 1
    return rows, x_mm


@kernel
def _between_flips(rows: Ints, places: Ints, height: int, width: int) -> Mask:
    """Along a row, each crossing turns outside to inside or back, from its place on."""
    inside, order = np.zeros((height, width), dtype=np.bool_), np.argsort(rows * (width + 1) + places)
    for n in range(0, len(order), 2):
        inside[rows[order[n]], places[order[n]] : places[order[n + 1]]] = True
    return inside
