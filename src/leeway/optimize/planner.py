"""One case on its way through a method's solves."""

from leeway.delivery.aim import Aims, aims_by_beam
from leeway.delivery.delivery import MachineDelivery
from leeway.delivery.techniques import TECHNIQUES
from leeway.evaluate.estimate import Estimate
from leeway.model.choices import StopReason
from leeway.model.setup_error import directions_of
from leeway.optimize.calibration import Calibration
from leeway.optimize.case import Planned, PreparedCase, SolveReport
from leeway.optimize.conflicts import conflicting_goals, outranking_goals
from leeway.optimize.formulation import Formulation
from leeway.optimize.geometry import Geometry
from leeway.optimize.solver import Solution, solve
from leeway.optimize.state import Iterate, SolverState
from leeway.optimize.terms.objectives import objectives_of
from leeway.support.arrays import Floats
from leeway.support.notices import Notice, WarningKind
from leeway.support.run import Run, Stage
from leeway.uncertainty.lattice import ScenarioLattice
from leeway.uncertainty.probability import Probability

_TRACE = Stage("Tracing the beams", "trace", (0.0, 0.05))
_UNFINISHED = {
    StopReason.ROUND_LIMIT: "reached its limit of rounds",
    StopReason.STALLED: "stalled, since its steps no longer agreed with the final dose",
}


class Planner:
    """Holds the geometry, which is traced once, and reports each solve to the run. `places` lie in the unit ball."""

    def __init__(self, case: PreparedCase, places: Floats, run: Run) -> None:
        self._run, self._solves, evaluator = run, list[SolveReport](), case.evaluator
        with run.stage(_TRACE):
            aims = Aims(aims_by_beam(case.setup, evaluator.patient), evaluator.patient.medium, case.error)
            ideal = TECHNIQUES[case.setup.technique](case.setup, aims, run.warnings)
            self.geometry = Geometry(evaluator.patient, evaluator.region, case.setup, ideal)
            self.lattice = ScenarioLattice(case.error, tuple(evaluator.surroundings), places)
            self.calibration = Calibration(self.geometry, evaluator, self.lattice)
            self.start = SolverState(Iterate(ideal, self.geometry.open_beams, self.lattice.largest_mm))

    def solve(
        self, formulation: Formulation, state: SolverState, stage: Stage, most_rounds: int | None = None
    ) -> Solution:
        error, (low_mm, high_mm) = self.lattice.error, formulation.distance_bounds_mm
        probability = Probability(error, nodes_per_angle=5) if (low_mm < high_mm).any() else None

        def on_step(distances_mm: Floats, share_done: float) -> None:
            sets = self.lattice.sets(distances_mm) if probability else {}
            by_role = {role: {str(side): sets[role][side] for side in directions_of(error.axes)} for role in sets}
            self._run.iterate(share_done, by_role, probability(distances_mm) if probability else None)

        with self._run.stage(stage):
            found = solve(formulation, state, self.calibration, on_step, most_rounds)
        self._solves.append(
            SolveReport(stage.title, found.reason, found.rounds, found.rejected_rounds, found.final_doses)
        )
        return found

    def estimate_of(self, solution: Solution) -> Estimate:
        """Valid until the next solve."""
        state = solution.state
        self.calibration.follow(state.iterate)
        if state.iterate.delivery.is_deliverable:
            self.calibration.calibrate(state.iterate, state.anchors)
        return self.calibration.estimate

    def planned(self, solution: Solution) -> Planned:
        state = solution.state
        if cause := _UNFINISHED.get(solution.reason):
            self._run.warnings.append(
                Notice(
                    WarningKind.SOLVER_UNFINISHED,
                    f"The solver {cause}, and ended on the best plan that final doses had checked. "
                    "A better one may exist.",
                )
            )
        assert isinstance(state.iterate.delivery, MachineDelivery)
        self._run.warnings += state.iterate.delivery.restrictions(state.iterate.variables)
        dose = self.calibration.calibrate(state.iterate, state.anchors)
        plan = state.iterate.delivery.plan(state.iterate.variables)
        return Planned(
            plan,
            dose,
            tuple(self._solves),
            conflicting_goals(solution.lagrangian),
            outranking_goals(solution.lagrangian, state.iterate),
            objectives_of(self.geometry),
        )
