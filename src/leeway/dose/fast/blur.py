"""Tables blurred by random shifts, so that one look-up gives the dose to be expected over the fractions."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numba import prange
from scipy.linalg import expm

from leeway.dose.fast.table import Axis, Layout, Layouts
from leeway.support.arrays import Floats, Ints, Vector
from leeway.support.kernels import kernel, parallel_kernel

_LEAST_WEIGHT = 2e-5


class _Band(NamedTuple):
    """A square matrix, and the columns from `first` up to `last` that are not zero in each row."""

    weights: Floats
    first: Ints
    last: Ints

    @classmethod
    def of(cls, weights: Floats) -> "_Band":
        is_used = weights != 0
        last = len(weights) - is_used[:, ::-1].argmax(axis=1)
        return cls(np.ascontiguousarray(weights, dtype=np.float32), is_used.argmax(axis=1), last)


class TableBlur:
    """Each axis of a table gets the width that the shifts have along it; a shift moves no depth.

    Where an axis is oblique to unequal widths, their correlation is left to the correction by final doses.
    """

    def __init__(self, beams: Sequence[Layout], blur_mm: Vector) -> None:
        self._layouts, self._bands = Layouts.of(beams), []
        for beam in beams:
            u_mm, w_mm, height_mm = np.linalg.norm(beam.geometry.patient_to_beam * blur_mm, axis=1).round(3).tolist()
            axes = [(beam.w, w_mm), (beam.u, u_mm), *[(beam.depth, height_mm)] * beam.is_cloud]
            self._bands.append([_diffusion(*axis) for axis in axes])

    def __call__(self, tables: Floats) -> Floats:
        return self._applied(tables, is_adjoint=False)

    def adjoint(self, by_blurred: Floats) -> Floats:
        return self._applied(by_blurred, is_adjoint=True)

    def _applied(self, tables: Floats, is_adjoint: bool) -> Floats:
        found = np.empty_like(tables)
        for pairs, table, blurred in zip(self._bands, *map(self._layouts.split, (tables, found)), strict=True):
            along_w, along_u, *along_height = (pair[is_adjoint] for pair in pairs)
            for band in along_height:
                table = (table.reshape(-1, table.shape[2]) @ band.weights.T).reshape(table.shape)
            _across(along_w, along_u, table, blurred)
        return found


@lru_cache(maxsize=256)
def _diffusion(axis: Axis, sigma_mm: float) -> tuple[_Band, _Band]:
    """The solution of the heat equation on the nodes, and its transpose. Unlike a sampled Gaussian, it has the right
    variance however coarse and uneven they are. The outer nodes keep their values."""
    steps_mm = np.diff(axis.nodes_mm)
    before, after = (2 / (mm * (steps_mm[:-1] + steps_mm[1:])) for mm in (steps_mm[:-1], steps_mm[1:]))
    curvature = np.diag(np.append(before, 0), -1) + np.diag(np.append(0, after), 1)
    weights = expm(sigma_mm**2 / 2 * (curvature - np.diag(curvature.sum(axis=1))))
    weights[weights < _LEAST_WEIGHT] = 0
    weights /= weights.sum(axis=1, keepdims=True)
    return _Band.of(weights), _Band.of(weights.T)


@parallel_kernel
def _across(along_w: _Band, along_u: _Band, table: Floats, blurred: Floats) -> None:
    for row in prange(len(table)):
        _blur_row(along_w, along_u, table, row, blurred[row])


@kernel
def _blur_row(along_w: _Band, along_u: _Band, table: Floats, row: int, blurred: Floats) -> None:
    planes, plane = table.reshape(len(table), -1), np.zeros(blurred.size, dtype=np.float32)
    for other in range(along_w.first[row], along_w.last[row]):
        weight, values = along_w.weights[row, other], planes[other]
        for n in range(len(plane)):
            plane[n] += weight * values[n]
    lines = plane.reshape(blurred.shape)
    for column in range(len(blurred)):
        for depth in range(blurred.shape[1]):
            blurred[column, depth] = 0
        for other in range(along_u.first[column], along_u.last[column]):
            weight = along_u.weights[column, other]
            for depth in range(blurred.shape[1]):
                blurred[column, depth] += weight * lines[other, depth]
