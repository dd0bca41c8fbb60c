"""The best known dose of the solver's plan: the estimate, and the final doses that calibrate it."""

import numpy as np
from scipy.spatial.distance import cdist

from leeway.delivery.delivery import MachineDelivery
from leeway.dose.fast.dose import FastDose
from leeway.dose.final.dose import FinalDose
from leeway.evaluate.estimate import Estimate
from leeway.evaluate.goals import GoalEvaluator
from leeway.optimize import settings
from leeway.optimize.geometry import Geometry
from leeway.optimize.state import Iterate
from leeway.support.arrays import Floats, vector
from leeway.uncertainty.lattice import ScenarioLattice


class Calibration:
    """A cache, which follows from the state. `age` counts the plans that the estimate has followed since its final
    doses, and is None before it has had them at the anchors."""

    def __init__(self, geometry: Geometry, evaluator: GoalEvaluator, lattice: ScenarioLattice) -> None:
        self._geometry, self._lattice = geometry, lattice
        ideal = geometry.ideal
        self.estimate = Estimate(
            evaluator, FastDose(ideal.beams, ideal.layouts.new_tables()), lattice.error, geometry.voxels
        )
        self.age: int | None = None
        self.final_doses = 0
        self._followed: Floats | None = None
        self._final: FinalDose | None = None

    def follow(self, iterate: Iterate) -> None:
        """The fast dose becomes this plan's. The corrections stay."""
        if self._followed is iterate.variables:
            return
        delivery = iterate.delivery
        self.estimate.fast = delivery.fast_dose(iterate.variables)
        self._followed, self._final = iterate.variables, None
        self.age = None if self.age is None else self.age + 1

    def calibrate(self, iterate: Iterate, anchors: tuple[int, ...] | None) -> FinalDose:
        """Make the estimate exact at the sets' ends and the anchors; or, with None, only without a shift."""
        self.follow(iterate)
        if self._final is None or (anchors is not None and self.age != 0):
            assert isinstance(iterate.delivery, MachineDelivery)
            geometry, plan = self._geometry, iterate.delivery.plan(iterate.variables)
            self._final = self._final or FinalDose(plan, geometry.setup.machine, geometry.patient.medium)
            motions = np.zeros((1, 6)) if anchors is None else self._anchor_motions(iterate.distances_mm, anchors)
            error = self._lattice.error
            scenarios = [scenario for row in motions for scenario in error.scenarios_at([row[:3]], vector(row[3:]))]
            scenarios += [] if anchors is None else error.turns()
            self.estimate.calibrate(self._final, scenarios)
            self.age, self.final_doses = None if anchors is None else 0, self.final_doses + len(scenarios)
        return self._final

    def renewed_anchors(self, distances_mm: Floats, anchors: tuple[int, ...], multipliers: Floats) -> tuple[int, ...]:
        """Add the scenarios with the largest multipliers that lie far from any anchor. `multipliers` has one for each
        scenario of each robust role."""
        motions, known = self._motions(distances_mm), self._anchor_motions(distances_mm, anchors)
        for _ in range(min(settings.NEW_ANCHORS, settings.POOL_ANCHORS - len(anchors))):
            apart_mm = cdist(motions, known).min(axis=1)
            needs = multipliers * apart_mm * (apart_mm > settings.ANCHORS_APART_MM)
            if needs.max() > 0:
                anchors = (int(needs.argmax()), *anchors)
                known = np.vstack([known, motions[anchors[0]]])
        return anchors

    def _motions(self, distances_mm: Floats) -> Floats:
        """Each scenario's shift in mm and rotation in degrees, which change the correction about as much."""
        shifts_mm, rotations_deg = self._lattice.shifts_mm(distances_mm), self._lattice.rotations_deg(distances_mm)
        return np.hstack([shifts_mm, np.zeros(shifts_mm.shape) if rotations_deg is None else rotations_deg])

    def _anchor_motions(self, distances_mm: Floats, anchors: tuple[int, ...]) -> Floats:
        """No motion, the ends of the sets, then the anchors; none close to an earlier one."""
        chosen = np.zeros((1, 6))
        ends = np.pad(self._lattice.ends_mm(distances_mm), ((0, 0), (0, 3)))
        for candidates, share in ((ends, 0.5), (self._motions(distances_mm)[list(anchors)], 1.0)):
            for motion in candidates.round(2):
                if np.linalg.norm(chosen - motion, axis=1).min() >= share * settings.ANCHORS_APART_MM:
                    chosen = np.vstack([chosen, motion])
        return chosen
