"""The goals in `result.json`: their values, which are missed, and which gave way."""

from collections.abc import Iterator, Sequence

import numpy as np

from leeway.evaluate.goals import Verdict
from leeway.evaluate.outcomes import Outcome
from leeway.evaluate.sampling import Sample, wilson_interval
from leeway.model.goal import Implied, RoleGoal
from leeway.results import schema as records
from leeway.results.plan_result import PlanResult
from leeway.results.wording import LEAST_BINDING_PRICE, concession_in_words
from leeway.support.arrays import Mask, vector
from leeway.support.notices import Notice, WarningKind
from leeway.uncertainty.sets import WITHOUT_ERROR, NamedScenario


def interval_of(passed: Mask) -> tuple[float, float]:
    low, high = wilson_interval(passed)
    return round(low, 4), round(high, 4)


def _met_at(samples: Sequence[Sample]) -> dict[RoleGoal, Mask]:
    return {key: column for one in samples for key, column in zip(one.goals, one.is_met.T, strict=True)}


class GoalRecords:
    """The plan `is_possible` if every goal that it misses without error has given way, and no longer counts.

    A prescription's coverage is the user's own wish, so it is `unmet` if missed; the other implied goals are not.
    """

    def __init__(self, found: PlanResult, outcomes: Sequence[Outcome]) -> None:
        self._found, self._outcomes, self._robust = found, outcomes, found.evaluator.patient.robust_goals
        self._nominal = {(verdict.role, verdict.goal): verdict for verdict in outcomes[0].verdicts}
        given_way, patient = found.assessment.given_way, found.evaluator.patient
        self._conceded = [key for key in given_way if key not in self._robust and not patient.is_main_coverage(*key)]
        missed = [key for key, verdict in self._nominal.items() if not verdict.is_met]
        failed = [key for key in missed if key not in self._conceded]
        self.is_possible, self.concessions = not failed, list(map(self._concession, given_way))
        self.unmet = [
            self._record(self._nominal[key], WITHOUT_ERROR) for key in missed if key in failed or key[1].is_stated
        ]

    def _record(self, verdict: Verdict, named: NamedScenario, is_enforced: bool = True) -> records.GoalRecord:
        goal = verdict.goal
        return records.GoalRecord(
            role=verdict.role,
            goal=str(goal),
            value=round(verdict.value, 3),
            unit=goal.metric.unit,
            met=verdict.is_met,
            required=is_enforced and named.requires(verdict.role, (verdict.role, goal) in self._robust),
            written=goal.written or None,
            implied=goal.implied,
            part=goal.part or None,
        )

    def _concession(self, key: RoleGoal) -> records.Concession:
        """With its value without error, if it is missed there; or else under the worst error that has no shift."""
        verdict, column = self._nominal[key], list(self._nominal).index(key)
        if verdict.is_met:
            unshifted = (o.verdicts[column] for o in self._outcomes if not any(o.named.scenario.shift_mm))
            verdict = max(unshifted, key=lambda one: one.goal.excess(one.value))
        to = [self._record(self._nominal[other], WITHOUT_ERROR) for other in self._outranking(key)]
        return records.Concession(
            goal=self._record(verdict, WITHOUT_ERROR), to=to, still_counts=key not in self._conceded
        )

    def _outranking(self, key: RoleGoal) -> list[RoleGoal]:
        """A baseline may have planned for other goals than these."""
        return [other for other in self._found.planned.outranking.get(key, ()) if other in self._nominal]

    def notices(self) -> Iterator[Notice]:
        for concession in self.concessions:
            if concession.goal.implied not in (None, Implied.COVERAGE) and self._found.method:
                yield Notice(WarningKind.IMPLIED_GOAL_MISSED, concession_in_words(concession))

    def _price(self, key: RoleGoal) -> float | None:
        """Where a goal gives way, relaxing another is spent on that one first."""
        prices = self._found.planned.prices
        return round(prices.get(key, 0.0), 4) if prices and self.is_possible and not self._conceded else None

    def summaries(self, samples: Sequence[Sample]) -> list[records.GoalSummary]:
        met_at, conflicting = _met_at(samples), self._found.planned.conflicting
        return [
            records.GoalSummary(
                role=verdict.role,
                goal=str(verdict.goal),
                unit=verdict.goal.metric.unit,
                sampled=round(float((is_met := met_at[key] & verdict.is_met).mean()), 4),
                interval=interval_of(is_met),
                price=self._price(key),
                binds=(self._price(key) or 0.0) >= LEAST_BINDING_PRICE,
                conflicts=not self.is_possible
                and bool(conflicting)
                and (key in conflicting or not (verdict.is_met or key in self._conceded)),
                robust=key in self._robust,
                priority=verdict.goal.priority,
                written=verdict.goal.written or None,
            )
            for key, verdict in self._nominal.items()
            if not verdict.goal.implied
        ]

    def implied(self, samples: Sequence[Sample]) -> list[records.ImpliedGoal]:
        met_at = _met_at(samples)
        return [
            records.ImpliedGoal(
                role=role,
                implied=goal.implied,
                goal=str(goal),
                part=goal.part or None,
                robust=(role, goal) in self._robust,
                price=self._price((role, goal)),
                sampled=round(float(met_at[role, goal].mean()), 4) if (role, goal) in met_at else None,
            )
            for role, goal in self._nominal
            if goal.implied
        ]

    def broken_promises(self) -> list[records.BrokenPromise]:
        """Each once, however many scenarios share its error. A goal that fails without error is an unmet goal instead.

        One of the protocol's own that gave way under range or random errors alone counts too.
        """
        broken: dict[object, records.BrokenPromise] = {}
        for named, verdict in ((outcome.named, verdict) for outcome in self._outcomes for verdict in outcome.verdicts):
            key, record = (verdict.role, verdict.goal), self._record(verdict, named)
            by_range = key in self._conceded and not verdict.goal.implied and not any(named.scenario.shift_mm)
            if (record.required or by_range) and not verdict.is_met and self._nominal[key].is_met:
                broken.setdefault((named.scenario, key), records.BrokenPromise(scenario=named.name, goal=record))
        return list(broken.values())

    def scenarios(self) -> list[records.ScenarioRecord]:
        firsts = {outcome.named.scenario: outcome.named.name for outcome in reversed(self._outcomes)}
        return [self._scenario(outcome, firsts[outcome.named.scenario]) for outcome in self._outcomes]

    def _scenario(self, outcome: Outcome, first: str) -> records.ScenarioRecord:
        named = outcome.named
        return records.ScenarioRecord(
            name=named.name,
            shift_mm=named.scenario.shift_mm,
            range_error_percent=round(100 * named.scenario.range_error, 6),
            dose_file=records.dose_file(named.name),
            plan_file=records.plan_file(named.name),
            goals=[self._record(verdict, named) for verdict in outcome.verdicts if not verdict.goal.implied],
            implied_goals=[self._record(verdict, named) for verdict in outcome.verdicts if verdict.goal.implied],
            reported_goals=[self._record(verdict, named, is_enforced=False) for verdict in outcome.reported],
            same_as=None if first == named.name else first,
            blur_mm=vector(np.round(named.scenario.blur_mm, 3)),
        )
