"""From CT numbers to the medium that a beam crosses."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from leeway.anatomy.polygons import fill, slab_reach_mm
from leeway.anatomy.solid import solid_of
from leeway.anatomy.voxels import partial_volumes
from leeway.model.choices import Modality
from leeway.model.grid import Grid, Volume, cell_edges
from leeway.model.structure import Structure
from leeway.support.arrays import Floats
from leeway.support.notices import Notice, WarningKind


@dataclass(frozen=True)
class CtCalibration:
    """A piecewise-linear curve over CT numbers, constant beyond its ends."""

    hu: tuple[float, ...]
    values: tuple[float, ...]

    def __call__(self, hu: Floats | float) -> Floats:
        return np.asarray(np.interp(hu, self.hu, self.values))

    def hu_of(self, value: float) -> float:
        return float(np.interp(value, np.maximum.accumulate(self.values), self.hu))


# Schneider, Bortfeld and Schlegel, Phys. Med. Biol. 45, 459 (2000), as tabulated in OpenGATE. In g/cm3.
MASS_DENSITY = CtCalibration(
    (-1000, -98, 14, 23, 100, 101, 1600, 3000), (0.00121, 0.93, 1.03, 1.031, 1.1199, 1.0762, 1.9642, 2.8)
)
# matRad's default curve. Relative to water.
STOPPING_POWER = CtCalibration((-999, -90, -45, 0, 100, 350, 3000), (0.001, 0.95, 0.99, 1.0, 1.095, 1.199, 2.505))


def medium_of(
    ct_hu: Volume | None,
    body: Structure,
    structures: Sequence[Structure],
    grid: Grid,
    modality: Modality,
    warnings: list[Notice],
    curve: CtCalibration | None = None,
) -> Volume:
    """Water-equivalent mm per mm on a planning grid: density for photons, stopping power for protons.

    Outside the body is vacuum, except in ROIs with a density override. Without a CT, the body is water.
    """
    overridden = _overridden(structures, warnings)
    if ct_hu is None:
        values = partial_volumes(solid_of(body), grid).astype(np.float32)
    else:
        usual = MASS_DENSITY if modality is Modality.PHOTON else STOPPING_POWER
        values = _averaged(ct_hu, body, curve or usual, grid, warnings)
    # The smaller ROI wins where two overlap, as an insert does in a phantom.
    for solid, structure in sorted(((solid_of(s), s) for s in overridden), key=lambda pair: -pair[0].volume_cc):
        value = override_of(structure, modality)
        share = partial_volumes(solid, grid)
        # Beside the body is vacuum, so its own override leaves nothing of what was there.
        values[:] = share * value + (1 - share) * values * (structure.name != body.name)
        quantity = "density" if modality is Modality.PHOTON else "stopping power"
        warnings.append(
            Notice(
                WarningKind.DENSITY_OVERRIDE,
                f'The structure set overrides the CT in "{structure.name}": relative {quantity} {value:.3g}.',
            )
        )
    if ct_hu is not None and overridden:
        warnings.append(
            Notice(
                WarningKind.DENSITY_OVERRIDE,
                "If the structure set's densities are not meant, use the CT with --density-overrides none.",
            )
        )
    return Volume(grid, values)


def _averaged(ct_hu: Volume, body: Structure, calibration: CtCalibration, grid: Grid, warnings: list[Notice]) -> Floats:
    """Convert each CT voxel, then average: the curve is not linear, so averaging CT numbers would be wrong."""
    box = ct_hu.grid.box_around(body.bounds_mm)
    ct_grid, hu = ct_hu.grid.crop(box), ct_hu.values[box]
    to_x, to_y, to_z = (_overlaps(*pair) for pair in zip(grid.axes_mm, ct_grid.axes_mm, strict=True))
    planes_z_mm = np.array([plane.z_mm for plane in body.planes])
    down, up, _ = slab_reach_mm(body)
    slices = np.zeros((len(hu), *grid.shape[1:]), dtype=np.float32)
    clamped = 0
    for index, z_mm in enumerate(ct_grid.z_mm):
        nearest = int(np.abs(planes_z_mm - z_mm).argmin())
        if -down[nearest] - 1e-6 <= z_mm - planes_z_mm[nearest] <= up[nearest] + 1e-6:
            inside = fill(body.planes[nearest], ct_grid.x_mm, ct_grid.y_mm)
            tissue_hu = hu[index][inside]
            clamped += int(np.count_nonzero(tissue_hu > calibration.hu[-1]))
            converted = np.zeros(inside.shape, dtype=np.float32)
            converted[inside] = calibration(tissue_hu)
            slices[index] = to_y @ converted @ to_x.T
    if clamped:
        warnings.append(
            Notice(
                WarningKind.METAL,
                f"{clamped} CT voxels in the body ({clamped * ct_grid.spacing_mm.prod() / 1000:.2g} cc) lie above "
                f"{calibration.hu[-1]:g} HU, as metal does. They count as {calibration.hu[-1]:g} HU, so the dose "
                "behind them is less certain.",
            )
        )
    return np.tensordot(to_z, slices, axes=1)


def _overlaps(new_mm: Floats, old_mm: Floats) -> Floats:
    """The share of each new cell (rows) that each old cell (columns) takes."""
    new, old = cell_edges(new_mm)[:, None], cell_edges(old_mm)
    lengths = np.minimum(new[1:], old[1:]) - np.maximum(new[:-1], old[:-1])
    return (np.maximum(lengths, 0) / np.diff(new, axis=0)).astype(np.float32)


def _overridden(structures: Sequence[Structure], warnings: list[Notice]) -> list[Structure]:
    found = []
    for structure in structures:
        if structure.is_empty or structure.kind == "BOLUS":  # a bolus is there only for the beams that refer to it
            continue
        if structure.has_override:
            found.append(structure)
        elif structure.kind in ("SUPPORT", "FIXATION"):
            warnings.append(
                Notice(
                    WarningKind.DENSITY_OVERRIDE,
                    f'"{structure.name}" has no density override, so outside the body it counts as air.',
                )
            )
    return found


def override_of(structure: Structure, modality: Modality) -> float:
    """The value given for this modality, or else that of tissue with the value given for the other."""
    density, stopping_power = structure.density_override, structure.stopping_power_override
    if modality is Modality.PHOTON:
        return density if density is not None else _converted(stopping_power or 0.0, STOPPING_POWER, MASS_DENSITY)
    return stopping_power if stopping_power is not None else _converted(density or 0.0, MASS_DENSITY, STOPPING_POWER)


def _converted(value: float, source: CtCalibration, target: CtCalibration) -> float:
    beyond_the_curve = max(value / source.values[-1], 1.0)
    return float(target(source.hu_of(value))) * beyond_the_curve
