"""Collapsed-cone transport on a grid of cubes (Ahnesjö, Med. Phys. 16, 577, 1989).

Each cone's energy flows along a few directions. A direction is swept plane by plane along the axis that it follows
most closely. The flow is interpolated between planes, which spreads it about as the cone would have spread.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from leeway.machines.photon import Cones
from leeway.support.arrays import Floats
from leeway.support.kernels import kernel

_MOST_PER_SWEEP, _CELLS_AT_ONCE = 8, 1024
_BORDER_MM, _OPAQUE = 1e6, np.float32(300)  # the border absorbs all energy that enters it
# Arrays are (w, u, along the beam). For a sweep along each axis: the order that puts it first.
_ORDERS = ((0, 1, 2), (1, 0, 2), (2, 0, 1))


class _Sweep(NamedTuple):
    """A few directions that cross the planes along one axis the same way.

    A direction is: its step along the plane's two axes, its share of the energy, and its fading per mm of a cell.
    """

    is_forwards: bool
    directions: Floats


def cone_directions(cones: Cones) -> tuple[Floats, Floats, Floats]:
    """Unit vectors (w, u, along the beam), with their shares and ranges."""
    rows = []
    for index, (polar_deg, count, share, range_mm) in enumerate(
        zip(cones.polar_deg, cones.azimuths, cones.share, cones.range_mm, strict=True)
    ):
        polar = np.radians(polar_deg)
        for azimuth in 2 * np.pi * (np.arange(count) + 0.5 * (index % 2)) / count:
            rows.append(
                [
                    np.sin(polar) * np.sin(azimuth),
                    np.sin(polar) * np.cos(azimuth),
                    np.cos(polar),
                    share / count,
                    range_mm,
                ]
            )
    table = np.array(rows)
    return table[:, :3], table[:, 3], table[:, 4]


def deposit(released: Floats, thickness_mm: Floats, cones: Cones, dose: Floats | None = None) -> Floats:
    """The dose from the energy released per mass, added to `dose`. Both are without the inverse-square factor."""
    dose = np.zeros(released.shape, dtype=np.float32) if dose is None else dose
    room = np.empty((3, int(np.prod(np.add(released.shape, 2)))), dtype=np.float32)
    for order, sweeps in zip(_ORDERS, _sweeps(cones), strict=True):
        # A border lets a sweep treat each plane as one long row, which vectorizes well.
        shape = np.add(released.transpose(order).shape, (0, 2, 2))
        source, lengths_mm, deposited = (buffer[: shape.prod()].reshape(shape) for buffer in room)
        _pad(released.transpose(order), 0.0, source)
        _pad(thickness_mm.transpose(order), _BORDER_MM, lengths_mm)
        deposited[:] = 0
        for sweep in sweeps:
            _run(sweep, source, lengths_mm, deposited)
        np.add(dose, deposited[:, 1:-1, 1:-1].transpose(np.argsort(order)), out=dose)
    return dose


@lru_cache(maxsize=4)
def _sweeps(cones: Cones) -> list[list[_Sweep]]:
    """For each axis. A sweep has no more directions than the cache has room for."""
    vectors, shares, ranges_mm = cone_directions(cones)
    main = np.abs(vectors).round(9).argmax(axis=1)
    sweeps: list[list[_Sweep]] = [[], [], []]
    for axis, order in enumerate(_ORDERS):
        for is_forwards in (True, False):
            members = np.flatnonzero((main == axis) & ((vectors[:, axis] > 0) == is_forwards))
            for part in np.array_split(members, -(-len(members) // _MOST_PER_SWEEP)) if len(members) else ():
                along = np.abs(vectors[part, axis])
                steps = vectors[part][:, order[1:]] / along[:, None]
                directions = np.column_stack([steps, shares[part], 1 / (along * ranges_mm[part])])
                sweeps[axis].append(_Sweep(is_forwards, np.ascontiguousarray(directions, dtype=np.float32)))
    return sweeps


def _pad(values: Floats, border: float, padded: Floats) -> None:
    padded[:, 1:-1, 1:-1] = values
    padded[:, 0] = padded[:, -1] = padded[..., 0] = padded[..., -1] = border


@kernel
def _run(sweep: _Sweep, released: Floats, thickness_mm: Floats, dose: Floats) -> None:
    (planes, rows, columns), directions = released.shape, sweep.directions
    source, lengths_mm, deposited = (
        released.reshape(planes, -1),
        thickness_mm.reshape(planes, -1),
        dose.reshape(planes, -1),
    )
    flows = np.zeros((2, len(directions), rows * columns), dtype=np.float32)
    for step in range(planes):
        plane, old, new = step if sweep.is_forwards else planes - 1 - step, flows[step % 2], flows[1 - step % 2]
        for first in range(columns + 1, (rows - 1) * columns - 1, _CELLS_AT_ONCE):
            span = first, min(_CELLS_AT_ONCE, (rows - 1) * columns - 1 - first), columns
            for n in range(len(directions)):
                _cross(source[plane], lengths_mm[plane], span, directions[n], old[n], new[n], deposited[plane])


@kernel
def _cross(
    released: Floats,
    thickness_mm: Floats,
    span: tuple[int, int, int],
    direction: Floats,
    inflow: Floats,
    outflow: Floats,
    dose: Floats,
) -> None:
    """One direction through a part of a plane: its first cell, how many, and the length of a row."""
    down, across, share, fading = direction[0], direction[1], direction[2], direction[3]
    one, half, sixth, floor = np.float32(1), np.float32(1 / 2), np.float32(1 / 6), np.float32(1e-20)
    first, count, columns = span
    back, up = (-1 if across > 0 else 1), (-columns if down > 0 else columns)
    down, across = abs(down), abs(across)
    here, beside, above, diagonal = (
        inflow[first:],
        inflow[first + back :],
        inflow[first + up :],
        inflow[first + up + back :],
    )
    source, length, out, deposited = released[first:], thickness_mm[first:], outflow[first:], dose[first:]
    for i in range(count):
        near, far = here[i] + across * (beside[i] - here[i]), above[i] + across * (diagonal[i] - above[i])
        # The floor keeps flows from fading into subnormal floats, which are slow.
        settled = share * source[i] + floor
        surplus, x = near + down * (far - near) - settled, min(fading * length[i], _OPAQUE)
        # exp(-x) is taken as 1 / (1 + x series). The cell's mean then conserves energy exactly.
        series = one + x * (half + x * sixth * (one + x * half * half))
        surviving = surplus / (one + x * series)
        out[i] = settled + surviving
        deposited[i] += settled + surviving * series
