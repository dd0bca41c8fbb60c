"""The protocol's goals that are not robust, estimated in any course.

These ROIs are large, and the body is among them. So each goal reads only the points that can decide it, and what that
misses against the exact DVH is interpolated between the anchors, like the dose itself.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import maximum_filter

from leeway.anatomy.patient import Patient, Roi
from leeway.anatomy.voxels import LARGEST_WITH_SURFACE_CC, VOXEL_CC
from leeway.dose.interpolate import values_at
from leeway.evaluate.corrections import Corrections
from leeway.evaluate.eqd2 import equieffective_gy
from leeway.evaluate.estimate import Estimate, PointEstimate
from leeway.evaluate.geud import geud_gy
from leeway.evaluate.goals import GoalEvaluator
from leeway.evaluate.points import doses_at_volume, interpolation, roi_points, scattered, tail_of, thinned
from leeway.model.goal import Goal, RoleGoal, Statistic
from leeway.model.grid import GRID_SPACING_MM, Grid, Volume
from leeway.model.scenario import Scenario, ScenarioBatch
from leeway.model.setup_error import SetupError
from leeway.support.arrays import Floats, Ints

_WITHIN_REACH_SHARE = 0.85  # of a goal's level; a shift also changes the dose that it moves
_POINTS_PER_TAIL, _LEAST_POINTS, _MOST_POINTS = 400, 4000, 150_000
_SMOOTHING_BLUR_MM = 1.0


@dataclass(frozen=True, eq=False)
class _Reading:
    """A goal's points, as rows of all goals' points, and the volumes that they stand for. Extremes need none."""

    goal: Goal
    rows: slice
    volumes_cc: Floats | None
    roi_cc: float

    def values(self, doses_gy: Floats) -> Floats:
        """From the doses (point, shift) at all goals' points."""
        doses_gy, metric = doses_gy[self.rows], self.goal.metric
        if self.volumes_cc is None:
            return doses_gy.max(axis=0) if _reads_the_hottest(self.goal, self.roi_cc) else doses_gy.min(axis=0)
        if metric.statistic is Statistic.MEAN:
            return self.volumes_cc @ doses_gy / self.roi_cc
        if metric.statistic is Statistic.GEUD:
            return geud_gy(doses_gy, self.volumes_cc, metric.argument)
        if metric.statistic is Statistic.VOLUME_AT_DOSE:
            hot_cc = self.volumes_cc @ (doses_gy >= metric.argument)
            return (self.roi_cc - hot_cc if metric.is_complement else hot_cc) * (
                1 if metric.in_cc else 100 / self.roi_cc
            )
        return doses_at_volume(doses_gy, self.volumes_cc, metric.hot_cc(self.roi_cc), float(doses_gy.max()) + 1)


def other_goals(patient: Patient) -> list[RoleGoal]:
    return [(role, goal) for role, goal in patient.goals if goal.is_stated and (role, goal) not in patient.robust_goals]


class NominalGoals:
    """It needs an anchor under each range error before it gives values."""

    most_improvements = 1  # its final doses cover the whole patient, and a second round gained nothing on pelvises

    def __init__(self, evaluator: GoalEvaluator, estimate: Estimate, nominal_gy: Volume, error: SetupError) -> None:
        self.goals, self.region = other_goals(evaluator.patient), evaluator.region
        side = 2 * int(np.ceil(error.farthest_mm / GRID_SPACING_MM)) + 1
        nearby_gy = Volume(nominal_gy.grid, maximum_filter(nominal_gy.values, side))
        self._readings, positions_mm = list[_Reading](), np.empty((3, 0))
        for role, goal in self.goals:
            all_mm, volumes_cc = _points_for(goal, evaluator.patient.rois[role], evaluator.region.grid)
            is_huge = evaluator.patient.rois[role].solid_of(goal.part).volume_cc > LARGEST_WITH_SURFACE_CC
            if is_huge and min(error.blur_mm) >= _SMOOTHING_BLUR_MM and _is_extreme(goal, volumes_cc.sum()):
                all_mm, volumes_cc = _sparser(all_mm, volumes_cc, evaluator.region.grid)
            doses_gy = values_at(nominal_gy, all_mm), values_at(nearby_gy, all_mm)
            rows, stand_for_cc = _deciding(goal, volumes_cc, *doses_gy)
            first = positions_mm.shape[1]
            self._readings.append(_Reading(goal, slice(first, first + len(rows)), stand_for_cc, volumes_cc.sum()))
            positions_mm = np.hstack([positions_mm, all_mm[:, rows]])
        weights = interpolation(evaluator.region, positions_mm)
        self._rows = np.unique(weights.indices)
        self._estimate = PointEstimate(estimate.fast, estimate.voxels.picked(self._rows), error)
        self._weights, self._misreadings = weights[:, self._rows], Corrections(error)
        self._alpha_betas_gy = [evaluator.patient.rois[role].role.alpha_beta_gy or np.inf for role, _ in self.goals]

    def add(self, scenario: Scenario, dose_gy: Volume, exact: Sequence[float]) -> None:
        final_gy = dose_gy.values[dose_gy.grid.box_of(self.region.grid)][self.region.mask][self._rows]
        self._estimate.add(scenario, final_gy)
        self._misreadings.add(scenario, {"value": (np.array(exact) - self._read(final_gy[None])[0]).astype(np.float32)})

    def values(self, batch: ScenarioBatch) -> Floats:
        doses_gy, variances_gy2 = self._estimate.with_variance(batch, any(np.isfinite(self._alpha_betas_gy)))
        return self._read(doses_gy, variances_gy2, batch.fractions) + self._misreadings.at("value", batch)

    def _read(self, doses_gy: Floats, variances_gy2: Floats | None = None, fractions: int = 1) -> Floats:
        """From the doses (course, voxel), and any variances among their fractions."""
        at_points_gy = self._weights @ doses_gy.T
        if variances_gy2 is not None:
            at_points_gy2 = self._weights @ variances_gy2.T
            for reading, alpha_beta_gy in zip(self._readings, self._alpha_betas_gy, strict=True):
                rows = reading.rows
                at_points_gy[rows] = equieffective_gy(at_points_gy[rows], at_points_gy2[rows], fractions, alpha_beta_gy)
        return np.column_stack([reading.values(at_points_gy) for reading in self._readings])


def _points_for(goal: Goal, roi: Roi, grid: Grid) -> tuple[Floats, Floats]:
    """A small ROI has too few voxels for a volume: whole rows of them would cross a field's edge at once."""
    roi = replace(roi, solid=roi.solid_of(goal.part))
    is_extreme = _is_extreme(goal, roi.solid.volume_cc)
    if roi.solid.volume_cc < 2 * _LEAST_POINTS * VOXEL_CC and not is_extreme:
        return scattered(roi.solid, 2 * _LEAST_POINTS)
    return roi_points(roi, grid, with_surface=is_extreme)


def _sparser(positions_mm: Floats, volumes_cc: Floats, grid: Grid) -> tuple[Floats, Floats]:
    """A quarter of the voxels, on a body-centred lattice. A blurred peak is wider than its gaps."""
    is_kept = np.ptp(np.rint((positions_mm.T - grid.origin_mm) / GRID_SPACING_MM) % 2, axis=1) == 0
    return positions_mm[:, is_kept], volumes_cc[is_kept] * volumes_cc.sum() / volumes_cc[is_kept].sum()


def _is_extreme(goal: Goal, roi_cc: float) -> bool:
    return goal.metric.statistic is not Statistic.VOLUME_AT_DOSE and not tail_of(goal.metric, roi_cc)


def _reads_the_hottest(goal: Goal, roi_cc: float) -> bool:
    metric = goal.metric
    is_hot_tail = metric.statistic is Statistic.DOSE_AT_VOLUME and metric.hot_cc(roi_cc) < roi_cc / 2
    return is_hot_tail or metric.statistic is Statistic.MAX


def _deciding(goal: Goal, volumes_cc: Floats, nominal_gy: Floats, nearby_gy: Floats) -> tuple[Ints, Floats | None]:
    """The points that can decide a goal, and their volumes. `nearby_gy` is the most that a shift can move to each."""
    metric, roi_cc, count = goal.metric, float(volumes_cc.sum()), len(volumes_cc)
    if _is_extreme(goal, roi_cc):
        level_gy = nominal_gy.max() if _reads_the_hottest(goal, roi_cc) else 0.0
        rows = np.flatnonzero(nearby_gy >= _WITHIN_REACH_SHARE * level_gy)
        return rows[np.sort(np.argsort(-nominal_gy[rows], kind="stable")[: _MOST_POINTS if level_gy else None])], None
    level_gy = 0.0 if metric.statistic in (Statistic.MEAN, Statistic.GEUD) else goal.dose_gy
    if metric.statistic is Statistic.DOSE_AT_VOLUME:
        top_gy = float(nominal_gy.max()) + 1
        level_gy = min(
            level_gy, doses_at_volume(nominal_gy[:count, None], volumes_cc, metric.hot_cc(roi_cc), top_gy)[0]
        )
    rows = np.flatnonzero(nearby_gy[:count] >= min(_WITHIN_REACH_SHARE * level_gy, nearby_gy[:count].max()))
    reached_cc, tail_cc = volumes_cc[rows].sum(), max(tail_of(goal.as_dose_goal().metric, roi_cc), 1e-6)
    kept = thinned(rows, int(np.clip(_POINTS_PER_TAIL * reached_cc / tail_cc, _LEAST_POINTS, _MOST_POINTS)))
    return kept, volumes_cc[kept] * reached_cc / volumes_cc[kept].sum()
