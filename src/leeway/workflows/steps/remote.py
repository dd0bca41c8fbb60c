"""The workflows as work for a cluster. Only the process that runs one loads the numerical libraries."""

from functools import partial
from pathlib import Path

from leeway.cluster.messages import Work
from leeway.results.schema import DOSE_FILE, DOSE_SUMMARY_FILE, LET_FILE
from leeway.support.progress import Watcher
from leeway.support.run import Run
from leeway.workflows.steps.options import DoseOptions, PlanOptions


def planning(options: PlanOptions) -> Work:
    return partial(_plan, options)


def comparing(options: PlanOptions) -> Work:
    return partial(_compare, options)


def evaluating(options: PlanOptions) -> Work:
    return partial(_evaluate, options)


def dosing(options: DoseOptions, has_let: bool) -> Work:
    return partial(_dose, options, has_let)


def _evaluate(options: PlanOptions, case: Path, folder: Path, watcher: Watcher) -> None:
    from leeway.workflows.evaluate import evaluate_case

    evaluate_case(case, folder, options, Run(watcher))


def _dose(options: DoseOptions, has_let: bool, case: Path, folder: Path, watcher: Watcher) -> None:
    from leeway.workflows.dose import compute_dose

    summary = compute_dose(case, folder / DOSE_FILE, options, Run(watcher), folder / LET_FILE if has_let else None)
    (folder / DOSE_SUMMARY_FILE).write_text(summary.model_dump_json(indent=2), encoding="utf-8")


def _plan(options: PlanOptions, case: Path, folder: Path, watcher: Watcher) -> None:
    from leeway.workflows.plan import plan_case

    plan_case(case, folder, options, Run(watcher))


def _compare(options: PlanOptions, case: Path, folder: Path, watcher: Watcher) -> None:
    from leeway.workflows.compare import compare_methods

    compare_methods(case, folder, options, Run(watcher))
