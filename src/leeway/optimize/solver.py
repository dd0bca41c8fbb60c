"""An augmented Lagrangian over the plan and the distances together, with L-BFGS-B inside."""

import logging
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import Bounds, minimize

from leeway.dose.lookup import back_project, look_up
from leeway.model.arrays import Floats
from leeway.optimize.constraints import Lagrangian
from leeway.optimize.problem import Problem, State

_log = logging.getLogger(__name__)

_MM_PER_DISTANCE_STEP = 0.1
_FIRST_GROWTH_MM, _LEAST_GROWTH_MM = 2.0, 0.15
_ACCEPTED_MISS = 0.85  # of the tolerance; the rest is left for rounding and for other people's DVHs


@dataclass(frozen=True)
class Objective:
    """`of_distances` gives a value and its gradient; without it the distances stay fixed."""

    healthy_dose_weight: float
    roughness_weight: float
    of_distances: Callable[[Floats], tuple[float, Floats]] | None = None


@dataclass(frozen=True)
class Schedule:
    """The penalty grows from round to round. After the fewest rounds, the solve ends once the goals hold and a round
    gains less than `settled`. Final doses are dear, so they are computed after certain rounds only.

    The delivery's restraint grows with the penalty, and goes on growing after that has stopped.
    """

    fewest_rounds: int
    most_rounds: int
    steps_per_round: int
    first_penalty: float
    last_penalty: float
    final_doses_after: tuple[int, ...] = ()
    is_judged: bool = False
    settled: float = 0.5
    penalty_growth: float = 1.6
    more_restraint: float = 1.0


@dataclass(frozen=True)
class Pace:
    """One round. A distance may grow by `growth_mm`, since only places near the present sets are watched."""

    steps: int
    penalty: float
    restraint: float
    growth_mm: float


class Merit:
    """The function that L-BFGS-B minimizes in one round, over the plan's variables and then the scaled distances."""

    def __init__(self, problem: Problem, start: State, objective: Objective) -> None:
        self._problem, self._delivery, self._objective = problem, start.delivery, objective
        self._healthy = objective.healthy_dose_weight * problem.healthy_dose_tables(start.delivery)
        self._tables, self._table_gradient = start.delivery.layouts.new_tables(), start.delivery.layouts.new_tables()
        limits_mm = np.broadcast_to(problem.error.limits_mm, start.distances_mm.shape)
        low_mm, high_mm = (0 * limits_mm, limits_mm) if objective.of_distances else (start.distances_mm,) * 2
        self._range_mm = low_mm, high_mm

    def descend(
        self, state: State, lagrangian: Lagrangian, pace: Pace, on_step: Callable[[State], None]
    ) -> tuple[State, float]:
        """One round: where it ends, and the value there."""
        delivery, (low_mm, high_mm) = self._delivery, self._range_mm
        bounds = Bounds(
            self.pack(State(delivery, delivery.lower, low_mm)),
            self.pack(State(delivery, delivery.upper, np.minimum(high_mm, state.distances_mm + pace.growth_mm))),
        )
        found = minimize(
            self,
            self.pack(state),
            (lagrangian, pace.penalty, state.variables, delivery.restraint * pace.restraint),
            "L-BFGS-B",
            True,
            bounds=bounds,
            callback=lambda packed: on_step(self.unpack(packed)),
            options={"maxiter": pace.steps, "maxfun": 2 * pace.steps, "ftol": 0, "gtol": 0},
        )
        return self.unpack(found.x), float(found.fun)

    def pack(self, state: State) -> Floats:
        return np.concatenate([state.variables, state.distances_mm.ravel() / _MM_PER_DISTANCE_STEP])

    def unpack(self, packed: Floats) -> State:
        variables, steps = np.split(packed, [len(self._delivery.start)])
        return State(self._delivery, variables, np.clip(steps.reshape(-1, 6) * _MM_PER_DISTANCE_STEP, *self._range_mm))

    def objective(self, state: State) -> tuple[float, Floats, Floats]:
        """The value, and the gradients that do not pass through the tables. Fills the tables and their gradient."""
        self._delivery.fill(state.variables, self._tables)
        roughness, by_variables = self._delivery.roughness(state.variables)
        value = self._objective.roughness_weight * roughness + _dot(self._healthy, self._tables)
        np.copyto(self._table_gradient, self._healthy)
        weight = self._objective.healthy_dose_weight
        value += self._problem.stray_dose(self._tables, self._delivery.layouts, weight, self._table_gradient)
        by_variables *= self._objective.roughness_weight
        if self._objective.of_distances is None:
            return value, by_variables, np.zeros(state.distances_mm.shape)
        of_distances, by_distances = self._objective.of_distances(state.distances_mm)
        return value + of_distances, by_variables, by_distances

    def __call__(
        self, packed: Floats, lagrangian: Lagrangian, penalty: float, centre: Floats, restraint: float
    ) -> tuple[float, Floats]:
        state, layouts = self.unpack(packed), self._delivery.layouts
        value, by_variables, by_distances = self.objective(state)
        shifts_mm = self._problem.shifts_mm(state.distances_mm)
        of_goals, by_dose = lagrangian(look_up(self._tables, layouts, lagrangian.points, shifts_mm), penalty)
        by_shifts = back_project(self._tables, layouts, lagrangian.points, shifts_mm, by_dose, self._table_gradient)
        by_variables = by_variables + self._delivery.pull_back(state.variables, self._table_gradient)
        moved = state.variables - centre
        value, by_variables = value + restraint / 2 * float(moved @ moved), by_variables + restraint * moved
        by_distances = by_distances + self._problem.distance_gradient(by_shifts)
        return value + of_goals, np.concatenate([by_variables, by_distances.ravel() * _MM_PER_DISTANCE_STEP])


def _dot(first: Floats, second: Floats) -> float:
    """In blocks, since one single-precision sum of this length is too noisy for a line search."""
    whole = len(first) // 1024 * 1024
    blocks = np.vecdot(first[:whole].reshape(-1, 1024), second[:whole].reshape(-1, 1024))
    return float(blocks.sum(dtype=float) + first[whole:] @ second[whole:])


def solve(
    problem: Problem, state: State, objective: Objective, schedule: Schedule, on_step: Callable[[State, float], None]
) -> State:
    """If the schedule `is_judged`, the best state whose final dose meets the goals, or else the one that comes closest.
    Otherwise the last."""
    merit = Merit(problem, state, objective)
    if schedule.final_doses_after and state.variables is state.delivery.start:
        problem.calibrate(state, is_rough=True)
    lagrangian, miss = problem.linearize(state)
    value = merit.objective(state)[0] + lagrangian.objective
    best, best_rank = state, (True, np.inf, value)
    penalty, steps = schedule.first_penalty, 0

    def report(reached: State) -> None:
        nonlocal steps
        steps += 1
        on_step(reached, steps / (schedule.most_rounds * schedule.steps_per_round))

    for round_number in range(1, schedule.most_rounds + 1):
        growth = schedule.penalty_growth ** (round_number - 1)
        growth_mm = max(_FIRST_GROWTH_MM / growth, _LEAST_GROWTH_MM)
        pace = Pace(
            schedule.steps_per_round, penalty, schedule.more_restraint * schedule.first_penalty * growth, growth_mm
        )
        state, earlier_value = merit.descend(state, lagrangian, pace, report)[0], value
        lagrangian.update_multipliers(problem.fast_dose(state, lagrangian.points), penalty)
        if is_final := round_number in schedule.final_doses_after:
            problem.calibrate(state)
        lagrangian, miss = problem.linearize(state)
        value = merit.objective(state)[0] + lagrangian.objective
        is_certain = objective.of_distances is not None and (state.distances_mm == problem.error.limits_mm).all()
        # Once a final dose meets the goals, a rising objective promises nothing better.
        change = earlier_value - value if schedule.is_judged else abs(earlier_value - value)
        is_settled = (is_certain and round_number >= min(schedule.final_doses_after, default=1)) or (
            round_number >= schedule.fewest_rounds and change < schedule.settled
        )
        _log.debug(
            "round %d: %d points, penalty %.3g, objective %.2f, miss %.2f%s, distances %s",
            *(round_number, len(lagrangian.points.scenario), penalty, value, miss, " final" * is_final),
            state.distances_mm.round(1).tolist(),
        )
        if is_final and schedule.is_judged:
            # A miss under errors only costs a little of the sets, but one without error costs everything.
            rank = miss > 1 and not problem.meets_nominal_goals(state), max(miss, _ACCEPTED_MISS), value
            best, best_rank = (state, rank) if rank < best_rank else (best, best_rank)
        if is_settled and miss <= _ACCEPTED_MISS and (is_final or not schedule.is_judged):
            break
        penalty = min(penalty * schedule.penalty_growth, schedule.last_penalty)
    return best if schedule.is_judged else state
