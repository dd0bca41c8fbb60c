"""The patient and the goals as the solver sees them: (A1) and (3.2) differ only in their objective."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from leeway.dose.fast import FastDose, trace
from leeway.dose.final import FinalDose
from leeway.dose.interpolate import values_at
from leeway.dose.lookup import Points, back_project, look_up
from leeway.evaluate.estimate import Estimate
from leeway.evaluate.goals import Judge
from leeway.evaluate.points import candidates_of, interpolation
from leeway.model.arrays import Floats, Vector, vector
from leeway.model.protocol import BODY
from leeway.model.uncertainty import NO_SHIFT, SetupError, UncertaintySet, directions_of, octant_of, stretched
from leeway.optimize.constraints import Lagrangian
from leeway.optimize.course import Course
from leeway.optimize.delivery import Delivery
from leeway.optimize.limits import Limit, Sight, limit_of
from leeway.optimize.samples import Samples
from leeway.optimize.stray import StrayDose

_BODY_WEIGHT = 3.0
_START_SHARE = 1.04
_DOSES_AT_ONCE = 1_000_000
_ANCHORS_APART_MM = 1.0
_BINDING_ANCHORS, _MOST_KEPT_ANCHORS = 3, 12
_CALIBRATIONS_BEFORE_KEEPING = 4


@dataclass(frozen=True, eq=False)
class State:
    """A plan and its sets. `distances_mm` has a row per robust ROI and a column per `Direction`."""

    delivery: Delivery
    variables: Floats
    distances_mm: Floats

    @property
    def tables(self) -> Floats:
        tables = self.delivery.layouts.new_tables()
        self.delivery.fill(self.variables, tables)
        return tables


class Problem:
    """The limits keep their multipliers and what they watch from one solve to the next.

    `places` lie in the unit ball, the origin first. Each is probed under every range error, and moves with the sets.
    `open_beams` are the first delivery's variables for uniform beams that give the targets their prescription.
    """

    def __init__(
        self,
        judge: Judge,
        course: Course,
        error: SetupError,
        delivery: Delivery,
        aim_mm: Floats,
        places: Floats,
        form: type[Lagrangian] = Lagrangian,
    ) -> None:
        patient = judge.patient
        self.judge, self.course, self.error, self._places, self._form = judge, course, error, places, form
        self.robust_roles = [roi.role.name for roi in patient.robust]
        self._probes = np.tile(places, (len(error.range_errors), 1))
        self._range_errors = np.repeat(error.range_errors, len(places))
        self._samples = self._traced_samples(delivery)
        self._interpolation = {
            role: interpolation(own, self._samples[role].points.positions_mm)
            for role, own in judge.surroundings.items()
        }
        self.limits = [
            limit
            for role, roi in patient.rois.items()
            for goal in roi.role.goals
            if (limit := limit_of(role, goal, self._samples[role], judge.tolerance))
        ]
        start = State(delivery, delivery.start, np.empty(0))
        self.estimate = Estimate(judge, FastDose(delivery.beams, start.tables))
        self._estimated_for: Floats | None = None
        self._anchored: list[list[int]] = []  # per calibration, the rows of `shifts_mm` where the goals bound most
        self._calibrated: tuple[State, FinalDose] | None = None
        targets = {roi.role.name: 1 / len(patient.targets) for roi in patient.targets}
        uniform_gy = float(self._mean_dose_tables(delivery, targets) @ start.tables)
        gain = _START_SHARE * course.prescription_gy / max(uniform_gy, 1e-9)
        self.open_beams, body = gain * delivery.start, self._samples[BODY]
        open_beams_gy = gain * self.estimate.fast.at(body.points, np.zeros(3))[0]
        self.stray_dose = StrayDose(body, open_beams_gy, aim_mm, error.limits_mm.max(), course.prescription_gy)

    def _traced_samples(self, delivery: Delivery) -> dict[str, Samples]:
        patient, samples = self.judge.patient, {}
        for role, roi in patient.rois.items():
            positions_mm, volumes_cc = candidates_of(roi, self.judge.region.grid)
            samples[role] = Samples(trace(patient.medium, delivery.beams, positions_mm), volumes_cc)
        return samples

    def sets(self, distances_mm: Floats) -> dict[str, UncertaintySet]:
        rows = zip(self.robust_roles, distances_mm.tolist(), strict=True)
        return {role: UncertaintySet(tuple(row)) for role, row in rows}

    def shifts_mm(self, distances_mm: Floats) -> Floats:
        """Every probe of every robust role."""
        return stretched(self._probes, distances_mm).reshape(-1, 3)

    def distance_gradient(self, shift_gradient: Floats) -> Floats:
        pulls, octants = shift_gradient.reshape(-1, *self._probes.shape) * self._probes, octant_of(self._probes).ravel()
        return np.array([np.bincount(octants, own.ravel(), 6) for own in pulls])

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

    def calibrate(self, state: State, is_rough: bool = False) -> FinalDose:
        """Compute the final dose of a deliverable plan at the ends of its sets and where the goals bind most, so that
        estimates there are exact. A rough calibration has only the nominal dose."""
        if self._calibrated is None or self._calibrated[0].variables is not state.variables:
            final = FinalDose(state.delivery.plan(state.variables), self.course.machine, self.judge.patient.medium)
            self._follow(state)
            anchors_mm = [] if is_rough or len(self._places) == 1 else self._anchors_mm(state.distances_mm)
            self.estimate.calibrate(final, anchors_mm, self.error.range_errors)
            self._calibrated = state, final
        return self._calibrated[1]

    def meets_nominal_goals(self, state: State) -> bool:
        return self.judge.meets_all(self.calibrate(state).in_region(self.judge.region))

    def _anchors_mm(self, distances_mm: Floats) -> list[Vector]:
        anchors_mm: list[Vector] = []
        for direction in directions_of(self.error.axes):
            last_mm = 0.0
            for distance_mm in np.sort(distances_mm[:, direction.value].round(2)).tolist():
                if distance_mm - last_mm >= _ANCHORS_APART_MM:
                    anchors_mm.append(direction.shift_mm(last_mm := distance_mm))
        pulls = np.zeros((len(self.robust_roles), len(self._probes)))
        for limit in self.limits:
            if limit.role in self.robust_roles:
                np.add.at(pulls[self.robust_roles.index(limit.role)], limit.probes, limit.multipliers)
        shifts_mm = self.shifts_mm(distances_mm).round(2)
        # A solve that takes many calibrations is going in circles: it mends the goals at the latest anchors, and breaks
        # them again at those that it has dropped.
        if len(self._anchored) >= _CALIBRATIONS_BEFORE_KEEPING:
            recent = dict.fromkeys(row for rows in reversed(self._anchored) for row in rows)
            for row in list(recent)[:_MOST_KEPT_ANCHORS]:
                if cdist(shifts_mm[[row]], [NO_SHIFT, *anchors_mm]).min() > 2 * _ANCHORS_APART_MM:
                    anchors_mm.append(vector(shifts_mm[row]))
        self._anchored.append([])
        for _ in range(_BINDING_ANCHORS):
            apart_mm = cdist(shifts_mm, [NO_SHIFT, *anchors_mm]).min(axis=1)
            needs = pulls.ravel() * apart_mm * (apart_mm > 2 * _ANCHORS_APART_MM)
            if needs.max() > 0:
                self._anchored[-1].append(int(needs.argmax()))
                anchors_mm.append(vector(shifts_mm[needs.argmax()]))
        return anchors_mm

    def _follow(self, state: State) -> None:
        if self._estimated_for is not state.variables:
            delivery = state.delivery
            self.estimate.fast = (
                FastDose.of(delivery.plan(state.variables), self.course.machine)
                if delivery.has_plan
                else FastDose(delivery.beams, state.tables)
            )
            self._estimated_for, self._calibrated = state.variables, None

    def linearize(self, state: State) -> tuple[Lagrangian, float]:
        """Scan the sets in the estimate of the final dose, and set the constraints up afresh.

        Also returns the worst miss of any constraint's goal, as a share of its tolerance.
        """
        self._follow(state)
        nominal_gy, misses = self.estimate.nominal(), []
        shifts_mm = dict(zip(self.robust_roles, stretched(self._probes, state.distances_mm), strict=True))
        for role, samples in self._samples.items():
            if not (limits := [limit for limit in self.limits if limit.role == role]):
                continue
            if role in shifts_mm:
                wanted = self._scan(limits, shifts_mm[role], self._doses_gy(role, shifts_mm[role]))
                doses = {p: self.estimate.shifted(role, shifts_mm[role][p], self._range_errors[p]) for p in wanted}
            else:
                at_samples_gy = values_at(nominal_gy, samples.points.positions_mm)[:, None]
                self._scan(limits, np.zeros((1, 3)), iter([at_samples_gy]))
                doses = {0: nominal_gy}
            sights = {probe: Sight(dose_gy, self.judge.screened_dvh(role, dose_gy)) for probe, dose_gy in doses.items()}
            binding = [sight for probe, sight in sights.items() if probe == 0 or self._form is Lagrangian]
            for limit in limits:
                limit.see(sights)
                misses += [self.judge.miss(limit.goal, sight.dvh) for sight in binding]
        first_scenario = dict.fromkeys(self._samples, 0)
        first_scenario |= {role: row * len(self._probes) for row, role in enumerate(self.robust_roles)}
        lagrangian = self._form(
            self.limits, first_scenario, self._range_errors, lambda points: self.fast_dose(state, points)
        )
        return lagrangian, max(misses)

    def fast_dose(self, state: State, points: Points) -> Floats:
        return look_up(state.tables, state.delivery.layouts, points, self.shifts_mm(state.distances_mm))

    def _doses_gy(self, role: str, shifts_mm: Floats) -> Iterator[Floats]:
        """The doses (sample, probe), a few probes at a time."""
        weights, places = self._interpolation[role], len(self._places)
        step = max(_DOSES_AT_ONCE // weights.shape[0], 1)
        for range_error in self.error.range_errors:
            for first in range(0, places, step):
                yield (
                    weights @ self.estimate.doses_gy(role, shifts_mm[first : min(first + step, places)], range_error).T
                )

    def _scan(self, limits: list[Limit], shifts_mm: Floats, doses_gy: Iterator[Floats]) -> list[int]:
        """Returns the probes that the limits need to see."""
        for limit in limits:
            limit.start_scan(shifts_mm)
        first = 0
        for some_gy in doses_gy:
            for limit in limits:
                limit.scan(first, some_gy)
            first += some_gy.shape[1]
        places = np.column_stack([self._probes, np.sign(self._range_errors)])[: len(shifts_mm)]
        return sorted({0, *(probe for limit in limits for probe in limit.choose(places).tolist())})
