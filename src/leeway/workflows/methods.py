"""The paper's method, and the baselines that it is measured against. All share the solver and the machine's limits."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from leeway.anatomy.margin import towards_robust_organs, with_margins
from leeway.dose.fast import FastDose
from leeway.dose.final import FinalDose
from leeway.evaluate.estimate import Estimate
from leeway.evaluate.goals import Judge
from leeway.evaluate.lattice import lattice
from leeway.evaluate.probability import Probability
from leeway.evaluate.sampling import RobustGoals, sample_goals
from leeway.model.arrays import Floats
from leeway.model.choices import Method, Modality, Scenarios
from leeway.model.goal import RoleGoal
from leeway.model.plan import Plan
from leeway.model.uncertainty import NO_SHIFT, Direction, SetupError, UncertaintySet, directions_of, stretched
from leeway.optimize.constraints import Lagrangian, WorstCase
from leeway.optimize.course import aim_points_mm
from leeway.optimize.fluence import Fluence
from leeway.optimize.prices import opposed_goals, prices
from leeway.optimize.problem import Problem, State
from leeway.optimize.spots import Spots
from leeway.optimize.stages import (
    ideal_beams,
    make_deliverable,
    maximize_probability,
    minimize_healthy_dose,
    optimize_at_fixed_sets,
    start_at_largest_sets,
)
from leeway.workflows.run import Run, Stage
from leeway.workflows.study import Study

_TRACE = Stage("Tracing the beams", "trace", (0.0, 0.05))
_START = Stage("Starting at the largest errors", "optimize", (0.05, 0.08))
_IDEAL = Stage("Stage 1: ideal beams and distances", "optimize", (0.08, 0.25))
_DELIVERABLE = Stage("Stage 1: the plan and distances", "optimize", (0.25, 0.7))
_SPARE = Stage("Stage 2: sparing the organs", "optimize", (0.7, 1.0))
_BASELINE_IDEAL = Stage("Optimizing ideal beams", "optimize", (0.08, 0.3))
_BASELINE_DELIVERABLE = Stage("Optimizing the plan", "optimize", (0.3, 1.0))

_LIMITS_TO_BLAME = {
    modality: f"Ideal beams met the goals in the fast dose, so the limits of delivery may be the cause: {limits}."
    for modality, limits in (
        (Modality.PHOTON, "the protocol's max_segments, and the machine's least MU, area and leaf gap"),
        (Modality.PROTON, "the machine's min_spot_mu"),
    )
}
_ONLY_THE_ORIGIN = np.zeros((1, 3))
_MARGIN_SHARES, _MARGIN_BOOST = (1.0, 0.75, 0.5, 0.25), 1.02
_SHIFTS_TO_CHOOSE_BY, _SEED_TO_CHOOSE_BY = 200, 1


@dataclass(frozen=True, eq=False)
class Planned:
    """Only the paper's method has `sets` of its own, with the `estimate` that it found them in.

    Its `prices` describe the `priced_sets`, those of stage 1.
    """

    plan: Plan
    dose: FinalDose
    opposed: Sequence[RoleGoal] = ()
    sets: Mapping[str, UncertaintySet] | None = None
    estimate: Estimate | None = None
    prices: Mapping[RoleGoal, float] = field(default_factory=dict)
    priced_sets: Mapping[str, UncertaintySet] = field(default_factory=dict)
    margins_mm: Mapping[Direction, float] = field(default_factory=dict)


def optimized(study: Study, scenarios: Scenarios, run: Run) -> Planned:
    error = study.protocol.setup_error
    problem, ideal = _problem(study, error, lattice(error.axes, scenarios, 5, 120), Lagrangian, run)
    probability = Probability(error, nodes_per_angle=5)

    def on_step(state: State, share_done: float) -> None:
        sets = problem.sets(state.distances_mm).items()
        distances_mm = {role: {str(d): own[d] for d in directions_of(error.axes)} for role, own in sets}
        run.iterate(share_done, distances_mm, probability(state.distances_mm))

    with run.stage(_START):
        state = start_at_largest_sets(problem, ideal, on_step)

    # Stage 1, (A1): the plan and the sets together, for the highest probability.
    with run.stage(_IDEAL):
        state = maximize_probability(problem, state, on_step, is_ideal=True)
        ideal_gy = problem.estimate.nominal()
    with run.stage(_DELIVERABLE):
        state = maximize_probability(problem, make_deliverable(problem, state), on_step, is_ideal=False)
        found_prices, priced_sets = prices(problem, state), problem.sets(state.distances_mm)

    # Stage 2, (3.2): the sets fixed, for the lowest dose to healthy tissue.
    with run.stage(_SPARE):
        state = minimize_healthy_dose(problem, state, on_step)
        planned, judge = _planned(problem, state), study.judge
        if not judge.meets_all(planned.dose.in_region(judge.region)) and judge.meets_all(ideal_gy):
            run.warnings.append(_LIMITS_TO_BLAME[study.course.modality])
    sets = problem.sets(state.distances_mm)
    return replace(planned, sets=sets, estimate=problem.estimate, prices=found_prices, priced_sets=priced_sets)


def fixed(study: Study, scenarios: Scenarios, run: Run) -> Planned:
    """The paper's 4.B: the sets stay at their bounds, and the worst case in them is minimized."""
    error = study.protocol.setup_error
    return _baseline(study, error, lattice(error.axes, scenarios, 1, 20), WorstCase, run)


def nominal(study: Study, _: Scenarios, run: Run) -> Planned:
    error = replace(study.protocol.setup_error, bound_mm=NO_SHIFT, range_percent=0.0)
    return _baseline(study, error, _ONLY_THE_ORIGIN, Lagrangian, run)


def margin(study: Study, _: Scenarios, run: Run) -> Planned:
    """A PTV that covers the largest errors, less towards robust organs, as in clinics. Several such margins are tried,
    then the best with a little more dose. They are ranked on other shifts than the plan is later judged on."""
    error = study.protocol.setup_error
    sides = towards_robust_organs(study.judge.patient) & set(directions_of(error.axes))
    shares = _MARGIN_SHARES if sides else _MARGIN_SHARES[:1]
    trials: list[_Trial] = []
    margins_mm: Floats
    for number in range(count := len(shares) + 1):
        if number < len(shares):
            margins_mm, boost = error.limits_mm * [shares[number] if side in sides else 1.0 for side in Direction], 1.0
        else:
            margins_mm, boost = max(trials).margins_mm, _MARGIN_BOOST
        with run.part(f"PTV {number + 1} of {count}", (number / count, (number + 1) / count)):
            trials.append(_on_ptv(study, margins_mm, boost, run))
        if trials[-1].merit[0] == 1:
            break
    best = max(trials)
    return replace(best.planned, margins_mm={side: best.margins_mm[side.value] for side in directions_of(error.axes)})


METHODS: Mapping[Method, Callable[[Study, Scenarios, Run], Planned]] = {
    Method.OPTIMIZED: optimized,
    Method.FIXED: fixed,
    Method.MARGIN: margin,
    Method.NOMINAL: nominal,
}


@dataclass(frozen=True, order=True)
class _Trial:
    """Ranked by how often all goals hold, then by how many do without error, then by how often each does."""

    merit: tuple[float, ...]
    margins_mm: Floats = field(compare=False)
    planned: Planned = field(compare=False)


def _on_ptv(study: Study, margins_mm: Floats, boost: float, run: Run) -> _Trial:
    error, judge = study.protocol.setup_error, study.judge
    patient = with_margins(
        judge.patient, stretched(lattice(error.axes, Scenarios.ADAPTIVE, 10, 200), margins_mm), boost
    )
    on_ptv = replace(study, judge=Judge(patient, judge.region, judge.tolerance), aim_mm=aim_points_mm(patient))
    planned = _baseline(on_ptv, replace(error, bound_mm=NO_SHIFT), _ONLY_THE_ORIGIN, Lagrangian, run)
    estimate = Estimate(judge, FastDose.of(planned.plan, study.course.machine))
    estimate.calibrate(planned.dose, [], error.range_errors)
    sample = sample_goals(
        RobustGoals(judge, estimate), error, judge.tolerance, count=_SHIFTS_TO_CHOOSE_BY, seed=_SEED_TO_CHOOSE_BY
    )
    nominal = [verdict.is_met for verdict in judge.nominal_verdicts(planned.dose.in_region(judge.region))]
    merit = sample.passed.mean() * all(nominal), sum(nominal), sample.is_met.mean()
    return _Trial(merit, margins_mm, planned)


def _baseline(study: Study, error: SetupError, places: Floats, form: type[Lagrangian], run: Run) -> Planned:
    problem, ideal = _problem(study, error, places, form, run)

    def on_step(_: State, share_done: float) -> None:
        run.iterate(share_done, {}, None)

    with run.stage(_BASELINE_IDEAL):
        state = start_at_largest_sets(problem, ideal, on_step)
        state = optimize_at_fixed_sets(problem, state, on_step, is_ideal=True)
    with run.stage(_BASELINE_DELIVERABLE):
        state = optimize_at_fixed_sets(problem, make_deliverable(problem, state), on_step, is_ideal=False)
        return _planned(problem, state)


def _problem(
    study: Study, error: SetupError, places: Floats, form: type[Lagrangian], run: Run
) -> tuple[Problem, Fluence | Spots]:
    with run.stage(_TRACE):
        course, aim_mm = study.course, study.aim_mm
        ideal = ideal_beams(course, study.judge.patient.medium, aim_mm, error, run.warnings)
        return Problem(study.judge, course, error, ideal, aim_mm, places, form), ideal


def _planned(problem: Problem, state: State) -> Planned:
    return Planned(state.delivery.plan(state.variables), problem.calibrate(state), opposed_goals(problem))
