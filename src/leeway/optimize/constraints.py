"""The goals of (A1) as constraints in Gy, and their augmented Lagrangian.

The paper's squared penalties have no gradient once a goal is met. Here a DVH goal is a smooth dose level with one
multiplier, and a minimum or maximum has one multiplier for each watched point.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from leeway.dose.lookup import Points
from leeway.model.arrays import Floats, Ints
from leeway.model.goal import Goal, Statistic
from leeway.optimize.levels import MEAN, Levels, solve_levels, spread_gradient
from leeway.optimize.samples import Samples, thinned

_POINT_STIFFNESS = 0.05  # neighbouring points break a limit together, so each pushes less than a whole DVH goal
_LARGEST_MULTIPLIER = 2000.0
_FEWEST_POINTS_IN_TAIL = 30
_WORST_WATCHED = 500
# Besides the worst points, some are watched that come within these shares of the limit: a hot spot can rise anywhere.
_ALSO_WATCHED = ((0.1, 1500), (0.5, 400))
# A body's maximum binds all over the high dose, and an ROI with one view can afford to watch all of that.
_MORE_IN_AN_ONLY_VIEW = 10


@dataclass(eq=False)
class Constraint:
    """One goal in one scenario. `rows` are the samples that it watches, or None for the ROI's spread.

    `offset_gy` is what the exact DVH adds to the value that the watched points give. `margin_gy` aims inside
    the limit, where the tolerance is too small to absorb the solver's last error.
    """

    goal: Goal
    tail_cc: float
    rows: Ints | None
    multipliers: Floats
    offset_gy: float = 0.0
    margin_gy: float = 0.0

    @property
    def sign(self) -> float:
        return 1.0 if self.goal.is_upper else -1.0

    @property
    def is_pointwise(self) -> bool:
        return self.tail_cc == 0

    @classmethod
    def of(cls, goal: Goal, samples: Samples, volume_cc: float) -> "Constraint | None":
        """None for a goal that no dose can break."""
        metric = goal.as_dose_goal().metric
        if metric.statistic is Statistic.MEAN:
            return cls(goal, MEAN, None, np.zeros(1))
        tail_cc = 0.0
        if metric.statistic is Statistic.DOSE_AT_VOLUME:
            hot_cc = metric.argument if metric.in_cc else metric.argument / 100 * volume_cc
            tail_cc = hot_cc if goal.is_upper else volume_cc - hot_cc
        if tail_cc > volume_cc or (tail_cc == volume_cc and goal.metric.statistic is Statistic.VOLUME_AT_DOSE):
            return None
        if tail_cc < 3 * samples.volumes_cc.max() and tail_cc < 0.01 * volume_cc:
            return cls(goal, 0.0, np.empty(0, dtype=int), np.empty(0))
        is_well_sampled = tail_cc >= _FEWEST_POINTS_IN_TAIL * samples.spread_cc.mean()
        return cls(
            goal, min(tail_cc, 0.995 * volume_cc), None if is_well_sampled else np.empty(0, dtype=int), np.zeros(1)
        )

    def watch(self, samples: Samples, dose_gy: Floats, is_only_view: bool) -> None:
        """Choose the points anew from the dose at all samples, keeping those that carry a multiplier."""
        if self.rows is None:
            return
        excess = self.sign * (dose_gy - self.goal.dose_gy) / self.goal.dose_gy
        if not self.is_pointwise:
            excess[samples.volumes_cc == 0] = -np.inf
        count = min(_WORST_WATCHED + int(6 * self.tail_cc / samples.volumes_cc.max()), len(excess))
        plenty = _MORE_IN_AN_ONLY_VIEW if is_only_view else 1
        chosen: list[Ints] = [np.argpartition(-excess, count - 1)[:count]]
        chosen += [thinned(np.flatnonzero(excess > -share), most * plenty) for share, most in _ALSO_WATCHED]
        if not self.is_pointwise:
            self.rows = np.unique(np.concatenate(chosen))
            return
        held, multipliers = self.rows[self.multipliers > 0], self.multipliers[self.multipliers > 0]
        self.rows = np.unique(np.concatenate([held, *chosen]))
        self.multipliers = np.zeros(len(self.rows))
        self.multipliers[np.searchsorted(self.rows, held)] = multipliers


@dataclass(eq=False)
class View:
    """One ROI in one scenario. The shift is `direction`, a point of the unit ball, times the ROI's distances.

    `dose_gy` is the best known dose at all samples, and `exact_gy` each constraint's dose level by the exact DVH.
    """

    role: str
    direction: Floats
    samples: Samples
    constraints: list[Constraint]
    dose_gy: Floats = field(default_factory=lambda: np.empty(0))
    exact_gy: list[float] | None = None


class Lagrangian:
    """The constraints as they stand at one outer iteration, laid out as one array of points.

    The fast dose at each point gets a fixed correction that makes it the best known dose at the current plan.
    """

    def __init__(self, views: Sequence[View], window_gy: float, fast_dose: Callable[[Points], Floats]) -> None:
        blocks: list[tuple[int, Ints, Floats]] = []
        self._levelled = [(n, c) for n, view in enumerate(views) for c in view.constraints if not c.is_pointwise]
        self._pointwise = [(n, c) for n, view in enumerate(views) for c in view.constraints if c.is_pointwise]
        block_of: dict[object, int] = {}
        used = []
        for n, constraint in (*self._levelled, *self._pointwise):
            samples, rows = views[n].samples, constraint.rows
            key = n if rows is None else constraint
            if key not in block_of:
                block_of[key] = len(blocks)
                blocks.append(
                    (n, samples.spread, samples.spread_cc) if rows is None else (n, rows, samples.volumes_cc[rows])
                )
            used.append(block_of[key])
        edges = np.cumsum([0, *(len(rows) for _, rows, _ in blocks)])
        self.points = Points.of(
            np.hstack([views[n].samples.points.positions_mm[:, rows] for n, rows, _ in blocks]),
            np.hstack([views[n].samples.points.depths_mm[:, rows] for n, rows, _ in blocks]),
            np.repeat([n for n, _, _ in blocks], np.diff(edges)),
        )
        self._volumes_cc = np.concatenate([volumes for _, _, volumes in blocks]).astype(np.float32)
        known_gy = np.concatenate([views[n].dose_gy[rows] for n, rows, _ in blocks])
        self._correction_gy = known_gy - fast_dose(self.points)

        levelled = np.array(used[: len(self._levelled)], dtype=int)
        signs, tails_cc = (
            np.array([getattr(c, name) for _, c in self._levelled], float) for name in ("sign", "tail_cc")
        )
        self._levels = Levels(edges[levelled], edges[levelled + 1], signs, tails_cc, window_gy)
        self._first_point = edges[len(blocks) - len(self._pointwise)]
        self._constraints = [constraint for _, constraint in (*self._levelled, *self._pointwise)]
        self._counts = [len(constraint.multipliers) for constraint in self._constraints]
        self._signs = np.repeat([c.sign for c in self._constraints], self._counts)
        self._stiffness = np.repeat(
            [_POINT_STIFFNESS if c.is_pointwise else 1.0 for c in self._constraints], self._counts
        )
        self._multipliers = np.concatenate([constraint.multipliers for constraint in self._constraints])
        self._set_offsets(views, self._values(known_gy))
        self._bounds_gy = np.repeat(
            [c.sign * c.goal.dose_gy - c.offset_gy - c.margin_gy for c in self._constraints], self._counts
        )
        self._excess_gy = self._values(known_gy) - self._bounds_gy

    def _values(self, dose_gy: Floats) -> Floats:
        """Sign x dose of every level, then of every point."""
        at_points = dose_gy[self._first_point :] * self._signs[len(self._levelled) :]
        return np.concatenate([solve_levels(self._levels, dose_gy, self._volumes_cc), at_points])

    def _set_offsets(self, views: Sequence[View], values: Floats) -> None:
        own_values = np.split(values, np.cumsum(self._counts)[:-1])
        for (n, constraint), own in zip((*self._levelled, *self._pointwise), own_values, strict=True):
            if (exact_gy := views[n].exact_gy) is not None:
                constraint.offset_gy = constraint.sign * exact_gy[views[n].constraints.index(constraint)] - own.max()

    @property
    def worst_excess_gy(self) -> float:
        return float(self._excess_gy.max())

    def update_multipliers(self, penalty: float) -> None:
        self._multipliers = np.clip(
            self._multipliers + penalty * self._stiffness * self._excess_gy, 0, _LARGEST_MULTIPLIER
        )
        for constraint, own in zip(
            self._constraints, np.split(self._multipliers, np.cumsum(self._counts)[:-1]), strict=True
        ):
            constraint.multipliers = own

    def __call__(self, fast_dose_gy: Floats, penalty: float) -> tuple[float, Floats]:
        """The value, and its gradient in the dose at each point."""
        dose_gy = fast_dose_gy + self._correction_gy
        values, stiffness, levels = self._values(dose_gy), penalty * self._stiffness, len(self._levelled)
        pulls = np.maximum(self._multipliers + stiffness * (values - self._bounds_gy), 0)
        gradient = spread_gradient(self._levels, dose_gy, self._volumes_cc, values[:levels], pulls[:levels])
        gradient[self._first_point :] = (pulls * self._signs)[levels:]
        return float(((pulls**2 - self._multipliers**2) / stiffness).sum()) / 2, gradient
