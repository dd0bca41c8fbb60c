"""The paper's method beside its baselines, on one case."""

from pathlib import Path

from leeway.evaluate.sampling import Sample
from leeway.evaluate.tally import Tally, tallies
from leeway.model.about import DISCLAIMER, VERSION
from leeway.model.choices import Method
from leeway.model.result import COMPARISON_FILE, REPORT_FILE, Comparison, MethodRecord, Result
from leeway.model.threads import one_blas_thread
from leeway.model.uncertainty import UncertaintySet
from leeway.report.page import write_comparison
from leeway.workflows.options import PlanOptions
from leeway.workflows.output import files_in
from leeway.workflows.plan import plan_study
from leeway.workflows.publish import write_findings
from leeway.workflows.run import Run, Stage
from leeway.workflows.study import prepare_study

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
    counts: dict[str, list[Tally]] = {}
    with one_blas_thread():
        with run.part("", (0.0, 0.2)):
            study = prepare_study(case_path, options, run)
        judge, error = study.judge, study.protocol.setup_error
        bounds = dict.fromkeys(judge.surroundings, UncertaintySet.largest(error))
        for method, span in _SPANS.items():
            own = run.branch(method.capitalize(), span)
            findings = plan_study(study, method, options, own)
            if method is Method.OPTIMIZED:
                optimized_sets = findings.assessment.sets
            results[method] = write_findings(findings, folder / method, own)
            samples[method] = findings.assessment.sample
            with own.stage(_COUNT):
                counts[method] = tallies(judge, findings.planned.dose, error, optimized_sets, bounds)

    with run.stage(_REPORT):
        ours = results[Method.OPTIMIZED]
        comparison = Comparison(
            leeway_version=VERSION,
            disclaimer=DISCLAIMER,
            modality=ours.modality,
            protocol=ours.protocol,
            goals_counted=sum(tally.counted for tally in counts[Method.OPTIMIZED]),
            uncertainty_sets=ours.uncertainty_sets,
            methods={method: _record(method, results[method], *counts[method]) for method in results},
            warnings=ours.warnings,
            timing_s={},
            files=sorted([*files_in(folder), REPORT_FILE, COMPARISON_FILE]),
        )
        write_comparison(comparison, results, counts, samples, folder / REPORT_FILE)
    seconds = {method: result.timing_s["total"] for method, result in results.items()}
    comparison = comparison.model_copy(update={"timing_s": seconds | run.timing_s})
    (folder / COMPARISON_FILE).write_text(comparison.model_dump_json(indent=2) + "\n", encoding="utf-8")
    return comparison


def _record(method: str, result: Result, at_optimized: Tally, at_bounds: Tally) -> MethodRecord:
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
        folder=method,
    )
