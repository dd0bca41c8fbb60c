"""The final proton dose of one beam: a pencil beam with sub-spots.

Each layer's fluence in air is split among rays 2 mm apart. A ray has its own water-equivalent depth, and its own width
from the Fermi-Eyges moments of the tissue along it. Its energy is then spread across each plane by the two nearest of
a fixed set of Gaussians, so that all rays and layers share a few convolutions.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import fftconvolve

from leeway.dose.fast.lookup import Points, look_up_alone
from leeway.dose.fast.table import Axis, Layout, Layouts
from leeway.dose.layers import SpotLayer, moments_behind
from leeway.dose.rays import Rays, cell_thickness_mm, matter_heights_mm, seen_bounds_mm
from leeway.machines.let import let_kev_per_um
from leeway.machines.proton import ProtonMachine
from leeway.model.geometry import BeamGeometry
from leeway.model.grid import Volume
from leeway.support.arrays import Floats
from leeway.support.kernels import inline_kernel, kernel

RAY_SPACING_MM = 2.0
_SPOT_SIGMAS = 3.5
_HALO_REACH_MM = 110.0
_DEPTH_STEP_MM = 0.1
_SIGMAS_MM = np.array([0.0, 1.3, 2.2, 3.3, 4.7, 6.5, 9.0, 12.5, 17.5, 25.0, 36.0, 52.0])
# A Gaussian's share falls from one at its own variance to zero at its neighbours'. The widest takes all beyond it.
_HATS = sliding_window_view(np.array([-1, *_SIGMAS_MM**2, 1e30], dtype=np.float32), 3).copy()
_HAT_BITS = _HATS.view(np.int32)
_NARROWEST_BETWEEN_MM = np.linspace(-100, 250, 8)
_FAINTEST_SHARE = 1e-4
# Per mm of water-equivalent depth, cortical bone (stopping power 1.7) scatters 1.5 times as much as water.
_SOFT_TISSUE, _MORE_SCATTER_PER_STOPPING_POWER = 1.03, 0.75


class _Layers(NamedTuple):
    """Per layer. `in_depth` is (layer, depth, field), with the fields: scattering power, then the integral dose and the
    added variance of the core and of each halo. `moments` are those behind the range shifters, at the isocentre."""

    fluence_mu: Floats
    pull_back_mm: Floats
    last_depth: np.ndarray
    in_depth: Floats
    moments: Floats
    air_mm2: Floats


class PencilBeam:
    """The dose is physical. A `blur` (w, u) spreads each ray's fluence over its neighbours."""

    def __init__(
        self,
        layers: Sequence[SpotLayer],
        machine: ProtonMachine,
        sad_mm: tuple[float, float],
        blur: Floats | None = None,
        weighs_by_let: bool = False,
    ) -> None:
        self._sad_mm, self._source = sad_mm, machine.source
        source, self._energies_mev = machine.source, np.array([layer.energy_mev for layer in layers])
        ranges_mm = source.at(source.range_mm, self._energies_mev)
        peaks_mm = machine.bragg_curve.peak_sigma_mm(ranges_mm, source.at(source.range_spread_mm, self._energies_mev))
        self._step_mm = float(np.clip(np.floor(peaks_mm.min() * 2.4) / 4, 0.5, 2.0))
        self._narrowest_mm2 = self._seen_variances_mm2(_NARROWEST_BETWEEN_MM).min(axis=2)
        positions_mm, reach_mm = (
            np.vstack([layer.positions_mm for layer in layers]),
            _SPOT_SIGMAS * np.sqrt(self._narrowest_mm2.max()),
        )
        reach_mm += 0 if blur is None else RAY_SPACING_MM * (max(blur.shape) // 2 - 1)
        self._u, self._w = (
            Axis.spanning(
                (mm.min() - reach_mm, mm.max() + reach_mm),
                (mm.min() - _HALO_REACH_MM, mm.max() + _HALO_REACH_MM),
                RAY_SPACING_MM,
                5.0,
            )
            for mm in positions_mm.T
        )
        self._u_mm, self._w_mm = (
            a.nodes_mm[a.steps_below : len(a.nodes_mm) - a.steps_above] for a in (self._u, self._w)
        )
        # The final look-up interpolates between rays, which widens the spot; start that much narrower.
        sigmas_mm = np.sqrt(np.maximum(self._narrowest_mm2 - RAY_SPACING_MM**2 / 6, 0.25 * RAY_SPACING_MM**2))
        fluence_mu = np.stack([self._fluence(layer, *sigmas_mm[:, n]) for n, layer in enumerate(layers)], axis=-1)
        if blur is not None:
            fluence_mu = np.ascontiguousarray(fftconvolve(fluence_mu, blur[..., None], "same", axes=(0, 1)))
        fluence_mu[fluence_mu < _FAINTEST_SHARE * fluence_mu.max(axis=(0, 1))] = 0
        last_depth = ((ranges_mm + 5 * peaks_mm) / _DEPTH_STEP_MM).astype(int)
        depths_mm = np.arange(last_depth.max() + 1) * _DEPTH_STEP_MM
        in_depth = np.array(
            [_in_depth(machine, *pair, depths_mm) for pair in zip(self._energies_mev, ranges_mm, strict=True)]
        )
        if weighs_by_let:
            lets = np.array([let_kev_per_um(machine, energy_mev, depths_mm) for energy_mev in self._energies_mev])
            in_depth[..., 1::2] *= lets[..., None]
        self._layers = _Layers(
            fluence_mu.astype(np.float32),
            np.array([layer.pull_back_mm for layer in layers], dtype=float),
            last_depth,
            np.ascontiguousarray(in_depth, dtype=np.float32),
            np.array(
                [moments_behind(layer.shifters_mm, machine, mm) for layer, mm in zip(layers, ranges_mm, strict=True)]
            ),
            np.empty(0),
        )
        self._along_w, self._along_u = _spreading(self._w, self._w_mm), _spreading(self._u, self._u_mm)

    def dose_gy(
        self, geometry: BeamGeometry, medium: Volume, positions_mm: Floats, bounds_mm: Floats, range_error: float = 0.0
    ) -> Floats:
        """At the (3, n) positions, which lie within the bounds. Ranges in the medium are longer by `range_error`."""
        low_mm, high_mm = seen_bounds_mm(bounds_mm, geometry, self._sad_mm)[:, 2]
        top, wanted, bottom = (
            np.array([max(matter_heights_mm(medium, geometry, self._sad_mm)[1], high_mm), high_mm, low_mm])
            / self._step_mm
        )
        heights_mm = np.arange(np.ceil(top), np.floor(bottom) - 2, -1) * self._step_mm
        thickness_mm = cell_thickness_mm(medium, geometry, self._sad_mm, Rays(self._w_mm, self._u_mm, heights_mm))
        thickness_mm /= 1 + range_error
        heights_mm, skipped = heights_mm[:-1], int(np.ceil(top) - np.ceil(wanted))
        air_mm2 = np.maximum(self._seen_variances_mm2(heights_mm) - self._narrowest_mm2[..., None], 0).mean(axis=0)
        zoom = np.prod(self._sad_mm) / ((self._sad_mm[0] - heights_mm) * (self._sad_mm[1] - heights_mm))
        planes = np.zeros((len(_SIGMAS_MM), *thickness_mm.shape[:2], len(heights_mm) - skipped), dtype=np.float32)
        reached = _follow_rays(
            self._layers._replace(air_mm2=air_mm2), thickness_mm, np.array([heights_mm, zoom]), planes
        )
        planes = planes[..., : reached + 2]  # a look-up beyond the table reads its last plane

        along_u = self._along_u[:, None] @ planes
        table = np.hstack(list(self._along_w)) @ along_u.reshape(len(_SIGMAS_MM) * len(self._w_mm), -1)
        below = Axis(
            -heights_mm[skipped], -heights_mm[skipped + planes.shape[3] - 1], self._step_mm, self._step_mm, 0, 0
        )
        layouts = Layouts.of([Layout(geometry, self._sad_mm, self._w, self._u, below)])
        towards_source = geometry.patient_to_beam[2]
        below_mm = np.float32(towards_source @ geometry.isocenter_mm) - towards_source.astype(np.float32) @ positions_mm
        return look_up_alone(table.ravel(), layouts, Points.of(positions_mm, below_mm[None]))

    def _seen_variances_mm2(self, heights_mm: Floats) -> Floats:
        """The spots in air (axis, layer, height), projected to the isocentre plane."""
        sad_mm = np.array(self._sad_mm)[:, None, None]
        return self._source.variances_mm2(self._energies_mev, heights_mm) * (sad_mm / (sad_mm - heights_mm)) ** 2

    def _fluence(self, layer: SpotLayer, sigma_u_mm: float, sigma_w_mm: float) -> Floats:
        """MU per ray (w, u)."""
        along_u = np.exp(-0.5 * ((self._u_mm - layer.positions_mm[:, :1]) / sigma_u_mm) ** 2)
        along_w = np.exp(-0.5 * ((self._w_mm - layer.positions_mm[:, 1:]) / sigma_w_mm) ** 2)
        return (along_w.T * (layer.metersets_mu / along_u.sum(axis=1) / along_w.sum(axis=1))) @ along_u


def _in_depth(machine: ProtonMachine, energy_mev: float, range_mm: float, depths_mm: Floats) -> Floats:
    integrals, sigmas_mm = machine.pencil_beam(energy_mev, depths_mm)
    parts = np.stack([integrals, np.maximum(sigmas_mm**2 - sigmas_mm[:, :1] ** 2, 0)], axis=-1)
    return np.column_stack([machine.scattering.at(depths_mm, range_mm), parts.reshape(len(depths_mm), -1)])


def _spreading(axis: Axis, rays_mm: Floats) -> Floats:
    """Per mm, from each ray to each node, for each Gaussian (Gaussian, node, ray). The outer nodes stay zero."""
    sigmas_mm = np.maximum(_SIGMAS_MM, 1e-3)[:, None, None]
    lattice_mm = np.arange(-200, 201) * RAY_SPACING_MM
    totals = np.exp(-0.5 * (lattice_mm / sigmas_mm) ** 2).sum(axis=2, keepdims=True) * RAY_SPACING_MM
    weights = np.exp(-0.5 * ((axis.nodes_mm[:, None] - rays_mm) / sigmas_mm) ** 2) / totals
    weights[:, [0, -1]] = 0
    return np.where(weights < 1e-10, 0, weights).astype(np.float32)


class _Ray(NamedTuple):
    """Per plane: its depth, and the scattering of the cell below it as a thickness of water. Then, for one layer: the
    row in its `in_depth`, the core's variance, and the variance and the dose of the core or a halo."""

    depth_mm: Floats
    scattering_mm: Floats
    row: np.ndarray
    core_mm2: Floats
    variance_mm2: Floats
    dose: Floats


@kernel
def _follow_rays(layers: _Layers, thickness_mm: Floats, levels: Floats, planes: Floats) -> int:
    """`levels` holds each plane's height, and the square of its magnification. Cell k lies just below plane k. The
    first planes are not wanted, and `planes` starts after them. Returns how many of its own the protons reach."""
    count, step_mm, zoom = levels.shape[1], levels[0, 0] - levels[0, 1], levels[1].astype(np.float32)
    skipped, reached, work = count - planes.shape[3], 0, np.empty((3, count), dtype=np.float32)
    ray = _Ray(np.empty(count), np.empty(count), np.empty(count, dtype=np.uint64), work[0], work[1], work[2])
    for j, i in np.ndindex(thickness_mm.shape[:2]):
        entry, depth_mm = 0, 0.0
        for k, cell_mm in enumerate(thickness_mm[j, i]):
            denser = max(cell_mm / step_mm - _SOFT_TISSUE, 0.0)
            ray.depth_mm[k], ray.scattering_mm[k] = depth_mm, cell_mm * (1 + _MORE_SCATTER_PER_STOPPING_POWER * denser)
            entry, depth_mm = max(k - 2, 0) if depth_mm == 0 else entry, depth_mm + cell_mm
        for layer, meterset in enumerate(layers.fluence_mu[j, i]):
            first, last = max(entry, skipped), _follow_layer(layers, layer, ray, levels, entry) if meterset > 0 else 0
            reached, in_depth = max(reached, last - skipped), layers.in_depth[layer]
            for part in range(len(in_depth[0]) // 2 if last > first else 0):
                at_dose, at_variance = np.uint64(2 * part + 1), np.uint64(2 * part + 2)
                for k in range(np.uint64(first), np.uint64(last)):
                    ray.dose[k] = meterset * in_depth[ray.row[k], at_dose]
                    ray.variance_mm2[k] = ray.core_mm2[k] + in_depth[ray.row[k], at_variance] * zoom[k]
                _spread(ray.variance_mm2[first:last], ray.dose[first:last], planes, (j, i, first - skipped))
    return reached


@inline_kernel
def _follow_layer(layers: _Layers, layer: int, ray: _Ray, levels: Floats, entry: int) -> int:
    """Carry the Fermi-Eyges moments down the ray from the plane `entry`. Returns the plane where the protons stop."""
    heights_mm, zoom, in_depth, air_mm2 = levels[0], levels[1], layers.in_depth[layer], layers.air_mm2[layer]
    step_mm, above, last = heights_mm[0] - heights_mm[1], heights_mm[entry], len(heights_mm)
    angle, covariance, variance = layers.moments[layer]
    covariance, variance = covariance - above * angle, variance - 2 * above * covariance + above**2 * angle
    pull_back_mm, last_row = layers.pull_back_mm[layer], layers.last_depth[layer]
    for k in range(np.uint64(entry), np.uint64(last)):
        row = np.int64((pull_back_mm + ray.depth_mm[k]) * (1 / _DEPTH_STEP_MM) + 0.5)
        if row > last_row:
            last = int(np.int64(k))
            break
        ray.row[k], ray.core_mm2[k] = row, abs(variance * zoom[k] + air_mm2[k])
        kick = in_depth[np.uint64(row), 0] * ray.scattering_mm[k]
        variance += step_mm * (2 * covariance + step_mm * (angle + kick * (1 / 3)))
        covariance += step_mm * (angle + kick / 2)
        angle += kick
    return last


@kernel
def _spread(variances_mm2: Floats, doses: Floats, planes: Floats, at: tuple[int, int, int]) -> None:
    """Down a ray from the place `at` in the planes: share each dose between the two Gaussians around its variance."""
    bits = variances_mm2.view(np.int32)  # positive floats are ordered as their bits are, and those compare in vectors
    least = most = bits[0]
    for k in range(len(bits)):
        least, most = min(least, bits[k]), max(most, bits[k])
    zero, one = np.float32(0), np.float32(1)
    for gaussian in range(len(_HATS)):
        if most > _HAT_BITS[gaussian, 0] and least < _HAT_BITS[gaussian, 2]:
            low, middle, high = _HATS[gaussian]
            rise, fall, ray_doses = one / (middle - low), one / (high - middle), planes[gaussian, at[0], at[1]][at[2] :]
            for k in range(len(bits)):
                share = min((variances_mm2[k] - low) * rise, (high - variances_mm2[k]) * fall)
                ray_doses[k] += doses[k] * max(share, zero)
