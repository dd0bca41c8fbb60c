"""Collapsed-cone transport on a grid of cubes (Ahnesjö, Med. Phys. 16, 577, 1989).

Each cone's energy flows along a few directions. A direction is swept plane by plane along the axis that it follows
most closely. The flow is interpolated between planes, which spreads it about as the cone would have spread.
"""

from typing import NamedTuple

import numpy as np
from numba import prange

from leeway.machines.photon import Cones
from leeway.model.arrays import Floats, Ints
from leeway.model.kernels import kernel, parallel_kernel

_MOST_PER_SWEEP = 8
# Arrays are (w, u, along the beam). For a sweep along each axis: the order that puts it first.
_ORDERS = ((0, 1, 2), (1, 0, 2), (2, 0, 1))


class _Sweeps(NamedTuple):
    """Sweep s runs along `axis[s]`, forwards or not, with the directions from `first[s]` up to `first[s + 1]`.

    A direction is: its step along the plane's two axes, its share of the energy, and its fading per mm of a cell.
    """

    axis: Ints
    forwards: Ints
    first: Ints
    directions: Floats


def directions_of(cones: Cones) -> tuple[Floats, Floats, Floats]:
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


def deposit(released: Floats, thickness_mm: Floats, cones: Cones) -> Floats:
    """The dose from the energy released per mass. Both are without the inverse-square factor."""
    sweeps = _sweeps(cones)
    inputs = tuple(
        np.ascontiguousarray(np.stack([released, thickness_mm]).transpose(0, *np.add(order, 1)), np.float32)
        for order in _ORDERS
    )
    parts = np.empty((len(sweeps.axis), released.size), dtype=np.float32)
    _run(sweeps, inputs, parts)
    dose = np.zeros(released.shape, dtype=np.float32)
    for axis, order in enumerate(_ORDERS):
        if (sweeps.axis == axis).any():
            first, last = np.flatnonzero(sweeps.axis == axis)[[0, -1]]
            dose += parts[first : last + 1].sum(axis=0).reshape(inputs[axis].shape[1:]).transpose(np.argsort(order))
    return dose


def _sweeps(cones: Cones) -> _Sweeps:
    vectors, shares, ranges_mm = directions_of(cones)
    main = np.abs(vectors).round(9).argmax(axis=1)
    kinds, rows, first = [], [], [0]
    for axis, order in enumerate(_ORDERS):
        for forwards in (True, False):
            own = np.flatnonzero((main == axis) & ((vectors[:, axis] > 0) == forwards))
            for part in np.array_split(own, -(-len(own) // _MOST_PER_SWEEP)) if len(own) else ():
                along = np.abs(vectors[part, axis])
                steps = vectors[part][:, order[1:]] / along[:, None]
                rows.append(np.column_stack([steps, shares[part], 1 / (along * ranges_mm[part])]))
                kinds.append((axis, forwards))
                first.append(first[-1] + len(part))
    axes, ways = np.array(kinds).T.copy()
    return _Sweeps(axes, ways, np.array(first), np.vstack(rows).astype(np.float32))


@parallel_kernel
def _run(sweeps: _Sweeps, inputs: tuple[Floats, ...], parts: Floats) -> None:
    count = len(parts)
    for turn in prange(count):
        # The sweeps along the beam have the most directions and come last. Interleaving evens out the threads.
        sweep = 2 * turn if 2 * turn < count else 2 * (turn - (count + 1) // 2) + 1
        _run_one(sweeps, int(sweep), inputs, parts)


@kernel
def _run_one(sweeps: _Sweeps, sweep: int, inputs: tuple[Floats, ...], parts: Floats) -> None:
    both, directions = inputs[sweeps.axis[sweep]], sweeps.directions[sweeps.first[sweep] : sweeps.first[sweep + 1]]
    _, planes, rows, columns = both.shape
    dose = parts[sweep].reshape(planes, rows, columns)
    flows = np.zeros((2, len(directions), rows + 2, columns + 2), dtype=np.float32)
    for step in range(planes):
        plane = step if sweeps.forwards[sweep] else planes - 1 - step
        dose[plane] = 0
        for n in range(len(directions)):
            _cross(
                both[0, plane], both[1, plane], directions[n], flows[step % 2, n], flows[1 - step % 2, n], dose[plane]
            )


@kernel
def _cross(
    released: Floats, thickness_mm: Floats, direction: Floats, inflow: Floats, outflow: Floats, dose: Floats
) -> None:
    """One direction through one plane. The flows have an empty border."""
    down, across, share, fading = direction[0], direction[1], direction[2], direction[3]
    one, half, sixth, floor = np.float32(1), np.float32(1 / 2), np.float32(1 / 6), np.float32(1e-20)
    row_back, column_back = (0 if down > 0 else 2), (0 if across > 0 else 2)
    down, across = abs(down), abs(across)
    columns = released.shape[1]
    for row in range(len(released)):
        here, beside = inflow[row + 1][1 : 1 + columns], inflow[row + 1][column_back : column_back + columns]
        above, diagonal = (
            inflow[row + row_back][1 : 1 + columns],
            inflow[row + row_back][column_back : column_back + columns],
        )
        source, length, out, deposited = released[row], thickness_mm[row], outflow[row + 1][1 : 1 + columns], dose[row]
        for i in range(columns):
            near, far = here[i] + across * (beside[i] - here[i]), above[i] + across * (diagonal[i] - above[i])
            # The floor keeps flows from fading into subnormal floats, which are slow.
            settled = share * source[i] + floor
            surplus, x = near + down * (far - near) - settled, fading * length[i]
            # exp(-x) is taken as 1 / (1 + x series). The cell's mean then conserves energy exactly.
            series = one + x * (half + x * sixth * (one + x * half * half))
            surviving = surplus / (one + x * series)
            out[i] = settled + surviving
            deposited[i] += settled + surviving * series
