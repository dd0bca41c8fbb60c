"""The dose of a deliverable plan on a grid, traced afresh for each position of the isocentre."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from leeway.dose.lookup import Points, look_up
from leeway.dose.photon import FluenceKernel, delivered_fluence
from leeway.dose.proton import SpotKernel, delivered_spots
from leeway.dose.raytrace import trace_depths
from leeway.dose.table import Detail, Layout, Layouts
from leeway.machines.file import Machine
from leeway.machines.photon import PhotonMachine
from leeway.machines.proton import ProtonMachine
from leeway.model.arrays import Floats, Mask, Vector
from leeway.model.errors import InputError
from leeway.model.grid import Grid, Volume
from leeway.model.plan import Beam, PhotonBeam, Plan, ProtonBeam
from leeway.model.uncertainty import NO_SHIFT


@dataclass(frozen=True, eq=False)
class Region:
    """The voxels of a grid that get a dose, and their centres (3, n)."""

    grid: Grid
    mask: Mask
    positions_mm: Floats

    @classmethod
    def of(cls, grid: Grid, mask: Mask | None = None) -> "Region":
        mask = np.ones(grid.shape, dtype=bool) if mask is None else mask
        k, j, i = np.nonzero(mask)
        return cls(grid, mask, np.array([grid.x_mm[i], grid.y_mm[j], grid.z_mm[k]], dtype=np.float32))

    def around(self, bounds_mm: Floats) -> "Region":
        """The part that interpolation inside the bounds reads."""
        box = self.grid.box_around(bounds_mm)
        grid = self.grid.crop(box)
        return self if grid.shape == self.grid.shape else Region.of(grid, self.mask[box])


def trace(
    medium: Volume,
    layouts: Sequence[Layout],
    positions_mm: Floats,
    shift_mm: Vector = NO_SHIFT,
    everywhere: bool = False,
) -> Points:
    """The positions with their depth in each beam, traced with the isocentres moved.

    Beside a beam's table there is no dose, so depths there are left rough unless `everywhere` is set.
    """
    depths_mm = np.empty((len(layouts), positions_mm.shape[1]), dtype=np.float32)
    for row, layout in zip(depths_mm, layouts, strict=True):
        window_mm = None if everywhere else np.column_stack([layout.u.nodes_mm[[0, -1]], layout.w.nodes_mm[[0, -1]]])
        geometry = layout.geometry.shifted(shift_mm)
        row[:] = trace_depths(medium, geometry, layout.sad_mm, positions_mm, layout.ray_spacing_mm, window_mm)
    return Points.of(positions_mm, depths_mm)


class PlanDose:
    """The dose of all fractions. Protons are weighted by the machine's RBE."""

    def __init__(self, plan: Plan, machine: Machine, medium: Volume) -> None:
        if plan.fractions is None:
            raise InputError(f'The plan "{plan.label}" has no single number of fractions. Export it with one.')
        parts = [_kernel_and_weights(beam, machine, plan.fractions) for beam in plan.beams]
        self._medium = medium
        self._beams = [kernel.layout for kernel, _ in parts]
        self._layouts = Layouts.of(self._beams)
        self._tables = self._layouts.new_tables()
        for (kernel, weights), table in zip(parts, self._layouts.split(self._tables), strict=True):
            kernel.fill(weights, table)

    def trace(self, region: Region, shift_mm: Vector = NO_SHIFT, everywhere: bool = False) -> Points:
        return trace(self._medium, self._beams, region.positions_mm, shift_mm, everywhere)

    def in_region(self, region: Region, shift_mm: Vector = NO_SHIFT, traced: Points | None = None) -> Volume:
        """With `traced`, its depths are used instead of fresh ones: far quicker, but blind to the rays' new slant."""
        points = self.trace(region, shift_mm) if traced is None else traced
        dose_gy = np.zeros(region.grid.shape, dtype=np.float32)
        # The fit in a basis of Gaussians can dip a hair below zero, far out in a proton halo.
        dose_gy[region.mask] = np.maximum(look_up(self._tables, self._layouts, points, np.array(shift_mm)), 0)
        return Volume(region.grid, dose_gy)


def _kernel_and_weights(beam: Beam, machine: Machine, fractions: int) -> tuple[FluenceKernel | SpotKernel, Floats]:
    if beam.unmodelled or beam.meterset_unit != "MU":
        what = " and ".join(beam.unmodelled) or f"a meterset in {beam.meterset_unit}"
        raise InputError(f'The beam "{beam.name}" has {what}, which Leeway does not model.')
    if isinstance(beam, PhotonBeam) and isinstance(machine, PhotonMachine):
        edges_mm, fluence_mu = delivered_fluence(beam, machine)
        return FluenceKernel(machine, beam.geometry, edges_mm, fractions, Detail.WRITTEN), fluence_mu
    if isinstance(beam, ProtonBeam) and isinstance(machine, ProtonMachine):
        lattice, spots_mu = delivered_spots(beam, machine)
        return SpotKernel(machine, beam.geometry, lattice, fractions, Detail.WRITTEN), spots_mu
    raise InputError(
        f'The machine {machine.name} cannot deliver the beam "{beam.name}". Choose another with --machine.'
    )
