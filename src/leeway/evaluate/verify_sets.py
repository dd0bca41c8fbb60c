"""The sets that a finished plan holds in: searched for shifts that break a goal, and shrunk to leave them out."""

from collections.abc import Mapping
from itertools import chain, count

import numpy as np
from scipy.optimize import minimize

from leeway.dose.final.dose import FinalDose
from leeway.evaluate.estimate import Estimate
from leeway.evaluate.goals import GoalEvaluator
from leeway.model.choices import Scenarios
from leeway.model.setup_error import SetupError
from leeway.support.arrays import Floats, Vector, vector
from leeway.uncertainty.lattice import lattice_places
from leeway.uncertainty.probability import Probability, improbability
from leeway.uncertainty.sets import UncertaintySet, octant_of, stretched

_AXIS_STEPS, _ON_SURFACE = 10, 200
_CLOSE_ENOUGH_MM = 0.02
_MOST_PASSES = 12
_RETREAT = 0.9
_MOST_BISECTED = 40
_ANCHORED_OFF_AXIS = 2
_TRUSTED_MM, _MOST_RESTARTS = 1.0, 2  # how far from its anchors the estimate may place an edge
# Shares of the tolerance. At an anchor the estimate is within a few mGy of the written dose; elsewhere it needs room.
_USABLE_ON_AXIS, _USABLE_OFF_AXIS = 0.96, 0.8
_WELL_WITHIN = -1.0


class _Search:
    """One role's set. `edges_mm` are shifts just beyond which a goal breaks."""

    def __init__(
        self, evaluator: GoalEvaluator, estimate: Estimate, error: SetupError, places: Floats, role: str
    ) -> None:
        self._evaluator, self._estimate, self._error, self._places, self._role = (
            evaluator,
            estimate,
            error,
            places,
            role,
        )
        self._unshifted = self._miss(np.zeros(3))
        self.holds_at_all = self._unshifted <= 1
        self.edges_mm = np.empty((0, 3))
        self._misses, self._seen_mm = np.full(len(places), np.inf), np.full(places.shape, np.inf)

    def _miss(self, shift_mm: Floats) -> float:
        doses = (self._estimate.dose(self._role, scenario) for scenario in self._error.scenarios_at([shift_mm]))
        return max(self._evaluator.worst_miss(self._role, dose_gy) for dose_gy in doses)

    def _usable(self, shift_mm: Floats) -> float:
        usable = _USABLE_ON_AXIS if np.count_nonzero(shift_mm) <= 1 else _USABLE_OFF_AXIS
        return max(usable, (self._unshifted + 1) / 2)

    def finds_a_break(self, distances_mm: Floats) -> bool:
        """Look all over the set, but not again where the goals held with room to spare."""
        shifts_mm = stretched(self._places, distances_mm)
        is_stale = (np.linalg.norm(shifts_mm - self._seen_mm, axis=1) > 0.3) | (self._misses > _WELL_WITHIN)
        self._misses[is_stale] = [self._miss(shift_mm) for shift_mm in shifts_mm[is_stale]]
        self._seen_mm[is_stale] = shifts_mm[is_stale]
        broken_mm = shifts_mm[self._misses > [self._usable(shift_mm) for shift_mm in shifts_mm]]
        innermost = np.argsort(np.linalg.norm(broken_mm, axis=1), kind="stable")[:_MOST_BISECTED]
        self.leave_out(broken_mm[innermost])
        return bool(len(broken_mm))

    def leave_out(self, broken_mm: Floats) -> None:
        self.edges_mm = np.vstack([self.edges_mm, *map(self._edge_mm, broken_mm)])

    def _edge_mm(self, broken_mm: Floats) -> Floats:
        length_mm, usable = float(np.linalg.norm(broken_mm)), self._usable(broken_mm)
        good, bad, step = 0.0, 1.0, 4 * _CLOSE_ENOUGH_MM / length_mm
        while (bad - good) * length_mm > _CLOSE_ENOUGH_MM:
            trial, step = max(bad - step, (good + bad) / 2), 4 * step  # most breaks lie close to the surface
            good, bad = (trial, bad) if self._miss(trial * broken_mm) <= usable else (good, trial)
        return max(good, 1e-4) * broken_mm

    def anchors_mm(self, distances_mm: Floats, off_axis: int) -> list[Vector]:
        """Where the estimate must be exact: at the ends of the axes, and at the worst places off them."""
        shifts_mm = UncertaintySet(tuple(distances_mm.tolist())).ends_mm(self._error.axes)
        is_close = (np.count_nonzero(self._places, axis=1) > 1) & (self._misses > _WELL_WITHIN)
        is_close &= np.isfinite(self._misses)  # an empty set was never searched
        worst = [row for row in np.argsort(-self._misses, kind="stable") if is_close[row]][:off_axis]
        return shifts_mm + [vector(self._seen_mm[row]) for row in worst]


def verified_sets(
    evaluator: GoalEvaluator,
    estimate: Estimate,
    final: FinalDose,
    error: SetupError,
    largest: Mapping[str, UncertaintySet],
    scenarios: Scenarios = Scenarios.ADAPTIVE,
    broken_mm: Mapping[str, Floats] | None = None,
) -> dict[str, UncertaintySet]:
    """The most probable sets, within the largest, in which each role's goals hold. They leave out `broken_mm`,
    shifts at which a role's goals are known to fail."""
    places = lattice_places(error.axes, scenarios, _AXIS_STEPS, _ON_SURFACE)[1:]
    largest_mm = anchored_mm = np.array([np.round(one.distances_mm, 2) for one in largest.values()])
    for _ in range(1 + _MOST_RESTARTS):
        searches = [_Search(evaluator, estimate, error, places, role) for role in largest]
        for search, role in zip(searches, largest, strict=True):
            search.leave_out((broken_mm or {}).get(role, np.empty((0, 3))))
        distances_mm = _shrunk(searches, error, largest_mm * [[search.holds_at_all] for search in searches])
        is_new = _anchor(searches, distances_mm, estimate, final, error, _ANCHORED_OFF_AXIS)
        # An edge that was found far from any anchor may lie too far in, and shrinking alone would never undo that.
        if not is_new or np.abs(distances_mm - anchored_mm).max() <= _TRUSTED_MM:
            break
        anchored_mm = distances_mm
    while is_new:
        distances_mm = _shrunk(searches, error, distances_mm)
        is_new = _anchor(searches, distances_mm, estimate, final, error, 0)
    return {role: UncertaintySet(tuple(row)) for role, row in zip(largest, distances_mm.tolist(), strict=True)}


def _shrunk(searches: list[_Search], error: SetupError, limits_mm: Floats) -> Floats:
    """Until the estimate shows no break in any set."""
    for passes in count(1):
        distances_mm = _most_probable(error, limits_mm, [search.edges_mm for search in searches])
        is_broken = [
            row.any() and search.finds_a_break(row) for search, row in zip(searches, distances_mm, strict=True)
        ]
        if not any(is_broken):
            break
        if passes > _MOST_PASSES:
            limits_mm = np.where(np.array(is_broken)[:, None], _rounded_down(_RETREAT * distances_mm), distances_mm)
    return distances_mm


def _anchor(
    searches: list[_Search],
    distances_mm: Floats,
    estimate: Estimate,
    final: FinalDose,
    error: SetupError,
    off_axis: int,
) -> bool:
    shifts_mm = (search.anchors_mm(row, off_axis) for search, row in zip(searches, distances_mm, strict=True))
    return estimate.anchor(final, error.scenarios_at(chain(*shifts_mm)))


def _most_probable(error: SetupError, limits_mm: Floats, edges_mm: list[Floats]) -> Floats:
    """A point x is left out of a set if the sum of (x / distance)^2 is at least one: linear in 1 / distance^2."""
    limits_mm, rows = limits_mm.copy(), []
    for role, role_edges_mm in enumerate(edges_mm):
        for edge_mm, octant in zip(role_edges_mm, octant_of(role_edges_mm), strict=True):
            if np.count_nonzero(edge_mm) == 1:
                limits_mm[role, octant] = np.minimum(limits_mm[role, octant], np.where(edge_mm, abs(edge_mm), np.inf))
            else:
                rows.append(np.bincount(6 * role + octant, edge_mm**2, limits_mm.size))
    if all(row @ np.maximum(limits_mm.ravel(), 1e-3) ** -2 >= 1 for row in rows):
        return _rounded_down(limits_mm)
    squares_mm2, objective = np.array(rows), improbability(Probability(error, 6))
    high_mm = np.maximum(limits_mm.ravel(), 1e-3)

    def feasible(flat_mm: Floats) -> Floats:
        """Each set scaled until it leaves all its points out."""
        shares = np.minimum(np.sqrt(squares_mm2 @ flat_mm**-2), 1)
        owners = squares_mm2.reshape(len(rows), -1, 6).any(axis=2)
        return flat_mm * np.repeat(np.where(owners, shares[:, None], 1).min(axis=0), 6)

    def in_logs(logs: Floats) -> tuple[float, Floats]:
        value, gradient = objective(np.exp(logs).reshape(-1, 6))
        return value / 100, gradient.ravel() * np.exp(logs) / 100

    outside = {
        "type": "ineq",
        "fun": lambda logs: np.log(squares_mm2 @ np.exp(-2 * logs)),
        "jac": lambda logs: -2 * (terms := squares_mm2 * np.exp(-2 * logs)) / terms.sum(axis=1, keepdims=True),
    }
    start, bounds = np.log(feasible(high_mm)), [(None, high) for high in np.log(high_mm)]
    found = minimize(in_logs, start, jac=True, method="SLSQP", bounds=bounds, constraints=outside, tol=1e-7).x
    best = min(start, np.log(feasible(np.minimum(np.exp(found), high_mm))), key=lambda logs: in_logs(logs)[0])
    return _rounded_down(np.exp(best).reshape(-1, 6))


def _rounded_down(distances_mm: Floats) -> Floats:
    return np.floor(distances_mm * 100 + 1e-2) / 100
