"""Which of a structure set's densities replace the CT.

Some planning systems, such as XiO, export a density for every ROI, whether or not their own dose used it.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from leeway.anatomy.polygons import fill
from leeway.model.choices import DensityOverrides
from leeway.model.grid import Volume
from leeway.model.structure import Structure
from leeway.support.notices import Notice, WarningKind

_HARDWARE = ("SUPPORT", "FIXATION", "BOLUS")
_DENSEST_TISSUE, _MOST_SHARE = 2.0, 0.75
_UNIFORM_HU, _UNIFORM_SHARE = 100.0, 0.98
_PLANES_READ, _MOST_NAMED = 12, 6


def with_chosen_overrides(
    structures: Sequence[Structure],
    body: Structure,
    ct_hu: Volume | None,
    choice: DensityOverrides,
    warnings: list[Notice],
) -> list[Structure]:
    """The structures, without the densities that are not to be applied."""
    drawn = [structure for structure in structures if not structure.is_empty]
    if choice is DensityOverrides.NONE:
        ignored = [structure for structure in drawn if structure.has_override]
        reason = "are ignored, as --density-overrides none asks."
    elif choice is DensityOverrides.AUTO and ct_hu is not None:
        ignored = _vendor_defaults(drawn, body, ct_hu)
        reason = (
            "look like a planning system's defaults, so the CT is used there. If they are meant, "
            "apply them with --density-overrides all."
        )
    else:
        return list(structures)
    if ignored:
        names = ", ".join(f'"{structure.name}"' for structure in ignored[:_MOST_NAMED])
        more = f" and {len(ignored) - _MOST_NAMED} more" * (len(ignored) > _MOST_NAMED)
        warnings.append(
            Notice(WarningKind.DENSITY_OVERRIDE, f"The densities that the structure set gives {names}{more} {reason}")
        )
    return [replace(s, density_override=None, stopping_power_override=None) if s in ignored else s for s in structures]


def _vendor_defaults(drawn: list[Structure], body: Structure, ct_hu: Volume) -> list[Structure]:
    """Water in an organ is a default if most ROIs have a density, or if the body around it is water already.

    Hardware and implants keep their densities, and so does a phantom, whose CT holds no anatomy to lose.
    """
    anatomy = [structure for structure in drawn if structure.kind not in _HARDWARE]
    has_organ_of_water = any(s.density_override == 1 and s.name != body.name for s in anatomy)
    counted = [s for s in anatomy if s.has_override or s.name != body.name]  # a body may have been added later
    given = sum(s.has_override for s in counted)
    is_wholesale = body.density_override == 1 or given >= max(2, _MOST_SHARE * len(counted))
    if not has_organ_of_water or not is_wholesale or _is_uniform(ct_hu, body):
        return []
    return [
        s
        for s in anatomy
        if s.has_override and max(s.density_override or 0, s.stopping_power_override or 0) <= _DENSEST_TISSUE
    ]


def _is_uniform(ct_hu: Volume, body: Structure) -> bool:
    grid, planes = ct_hu.grid, body.planes[:: max(len(body.planes) // _PLANES_READ, 1)]
    inside_hu = np.concatenate(
        [ct_hu.values[np.abs(grid.z_mm - plane.z_mm).argmin()][fill(plane, grid.x_mm, grid.y_mm)] for plane in planes]
    )
    return not inside_hu.size or np.mean(np.abs(inside_hu - np.median(inside_hu)) < _UNIFORM_HU) >= _UNIFORM_SHARE
