"""A proton beam's table from its spots: T = sum over layers l and k of C_lk(depth) (G_k W_l G_k^T).

A pencil beam's width changes with depth. Written in one fixed set of Gaussians, only its coefficients do.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numba import prange

from leeway.dose.fast.cloud import Scene
from leeway.dose.fast.table import Axis, Detail, Layout, fading_out
from leeway.dose.layers import Shifters, SpotLayer, moments_behind
from leeway.dose.raytrace import trace_depths
from leeway.machines.proton import ProtonMachine
from leeway.model.geometry import BeamGeometry
from leeway.support.arrays import Floats
from leeway.support.kernels import kernel, parallel_kernel

_PENUMBRA_MM = 12.5
_PEAK_REGION_MM = 15.0
_MIXING_SHARE = 0.8  # of the scatter at the end of the range, since paths lie closer together upstream
_MOST_LATTICE_LINES, _SNAP_MM = 128, 2.0


class _Steps(NamedTuple):
    across_mm: tuple[float, float]
    reach_mm: float
    nodes_per_peak_sigma: float
    plateau_mm: float
    gaussian_ratio: float


_STEPS = {
    Detail.OPTIMIZING: _Steps((2.5, 12.0), 60.0, 1.5, 10.0, 1.55),
    Detail.FINE: _Steps((1.25, 3.0), 100.0, 4.0, 3.0, 1.3),
}


class SpotLattice(NamedTuple):
    """Every combination of these is a spot. Arrays on the lattice are (w, u, layer)."""

    w_mm: Floats
    u_mm: Floats
    energies_mev: Floats


class Shifted(NamedTuple):
    """A beam's range shifters as one: their water-equivalent thickness, and the air between them and the skin."""

    pull_back_mm: float = 0.0
    air_gap_mm: float = 0.0

    @classmethod
    def of(
        cls, shifters_mm: Shifters, geometry: BeamGeometry, sad_mm: tuple[float, float], scene: Scene | None
    ) -> "Shifted":
        """The skin is that above a typical point of the targets. Without a scene there is no gap."""
        pull_back_mm = sum(thickness_mm for thickness_mm, _ in shifters_mm)
        if not (shifters_mm and scene):
            return cls(pull_back_mm)
        depths_mm = trace_depths(scene.medium, geometry, sad_mm, scene.targets_mm.T)
        skin_mm = float(np.median(geometry.project(scene.targets_mm, sad_mm)[:, 2] + depths_mm))
        return cls(pull_back_mm, max(min(distance_mm for _, distance_mm in shifters_mm) - skin_mm, 0.0))


UNSHIFTED = Shifted()


class SpotKernel:
    """The linear map from MU per fraction on a spot lattice to a table in Gy, weighted by the RBE."""

    def __init__(
        self,
        machine: ProtonMachine,
        geometry: BeamGeometry,
        lattice: SpotLattice,
        fractions: int,
        detail: Detail,
        shifted: Shifted = UNSHIFTED,
    ) -> None:
        steps = _STEPS[detail]
        w, u = (
            Axis.spanning(
                (mm[0] - _PENUMBRA_MM, mm[-1] + _PENUMBRA_MM),
                (mm[0] - steps.reach_mm, mm[-1] + steps.reach_mm),
                *steps.across_mm,
            )
            for mm in lattice[:2]
        )
        depth = _depth_axis(machine, lattice.energies_mev, steps)
        range_mm = float(machine.source.at(machine.source.range_mm, lattice.energies_mev).mean())
        mixing_mm = _MIXING_SHARE * float(machine.spread.core_sigma_mm.at(np.array(range_mm), range_mm))
        self.layout = Layout(geometry, machine.sad_mm, w, u, depth, shifted.pull_back_mm, mixing_mm)
        integrals, sigmas_mm = np.stack([machine.pencil_beam(e, depth.nodes_mm) for e in lattice.energies_mev], axis=1)
        if shifted.air_gap_mm:
            gaps_mm2 = [_across_the_gap_mm2(machine, e, shifted, depth.nodes_mm) for e in lattice.energies_mev]
            sigmas_mm = np.sqrt(sigmas_mm**2 + np.array(gaps_mm2)[..., None])
        count = 1 + max(int(np.ceil(np.log(sigmas_mm.max() / sigmas_mm.min()) / np.log(steps.gaussian_ratio))), 0)
        basis_mm = np.geomspace(sigmas_mm.min(), sigmas_mm.max(), count)
        in_depth = np.einsum("ldg,ldgk->kld", integrals, in_basis(sigmas_mm, basis_mm)) * fractions * machine.rbe
        in_depth[..., -1] = 0
        self._in_depth = np.where(np.abs(in_depth) < 1e-12, 0, in_depth).astype(np.float32, order="C")
        if detail is Detail.FINE:  # when optimizing, the blur stands in for that of the dose grid
            basis_mm = u.sharpened(basis_mm)
        self._along_w, along_u = (
            fading_out(_gaussians(axis.nodes_mm[:, None] - mm, basis_mm[:, None, None]))
            for axis, mm in zip((w, u), lattice[:2], strict=True)
        )
        self._along_u = np.hstack(list(along_u))

    def fill(self, spots_mu: Floats, table: Floats) -> None:
        _fill(self._in_depth, self._along_w, self._along_u, np.ascontiguousarray(spots_mu, np.float32), table)

    def pull_back(self, table_gradient: Floats) -> Floats:
        return _pull_back(self._in_depth, self._along_w, self._along_u, table_gradient).sum(axis=0)


@parallel_kernel
def _fill(in_depth: Floats, along_w: Floats, along_u: Floats, spots_mu: Floats, table: Floats) -> None:
    """The factors are (Gaussian, layer, depth), (Gaussian, node, row) and (node, Gaussian x column).

    Layers are summed first, while the arrays are as small as the lattice.
    """
    (rows, columns, layers), (gaussians, _, depths) = spots_mu.shape, in_depth.shape
    spread = np.empty((gaussians, len(table), columns * depths), dtype=np.float32)
    for gaussian in prange(gaussians):
        summed = spots_mu.reshape(rows * columns, layers) @ in_depth[gaussian]
        np.dot(along_w[gaussian], summed.reshape(rows, columns * depths), spread[gaussian])
    for node in prange(len(table)):
        stacked = np.empty((gaussians, columns * depths), dtype=np.float32)
        for gaussian in range(gaussians):
            _copy(spread[gaussian, node], stacked[gaussian])
        np.dot(along_u, stacked.reshape(gaussians * columns, depths), table[node])


@parallel_kernel
def _pull_back(in_depth: Floats, along_w: Floats, along_u: Floats, table_gradient: Floats) -> Floats:
    """Each Gaussian's part of the gradient on the lattice."""
    (gaussians, layers, depths), rows = in_depth.shape, along_w.shape[2]
    columns = along_u.shape[1] // gaussians
    spread = np.empty((gaussians, len(table_gradient), columns * depths), dtype=np.float32)
    for node in prange(len(table_gradient)):
        stacked = (along_u.T @ table_gradient[node]).reshape(gaussians, columns * depths)
        for gaussian in range(gaussians):
            _copy(stacked[gaussian], spread[gaussian, node])
    parts = np.empty((gaussians, rows * columns, layers), dtype=np.float32)
    for gaussian in prange(gaussians):
        summed = along_w[gaussian].T @ spread[gaussian]
        np.dot(summed.reshape(rows * columns, depths), in_depth[gaussian].T, parts[gaussian])
    return parts.reshape(gaussians, rows, columns, layers)


@kernel
def _copy(source: Floats, target: Floats) -> None:
    """numba's own assignment of an array does not vectorize."""
    for n in range(len(source)):
        target[n] = source[n]


def in_basis(sigmas_mm: Floats, basis_mm: Floats) -> Floats:
    """Coefficients (..., basis) of the least-squares fit to each 2-D Gaussian that keeps its integral."""
    count = len(basis_mm)
    system = np.ones((count + 1, count + 1))
    system[:count, :count], system[count, count] = 1 / (basis_mm[:, None] ** 2 + basis_mm**2), 0
    overlaps = np.concatenate([1 / (sigmas_mm[..., None] ** 2 + basis_mm**2), np.ones((*sigmas_mm.shape, 1))], axis=-1)
    return (overlaps @ np.linalg.inv(system))[..., :count]


def on_lattice(layers: Sequence[SpotLayer]) -> tuple[SpotLattice, Floats]:
    """Spots that follow no lattice are moved to the nearest node of one, which only the fast engine sees."""
    positions_mm = np.vstack([layer.positions_mm for layer in layers])
    if max(len(np.unique(mm)) for mm in positions_mm.T) > _MOST_LATTICE_LINES:
        positions_mm = np.rint(positions_mm / _SNAP_MM) * _SNAP_MM
    energies_mev = np.concatenate([np.full(len(layer.metersets_mu), layer.energy_mev) for layer in layers])
    axes = [np.unique(values, return_inverse=True) for values in (positions_mm[:, 1], positions_mm[:, 0], energies_mev)]
    spots_mu = np.zeros([len(values) for values, _ in axes])
    np.add.at(spots_mu, tuple(index for _, index in axes), np.concatenate([layer.metersets_mu for layer in layers]))
    return SpotLattice(*(values for values, _ in axes)), spots_mu


def _across_the_gap_mm2(machine: ProtonMachine, energy_mev: float, shifted: Shifted, depths_mm: Floats) -> Floats:
    """The table has the shifter as water that touches the patient. In the air gap, its scatter widens the spot more."""
    range_mm = float(machine.source.at(machine.source.range_mm, np.array(energy_mev)))
    angle, covariance, _ = moments_behind(((shifted.pull_back_mm, 0.0),), machine, range_mm)
    gap_mm, inside_mm = shifted.air_gap_mm, np.clip(depths_mm, shifted.pull_back_mm, None) - shifted.pull_back_mm
    return gap_mm * (2 * covariance + angle * (gap_mm + 2 * inside_mm))


def _depth_axis(machine: ProtonMachine, energies_mev: Floats, steps: _Steps) -> Axis:
    source = machine.source
    ranges_mm = source.at(source.range_mm, energies_mev)
    sigmas_mm = machine.bragg_curve.peak_sigma_mm(ranges_mm, source.at(source.range_spread_mm, energies_mev))
    peaks_mm = ranges_mm.min() - _PEAK_REGION_MM, (ranges_mm + 4 * sigmas_mm).max()
    fine_mm = round(float(sigmas_mm.min()) / steps.nodes_per_peak_sigma, 2)
    return Axis.spanning(peaks_mm, (0, peaks_mm[1]), fine_mm, steps.plateau_mm)


def _gaussians(offsets_mm: Floats, sigmas_mm: Floats) -> Floats:
    return np.exp(-0.5 * (offsets_mm / sigmas_mm) ** 2) / (np.sqrt(2 * np.pi) * sigmas_mm)
