"""Proton beams as spots in energy layers, with free weights."""

from copy import copy
from dataclasses import replace
from typing import cast

import numpy as np
from scipy.spatial import KDTree

from leeway.delivery.aim import Aims, check_field_size, seen_under_errors
from leeway.delivery.beam_setup import BeamSetup
from leeway.delivery.delivery import Delivery, Discretization, IdealDelivery, MachineDelivery
from leeway.delivery.range_shifter import PLATEAU_COVERS_MM, chosen_shifter, placed, thickness_mm
from leeway.delivery.smoothness import squared_steps
from leeway.dose.fast.cloud import Scene
from leeway.dose.fast.proton import Shifted, SpotKernel, SpotLattice
from leeway.dose.fast.table import Detail
from leeway.dose.layers import shifter_sizes_mm
from leeway.dose.raytrace import trace_depths
from leeway.machines.proton import ProtonMachine
from leeway.model.medium import seen_by
from leeway.model.plan import Beam, Layer, Plan, ProtonBeam, RangeShifter
from leeway.model.protocol import BeamSettings
from leeway.support.arrays import Floats, Mask
from leeway.support.errors import InputError
from leeway.support.kernels import kernel
from leeway.support.limits import SPOTS
from leeway.support.notices import Notice, WarningKind

_PENUMBRA_MM = 8.0
_FWHM_PER_SIGMA = 2.3548
_MU_DECIMALS = 3
_GY_PER_STEP = 2.0
_ROUGHNESS_PER_GY2 = 2e-5


class _SpotBeam:
    def __init__(self, beam: ProtonBeam, aim_mm: Floats, setup: BeamSetup, aims: Aims, warnings: list[Notice]) -> None:
        assert isinstance(setup.machine, ProtonMachine)
        machine, error, sad_mm = setup.machine, aims.error, beam.sad_mm or setup.machine.sad_mm
        seen_mm, half_field_mm = seen_under_errors(aim_mm, beam, sad_mm, error), np.array(machine.max_half_field_mm)
        check_field_size(beam, seen_mm, -half_field_mm, half_field_mm)
        # Where ranges fall short, the target lies deeper for the machine.
        depths_mm = (
            trace_depths(aims.medium, beam.geometry, sad_mm, aim_mm.T) / (1 + np.array(error.range_errors))[:, None]
        )
        if shifter := chosen_shifter(beam, machine, setup.settings, depths_mm, warnings):
            beam, shifter = placed(
                beam, shifter, seen_mm.reshape(-1, 2), seen_by(beam.geometry, aims.medium), setup.settings.air_gap_mm
            )
        _check_ranges(beam, machine, depths_mm, shifter, warnings)
        lattice, self.is_used = _place_spots(beam, seen_mm, depths_mm + thickness_mm(shifter), machine, setup.settings)
        self._beam, self._lattice, self._machine, self._shifters = beam, lattice, machine, (shifter,) if shifter else ()
        shifters_mm = tuple(shifter_sizes_mm(one, beam, machine) for one in self._shifters)
        shifted = Shifted.of(shifters_mm, beam.geometry, sad_mm, aims.scene)
        self.kernel = SpotKernel(machine, beam.geometry, lattice, setup.fractions, Detail.OPTIMIZING, shifted)
        self.kernel.layout = replace(self.kernel.layout, sad_mm=sad_mm)
        depths_mm = np.arange(0.0, setup.machine.source.range_mm[-1], 0.5)
        peaks_gy_mm2 = np.array(
            [setup.machine.pencil_beam(e, depths_mm)[0].sum(axis=1).max() for e in lattice.energies_mev]
        )
        layer_gy_per_mu = peaks_gy_mm2 * setup.fractions * setup.machine.rbe / setup.settings.spot_spacing_mm**2
        self.mu_per_step = _GY_PER_STEP / layer_gy_per_mu

    @property
    def least_steps(self) -> Floats:
        """The machine's minimum spot weight, in each layer."""
        return max(self._machine.min_spot_mu, 10.0**-_MU_DECIMALS) / self.mu_per_step

    def rounded(self, variables: Floats) -> Floats:
        """On the lattice. A spot below the minimum MU is raised to it or dropped; its neighbours compensate."""
        weights = self.on_lattice(variables)
        _diffuse_errors(weights, self.is_used, self.least_steps)
        if not weights.any():  # the plan keeps every beam that it was asked for
            first = np.unravel_index(self.is_used.argmax(), weights.shape)
            weights[first] = self.least_steps[first[2]]
        return weights

    def with_spots(self, is_used: Mask) -> "_SpotBeam":
        beam = copy(self)
        beam.is_used = is_used
        return beam

    def on_lattice(self, variables: Floats) -> Floats:
        weights = np.zeros(self.is_used.shape)
        weights[self.is_used] = variables
        return weights

    def beam(self, variables: Floats) -> Beam:
        spots_mu = np.ceil(self.on_lattice(variables) * self.mu_per_step * 10**_MU_DECIMALS - 1e-6) / 10**_MU_DECIMALS
        lattice, source, layers = self._lattice, self._machine.source, []
        for index in np.flatnonzero(spots_mu.any(axis=(0, 1)))[::-1]:
            rows, columns = np.nonzero(spots_mu[..., index])
            back_and_forth = np.lexsort((np.where(rows % 2, -columns, columns), rows))
            rows, columns = rows[back_and_forth], columns[back_and_forth]
            energy_mev = lattice.energies_mev[index]
            fwhm_mm = _FWHM_PER_SIGMA * float(source.at(source.spot_sigma_mm, energy_mev))
            positions_mm = np.column_stack([lattice.u_mm[columns], lattice.w_mm[rows]])
            layers.append(
                Layer(float(energy_mev), positions_mm, spots_mu[rows, columns, index], fwhm_mm, self._shifters)
            )
        return replace(self._beam, meterset=float(spots_mu.sum()), layers=tuple(layers))


class _SpotWeights(Delivery):
    """Each variable is a spot's weight, in steps of the peak dose that a whole layer of such spots would give."""

    proximal_weight = 2e-6

    def __init__(self, setup: BeamSetup, parts: list[_SpotBeam], start: Floats, lower: Floats) -> None:
        self._parts, self._splits = parts, np.cumsum([part.is_used.sum() for part in parts])
        super().__init__(setup, [part.kernel.layout for part in parts], start, lower, np.full(len(start), np.inf))

    def _each(self, variables: Floats) -> list[tuple[_SpotBeam, Floats]]:
        return list(zip(self._parts, np.split(variables, self._splits[:-1]), strict=True))

    def fill(self, variables: Floats, tables: Floats) -> None:
        for (part, beam_variables), table in zip(self._each(variables), self.layouts.split(tables), strict=True):
            part.kernel.fill(part.on_lattice(beam_variables) * part.mu_per_step, table)

    def pull_back(self, variables: Floats, table_gradient: Floats) -> Floats:
        beams = zip(self._parts, self.layouts.split(table_gradient), strict=True)
        return np.concatenate(
            [(part.kernel.pull_back(table) * part.mu_per_step)[part.is_used] for part, table in beams]
        )

    def roughness(self, variables: Floats) -> tuple[float, Floats]:
        values, gradients = zip(
            *(squared_steps(part.on_lattice(beam_variables)) for part, beam_variables in self._each(variables)),
            strict=True,
        )
        gradient = np.concatenate([g[part.is_used] for g, part in zip(gradients, self._parts, strict=True)])
        weight = _ROUGHNESS_PER_GY2 * _GY_PER_STEP**2
        return weight * sum(values), weight * gradient


class IdealSpots(_SpotWeights, IdealDelivery):
    limits_left_out = "the machine's min_spot_mu"

    def __init__(self, setup: BeamSetup, aims: Aims, warnings: list[Notice]) -> None:
        beams = cast(tuple[ProtonBeam, ...], setup.beams)
        parts = [
            _SpotBeam(beam, aim_mm, setup, aims, warnings) for beam, aim_mm in zip(beams, aims.points_mm, strict=True)
        ]
        self._scene, count = aims.scene, sum(int(part.is_used.sum()) for part in parts)
        super().__init__(setup, parts, np.ones(count), np.zeros(count))

    def discretized(self, variables: Floats) -> Discretization:
        return {str(number): part.rounded(weights) for number, (part, weights) in enumerate(self._each(variables))}

    def deliverable(self, discretization: Discretization) -> "DeliverableSpots":
        return DeliverableSpots(self.setup, self._parts, discretization, self._scene)


class DeliverableSpots(_SpotWeights, MachineDelivery):
    """The spots that stayed, each bound to the machine's minimum MU."""

    def __init__(self, setup: BeamSetup, ideal: list[_SpotBeam], discretization: Discretization, scene: Scene) -> None:
        self.scene = scene
        self.discretization, weights = discretization, [discretization[str(number)] for number in range(len(ideal))]
        parts = [part.with_spots(on_lattice > 0) for part, on_lattice in zip(ideal, weights, strict=True)]
        lower = np.concatenate([part.least_steps[np.nonzero(part.is_used)[2]] for part in parts])
        super().__init__(setup, parts, np.concatenate([on_lattice[on_lattice > 0] for on_lattice in weights]), lower)

    def plan(self, variables: Floats) -> Plan:
        return self.setup.plan([part.beam(weights) for part, weights in self._each(variables)])


@kernel
def _diffuse_errors(weights: Floats, is_used: Mask, least: Floats) -> None:
    """Floyd and Steinberg's dithering within each layer."""
    rows, columns, layers = weights.shape
    for row, column, layer in np.ndindex(rows, columns, layers):
        wanted = weights[row, column, layer]
        if wanted >= least[layer]:
            continue
        weights[row, column, layer] = least[layer] if wanted > least[layer] / 2 else 0.0
        for down, across, share in ((0, 1, 7 / 16), (1, -1, 3 / 16), (1, 0, 5 / 16), (1, 1, 1 / 16)):
            j, i = row + down, column + across
            if j < rows and 0 <= i < columns and is_used[j, i, layer]:
                weights[j, i, layer] += share * (wanted - weights[row, column, layer])


def _place_spots(
    beam: ProtonBeam, seen_mm: Floats, depths_mm: Floats, machine: ProtonMachine, settings: BeamSettings
) -> tuple[SpotLattice, Mask]:
    """The spots whose peaks come near the target: at its places (shift, point, 2) and depths (range error, point)."""
    half_field_mm = np.array(machine.max_half_field_mm)
    seen_mm = np.repeat(seen_mm, len(depths_mm), axis=0)
    cloud_mm = np.column_stack(
        [seen_mm[..., 1].ravel(), seen_mm[..., 0].ravel(), np.resize(depths_mm, seen_mm[..., 0].size)]
    )
    margin_mm = max(_PENUMBRA_MM, settings.spot_spacing_mm, settings.layer_spacing_mm)
    low_mm = np.maximum(cloud_mm.min(axis=0) - margin_mm, [*-half_field_mm[::-1], machine.source.range_mm[0]])
    high_mm = np.minimum(cloud_mm.max(axis=0) + margin_mm, [*half_field_mm[::-1], machine.source.range_mm[-1]])
    steps_mm = (settings.spot_spacing_mm, settings.spot_spacing_mm, settings.layer_spacing_mm)
    w_mm, u_mm, ranges_mm = (
        step * np.arange(np.ceil(low / step), max(np.floor(high / step), np.ceil(low / step)) + 1)
        for low, high, step in zip(low_mm, high_mm, steps_mm, strict=True)
    )
    SPOTS.check(f'The lattice of the beam "{beam.name}"', len(w_mm) * len(u_mm) * len(ranges_mm))
    peaks_mm = np.stack(np.meshgrid(w_mm, u_mm, ranges_mm, indexing="ij"), axis=-1)
    cloud_mm[:, 2] = np.maximum(
        cloud_mm[:, 2], ranges_mm[0]
    )  # shallower tissue is reached by the first layer's plateau
    is_used = KDTree(cloud_mm).query(peaks_mm, distance_upper_bound=margin_mm)[0] < margin_mm
    energies_mev = np.clip(machine.source.energy_for(ranges_mm).round(2), *np.array(machine.source.energy_mev)[[0, -1]])
    return SpotLattice(w_mm, u_mm, energies_mev), is_used


def _check_ranges(
    beam: ProtonBeam, machine: ProtonMachine, depths_mm: Floats, shifter: RangeShifter | None, warnings: list[Notice]
) -> None:
    shortest_mm, longest_mm = np.array(machine.source.range_mm)[[0, -1]] - thickness_mm(shifter)
    behind = f' behind the range shifter "{shifter.name}"' if shifter else ""
    if depths_mm.max() > longest_mm:
        raise InputError(
            f'The beam "{beam.name}" needs a range of {depths_mm.max():.0f} mm, but {machine.name} reaches '
            f"{longest_mm:.0f} mm{behind}. Choose other gantry angles."
        )
    if depths_mm.min() < shortest_mm - PLATEAU_COVERS_MM:
        warnings.append(
            Notice(
                WarningKind.DELIVERY_LIMITS,
                f'For the beam "{beam.name}" the target starts at a depth of {depths_mm.min():.0f} mm, but the '
                f"shortest range is {shortest_mm:.0f} mm{behind or ' without a range shifter'}.",
            )
        )
