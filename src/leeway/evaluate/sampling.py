"""Counting how often a plan meets its goals at random setup errors."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import islice

import numpy as np
from scipy.special import ndtri

from leeway.dose.final import FinalDose, Wanted
from leeway.evaluate.estimate import Estimate
from leeway.evaluate.goals import Judge
from leeway.evaluate.probability import draw_shifts_mm
from leeway.model.arrays import Floats, Mask, vector
from leeway.model.goal import RoleGoal
from leeway.model.grid import Volume
from leeway.model.uncertainty import SetupError

SAMPLES = 500
_SEED = 20150610
_CHECKED = 4


@dataclass(frozen=True, eq=False)
class Sample:
    """`values` (shift, goal) are the worst over the range errors. Goals that need only hold without error keep their
    nominal value."""

    shifts_mm: Floats
    goals: list[RoleGoal]
    values: Floats
    is_met: Mask

    @property
    def passed(self) -> Mask:
        return np.asarray(self.is_met.all(axis=1))


@dataclass(frozen=True)
class Check:
    """The estimate against the final dose at some sampled shifts. `largest_error` is by the unit of the goals."""

    shifts: int
    same_verdict: int
    largest_error: Mapping[str, float]


def wilson_interval(passed: Mask) -> tuple[float, float]:
    """At 95 %."""
    count, share, z = len(passed), float(passed.mean()), float(ndtri(0.975))
    centre = share + z**2 / (2 * count)
    half = z * np.sqrt(share * (1 - share) / count + z**2 / (4 * count**2))
    low, high = np.clip(np.array([centre - half, centre + half]) / (1 + z**2 / count), 0, 1)
    return float(low), float(high)


def sample_goals(
    judge: Judge,
    estimate: Estimate,
    error: SetupError,
    on_done: Callable[[float], None],
    count: int = SAMPLES,
    seed: int = _SEED,
) -> Sample:
    """A goal passes at a shift if it holds without error and, if it is robust, at that shift too."""
    nominal_gy, shifts_mm = estimate.nominal(), draw_shifts_mm(error, count, seed)
    rois = judge.patient.rois
    nominal = judge.nominal_verdicts(nominal_gy)
    goals, values = [(v.role, v.goal) for v in nominal], np.tile([v.value for v in nominal], (count, 1))
    is_robust = np.array([rois[role].role.is_robust for role, _ in goals])
    for row, shift_mm in enumerate(shifts_mm):
        doses = [{r: estimate.shifted(r, shift_mm, off) for r in judge.surroundings} for off in error.range_errors]
        values[row, is_robust] = _worst_values(judge, doses)
        on_done((row + 1) / count)
    return Sample(shifts_mm, goals, values, _are_met(judge, goals, values) & [v.is_met for v in nominal])


def check_sample(judge: Judge, sample: Sample, final: FinalDose, error: SetupError) -> Check:
    """At the first few shifts, which are as random as the rest."""
    columns = [column for column, (role, _) in enumerate(sample.goals) if role in judge.surroundings]
    goals, estimated, exact = [sample.goals[c] for c in columns], sample.values[:_CHECKED, columns], []
    shifts_mm = [vector(shift_mm) for shift_mm in sample.shifts_mm[:_CHECKED]]
    finals = final.each([Wanted(judge.near, shift_mm, off) for shift_mm in shifts_mm for off in error.range_errors])
    while doses := list(islice(finals, len(error.range_errors))):
        exact.append(_worst_values(judge, [dict.fromkeys(judge.surroundings, dose_gy) for dose_gy in doses]))
    largest: dict[str, float] = {}
    for (_, goal), gap in zip(goals, np.abs(estimated - exact).max(axis=0).tolist(), strict=True):
        largest[goal.metric.unit] = max(largest.get(goal.metric.unit, 0.0), gap)
    passed = [_are_met(judge, goals, values).all(axis=1) for values in (estimated, np.array(exact))]
    return Check(len(exact), int(np.sum(passed[0] == passed[1])), largest)


def _worst_values(judge: Judge, doses: list[dict[str, Volume]]) -> list[float]:
    verdicts = [judge.verdicts({role: judge.screened_dvh(role, gy) for role, gy in own.items()}) for own in doses]
    return [max(same, key=lambda v: v.goal.excess(v.value)).value for same in zip(*verdicts, strict=True)]


def _are_met(judge: Judge, goals: list[RoleGoal], values: Floats) -> Mask:
    return np.array([[g.is_met(v, judge.tolerance) for (_, g), v in zip(goals, row, strict=True)] for row in values])
