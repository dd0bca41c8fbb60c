"""The tables and sentences that end a run."""

from pathlib import Path

from rich.text import Text

from leeway.cli.console import plain, print_line, print_table, print_warnings
from leeway.model.result import GoalRecord, Result
from leeway.model.wording import goal_value, leeways, millimetres, probability_in_words, tolerance_in_words


def print_summary(result: Result, out: Path) -> None:
    print_line(
        f"{result.modality.capitalize()} plan for the protocol {result.protocol}: {len(result.beams)} beams, "
        f"{result.fractions} fractions, {sum(beam.meterset for beam in result.beams):.0f} MU per fraction.",
        "bold",
    )
    print_table(["Role", "ROI", "Goal", "Nominal", "Worst promised"], _goal_rows(result), text_columns=(0, 1, 2))
    print_line(
        f"A goal counts as met within {result.tolerance.dose_gy:g} Gy or {result.tolerance.volume_percent:g} %.", "dim"
    )
    if not result.unmet_goals:
        roles = list(result.uncertainty_sets)
        rows = [
            [str(way.direction), way.patient_lies, *(f"{millimetres(mm)} mm" for mm in way.by_role_mm.values())]
            for way in leeways(result)
        ]
        print_table(["Isocentre shift", "The patient lies", *roles], rows, text_columns=(0, 1))
    print_warnings(result.warnings)
    print_line(tolerance_in_words(result), "bold red" if result.unmet_goals else "bold")
    if not result.unmet_goals:
        print_line(probability_in_words(result))
    print_line(f"Done in {result.timing_s['total']:.0f} s. Open {out / 'report.html'}")
    print_line(result.disclaimer, "dim")


def _goal_rows(result: Result) -> list[list[str | Text]]:
    rows: list[list[str | Text]] = []
    for across_scenarios in zip(*(scenario.goals for scenario in result.scenarios), strict=True):
        nominal, promised = across_scenarios[0], [goal for goal in across_scenarios[1:] if goal.required]
        worst = (max if "<=" in nominal.goal else min)([nominal, *promised], key=lambda goal: goal.value)
        rows.append(
            [
                nominal.role,
                result.rois[nominal.role].name,
                nominal.goal,
                _value(nominal),
                _value(worst) if promised else "",
            ]
        )
    return rows


def _value(goal: GoalRecord) -> Text:
    return plain(goal_value(goal)) if goal.met else plain(f"MISSED {goal_value(goal)}", "red")
