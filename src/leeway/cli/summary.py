"""The tables and sentences that end a run."""

from pathlib import Path

from rich.text import Text

from leeway.cli.console import plain, print_line, print_table, print_warnings
from leeway.model.choices import Method
from leeway.results import wording
from leeway.results.schema import REPORT_FILE, Comparison, GoalRecord, Result
from leeway.results.wording import goal_value, leeways, millimetres, percent


def print_summary(result: Result, out: Path) -> None:
    print_line(
        f"{wording.title(result)}: {len(result.beams)} beam{'s' * (len(result.beams) > 1)}, "
        f"{result.fractions} fractions, {sum(beam.meterset for beam in result.beams):.0f} MU per fraction.",
        "bold",
    )
    headings = ["Role", "ROI", "Goal", "Nominal", "Worst required", "Held"]
    print_table(headings, _goal_rows(result), text_columns=(0, 1, 2))
    print_line(
        f"A goal counts as met within {result.tolerance.dose_gy:g} Gy or {result.tolerance.volume_percent:g} %. "
        '"Held" is the share of random setup errors.',
        "dim",
    )
    if not result.unmet_goals:
        roles = list(result.uncertainty_sets)
        rows = [
            [
                str(way.direction),
                way.patient_lies,
                *(f"{millimetres(mm)} mm" for mm in way.by_role_mm.values()),
                way.limiting_goals,
            ]
            for way in leeways(result)
        ]
        print_table(
            ["Isocentre shift", "The patient lies", *roles, "Limited by"], rows, text_columns=(0, 1, len(roles) + 2)
        )
    print_warnings(result.warnings)
    first, *others = wording.answer(result)
    print_line(first, "bold" if result.probability.sampled and not result.broken_promises else "bold red")
    for sentences in others:
        print_line(sentences)
    if result.solves:
        print_line(wording.solver_in_words(result), "dim")
    if not result.unmet_goals:
        print_line(wording.engine_in_words(result), "dim")
    _print_end(result, out)


def print_comparison(comparison: Comparison, out: Path) -> None:
    ours = comparison.methods[Method.OPTIMIZED]
    print_line(f"{comparison.modality.capitalize()} plans for the protocol {comparison.protocol}.", "bold")
    print_table(["", *comparison.methods], wording.comparison_rows(comparison))
    print_warnings(comparison.warnings)
    if ours.unmet_goals or ours.broken_promises:
        print_line(wording.answer(Result.load(out / ours.folder))[0], "bold red")
    _print_end(comparison, out)


def _print_end(found: Result | Comparison, out: Path) -> None:
    print_line(f"Done in {found.timing_s['total']:.0f} s. Open {out / REPORT_FILE}")
    print_line(found.disclaimer, "dim")


def _goal_rows(result: Result) -> list[list[str | Text]]:
    rows: list[list[str | Text]] = []
    for summary, nominal, *shifted in zip(result.goals, *(s.goals for s in result.scenarios), strict=True):
        required_values = [goal for goal in shifted if goal.required]
        worst = (max if "<=" in nominal.goal else min)([nominal, *required_values], key=lambda goal: goal.value)
        roi = result.rois[nominal.role]
        at_worst = _value(worst) if required_values else "not required"
        rows.append([nominal.role, roi.name, nominal.goal, _value(nominal), at_worst, percent(summary.sampled)])
    return rows


def _value(goal: GoalRecord) -> Text:
    return plain(goal_value(goal)) if goal.met else plain(f"MISSED {goal_value(goal)}", "red")
