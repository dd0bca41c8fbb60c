"""The baseline of the paper's section 4.B, as it states it: no goal of the target or the rectum is a constraint.

They are relaxed into max over i = 0..n of the sum over r of f_r(d(x; alpha-bar p_i)), with weight 100. The f_r are the
quadratic penalties of Oelfke and Bortfeld, here in Gy^2 over relative volumes; the paper gives no units.
"""

from dataclasses import replace

import numpy as np

from leeway.dose.fast.lookup import Points, look_up
from leeway.dose.interpolate import values_at
from leeway.model.choices import Scenarios
from leeway.model.goal import Statistic
from leeway.optimize.baselines import at_largest_sets
from leeway.optimize.planner import Planner
from leeway.optimize.terms.term import DoseTerm
from leeway.support.run import Stage
from leeway.uncertainty.lattice import lattice_places

_NORM = 16  # stands in for the maximum, which has no gradient
_RECORRECTIONS = 3
_STAGE = Stage("The paper's baseline", "optimize", (0.0, 1.0))


class WorstCasePenalties(DoseTerm):
    weight = 100.0

    def __init__(self, planner, evaluator):
        lattice = planner.lattice
        self._rois = [(roi, planner.geometry.points(roi.role.name)) for roi in evaluator.patient.robust]
        metrics = [goal.metric for roi, _ in self._rois for goal in roi.role.goals]
        if lattice.error.range_percent or not lattice.error.is_a_shift_alone:
            raise ValueError("The paper has no range errors, random errors or rotations.")
        if any(metric.in_cc or metric.statistic is Statistic.MEAN for metric in metrics):
            raise ValueError("The paper has no goals in cc or on a mean.")
        scenarios = lattice.scenarios_of(lattice.roles[0], lattice.largest_mm)
        self.shifts_mm, self._scenarios = scenarios.shifts_mm, list(scenarios)
        positions_mm, depths_mm = (np.hstack([traced.points[part] for _, traced in self._rois]) for part in (0, 1))
        count = len(self._scenarios)
        rows = np.repeat(np.arange(count), positions_mm.shape[1])
        self.points = Points.of(np.tile(positions_mm, count), np.tile(depths_mm, count), rows)
        self._correction_gy = 0.0

    def correct(self, iterate, estimate):
        """The same correction by final doses as Leeway's own constraints get."""
        known_gy = [
            values_at(estimate.dose(roi.role.name, scenario), traced.points.positions_mm)
            for scenario in self._scenarios
            for roi, traced in self._rois
        ]
        tables = iterate.delivery.tables(iterate.variables)
        fast_gy = look_up(tables, iterate.delivery.layouts, self.points, self.shifts_mm)
        self._correction_gy = np.concatenate(known_gy) - fast_gy

    def of_dose(self, dose_gy):
        doses_gy = (dose_gy + self._correction_gy).reshape(len(self._scenarios), -1)
        sums, gradient, first = np.zeros(len(doses_gy)), np.zeros(doses_gy.shape), 0
        for roi, traced in self._rois:
            span, shares = slice(first, first + len(traced.volumes_cc)), traced.volumes_cc / traced.volumes_cc.sum()
            first = span.stop
            for goal, (row, roi_gy) in (
                (goal, pair) for goal in roi.role.goals for pair in enumerate(doses_gy[:, span])
            ):
                excess_gy = _penalized_excess_gy(goal, roi_gy, shares)
                sums[row] += shares @ excess_gy**2
                gradient[row, span] += 2 * shares * excess_gy
        worst = max(np.linalg.norm(sums, _NORM), 1e-12)
        return float(worst), (gradient * (sums[:, None] / worst) ** (_NORM - 1)).ravel()


def _penalized_excess_gy(goal, dose_gy, shares):
    """A DVH goal penalizes the voxels on the wrong side of its dose, but for the worst, whose volume it allows."""
    sign, metric = (1 if goal.is_upper else -1), goal.as_dose_goal().metric
    excess_gy = np.maximum(sign * (dose_gy - goal.dose_gy), 0)
    if metric.statistic is Statistic.DOSE_AT_VOLUME:
        allowed = metric.argument / 100 if goal.is_upper else 1 - metric.argument / 100
        order = np.argsort(-excess_gy)
        excess_gy[order[np.cumsum(shares[order]) <= allowed]] = 0
    return sign * excess_gy


def paper_baseline(case, _, run):
    planner = Planner(case, lattice_places(case.error.axes, Scenarios.AXES, steps=1, on_surface=0), run)
    usual, penalties = at_largest_sets(planner, case.evaluator), WorstCasePenalties(planner, case.evaluator)
    formulation = replace(
        usual,
        objective=(*usual.objective, penalties),
        constraints=tuple(goal for goal in usual.constraints if goal.role not in planner.lattice.roles),
        penalty_scale=20.0,
    )
    state = planner.solve(formulation, planner.start, _STAGE).state.deliverable(planner.geometry.ideal)
    solution = planner.solve(formulation, state, _STAGE)
    for _ in range(_RECORRECTIONS):
        planner.calibration.calibrate(solution.state.iterate, solution.state.anchors)
        penalties.correct(solution.state.iterate, planner.calibration.estimate)
        solution = planner.solve(formulation, replace(solution.state, formulation=""), _STAGE)
    return planner.planned(solution)
