"""A case made ready for planning: the medium, a solid for each role, and the grid that gets a dose."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import ndimage

from leeway.anatomy.bolus import bolus_notices, boluses_of, with_boluses
from leeway.anatomy.density import CtCalibration, medium_of
from leeway.anatomy.derived import derived_structure
from leeway.anatomy.outline import outline_body
from leeway.anatomy.overrides import with_chosen_overrides
from leeway.anatomy.parts import parts_of
from leeway.anatomy.polygons import slab_reach_mm
from leeway.anatomy.solid import Solid, solid_of
from leeway.anatomy.voxels import VOXEL_CC, partial_volumes
from leeway.model.case import Case
from leeway.model.choices import DensityOverrides, Modality
from leeway.model.derivation import DerivedRoi
from leeway.model.goal import Goal, Implied, Objective, Part, RoleGoal, Statistic
from leeway.model.grid import GRID_SPACING_MM, Grid, Volume
from leeway.model.plan import Beam
from leeway.model.prescription import with_implied_goals
from leeway.model.protocol import BODY, Protocol, Role
from leeway.model.structure import Structure
from leeway.support.arrays import Floats, Mask
from leeway.support.errors import InputError
from leeway.support.limits import PLANNING_VOXELS
from leeway.support.notices import Notice, WarningKind

_OUTSIDE_SHARE_NOTED = 0.01


@dataclass(frozen=True, eq=False)
class Roi:
    """A role with the ROI that plays it. A target has the `parts` that differ from the whole; a tiny one is None."""

    role: Role
    structure: Structure
    solid: Solid
    parts: Mapping[Part, Solid | None] = field(default_factory=dict)
    is_derived: bool = False

    def solid_of(self, part: Part) -> Solid:
        return self.parts.get(part) or self.solid


@dataclass(frozen=True, eq=False)
class Patient:
    """`rois` has the roles that shape the plan, the body among them, with the goals that their prescriptions imply.
    `tissue` marks the medium's voxels in any of them. The `observed` roles stay apart, and cannot change a plan.
    """

    medium: Volume
    tissue: Mask
    rois: Mapping[str, Roi]
    observed: Mapping[str, Roi] = field(default_factory=dict)

    @property
    def every_roi(self) -> dict[str, Roi]:
        return {**self.rois, **self.observed}

    @property
    def targets(self) -> list[Roi]:
        return [roi for roi in self.rois.values() if roi.role.is_target]

    @property
    def robust(self) -> list[Roi]:
        return [roi for roi in self.rois.values() if roi.role.robust_goals]

    @property
    def goals(self) -> list[RoleGoal]:
        return [(name, goal) for name, roi in self.rois.items() for goal in roi.role.goals]

    @property
    def robust_goals(self) -> list[RoleGoal]:
        return [(name, goal) for name, roi in self.rois.items() for goal in roi.role.robust_goals]

    @property
    def highest_level_gy(self) -> float:
        return max(roi.role.level_gy for roi in self.targets)

    def targets_from(self, role: str) -> list[Roi]:
        """Those whose level is no lower than this role's; none if it is no target."""
        this = self.every_roi[role].role
        return [roi for roi in self.targets if this.is_target and roi.role.level_gy >= this.level_gy]

    def may_give_way(self, goal: Goal) -> bool:
        return goal.rank > min(other.rank for _, other in self.goals)

    def is_main_coverage(self, role: str, goal: Goal) -> bool:
        """Whether it is a target's highest goal for dose. A plan that misses it has failed, whatever it gave way to."""
        return not goal.limits_dose and goal.rank == min(one.rank for one in self.rois[role].role.coverage_goals)

    def may_be_conceded(self, role: str, goal: Goal) -> bool:
        """Whether a plan that misses it without error can still count."""
        return self.may_give_way(goal) and not self.is_main_coverage(role, goal)

    def with_robustness(self, goals: Collection[RoleGoal], is_robust: bool) -> "Patient":
        def changed(role: Role) -> Role:
            own = (replace(goal, robust=is_robust) if (role.name, goal) in goals else goal for goal in role.goals)
            return replace(role, goals=tuple(own))

        return replace(self, rois={name: replace(roi, role=changed(roi.role)) for name, roi in self.rois.items()})

    def dose_mask(self, grid: Grid) -> Mask:
        """On a part of the medium's grid: the voxels that interpolation inside any ROI reads."""
        return ndimage.maximum_filter(self.tissue[self.medium.grid.box_of(grid)], size=3)


def prepare_patient(
    case: Case,
    protocol: Protocol,
    matched: Mapping[str, Structure | DerivedRoi],
    modality: Modality,
    warnings: list[Notice],
    curve: CtCalibration | None = None,
    overrides: DensityOverrides = DensityOverrides.AUTO,
) -> Patient:
    body, slices_z_mm = matched.get(BODY), case.ct_hu.grid.z_mm
    if not isinstance(body, Structure):
        warnings.append(
            Notice(
                WarningKind.BODY_OUTLINE,
                "No ROI plays the body, so it was outlined from the CT. Check the outline in the report.",
            )
        )
        body = outline_body(case.ct_hu, case.patient_position, warnings)
    whole_body = _with_gaps_noted(body, True, [])
    drawn = _drawn(protocol.roles, {**matched, BODY: body}, whole_body, slices_z_mm, warnings)
    roles = with_implied_goals([role for role in protocol.roles if role.name in drawn])
    for role in roles:
        _check_inside_ct(role, drawn[role.name], case.ct_hu.grid, warnings)
    structures = with_chosen_overrides(case.structures, body, case.ct_hu, overrides, warnings)
    beams = case.plan.beams if case.plan and case.plan.modality is modality else ()
    derived = {name for name, roi in matched.items() if isinstance(roi, DerivedRoi)}
    patient = _patient(case.ct_hu, structures, roles, drawn, modality, warnings, curve, beams, derived)
    targets = [(roi.role, roi.structure) for roi in patient.targets]
    with_parts = {
        roi.role.name: _with_parts(roi, parts_of(target, targets, whole_body, slices_z_mm, protocol.setup_error))
        for roi, target in zip(patient.targets, targets, strict=True)
    }
    return replace(patient, rois={**patient.rois, **with_parts})


def _drawn(
    roles: Sequence[Role],
    matched: Mapping[str, Structure | DerivedRoi],
    body: Structure,
    slices_z_mm: Floats,
    warnings: list[Notice],
) -> dict[str, Structure]:
    drawn = {}
    remaining = [role for role in roles if role.name in matched]
    for role in list(remaining):
        roi = matched[role.name]
        if isinstance(roi, DerivedRoi):
            kind = ("CTV" if role.has_robust_coverage else "PTV") if role.is_target else "ORGAN"
            roi = derived_structure(roi, body, slices_z_mm, kind)
        fault = f'Nothing is left of the role "{role.name}", which is derived as {role.derive}'
        if not roi.is_empty:
            drawn[role.name] = roi
            continue
        remaining.remove(role)
        if role.is_needed or (role.is_target and not any(other.is_target for other in remaining)):
            raise InputError(f"{fault}. Change that, or choose an ROI with --roi {role.name}=NAME.")
        warnings.append(Notice(WarningKind.ROI_MISSING, f"{fault}, so its goals are left out."))
    return drawn


def _with_parts(roi: Roi, parts: Mapping[Part, Solid | None]) -> Roi:
    """A goal on a part that is the whole becomes one on the whole. One on a part that is too small is dropped; but a
    target that lies all in the skin must still be covered."""
    goals = (
        goal if parts.get(goal.part) else replace(goal, part=Part.WHOLE)
        for goal in roi.role.goals
        if parts.get(goal.part, True) or goal.implied is Implied.COVERAGE
    )
    return replace(roi, role=replace(roi.role, goals=tuple(dict.fromkeys(goals))), parts=parts)


def water_patient(
    structures: Sequence[Structure],
    body: Structure,
    modality: Modality,
    warnings: list[Notice],
    overrides: DensityOverrides = DensityOverrides.AUTO,
    beams: Sequence[Beam] = (),
) -> Patient:
    """Without a CT: the body is water, apart from density overrides and the boluses of these beams."""
    structures = with_chosen_overrides(structures, body, None, overrides, warnings)
    return _patient(None, structures, (Role(BODY, ()),), {BODY: body}, modality, warnings, None, beams)


def _patient(
    ct_hu: Volume | None,
    structures: Sequence[Structure],
    roles: Sequence[Role],
    matched: Mapping[str, Structure],
    modality: Modality,
    warnings: list[Notice],
    curve: CtCalibration | None,
    beams: Sequence[Beam],
    derived: Collection[str] = (),
) -> Patient:
    matched = {
        role: structure if role in derived else _with_gaps_noted(structure, role == BODY, warnings)
        for role, structure in matched.items()
    }
    every = [Roi(r, matched[r.name], solid_of(matched[r.name]), is_derived=r.name in derived) for r in roles]
    every = [_with_possible_goals(roi, warnings) for roi in every]
    rois = {roi.role.name: roi for roi in every if roi.role.shapes_the_plan}
    boluses = boluses_of(beams, structures, warnings)
    overridden = [*(s for s in structures if s.has_override and not s.is_empty), *boluses.values()]
    grid = _grid_around(np.vstack([s.bounds_mm for s in (*(roi.structure for roi in rois.values()), *overridden)]))
    body_share = partial_volumes(rois[BODY].solid, grid)
    tissue = body_share > 0
    for roi in every:
        if roi.role.name != BODY:
            box = grid.box_around(roi.solid.bounds_mm)
            share = partial_volumes(roi.solid, grid.crop(box))
            tissue[box] |= (share > 0) & roi.role.shapes_the_plan
            inside_cc = VOXEL_CC * float(np.minimum(share, body_share[box]).sum())
            _check_inside_body(roi, rois[BODY], 1 - inside_cc / roi.solid.volume_cc, warnings)
    medium = medium_of(ct_hu, matched[BODY], structures, grid, modality, warnings, curve)
    medium = with_boluses(medium, body_share, boluses, beams, modality)
    warnings += bolus_notices(boluses, structures, beams, modality)
    return Patient(medium, tissue, rois, {roi.role.name: roi for roi in every if not roi.role.shapes_the_plan})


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


def _with_possible_goals(roi: Roi, warnings: list[Notice]) -> Roi:
    """The dose to more volume than an ROI has is undefined, and no dose can cover more than it has."""
    volume_cc, reported = roi.solid.volume_cc, list(roi.role.reported)
    for goal in (*roi.role.goals, *roi.role.reported):
        metric = goal.as_dose_goal().metric
        needs_the_volume = goal.metric.statistic is Statistic.DOSE_AT_VOLUME or not goal.is_upper
        if needs_the_volume and metric.in_cc and metric.argument > volume_cc:
            fault = (
                f'The goal "{goal}" needs more volume than the {volume_cc:.{1 if volume_cc >= 1 else 2}f} cc of '
                f'"{roi.structure.name}"'
            )
            if goal in roi.role.goals:
                raise InputError(f"{fault}. Use a smaller volume or Dmean, or choose another ROI.")
            warnings.append(Notice(WarningKind.CONTOURS, f"{fault}, so it is not reported."))
            reported.remove(goal)
    return replace(
        roi, role=replace(roi.role, reported=tuple(reported), objectives=_kept_objectives(roi.role, reported))
    )


def _kept_objectives(role: Role, reported: Sequence[Goal]) -> tuple[Objective, ...] | None:
    """A role that loses its reported goals must not gain the default objective by that."""
    return role.stage_2_objectives if role.reported and not (reported or role.goals) else role.objectives
