"""The paper's method beside its baselines, on one case."""

from pathlib import Path

from leeway.evaluate.goal_counts import GoalCount, goal_counts
from leeway.evaluate.sampling import Sample
from leeway.model.choices import Method
from leeway.report.page import write_comparison
from leeway.results.output import files_in
from leeway.results.schema import COMPARISON_FILE, REPORT_FILE, Comparison, MethodRecord, Result
from leeway.support.about import DISCLAIMER, VERSION
from leeway.support.run import Run, Stage
from leeway.support.threads import one_blas_thread
from leeway.uncertainty.sets import UncertaintySet
from leeway.workflows.plan import planned_by
from leeway.workflows.steps.options import PlanOptions
from leeway.workflows.steps.prepare import prepare_case
from leeway.workflows.steps.publish import publish
from leeway.workflows.steps.trade_off import trade_off

_SPANS = {
    Method.OPTIMIZED: (0.02, 0.28),
    Method.FIXED: (0.28, 0.52),
    Method.MARGIN: (0.52, 0.85),
    Method.NOMINAL: (0.85, 0.99),
}
_COUNT = Stage("Counting the goals that hold", "count", (1.0, 1.0))
_REPORT = Stage("Drawing the comparison", "report", (0.99, 1.0))


def compare_methods(case_path: Path, folder: Path, options: PlanOptions, run: Run) -> Comparison:
    results: dict[str, Result] = {}
    samples: dict[str, Sample] = {}
    counts: dict[str, list[GoalCount]] = {}
    with one_blas_thread():
        with run.part("", (0.0, 0.2)):
            case, inputs = prepare_case(case_path, options, run)
        evaluator, error = case.evaluator, case.error
        share = 1 / (1 + len(options.trade_off))  # of the progress bar; each probability takes about as long again
        for method, (start, end) in _SPANS.items():
            branch = run.branch(method.capitalize(), (share * start, share * end))
            found = planned_by(method, case, inputs, branch)
            if method is Method.OPTIMIZED:
                optimized_sets = found.assessment.sets
                bounds = dict.fromkeys(optimized_sets, UncertaintySet.largest(error))
            results[method] = publish(found, inputs, folder / method, branch)
            samples[method] = found.assessment.sample
            with branch.stage(_COUNT):
                counts[method] = goal_counts(evaluator, found.planned.dose, error, optimized_sets, bounds)
        points = trade_off(case, options.trade_off, options.scenarios, run, (share, _REPORT.span[0]))

    with run.stage(_REPORT):
        ours = results[Method.OPTIMIZED]
        comparison = Comparison(
            leeway_version=VERSION,
            disclaimer=DISCLAIMER,
            modality=ours.modality,
            protocol=ours.protocol,
            goals_counted=sum(count.counted for count in counts[Method.OPTIMIZED]),
            uncertainty_sets=ours.uncertainty_sets,
            methods={method: _record(method, results[method], *counts[method]) for method in results},
            trade_off=points,
            warnings=ours.warnings,
            warning_kinds=ours.warning_kinds,
            timing_s={},
            files=sorted([*files_in(folder), REPORT_FILE, COMPARISON_FILE]),
        )
        write_comparison(comparison, results, counts, samples, folder / REPORT_FILE)
    seconds = {method: result.timing_s["total"] for method, result in results.items()}
    comparison = comparison.model_copy(update={"timing_s": seconds | run.timing_s})
    (folder / COMPARISON_FILE).write_text(comparison.model_dump_json(indent=2) + "\n", encoding="utf-8")
    return comparison


def _record(method: str, result: Result, at_optimized: GoalCount, at_bounds: GoalCount) -> MethodRecord:
    return MethodRecord(
        goals_met=at_optimized.met + at_bounds.met,
        goals_met_at_optimized=at_optimized.met,
        goals_met_at_bounds=at_bounds.met,
        sampled=result.probability.sampled,
        interval=result.probability.interval,
        every_goal=result.probability.every_goal,
        claimed=result.probability.claimed,
        mean_dose_gy={role: roi.mean_dose_gy for role, roi in result.rois.items()},
        unmet_goals=result.unmet_goals,
        broken_promises=result.broken_promises,
        delivery=result.delivery,
        folder=method,
    )
