"""Planning a case, from DICOM in to DICOM out. The optimization itself is in `methods.py`."""

from dataclasses import replace
from pathlib import Path

from leeway.model.choices import Method
from leeway.model.result import Result
from leeway.model.threads import one_blas_thread
from leeway.workflows.assessment import assess
from leeway.workflows.findings import Findings
from leeway.workflows.methods import METHODS, Planned
from leeway.workflows.options import PlanOptions
from leeway.workflows.publish import write_findings
from leeway.workflows.run import Run
from leeway.workflows.study import Study, prepare_study


def plan_case(case_path: Path, folder: Path, options: PlanOptions, run: Run) -> Result:
    """Plan the case, and write all results into `folder`."""
    with one_blas_thread():
        study = prepare_study(case_path, options, run)
        return write_findings(plan_study(study, options.method, options, run), folder, run)


def plan_study(study: Study, method: Method, options: PlanOptions, run: Run) -> Findings:
    machine, error = study.course.machine, study.protocol.setup_error
    with run.part("", (0.1, 0.7)):
        planned = METHODS[method](study, options.scenarios, run)
        if error.range_percent and not study.judge.meets_all(planned.dose.in_region(study.judge.region)):
            planned = _without_range_errors(study, method, options, run)
    assessment = assess(study.judge, planned, machine, error, options.scenarios, run)
    return Findings(
        study.protocol, machine, study.case.ct_hu, study.source, study.judge, planned, assessment, options, method
    )


def _without_range_errors(study: Study, method: Method, options: PlanOptions, run: Run) -> Planned:
    """Sets can shrink but a range error cannot, so one that is too large would cost even the nominal goals."""
    error = study.protocol.setup_error
    run.warnings.append(
        f"No plan was found whose goals hold with ranges {error.range_percent:g}% too long and too short. This one was "
        "optimized without range errors, and is judged with them. Lower range_percent, or relax the robust goals."
    )
    protocol = replace(study.protocol, setup_error=replace(error, range_percent=0.0))
    planned = METHODS[method](replace(study, protocol=protocol), options.scenarios, run)
    return replace(planned, sets=None, estimate=None, prices={})
