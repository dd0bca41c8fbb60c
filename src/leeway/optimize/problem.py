"""The patient and the goals as the solver sees them: (A1) and (3.2) differ only in their objective."""

from dataclasses import dataclass

import numpy as np

from leeway.dose.fast import FastDose, trace
from leeway.dose.final import FinalDose
from leeway.dose.interpolate import values_at
from leeway.dose.lookup import Points, back_project, look_up
from leeway.evaluate.estimate import Estimate, LookUp
from leeway.evaluate.goals import Judge
from leeway.model.arrays import Floats, vector
from leeway.model.goal import Goal, Tolerance
from leeway.model.grid import Volume
from leeway.model.protocol import BODY
from leeway.model.uncertainty import NO_SHIFT, SetupError, UncertaintySet, directions_of, octant_of
from leeway.optimize.constraints import Constraint, Lagrangian, View
from leeway.optimize.course import Course
from leeway.optimize.delivery import Delivery
from leeway.optimize.samples import Samples, candidates_of, samples_of
from leeway.optimize.stray import StrayDose

_WINDOW_SHARE = 0.012
_BODY_WEIGHT = 3.0
_START_SHARE = 1.04
_LARGEST_MARGIN_GY = 0.2
# A plan that only has to hold at the ends of an axis sags between them, so these shares of each distance are probed.
_PROBED_SHARES = (0.2, 0.4, 0.6, 0.8)
_MISS_WORTH_A_VIEW = 0.4
_DISTANCE_DECIMALS = 2


@dataclass(frozen=True, eq=False)
class State:
    """A plan and its sets. `distances_mm` has a row per robust ROI and a column per `Direction`."""

    delivery: Delivery
    variables: Floats
    distances_mm: Floats


class Problem:
    """The views keep their multipliers and watched points from one solve to the next.

    `open_beams` are the first delivery's variables for uniform beams that give the targets their prescription.
    """

    def __init__(self, judge: Judge, course: Course, error: SetupError, delivery: Delivery, aim_mm: Floats) -> None:
        patient = judge.patient
        self.judge, self.course, self.error = judge, course, error
        self.robust_roles = [roi.role.name for roi in patient.robust]
        self._samples: dict[str, Samples] = {}
        self.views: list[View] = []
        for name, roi in patient.rois.items():
            positions_mm, volumes_cc = candidates_of(roi, judge.region.grid)
            self._samples[name] = samples_of(trace(patient.medium, delivery.beams, positions_mm), volumes_cc)
            for direction in (NO_SHIFT, *(d.shift_mm(1.0) for d in directions_of(error.axes) if roi.role.is_robust)):
                self._add_view(name, np.array(direction))
        start_tables = _tables(delivery, delivery.start)
        self.estimate = Estimate(
            judge.region,
            judge.near,
            lambda region: trace(patient.medium, delivery.beams, region.positions_mm, everywhere=True),
            _looked_up(delivery, start_tables),
        )
        self._calibrated_for: State | None = None
        targets = {roi.role.name: 1 / len(patient.targets) for roi in patient.targets}
        uniform_gy = float(self._mean_dose_tables(delivery, targets) @ start_tables)
        self.open_beams = delivery.start * _START_SHARE * course.prescription_gy / max(uniform_gy, 1e-9)
        body = self._samples[BODY]
        open_beams_gy = look_up(_tables(delivery, self.open_beams), delivery.layouts, body.points, np.zeros(3))
        self.stray_dose = StrayDose(body, open_beams_gy, aim_mm, error.limits_mm.max(), course.prescription_gy)

    def _add_view(self, role: str, direction: Floats) -> None:
        roi, samples = self.judge.patient.rois[role], self._samples[role]
        constraints = [c for goal in roi.role.goals if (c := Constraint.of(goal, samples, roi.solid.volume_cc))]
        for constraint in constraints:
            constraint.margin_gy = _margin_gy(constraint.goal, self.judge.tolerance, roi.solid.volume_cc)
        if constraints:
            self.views.append(View(role, direction, samples, constraints))
            self._directions = np.array([view.direction for view in self.views])
            rows = [self.robust_roles.index(view.role) if view.direction.any() else 0 for view in self.views]
            self._distance_index = 6 * np.array(rows)[:, None] + octant_of(self._directions)

    def sets(self, distances_mm: Floats) -> dict[str, UncertaintySet]:
        rows = zip(self.robust_roles, distances_mm.tolist(), strict=True)
        return {role: UncertaintySet(tuple(row)) for role, row in rows}

    def shifts_mm(self, distances_mm: Floats) -> Floats:
        """Each view's shift."""
        return self._directions * distances_mm.ravel()[self._distance_index]

    def distance_gradient(self, shift_gradient: Floats) -> Floats:
        pulls = (shift_gradient * self._directions).ravel()
        return np.bincount(self._distance_index.ravel(), pulls, 6 * len(self.robust_roles)).astype(float).reshape(-1, 6)

    def healthy_dose_tables(self, delivery: Delivery) -> Floats:
        """Their dot product with the dose tables is the objective of (3.2): the sum of the organs' mean doses."""
        rois = self.judge.patient.rois
        weights = {name: _BODY_WEIGHT if name == BODY else 1.0 for name, roi in rois.items() if not roi.role.is_target}
        return self._mean_dose_tables(delivery, weights)

    def _mean_dose_tables(self, delivery: Delivery, weights: dict[str, float]) -> Floats:
        tables, blank = delivery.layouts.new_tables(), delivery.layouts.new_tables()
        for role, weight in weights.items():
            samples = self._samples[role]
            shares = weight * samples.volumes_cc / samples.volumes_cc.sum()
            back_project(blank, delivery.layouts, samples.points, np.zeros(3), shares, tables)
        return tables

    def calibrate(self, state: State) -> FinalDose | None:
        """Compute the final dose at the ends of the state's sets, so that estimates there are exact. None if the state
        is an ideal fluence, which has no final dose."""
        if (plan := state.delivery.plan(state.variables)) is None:
            return None
        medium = self.judge.patient.medium
        final = FinalDose(plan, self.course.machine, medium)
        if self._calibrated_for is not state:
            self.estimate.fast = FastDose(plan, self.course.machine, medium).at
            sets = self.sets(state.distances_mm.round(_DISTANCE_DECIMALS)).values()
            self.estimate.calibrate(final, [own.end_mm(d) for own in sets for d in directions_of(self.error.axes)])
            self._calibrated_for = state
        return final

    def linearize(self, state: State) -> tuple[Lagrangian, float]:
        """Check every sample against the estimate of the final dose, and set the constraints up afresh.

        Also returns the worst miss of any goal, as a share of its tolerance.
        """
        tables = _tables(state.delivery, state.variables)
        if self._calibrated_for is not state:
            plan, fast = state.delivery.plan(state.variables), _looked_up(state.delivery, tables)
            self.estimate.fast = (
                fast if plan is None else FastDose(plan, self.course.machine, self.judge.patient.medium).at
            )
            self._calibrated_for = None
        distances_mm = state.distances_mm.round(_DISTANCE_DECIMALS)
        misses, nominal_gy = [self._probe_axes(distances_mm)], self.estimate.nominal()
        for view, shift_mm in zip(self.views, self.shifts_mm(distances_mm), strict=True):
            misses.append(self._check(view, self.estimate.shifted(vector(shift_mm)) if shift_mm.any() else nominal_gy))
        shifts_mm = self.shifts_mm(state.distances_mm)

        def fast_dose(points: Points) -> Floats:
            return look_up(tables, state.delivery.layouts, points, shifts_mm)

        return Lagrangian(self.views, _WINDOW_SHARE * self.course.prescription_gy, fast_dose), max(misses)

    def _probe_axes(self, distances_mm: Floats) -> float:
        """Add a view at the worst place along each axis that has none, and return the worst miss there."""
        worst = -np.inf
        for role, own in self.sets(distances_mm).items():
            viewed = {vector(view.direction) for view in self.views if view.role == role}
            for direction in directions_of(self.error.axes):
                misses = {
                    share: self.judge.worst_miss(
                        role, self.estimate.shifted(direction.shift_mm(share * own[direction]))
                    )
                    for share in _PROBED_SHARES
                    if direction.shift_mm(share) not in viewed
                }
                if misses:
                    share, miss = max(misses.items(), key=lambda probe: probe[1])
                    ends = (
                        self.judge.worst_miss(role, self.estimate.shifted(at))
                        for at in (NO_SHIFT, own.end_mm(direction))
                    )
                    if miss > _MISS_WORTH_A_VIEW and all(miss > at_end for at_end in ends):
                        self._add_view(role, np.array(direction.shift_mm(share)))
                    worst = max(worst, miss)
        return worst

    def _check(self, view: View, dose_gy: Volume) -> float:
        dvh, goals = self.judge.dvh(view.role, dose_gy), [constraint.goal for constraint in view.constraints]
        view.dose_gy = values_at(dose_gy, view.samples.points.positions_mm)
        view.exact_gy = [dvh.value(goal.as_dose_goal().metric) for goal in goals]
        for constraint in view.constraints:
            constraint.watch(view.samples, view.dose_gy, view.role not in self.robust_roles)
        return max(self.judge.miss(goal, dvh) for goal in goals)


def _looked_up(delivery: Delivery, tables: Floats) -> LookUp:
    return lambda points, shift_mm: look_up(tables, delivery.layouts, points, np.array(shift_mm))


def _margin_gy(goal: Goal, tolerance: Tolerance, volume_cc: float) -> float:
    """Nothing at the usual 0.5 Gy or 0.5 %, and more the further the goal's allowance falls short of that."""
    allowance = goal.allowance(tolerance) * (100 / volume_cc if goal.metric.unit == "cc" else 1)
    return _LARGEST_MARGIN_GY * max(1 - allowance / 0.5, 0)


def _tables(delivery: Delivery, variables: Floats) -> Floats:
    tables = delivery.layouts.new_tables()
    delivery.fill(variables, tables)
    return tables
