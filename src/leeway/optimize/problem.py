"""The patient and the goals as the solver sees them: (A1) and (3.2) differ only in their objective."""

from dataclasses import dataclass

import numpy as np

from leeway.dose.engine import PlanDose, trace
from leeway.dose.interpolate import values_at
from leeway.dose.lookup import Points, back_project, look_up
from leeway.evaluate.goals import Judge
from leeway.model.arrays import Floats, vector
from leeway.model.goal import Goal, Tolerance
from leeway.model.protocol import BODY
from leeway.model.uncertainty import NO_SHIFT, SetupError, UncertaintySet, directions_of, octant_of
from leeway.optimize.constraints import Constraint, Lagrangian, View
from leeway.optimize.course import Course
from leeway.optimize.delivery import Delivery
from leeway.optimize.samples import candidates_of, samples_of
from leeway.optimize.stray import StrayDose

_WINDOW_SHARE = 0.012
_BODY_WEIGHT = 3.0
_START_SHARE = 1.04
_LARGEST_MARGIN_GY = 0.2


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
        self._samples, self.views = {}, []
        for name, roi in patient.rois.items():
            positions_mm, volumes_cc = candidates_of(roi, judge.region.grid)
            samples = self._samples[name] = samples_of(trace(patient.medium, delivery.beams, positions_mm), volumes_cc)
            for direction in (NO_SHIFT, *(d.shift_mm(1.0) for d in directions_of(error.axes) if roi.role.is_robust)):
                constraints = [c for goal in roi.role.goals if (c := Constraint.of(goal, samples, roi.solid.volume_cc))]
                for constraint in constraints:
                    constraint.margin_gy = _margin_gy(constraint.goal, judge.tolerance, roi.solid.volume_cc)
                if constraints:
                    self.views.append(View(name, np.array(direction), samples, constraints))
        self._directions = np.array([view.direction for view in self.views])
        rows = [self.robust_roles.index(view.role) if view.direction.any() else 0 for view in self.views]
        self._distance_index = 6 * np.array(rows)[:, None] + octant_of(self._directions)
        targets = {roi.role.name: 1 / len(patient.targets) for roi in patient.targets}
        uniform_gy = float(self._mean_dose_tables(delivery, targets) @ _tables(delivery, delivery.start))
        self.open_beams = delivery.start * _START_SHARE * course.prescription_gy / max(uniform_gy, 1e-9)
        body = self._samples[BODY]
        open_beams_gy = look_up(_tables(delivery, self.open_beams), delivery.layouts, body.points, np.zeros(3))
        self.stray_dose = StrayDose(body, open_beams_gy, aim_mm, error.limits_mm.max(), course.prescription_gy)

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

    def linearize(self, state: State) -> tuple[Lagrangian, float]:
        """Check every sample, by the written dose if the plan is deliverable, and set the constraints up afresh.

        Also returns the worst miss of any goal, as a share of its tolerance.
        """
        delivery, shifts_mm = state.delivery, self.shifts_mm(state.distances_mm)
        tables, plan = _tables(delivery, state.variables), delivery.plan(state.variables)
        written = None if plan is None else PlanDose(plan, self.course.machine, self.judge.patient.medium)
        misses = []
        for view, shift_mm in zip(self.views, shifts_mm, strict=True):
            if written is None:
                view.dose_gy = look_up(tables, delivery.layouts, view.samples.points, shift_mm)
            else:
                misses.append(self._check_written(view, written, shift_mm))
            for constraint in view.constraints:
                constraint.watch(view.samples, view.dose_gy)

        def fast_dose(points: Points) -> Floats:
            return look_up(tables, delivery.layouts, points, shifts_mm)

        lagrangian = Lagrangian(self.views, _WINDOW_SHARE * self.course.prescription_gy, fast_dose)
        return lagrangian, max(misses) if misses else lagrangian.worst_excess_gy / max(
            self.judge.tolerance.dose_gy, 0.1
        )

    def _check_written(self, view: View, written: PlanDose, shift_mm: Floats) -> float:
        dose_gy = self.judge.dose_around(written, view.role, vector(shift_mm))
        dvh, goals = self.judge.dvh(view.role, dose_gy), [constraint.goal for constraint in view.constraints]
        view.dose_gy = values_at(dose_gy, view.samples.points.positions_mm)
        view.exact_gy = [dvh.value(goal.as_dose_goal().metric) for goal in goals]
        return max(g.excess(dvh.value(g.metric)) / max(g.allowance(self.judge.tolerance), 1e-9) for g in goals)


def _margin_gy(goal: Goal, tolerance: Tolerance, volume_cc: float) -> float:
    """Nothing at the usual 0.5 Gy or 0.5 %, and more the further the goal's allowance falls short of that."""
    allowance = goal.allowance(tolerance) * (100 / volume_cc if goal.metric.unit == "cc" else 1)
    return _LARGEST_MARGIN_GY * max(1 - allowance / 0.5, 0)


def _tables(delivery: Delivery, variables: Floats) -> Floats:
    tables = delivery.layouts.new_tables()
    delivery.fill(variables, tables)
    return tables
