"""`leeway plan`: from DICOM in to DICOM out. The optimization itself is in `optimize/method.py`."""

from pathlib import Path

from leeway.model.choices import Method
from leeway.optimize.baselines import METHODS
from leeway.optimize.case import PreparedCase
from leeway.results.plan_result import PlanResult, assessed
from leeway.results.schema import Result
from leeway.support.run import Run
from leeway.support.threads import one_blas_thread
from leeway.workflows.steps.options import PlanOptions
from leeway.workflows.steps.prepare import prepare_case
from leeway.workflows.steps.publish import Inputs, publish


def plan_case(case_path: Path, folder: Path, options: PlanOptions, run: Run) -> Result:
    """Plan the case, and write all results into `folder`."""
    with one_blas_thread():
        case, inputs = prepare_case(case_path, options, run)
        return publish(planned_by(options.method, case, inputs, run), inputs, folder, run)


def planned_by(method: Method, case: PreparedCase, inputs: Inputs, run: Run) -> PlanResult:
    with run.part("", (0.1, 0.7)):
        planned = METHODS[method](case, inputs.options.scenarios, run)
    return assessed(planned, case.evaluator, inputs.protocol, case.setup.machine, method, inputs.options.scenarios, run)
