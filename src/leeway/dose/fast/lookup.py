"""Dose at points from the beams' tables, and the adjoint. A shift moves the look-up; the depths stay."""

from typing import NamedTuple, cast

import numba
import numpy as np
from numba import prange

from leeway.dose.blend import Cells, add_blends
from leeway.dose.fast.table import Layouts
from leeway.dose.interpolate import mix
from leeway.support.arrays import Floats, Ints
from leeway.support.kernels import inline_kernel, kernel, parallel_kernel

BLOCK = 512
# Python's own constants would widen the arithmetic to double precision.
_ZERO, _ONE = cast(float, np.float32(0)), cast(float, np.float32(1))


class Points(NamedTuple):
    """Positions (3, n), water-equivalent depths (beam, n), and each point's row in an array of shifts."""

    positions_mm: Floats
    depths_mm: Floats
    scenario: Ints

    @classmethod
    def of(cls, positions_mm: Floats, depths_mm: Floats, scenario: Ints | None = None) -> "Points":
        return cls(
            np.ascontiguousarray(positions_mm, dtype=np.float32),
            np.ascontiguousarray(depths_mm, dtype=np.float32),
            np.zeros(positions_mm.shape[1], dtype=np.int32) if scenario is None else scenario.astype(np.int32),
        )

    def picked(self, rows: Ints) -> "Points":
        return Points.of(self.positions_mm[:, rows], self.depths_mm[:, rows])


def look_up(tables: Floats, layouts: Layouts, points: Points, shifts_mm: Floats) -> Floats:
    """The dose at each point with all isocentres moved by its shift. `shifts_mm` is (scenario, 3)."""
    return _look_up(tables, layouts, points, np.array(shifts_mm, dtype=np.float32, ndmin=2, order="C"))


def look_up_each(tables: Floats, layouts: Layouts, points: Points, shifts_mm: Floats) -> Floats:
    """The dose (shift, point) at every one of the shifts. The points must all be of scenario 0."""
    return _look_up_each(tables, layouts, points, np.array(shifts_mm, dtype=np.float32, ndmin=2, order="C"))


def back_project(
    tables: Floats, layouts: Layouts, points: Points, shifts_mm: Floats, dose_gradient: Floats, table_gradient: Floats
) -> Floats:
    """The adjoint of `look_up`: add to `table_gradient`, and return the gradient in the shifts."""
    return back_project_with_moments(tables, layouts, points, shifts_mm, dose_gradient, table_gradient)[:, :3]


def back_project_with_moments(
    tables: Floats, layouts: Layouts, points: Points, shifts_mm: Floats, dose_gradient: Floats, table_gradient: Floats
) -> Floats:
    """Shape (scenario, 6): the gradient in the shift, then its moment about the origin, which gives that in a turn."""
    shifts_mm = np.array(shifts_mm, dtype=np.float32, ndmin=2, order="C")
    by_dose = np.ascontiguousarray(dose_gradient, dtype=np.float32)
    return _back_project(tables, layouts, points, shifts_mm, by_dose, table_gradient, numba.get_num_threads())


@parallel_kernel
def _look_up(tables: Floats, layouts: Layouts, points: Points, shifts_mm: Floats) -> Floats:
    count = len(points.scenario)
    dose = np.zeros(count, dtype=np.float32)
    for block in prange((count + BLOCK - 1) // BLOCK):
        first = block * BLOCK
        look_up_block(tables, layouts, points, shifts_mm, first, dose[first : first + BLOCK])
    return dose


@kernel
def look_up_alone(tables: Floats, layouts: Layouts, points: Points) -> Floats:
    """Without a shift, and on the calling thread only."""
    dose, no_shift = np.zeros(len(points.scenario), dtype=np.float32), np.zeros((1, 3), dtype=np.float32)
    for first in range(0, len(dose), BLOCK):
        look_up_block(tables, layouts, points, no_shift, first, dose[first : first + BLOCK])
    return dose


@parallel_kernel
def _look_up_each(tables: Floats, layouts: Layouts, points: Points, shifts_mm: Floats) -> Floats:
    count = len(points.scenario)
    dose, blocks = np.zeros((len(shifts_mm), count), dtype=np.float32), (count + BLOCK - 1) // BLOCK
    for task in prange(blocks * len(shifts_mm)):
        first, row = task // len(shifts_mm) * BLOCK, task % len(shifts_mm)
        look_up_block(tables, layouts, points, shifts_mm[row:], first, dose[row][first : first + BLOCK])
    return dose


@kernel
def look_up_block(
    tables: Floats, layouts: Layouts, points: Points, shifts_mm: Floats, first: int, dose: Floats
) -> None:
    count = len(dose)
    work = np.empty((7, count), dtype=np.float32)
    for axis in range(3):
        for n in range(count):
            work[axis, n] = points.positions_mm[axis, first + n] - shifts_mm[points.scenario[first + n], axis]
    cells = Cells(np.empty(count, dtype=np.int32), work[3], work[4], work[5], work[6])
    for beam in range(len(layouts.shapes)):
        _locate(layouts, beam, work, points.depths_mm[beam, first : first + count], cells)
        _, nodes_u, nodes_depth = layouts.shapes[beam]
        add_blends(tables[layouts.starts[beam] :], nodes_depth, nodes_u * nodes_depth, cells, dose)


@kernel
def _locate(layouts: Layouts, beam: int, moved_mm: Floats, depths_mm: Floats, cells: Cells) -> None:
    """Each point's cell in the beam's table (w, u, depth), with the inverse-square factor as its gain."""
    frame = _frame(layouts, beam)
    sad_u, sad_w = layouts.sad_mm[beam, 0], layouts.sad_mm[beam, 1]
    w_axis, u_axis, depth_axis = _axis(layouts, beam, 0), _axis(layouts, beam, 1), _axis(layouts, beam, 2)
    nodes_u, nodes_depth = np.int32(layouts.shapes[beam, 1]), np.int32(layouts.shapes[beam, 2])
    xs, ys, zs = moved_mm[0], moved_mm[1], moved_mm[2]
    cell, along_w, along_u, along_depth, gain = cells
    for n in range(len(depths_mm)):
        across_u, across_w, height = _in_frame(frame, xs[n], ys[n], zs[n])
        scale_u, scale_w = sad_u / (sad_u - height), sad_w / (sad_w - height)
        along_w[n], along_u[n] = _node(w_axis, across_w * scale_w), _node(u_axis, across_u * scale_u)
        gain[n], along_depth[n] = scale_u * scale_w, height
    if not layouts.is_cloud[beam]:
        for n in range(len(depths_mm)):
            along_depth[n] = depths_mm[n]
    for n in range(len(depths_mm)):
        w, u, depth = along_w[n], along_u[n], _node(depth_axis, along_depth[n])
        j, i, k = np.int32(w), np.int32(u), np.int32(depth)
        cell[n] = (j * nodes_u + i) * nodes_depth + k
        along_w[n], along_u[n], along_depth[n] = w - np.float32(j), u - np.float32(i), depth - np.float32(k)


class _Batch(NamedTuple):
    """A cache-sized batch of points: their rows and dose gradients, then the outputs of `_differentiate_block`."""

    rows: Ints
    weights: Floats
    cell: Ints
    places: Floats
    shift_gradients: Floats


@kernel
def _back_project(
    tables: Floats,
    layouts: Layouts,
    points: Points,
    shifts_mm: Floats,
    dose_gradient: Floats,
    table_gradient: Floats,
    threads: int,
) -> Floats:
    beams, size = len(layouts.shapes), BLOCK * max(32, 2 * threads)
    batch = _Batch(
        np.empty(size, dtype=np.int32),
        np.empty(size, dtype=np.float32),
        np.empty((beams, size), dtype=np.int32),
        np.empty((beams, 4, size), dtype=np.float32),
        np.empty((3, size), dtype=np.float32),
    )
    shift_gradient, row = np.zeros((len(shifts_mm), 6)), 0
    while row < len(dose_gradient):
        count = 0
        while row < len(dose_gradient) and count < size:
            batch.rows[count], batch.weights[count] = row, dose_gradient[row]
            count, row = count + (dose_gradient[row] != 0), row + 1
        _locate_and_differentiate(tables, layouts, points, shifts_mm, batch, count)
        _scatter(layouts, batch, count, table_gradient, threads)
        for n in range(count):
            point = batch.rows[n]
            for axis, second, third in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
                shift_gradient[points.scenario[point], axis] += batch.shift_gradients[axis, n]
                shift_gradient[points.scenario[point], 3 + axis] += (
                    points.positions_mm[second, point] * batch.shift_gradients[third, n]
                    - points.positions_mm[third, point] * batch.shift_gradients[second, n]
                )
    return shift_gradient


@parallel_kernel
def _locate_and_differentiate(
    tables: Floats, layouts: Layouts, points: Points, shifts_mm: Floats, batch: _Batch, count: int
) -> None:
    """Each point's cells, with its weight folded into the gain, and its weighted gradient in the shift."""
    for block in prange((count + BLOCK - 1) // BLOCK):
        _differentiate_in_all_beams(tables, layouts, points, shifts_mm, batch, block * BLOCK, count)


@kernel
def _differentiate_in_all_beams(
    tables: Floats, layouts: Layouts, points: Points, shifts_mm: Floats, batch: _Batch, first: int, count: int
) -> None:
    rows = batch.rows[first : min(first + BLOCK, count)]
    work = np.empty((4, len(rows)), dtype=np.float32)
    for n in range(len(rows)):
        for axis in range(3):
            work[axis, n] = points.positions_mm[axis, rows[n]] - shifts_mm[points.scenario[rows[n]], axis]
            batch.shift_gradients[axis, first + n] = 0
    for beam in range(len(layouts.shapes)):
        for n in range(len(rows)):
            work[3, n] = points.depths_mm[beam, rows[n]]
        _differentiate_block(tables, layouts, beam, work, batch, first)


@kernel
def _differentiate_block(tables: Floats, layouts: Layouts, beam: int, work: Floats, batch: _Batch, first: int) -> None:
    span = slice(first, first + work.shape[1])
    weights, cell, places, shift_gradients = batch.weights[span], batch.cell, batch.places, batch.shift_gradients
    cells = Cells(
        cell[beam][span], places[beam, 0][span], places[beam, 1][span], places[beam, 2][span], places[beam, 3][span]
    )
    _locate(layouts, beam, work, work[3], cells)
    frame, rotation = _frame(layouts, beam), layouts.patient_to_beam[beam]
    sad_u, sad_w = layouts.sad_mm[beam, 0], layouts.sad_mm[beam, 1]
    w_axis, u_axis, depth_axis = _axis(layouts, beam, 0), _axis(layouts, beam, 1), _axis(layouts, beam, 2)
    is_cloud = layouts.is_cloud[beam]
    table = tables[layouts.starts[beam] :]
    next_u = np.uint64(layouts.shapes[beam, 2])
    next_w = np.uint64(layouts.shapes[beam, 1]) * next_u
    for n in range(len(weights)):
        cells.gain[n] *= weights[n]
        at, along_w, along_u, along_depth = (
            np.uint64(cells.corner[n]),
            cells.along_planes[n],
            cells.along_rows[n],
            cells.along_columns[n],
        )
        near_0, near_1 = _in_depth(table, at, along_depth), _in_depth(table, at + next_u, along_depth)
        far_0, far_1 = _in_depth(table, at + next_w, along_depth), _in_depth(table, at + next_w + next_u, along_depth)
        near, far = mix(near_0, near_1, along_u), mix(far_0, far_1, along_u)
        across_u, across_w, height = _in_frame(frame, work[0, n], work[1, n], work[2, n])
        scale_u, scale_w = sad_u / (sad_u - height), sad_w / (sad_w - height)
        u_mm, w_mm, value = across_u * scale_u, across_w * scale_w, mix(near, far, along_w)
        slope_u = mix(near_1 - near_0, far_1 - far_0, along_w) * _nodes_per_mm(u_axis, u_mm)
        slope_w = (far - near) * _nodes_per_mm(w_axis, w_mm)
        # Rising towards the source magnifies u and w, and raises the inverse-square factor.
        by_height = (slope_u * u_mm + value) * scale_u / sad_u + (slope_w * w_mm + value) * scale_w / sad_w
        if is_cloud:
            near = mix(_rise(table, at), _rise(table, at + next_u), along_u)
            far = mix(_rise(table, at + next_w), _rise(table, at + next_w + next_u), along_u)
            by_height += mix(near, far, along_w) * _nodes_per_mm(depth_axis, height)
        for axis in range(3):
            by_position = slope_u * scale_u * rotation[0, axis] + slope_w * scale_w * rotation[1, axis]
            shift_gradients[axis, first + n] -= cells.gain[n] * (by_position + by_height * rotation[2, axis])


@parallel_kernel
def _scatter(layouts: Layouts, batch: _Batch, count: int, table_gradient: Floats, threads: int) -> None:
    """Each task owns every few rows of one table. So no table is copied, and each node sums its points in the same
    order however many threads there are."""
    beams = len(layouts.shapes)
    lanes = 2
    while lanes * beams < 2 * threads:
        lanes *= 2
    for task in prange(beams * lanes):
        beam = task // lanes
        table = table_gradient[layouts.starts[beam] : layouts.starts[beam + 1]]
        _scatter_rows(table, layouts.shapes[beam], batch.cell[beam][:count], batch.places[beam], task % lanes, lanes)


@kernel
def _scatter_rows(table: Floats, shape: Ints, cell: Ints, places: Floats, lane: int, lanes: int) -> None:
    next_u, next_w, one = np.uint64(shape[2]), np.uint32(shape[1] * shape[2]), np.uint64(1)
    for n in range(len(cell)):
        rows_on = (lane - np.int64(np.uint32(cell[n]) // next_w)) & (lanes - 1)
        if rows_on < 2:
            at = np.uint64(cell[n] + rows_on * np.int64(next_w))
            weight = places[3, n] * (places[0, n] if rows_on else _ONE - places[0, n])
            far, along_depth = weight * places[1, n], places[2, n]
            near = weight - far
            table[at] += near - near * along_depth
            table[at + one] += near * along_depth
            table[at + next_u] += far - far * along_depth
            table[at + next_u + one] += far * along_depth


_Six = tuple[float, float, float, float, float, float]
_Row = tuple[float, float, float]


@inline_kernel
def _axis(layouts: Layouts, beam: int, axis: int) -> _Six:
    fields = layouts.axes[beam, axis]
    return fields[0], fields[1], fields[2], fields[3], fields[4], fields[5]


@inline_kernel
def _node(axis: _Six, mm: float) -> float:
    """The fractional index of a position."""
    low, high, fine, coarse, index_of_low, largest = axis
    inner = min(max(mm, low), high)
    index = index_of_low + (inner - low) * fine + (mm - inner) * coarse
    return (index if index < largest else largest) if index > _ZERO else _ZERO  # this way round, NaN gives 0


@inline_kernel
def _nodes_per_mm(axis: _Six, mm: float) -> float:
    if not _ZERO < _node(axis, mm) < axis[5]:
        return _ZERO
    return axis[2] if axis[0] <= mm < axis[1] else axis[3]


@inline_kernel
def _frame(layouts: Layouts, beam: int) -> tuple[_Row, _Row, _Row, _Row]:
    """The rotation's rows and the isocentre, as values that stay in registers."""
    r, centre = layouts.patient_to_beam[beam], layouts.isocenter_mm[beam]
    rows = (r[0, 0], r[0, 1], r[0, 2]), (r[1, 0], r[1, 1], r[1, 2]), (r[2, 0], r[2, 1], r[2, 2])
    return rows[0], rows[1], rows[2], (centre[0], centre[1], centre[2])


@inline_kernel
def _in_frame(frame: tuple[_Row, _Row, _Row, _Row], x: float, y: float, z: float) -> _Row:
    u, w, h, centre = frame
    x, y, z = x - centre[0], y - centre[1], z - centre[2]
    return u[0] * x + u[1] * y + u[2] * z, w[0] * x + w[1] * y + w[2] * z, h[0] * x + h[1] * y + h[2] * z


@inline_kernel
def _in_depth(table: Floats, at: np.uint64, along_depth: float) -> float:
    return mix(table[at], table[at + np.uint64(1)], along_depth)


@inline_kernel
def _rise(table: Floats, at: np.uint64) -> float:
    return table[at + np.uint64(1)] - table[at]
