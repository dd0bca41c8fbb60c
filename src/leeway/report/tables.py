"""A result's goals, scenarios and plan checks as rows, which the report and the terminal both show."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from operator import attrgetter

from leeway.protocols.goal_syntax import parse_goal
from leeway.results import wording
from leeway.results.schema import GoalRecord, GoalSummary, ImpliedGoal, Result, ScenarioRecord, TargetCheckRecord


@dataclass(frozen=True)
class DistinctScenario:
    """One error, with every scenario that has it. The first gives it its name."""

    records: Sequence[ScenarioRecord]

    @property
    def first(self) -> ScenarioRecord:
        return self.records[0]

    @property
    def ends_sets_of(self) -> list[str]:
        """A role's name has no hyphen, and a scenario's starts with that."""
        names = (record.name for record in self.records if any(record.shift_mm))
        return list(dict.fromkeys(name.partition("-")[0] for name in names))

    def goals(self, kind: str) -> list[GoalRecord]:
        """Those in one of a scenario's lists. A goal is required if it is so under any of the names."""
        return [
            max(same, key=attrgetter("required")) for same in zip(*map(attrgetter(kind), self.records), strict=True)
        ]


def distinct_scenarios(result: Result) -> dict[str, DistinctScenario]:
    sharing: dict[str, list[ScenarioRecord]] = {}
    for scenario in result.scenarios:
        sharing.setdefault(scenario.same_as or scenario.name, []).append(scenario)
    return {name: DistinctScenario(records) for name, records in sharing.items()}


@dataclass(frozen=True)
class GoalRow:
    """A goal with its value in each distinct scenario, the nominal one first. A reported goal has no `summary`.

    One that gave way has the value that was `conceded`.
    """

    by_scenario: Mapping[str, GoalRecord]
    summary: GoalSummary | ImpliedGoal | None
    is_robust: bool
    conceded: GoalRecord | None

    @property
    def nominal(self) -> GoalRecord:
        return next(iter(self.by_scenario.values()))

    @property
    def role(self) -> str:
        return self.nominal.role

    @property
    def has_given_way(self) -> bool:
        return self.conceded is not None

    @property
    def worst(self) -> GoalRecord:
        return self._worst_of(list(self.by_scenario.values()))

    @property
    def worst_in_set(self) -> GoalRecord | None:
        """A goal that is met without error, and yet gave way, did so under the range error or the blur."""
        if self.conceded and self.nominal.met:
            return self.conceded
        required = [self.nominal, *(goal for goal in self.by_scenario.values() if goal.required)]
        return self._worst_of(required) if self.is_robust else None

    @property
    def is_met(self) -> bool:
        """Wherever it has to be."""
        return self.nominal.met and (self.worst_in_set or self.nominal).met

    def _worst_of(self, values: Sequence[GoalRecord]) -> GoalRecord:
        return (max if "<=" in self.nominal.goal else min)(values, key=attrgetter("value"))


@dataclass(frozen=True)
class TargetRow:
    """Only a target whose coverage is robust is checked in its set."""

    check: TargetCheckRecord
    is_checked_in_set: bool
    worst_scenario: ScenarioRecord


class Tables:
    def __init__(self, result: Result) -> None:
        self._result, self.scenarios = result, distinct_scenarios(result)
        self.goals = self._rows("goals", result.goals)
        self.implied = self._rows("implied_goals", result.implied_goals)
        self.reported = self._rows("reported_goals", [None] * len(result.scenarios[0].reported_goals))

    def _rows(self, kind: str, summaries: Sequence[GoalSummary | ImpliedGoal | None]) -> list[GoalRow]:
        identity = attrgetter("role", "goal", "implied", "part")
        conceded = {identity(concession.goal): concession.goal for concession in self._result.concessions}
        values = zip(*(scenario.goals(kind) for scenario in self.scenarios.values()), strict=True)
        return [
            GoalRow(
                by_scenario=dict(zip(self.scenarios, records, strict=True)),
                summary=summary,
                is_robust=summary is not None and wording.is_robust(self._result, summary),
                conceded=None if summary is None else conceded.get(identity(records[0])),
            )
            for summary, records in zip(summaries, values, strict=True)
        ]

    def by_role(self, *kinds: Sequence[GoalRow]) -> dict[str, list[GoalRow]]:
        """In the order of the protocol, without the roles that have none."""
        found = {role: [row for rows in kinds for row in rows if row.role == role] for role in self._result.rois}
        return {role: rows for role, rows in found.items() if rows}

    def newly_missed(self, scenario: str, is_required: bool) -> list[GoalRecord]:
        """The enforced goals that hold without error, but not in this scenario."""
        there = (row.by_scenario[scenario] for row in (*self.goals, *self.implied) if row.nominal.met)
        return [goal for goal in there if not goal.met and goal.required == is_required]

    @property
    def targets(self) -> list[TargetRow]:
        result = self._result
        robust = (row for row in (*self.goals, *self.implied) if row.is_robust and result.asks_for_robustness)
        covered = {row.role for row in robust if not parse_goal(row.nominal.goal).limits_dose}
        checks = result.plan_checks.targets if result.plan_checks else []
        nominal, by_name = result.scenarios[0].name, {scenario.name: scenario for scenario in result.scenarios}
        return [
            TargetRow(check, check.role in covered or check.worst_scenario != nominal, by_name[check.worst_scenario])
            for check in checks
        ]
