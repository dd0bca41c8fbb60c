"""A case made ready for planning: the medium, a solid for each role, and the grid that gets a dose."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from leeway.anatomy.density import CtCalibration, medium_of
from leeway.anatomy.outline import outline_body
from leeway.anatomy.overrides import with_chosen_overrides
from leeway.anatomy.polygons import slab_reach_mm
from leeway.anatomy.solid import Solid, solid_of
from leeway.anatomy.voxels import partial_volumes
from leeway.model.case import Case
from leeway.model.choices import DensityOverrides, Modality
from leeway.model.goal import Statistic
from leeway.model.grid import GRID_SPACING_MM, Grid, Volume
from leeway.model.protocol import BODY, Role
from leeway.model.structure import Structure
from leeway.support.arrays import Floats, Mask
from leeway.support.errors import InputError
from leeway.support.limits import PLANNING_VOXELS
from leeway.support.notices import Notice, WarningKind

_OUTSIDE_SHARE_NOTED = 0.01


@dataclass(frozen=True, eq=False)
class Roi:
    """A role with the ROI that plays it."""

    role: Role
    structure: Structure
    solid: Solid


@dataclass(frozen=True, eq=False)
class Patient:
    """`rois` has the roles that an ROI plays, the body among them. `tissue` marks the medium's voxels in any ROI."""

    medium: Volume
    tissue: Mask
    rois: Mapping[str, Roi]

    @property
    def targets(self) -> list[Roi]:
        return [roi for roi in self.rois.values() if roi.role.is_target]

    @property
    def robust(self) -> list[Roi]:
        return [roi for roi in self.rois.values() if roi.role.is_robust]

    def dose_mask(self, grid: Grid) -> Mask:
        """On a part of the medium's grid: the voxels that interpolation inside any ROI reads."""
        return ndimage.maximum_filter(self.tissue[self.medium.grid.box_of(grid)], size=3)


def prepare_patient(
    case: Case,
    roles: tuple[Role, ...],
    matched: Mapping[str, Structure],
    modality: Modality,
    warnings: list[Notice],
    curve: CtCalibration | None = None,
    overrides: DensityOverrides = DensityOverrides.AUTO,
) -> Patient:
    if BODY not in matched:
        warnings.append(
            Notice(
                WarningKind.BODY_OUTLINE,
                "No ROI plays the body, so it was outlined from the CT. Check the outline in the report.",
            )
        )
        matched = {**matched, BODY: outline_body(case.ct_hu, case.patient_position, warnings)}
    for role in roles:
        if role.name in matched:
            _check_inside_ct(role, matched[role.name], case.ct_hu.grid, warnings)
    structures = with_chosen_overrides(case.structures, matched[BODY], case.ct_hu, overrides, warnings)
    return _patient(case.ct_hu, structures, roles, matched, modality, warnings, curve)


def water_patient(
    structures: Sequence[Structure],
    body: Structure,
    modality: Modality,
    warnings: list[Notice],
    overrides: DensityOverrides = DensityOverrides.AUTO,
) -> Patient:
    """Without a CT: the body is water, apart from density overrides."""
    structures = with_chosen_overrides(structures, body, None, overrides, warnings)
    return _patient(None, structures, (Role(BODY, ()),), {BODY: body}, modality, warnings, None)


def _patient(
    ct_hu: Volume | None,
    structures: Sequence[Structure],
    roles: tuple[Role, ...],
    matched: Mapping[str, Structure],
    modality: Modality,
    warnings: list[Notice],
    curve: CtCalibration | None,
) -> Patient:
    matched = {role: _with_gaps_noted(structure, role == BODY, warnings) for role, structure in matched.items()}
    overridden = [s for s in structures if s.has_override and not s.is_empty]
    bounds_mm = np.vstack([structure.bounds_mm for structure in (*matched.values(), *overridden)])
    grid = _grid_around(bounds_mm)
    rois = {r.name: Roi(r, matched[r.name], solid_of(matched[r.name])) for r in roles if r.name in matched}
    body_share = partial_volumes(rois[BODY].solid, grid)
    tissue = body_share > 0
    for roi in rois.values():
        _check_goal_volumes(roi)
        if roi.role.name != BODY:
            box = grid.box_around(roi.solid.bounds_mm)
            share = partial_volumes(roi.solid, grid.crop(box))
            tissue[box] |= share > 0
            _check_inside_body(
                roi, rois[BODY], float(np.maximum(share - body_share[box], 0).sum() / share.sum()), warnings
            )
    return Patient(medium_of(ct_hu, matched[BODY], structures, grid, modality, warnings, curve), tissue, rois)


def _with_gaps_noted(structure: Structure, is_body: bool, warnings: list[Notice]) -> Structure:
    """A gap may part two lesions, or be a slice that was forgotten. In the body it would be a slab of vacuum."""
    z_mm = np.array([plane.z_mm for plane in structure.planes])
    gaps = np.flatnonzero(~slab_reach_mm(structure)[2][:-1])
    if not len(gaps):
        return structure
    where = f"between z = {z_mm[gaps[0]]:g} and {z_mm[gaps[0] + 1]:g} mm" + f", and in {len(gaps) - 1} more places" * (
        len(gaps) > 1
    )
    remedy = (
        "It is interpolated there." if is_body else "That is taken for a gap; if it is none, draw the missing slices."
    )
    warnings.append(Notice(WarningKind.CONTOURS, f'The ROI "{structure.name}" has no contours {where}. {remedy}'))
    if not is_body:
        return structure
    steps_mm = np.diff(z_mm).tolist()
    return replace(structure, below_mm=(structure.below_mm[0], *steps_mm), above_mm=(*steps_mm, structure.above_mm[-1]))


def _grid_around(bounds_mm: Floats) -> Grid:
    # Ray tracing needs the outer voxels empty, and a CT voxel on the skin can reach a little past the contour.
    margin_mm = 3 * GRID_SPACING_MM
    grid = Grid.covering(bounds_mm.min(axis=0) - margin_mm, bounds_mm.max(axis=0) + margin_mm)
    size = " x ".join(f"{length:.0f}" for length in np.ptp(bounds_mm, axis=0))
    PLANNING_VOXELS.check(f"The box of {size} mm around the ROIs", float(np.prod(grid.shape)))
    return grid


def _check_inside_ct(role: Role, structure: Structure, ct_grid: Grid, warnings: list[Notice]) -> None:
    low, high = structure.bounds_mm
    beyond_mm = np.maximum(ct_grid.bounds_mm[0] - low, high - ct_grid.bounds_mm[1])
    if (beyond_mm > ct_grid.spacing_mm).any():
        fault = f'The ROI "{structure.name}" reaches {beyond_mm.max():.0f} mm beyond the CT'
        if role.is_target:
            raise InputError(f"{fault}. Export the whole CT that it was drawn on.")
        warnings.append(Notice(WarningKind.ROI_OUTSIDE, f"{fault}. That part counts as air."))


def _check_inside_body(roi: Roi, body: Roi, outside_share: float, warnings: list[Notice]) -> None:
    fault = f'{outside_share:.0%} of "{roi.structure.name}" lies outside the body "{body.structure.name}"'
    if roi.role.is_target and outside_share > 0.5:
        raise InputError(f"{fault}. Choose another body with --roi body=NAME, or have it outlined with --roi body=")
    if outside_share > _OUTSIDE_SHARE_NOTED:
        warnings.append(Notice(WarningKind.ROI_OUTSIDE, f"{fault}, where the beams see air."))


def _check_goal_volumes(roi: Roi) -> None:
    """The dose to more volume than an ROI has is undefined, and no dose can cover more than it has."""
    volume_cc = roi.solid.volume_cc
    for goal in roi.role.goals:
        metric = goal.as_dose_goal().metric
        needs_the_volume = goal.metric.statistic is Statistic.DOSE_AT_VOLUME or not goal.is_upper
        if needs_the_volume and metric.in_cc and metric.argument > volume_cc:
            raise InputError(
                f'The goal "{goal}" needs more volume than the {volume_cc:.{1 if volume_cc >= 1 else 2}f} cc of '
                f'"{roi.structure.name}". Use a smaller volume or Dmean, or choose another ROI.'
            )
