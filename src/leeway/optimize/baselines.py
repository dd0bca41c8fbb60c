"""What the paper's method is measured against. All share its solver and the machine's limits."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from leeway.anatomy.margin import towards_robust_organs, with_margins
from leeway.evaluate.estimate import Estimate
from leeway.evaluate.goals import GoalEvaluator
from leeway.evaluate.sampling import RobustGoals, sample_goals
from leeway.model.choices import Method, Scenarios
from leeway.model.scenario import NO_SHIFT
from leeway.model.setup_error import Direction, directions_of
from leeway.optimize.case import Planned, PreparedCase
from leeway.optimize.formulation import Formulation, healthy_dose
from leeway.optimize.method import optimized
from leeway.optimize.planner import Planner
from leeway.optimize.state import SolverState
from leeway.optimize.terms.apertures import AperturePenalty
from leeway.optimize.terms.goals import goal_constraints
from leeway.optimize.terms.roughness import Roughness
from leeway.optimize.terms.worst_case import WorstCase
from leeway.support.arrays import Floats
from leeway.support.run import Run, Stage
from leeway.uncertainty.courses import draw_courses
from leeway.uncertainty.lattice import lattice_places
from leeway.uncertainty.margin_recipe import van_herk_margins_mm
from leeway.uncertainty.set_size import SetSize
from leeway.uncertainty.sets import stretched

_SPARING = Stage("Sparing the organs with ideal beams", "optimize", (0.05, 0.15))
_IDEAL = Stage("Optimizing ideal beams", "optimize", (0.05, 0.3))
_DELIVERABLE = Stage("Optimizing the plan", "optimize", (0.3, 1.0))
_ONLY_THE_ORIGIN = np.zeros((1, 3))
_MARGIN_SHARES, _MARGIN_BOOST = (1.0, 0.75, 0.5, 0.25), 1.02
_COURSES_TO_CHOOSE_BY, _SEED_TO_CHOOSE_BY = 200, 1
_WORST_CASE_PENALTY_SCALE = 20.0  # constraints must be stiffer to hold against so heavy an objective


def fixed(case: PreparedCase, scenarios: Scenarios, run: Run) -> Planned:
    """After the paper's 4.B: the sets stay at their bounds, and the worst case in them is minimized.

    Unlike there, the goals stay constraints without error. With an aim, the sets hold just that share of the shifts.
    """
    planner = Planner(case, lattice_places(case.error.axes, scenarios, steps=1, on_surface=20), run)
    fixed_mm = _size(case) * planner.lattice.largest_mm
    formulation = replace(at_largest_sets(planner, case.evaluator), distance_bounds_mm=(fixed_mm, fixed_mm))
    worst_case = replace(formulation, worst_case=WorstCase(100.0), penalty_scale=_WORST_CASE_PENALTY_SCALE)
    if case.aim is None and case.error.is_a_shift_alone:  # as released
        return solved(planner, worst_case)
    # So stiff a problem hardly lowers the dose that it starts with, so the goals are soft constraints first.
    spared = planner.solve(formulation, planner.start, _SPARING).state
    return solved(planner, worst_case, replace(spared, pools={}))


def nominal(case: PreparedCase, _: Scenarios, run: Run) -> Planned:
    return _without_shifts(replace(case, error=replace(case.error, range_percent=0.0, range_sigma_percent=0.0)), run)


def margin(case: PreparedCase, _: Scenarios, run: Run) -> Planned:
    """A PTV with the usual margin, less towards robust organs, as in clinics. Several such margins are tried, then the
    best with a little more dose. They are ranked on other courses than the plan is later judged on."""
    error = case.error
    usual_mm = van_herk_margins_mm(error, case.aim) if error.random_mm.any() else _size(case) * error.limits_mm
    sides = towards_robust_organs(case.evaluator.patient) & set(directions_of(error.axes))
    shares = _MARGIN_SHARES if sides else _MARGIN_SHARES[:1]
    trials: list[_Trial] = []
    margins_mm: Floats
    for number in range(count := len(shares) + 1):
        if number < len(shares):
            margins_mm, boost = usual_mm * [shares[number] if side in sides else 1.0 for side in Direction], 1.0
        else:
            margins_mm, boost = max(trials).margins_mm, _MARGIN_BOOST
        with run.part(f"PTV {number + 1} of {count}", (number / count, (number + 1) / count)):
            trials.append(_on_ptv(case, margins_mm, boost, run))
        if trials[-1].merit[0] >= (case.aim or 1):
            break
    best = max(trials)
    return replace(best.planned, margins_mm={side: best.margins_mm[side.value] for side in directions_of(error.axes)})


METHODS: Mapping[Method, Callable[[PreparedCase, Scenarios, Run], Planned]] = {
    Method.OPTIMIZED: optimized,
    Method.FIXED: fixed,
    Method.MARGIN: margin,
    Method.NOMINAL: nominal,
}


def at_largest_sets(planner: Planner, evaluator: GoalEvaluator) -> Formulation:
    """(3.2) without a stage 1 before it."""
    geometry, lattice = planner.geometry, planner.lattice
    return Formulation(
        geometry,
        evaluator,
        lattice,
        objective=(*healthy_dose(geometry, lattice, weight=0.3), Roughness(0.5), AperturePenalty()),
        constraints=goal_constraints(evaluator),
        distance_bounds_mm=(lattice.largest_mm, lattice.largest_mm),
        is_final=True,
    )


def solved(planner: Planner, formulation: Formulation, start: SolverState | None = None) -> Planned:
    ideal = planner.solve(formulation, start or planner.start, _IDEAL)
    return planner.planned(planner.solve(formulation, ideal.state.deliverable(planner.geometry.ideal), _DELIVERABLE))


def _size(case: PreparedCase) -> float:
    return 1.0 if case.aim is None else SetSize(case.error).holding(case.aim)


def _without_shifts(case: PreparedCase, run: Run) -> Planned:
    planner = Planner(replace(case, error=case.error.without_shifts()), _ONLY_THE_ORIGIN, run)
    return solved(planner, at_largest_sets(planner, case.evaluator))


@dataclass(frozen=True, order=True)
class _Trial:
    """Ranked by how often all goals hold, then by how many do without error, then by how often each does."""

    merit: tuple[float, ...]
    margins_mm: Floats = field(compare=False)
    planned: Planned = field(compare=False)


def _on_ptv(case: PreparedCase, margins_mm: Floats, boost: float, run: Run) -> _Trial:
    error, evaluator = case.error, case.evaluator
    offsets_mm = stretched(lattice_places(error.axes, Scenarios.ADAPTIVE, steps=10, on_surface=200), margins_mm)
    patient = with_margins(evaluator.patient, offsets_mm, boost)
    on_ptv = GoalEvaluator(patient, evaluator.region, evaluator.tolerance)
    planned = _without_shifts(replace(case, evaluator=on_ptv), run)
    estimate = Estimate.of(planned.plan, case.setup.machine, evaluator, error)
    estimate.calibrate(planned.dose, error.scenarios_at([NO_SHIFT]))
    goals = RobustGoals(evaluator, estimate)
    sample = sample_goals(goals, draw_courses(error, _COURSES_TO_CHOOSE_BY, _SEED_TO_CHOOSE_BY), evaluator.tolerance)
    verdicts = evaluator.nominal_verdicts(planned.dose.in_region(evaluator.region))
    is_possible = all(
        verdict.is_met or evaluator.patient.may_be_conceded(verdict.role, verdict.goal) for verdict in verdicts
    )
    met = sum(verdict.is_met for verdict in verdicts)
    return _Trial((sample.passed.mean() * is_possible, met, sample.is_met.mean()), margins_mm, planned)
