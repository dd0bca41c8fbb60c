"""Each goal as a constraint in Gy over a whole uncertainty set, of which only the worst places are watched.

A probe is a place in the set with a range error. After each round all probes are scanned. A DVH goal then watches the
worst probes, with one multiplier each. A minimum or maximum watches the worst pairs of a probe and a point.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from leeway.dose.interpolate import slopes_at, values_at
from leeway.evaluate.dvh import Dvh
from leeway.evaluate.points import doses_at_volume, tail_of, thinned
from leeway.model.arrays import Floats, Ints
from leeway.model.goal import Goal, Statistic, Tolerance
from leeway.model.grid import GRID_SPACING_MM, Volume
from leeway.model.kernels import kernel
from leeway.optimize.levels import MEAN
from leeway.optimize.samples import Samples, drawn

_LARGEST_MARGIN_GY, _AMPLE_TOLERANCE_GY = 0.25, 0.5

_POINTS_PER_VIEW, _POINTS_PER_ONLY_VIEW = 600, 2500
_POINTS_PER_COVERAGE_VIEW = 1800  # sparing would open cold spots between fewer points
_NEW_VIEWS, _MOST_IDLE_ROUNDS = 8, 2
_VIEWS_APART = 0.45  # in the unit ball
_WORSE_THAN_HELD_GY = 0.05
_FAR_WITHIN_SHARE = 0.06
_NARROWEST_WINDOW_SHARE = 0.008
# The rounded step of this half-width has the variance of a voxel in an even gradient.
_WINDOW_MM = GRID_SPACING_MM * np.sqrt(5 / 12)

_CELL_MM, _MOST_CELLS = 1.5, 1_000_000
_WORST_WATCHED = 1500
# Besides the worst points, some are watched that come within these shares of the limit: a hot spot can rise anywhere.
_ALSO_WATCHED = ((0.03, 4000), (0.1, 5000), (0.5, 1500))
_CHECKED_PROBES = 3


@dataclass(frozen=True, eq=False)
class Sight:
    """An ROI's dose at one probe, and its DVH."""

    dose_gy: Volume
    dvh: Dvh


class Limit(ABC):
    """`probes`, `multipliers` and `gy_per_unit` have an entry per constraint; `rows`, `row_probes` and `known_gy` have
    one per watched point.
    """

    stiffness = 1.0

    def __init__(self, role: str, goal: Goal, samples: Samples, tolerance: Tolerance) -> None:
        self.role, self.goal, self.samples = role, goal, samples
        self.sign = 1.0 if goal.is_upper else -1.0
        self._allowance = goal.allowance(tolerance)
        self.probes = self.rows = self.row_probes = np.empty(0, dtype=np.int64)
        self.multipliers = self.known_gy = self.gy_per_unit = np.empty(0)

    @property
    def aims_gy(self) -> Floats:
        """For sign x dose. They lie inside the limit where the tolerance is worth too few Gy to absorb the last error,
        as on a steep DVH."""
        lacking = np.maximum(1 - self._allowance * self.gy_per_unit / _AMPLE_TOLERANCE_GY, 0)
        return self.sign * self.goal.dose_gy - _LARGEST_MARGIN_GY * lacking

    def exact_gy(self, dvh: Dvh) -> float:
        return self.sign * dvh.value(self.goal.as_dose_goal().metric)

    @abstractmethod
    def start_scan(self, shifts_mm: Floats) -> None: ...

    @abstractmethod
    def scan(self, first: int, doses_gy: Floats) -> None:
        """Take in the doses (sample, probe) from the probe `first` on."""

    @abstractmethod
    def choose(self, places: Floats) -> Ints:
        """Choose what to watch, keeping all that carries a multiplier. Returns the probes that it needs to see."""

    @abstractmethod
    def see(self, sights: Mapping[int, Sight]) -> None: ...


def limit_of(role: str, goal: Goal, samples: Samples, tolerance: Tolerance) -> Limit | None:
    """None for a goal that no dose can break."""
    metric, volume_cc = goal.as_dose_goal().metric, float(samples.volumes_cc.sum())
    if metric.statistic is Statistic.MEAN:
        return LevelLimit(role, goal, samples, tolerance, MEAN)
    tail_cc = 0.0
    if metric.statistic is Statistic.DOSE_AT_VOLUME:
        hot_cc = metric.hot_cc(volume_cc)
        tail_cc = hot_cc if goal.is_upper else volume_cc - hot_cc
    if tail_cc > volume_cc or (tail_cc == volume_cc and goal.metric.statistic is Statistic.VOLUME_AT_DOSE):
        return None
    if tail_cc < volume_cc / 2 and not tail_of(metric, volume_cc):
        return PointLimit(role, goal, samples, tolerance)
    return LevelLimit(role, goal, samples, tolerance, min(tail_cc, 0.995 * volume_cc))


class LevelLimit(Limit):
    """A view is a watched probe. It has `counts` points, drawn mostly from where the dose is near the level."""

    def __init__(self, role: str, goal: Goal, samples: Samples, tolerance: Tolerance, tail_cc: float) -> None:
        super().__init__(role, goal, samples, tolerance)
        self.tail_cc, self._idle_rounds = tail_cc, np.empty(0, dtype=np.int64)

    def start_scan(self, shifts_mm: Floats) -> None:
        self._rough_gy = np.empty(len(shifts_mm))

    def scan(self, first: int, doses_gy: Floats) -> None:
        volumes_cc, own = self.samples.volumes_cc, slice(first, first + doses_gy.shape[1])
        if self.tail_cc == MEAN:
            self._rough_gy[own] = self.sign * volumes_cc @ doses_gy[: len(volumes_cc)] / volumes_cc.sum()
        else:
            hot_cc = self.tail_cc if self.goal.is_upper else volumes_cc.sum() - self.tail_cc
            self._rough_gy[own] = self.sign * doses_at_volume(doses_gy, volumes_cc, hot_cc, 1.5 * self.goal.dose_gy)

    def choose(self, places: Floats) -> Ints:
        # A view that is dropped as soon as it stops pulling breaks in the next round, and the solver goes in circles.
        self._idle_rounds = np.where(self.multipliers > 0, 0, self._idle_rounds + 1)
        held = self._idle_rounds <= _MOST_IDLE_ROUNDS
        chosen, excess_gy = self.probes[held].tolist(), self._rough_gy - self.sign * self.goal.dose_gy
        apart = _VIEWS_APART if np.count_nonzero(np.abs(places[:, :3]).max(axis=0)) > 1 else _VIEWS_APART / 3
        hidden = excess_gy < min(-_FAR_WITHIN_SHARE * self.goal.dose_gy, excess_gy.max())
        for probe in chosen:
            is_near = np.linalg.norm(places - places[probe], axis=1) < apart
            hidden |= is_near & (excess_gy < excess_gy[probe] + _WORSE_THAN_HELD_GY)
        for _ in range(_NEW_VIEWS):
            if not hidden.all():
                chosen.append(int(np.where(hidden, -np.inf, excess_gy).argmax()))
                hidden |= np.linalg.norm(places - places[chosen[-1]], axis=1) < apart
        self.probes = np.array(chosen)
        added = 0, len(chosen) - held.sum()
        self.multipliers = np.pad(self.multipliers[held], added)
        self._idle_rounds = np.pad(self._idle_rounds[held], added, constant_values=_MOST_IDLE_ROUNDS)
        return self.probes

    def see(self, sights: Mapping[int, Sight]) -> None:
        seen = [sights[probe] for probe in self.probes.tolist()]
        count = _POINTS_PER_VIEW if self.goal.is_upper else _POINTS_PER_COVERAGE_VIEW
        count = count if len(self._rough_gy) > 1 else _POINTS_PER_ONLY_VIEW
        rows, known_gy, volumes_cc, windows_gy = zip(*(self._view(s.dose_gy, count) for s in seen), strict=True)
        self.counts = np.array([len(own) for own in rows])
        self.rows, self.row_probes = np.concatenate(rows), np.repeat(self.probes, self.counts)
        self.known_gy, self.volumes_cc, self.windows_gy = map(np.concatenate, (known_gy, volumes_cc, windows_gy))
        self.exact_levels_gy = np.array([self.exact_gy(sight.dvh) for sight in seen])
        self.gy_per_unit = np.array([self._gy_per_unit(sight.dvh) for sight in seen])

    def _view(self, dose_gy: Volume, count: int) -> tuple[Ints, Floats, Floats, Floats]:
        volumes_cc, positions_mm = self.samples.volumes_cc, self.samples.points.positions_mm
        known_gy, importance = values_at(dose_gy, positions_mm[:, : len(volumes_cc)]), volumes_cc.copy()
        total_cc = volumes_cc.sum()
        if self.tail_cc != MEAN:
            order = np.argsort(-self.sign * known_gy)
            width_cc = 0.35 * min(self.tail_cc, total_cc - self.tail_cc)
            importance[order] /= 1 + ((np.cumsum(volumes_cc[order]) - self.tail_cc) / width_cc) ** 2
        rows, chances = drawn(importance, count)
        stands_for_cc = volumes_cc[rows] / chances
        windows_gy = np.hypot(
            _NARROWEST_WINDOW_SHARE * self.goal.dose_gy, _WINDOW_MM * slopes_at(dose_gy, positions_mm[:, rows])
        )
        # The few points far from the level take up what the draw gained or lost in volume.
        is_rare = chances <= np.median(chances)
        stands_for_cc[is_rare] *= max(1 + (total_cc - stands_for_cc.sum()) / stands_for_cc[is_rare].sum(), 0.1)
        stands_for_cc *= total_cc / stands_for_cc.sum()
        return rows, known_gy[rows], stands_for_cc, windows_gy

    def _gy_per_unit(self, dvh: Dvh) -> float:
        """What one more unit of the goal's own limit is worth."""
        if self.goal.metric.statistic is not Statistic.VOLUME_AT_DOSE:
            return 1.0
        metric, half = self.goal.as_dose_goal().metric, min(0.5, self.goal.limit / 4)
        less_gy, more_gy = (dvh.value(replace(metric, argument=metric.argument + step)) for step in (-half, half))
        return (less_gy - more_gy) / (2 * half)


class PointLimit(Limit):
    """A point under one shift sees nearly the dose of its neighbour under another. So pairs are sorted into cells by
    where they lie relative to the beams, and only the worst of each cell is a candidate."""

    stiffness = 0.05  # neighbouring points break a limit together, so each pushes less than a whole DVH goal

    def start_scan(self, shifts_mm: Floats) -> None:
        positions_mm, held = self.samples.points.positions_mm, self.multipliers > 0
        self.rows, self.probes, self.multipliers = self.rows[held], self.probes[held], self.multipliers[held]
        self.known_gy, self._shifts_mm = np.empty(held.sum()), shifts_mm
        self._worst_gy = np.empty(len(shifts_mm))
        if len(shifts_mm) > 1:
            self._low_mm = positions_mm.min(axis=1) - shifts_mm.max(axis=0)
            size_mm = positions_mm.max(axis=1) - shifts_mm.min(axis=0) - self._low_mm
            self._cell_mm = max(_CELL_MM, float(size_mm.prod() / _MOST_CELLS) ** (1 / 3))
            self._best_gy = np.full((size_mm / self._cell_mm).astype(int) + 2, -np.inf, dtype=np.float32)
            self._pairs = np.zeros(self._best_gy.shape, dtype=np.int64)

    def scan(self, first: int, doses_gy: Floats) -> None:
        own, signed_gy = slice(first, first + doses_gy.shape[1]), doses_gy * np.float32(self.sign)
        self._worst_gy[own] = signed_gy.max(axis=0)
        inside = (own.start <= self.probes) & (self.probes < own.stop)
        self.known_gy[inside] = doses_gy[self.rows[inside], self.probes[inside] - first]
        if len(self._shifts_mm) == 1:
            self._best_gy, self._pairs = signed_gy[:, 0], np.arange(len(signed_gy))
            return
        places = (self.samples.points.positions_mm.T - self._low_mm) / self._cell_mm + 0.5
        _keep_worst(signed_gy, places, self._shifts_mm[own] / self._cell_mm, first, self._best_gy, self._pairs)

    def choose(self, places: Floats) -> Ints:
        farthest_gy = (self.sign - _ALSO_WATCHED[-1][0]) * self.goal.dose_gy
        reached, samples = np.flatnonzero(self._best_gy > farthest_gy), self.samples.points.positions_mm.shape[1]
        if len(reached) < _WORST_WATCHED:
            reached = np.flatnonzero(self._best_gy > -np.inf)
        best_gy = self._best_gy.ravel()[reached]
        excess, count = best_gy / self.goal.dose_gy - self.sign, min(_WORST_WATCHED, len(reached))
        tiers = (thinned(np.flatnonzero(excess > -share), most) for share, most in _ALSO_WATCHED)
        cells = np.concatenate([np.argpartition(-excess, count - 1)[:count], *tiers])
        pairs = np.concatenate([self.probes * samples + self.rows, self._pairs.ravel()[reached[cells]]])
        pairs, firsts = np.unique(pairs, return_index=True)
        self.probes, self.rows = np.divmod(pairs, samples)
        self.known_gy = np.concatenate([self.known_gy, self.sign * best_gy[cells]])[firsts]
        self.multipliers = np.pad(self.multipliers, (0, len(cells)))[firsts]
        self.row_probes, self.gy_per_unit = self.probes, np.ones(len(pairs))
        return np.argsort(-self._worst_gy, kind="stable")[:_CHECKED_PROBES]

    def see(self, sights: Mapping[int, Sight]) -> None:
        self.offset_gy = max(self.exact_gy(sight.dvh) for sight in sights.values()) - self._worst_gy.max()


@kernel
def _keep_worst(signed_gy: Floats, places: Floats, shifts: Floats, first: int, best_gy: Floats, pairs: Ints) -> None:
    """Places and shifts are in cells. A pair is numbered probe x samples + sample."""
    for n in range(len(signed_gy)):
        x, y, z = places[n, 0], places[n, 1], places[n, 2]
        for m in range(len(shifts)):
            i, j, k = np.uint32(x - shifts[m, 0]), np.uint32(y - shifts[m, 1]), np.uint32(z - shifts[m, 2])
            if signed_gy[n, m] > best_gy[i, j, k]:
                best_gy[i, j, k], pairs[i, j, k] = signed_gy[n, m], (first + m) * len(signed_gy) + n
