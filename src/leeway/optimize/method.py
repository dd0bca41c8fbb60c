"""The paper's method: (A1), then (3.2). `formulation.py` states both."""

from dataclasses import replace

from leeway.evaluate.steering import Steering
from leeway.model.choices import Scenarios
from leeway.optimize import settings
from leeway.optimize.case import Planned, PreparedCase
from leeway.optimize.chance import least_dose
from leeway.optimize.formulation import maximize_probability, minimize_healthy_dose
from leeway.optimize.planner import Planner
from leeway.optimize.prices import prices
from leeway.optimize.solver import Solution
from leeway.optimize.state import SolverState
from leeway.support.notices import Notice, WarningKind
from leeway.support.run import Run, Stage
from leeway.uncertainty.lattice import lattice_places

_IDEAL = Stage("Stage 1: ideal beams and distances", "optimize", (0.05, 0.25))
_IDEAL_SPARING = Stage("Sparing the organs with ideal beams", "optimize", (0.25, 0.25))
_DELIVERABLE = Stage("Stage 1: the plan and distances", "optimize", (0.25, 0.65))
_PRICES = Stage("Pricing the goals", "optimize", (0.65, 0.7))
_SPARING = Stage("Stage 2: sparing the organs", "optimize", (0.7, 1.0))


def optimized(case: PreparedCase, scenarios: Scenarios, run: Run) -> Planned:
    """With an aim, the least dose at that probability; without one, or where it is out of reach, the likeliest plan."""
    places = lattice_places(case.error.axes, scenarios, steps=5, on_surface=120)
    if case.aim is None:
        return _likeliest(Planner(case, places, run), case, run)
    steering, earlier, steps = Steering(case.evaluator, case.error, case.aim), len(run.warnings), len(run.steps)
    with run.part("", (0.0, 0.8)):
        if planned := least_dose(Planner(case, places, run), case, steering, run):
            return planned
    del run.warnings[earlier:], run.steps[steps:]  # they are of a plan that is not written
    with run.part("The likeliest plan instead", (0.8, 1.0)):
        planned = _likeliest(Planner(case, places, run), case, run)
    assert planned.estimate
    return replace(planned, steering_share=steering.share(planned.estimate))


def _likeliest(planner: Planner, case: PreparedCase, run: Run) -> Planned:
    geometry, evaluator, lattice = planner.geometry, case.evaluator, planner.lattice

    stage_1 = maximize_probability(geometry, evaluator, lattice)
    ideal = planner.solve(stage_1, planner.start, _IDEAL)
    start = ideal.state
    if geometry.ideal.spares_before_sequencing:
        start = _spared(planner, case, start, _IDEAL_SPARING, settings.ROUNDS_BEFORE_SEQUENCING).state
    likeliest = planner.solve(stage_1, start.deliverable(geometry.ideal), _DELIVERABLE)
    with run.stage(_PRICES):
        goal_prices = prices(stage_1, likeliest)

    spared = _spared(planner, case, likeliest.state, _SPARING)
    if ideal.meets_nominal_goals and not spared.meets_nominal_goals:
        run.warnings.append(
            Notice(
                WarningKind.DELIVERY_LIMITS,
                "Ideal beams met the goals in the fast dose, so the limits of delivery may be the cause: "
                f"{geometry.ideal.limits_left_out}.",
            )
        )
    sets = lattice.sets(spared.state.iterate.distances_mm)
    planned = replace(planner.planned(spared), sets=sets, estimate=planner.calibration.estimate)
    if not spared.meets_nominal_goals:  # the probability is zero, whatever one goal is relaxed by
        return planned
    return replace(planned, prices=goal_prices, priced_sets=lattice.sets(likeliest.state.iterate.distances_mm))


def _spared(
    planner: Planner, case: PreparedCase, state: SolverState, stage: Stage, most_rounds: int | None = None
) -> Solution:
    stage_2 = minimize_healthy_dose(planner.geometry, case.evaluator, planner.lattice, state.iterate.distances_mm)
    start = replace(state.iterate, distances_mm=stage_2.distance_bounds_mm[1])
    return planner.solve(stage_2, replace(state, iterate=start), stage, most_rounds)
