"""The sample case, made and planned."""

from pathlib import Path

from leeway.anatomy.phantom import pelvis_case
from leeway.dicom.write_case import write_case
from leeway.results.schema import Result
from leeway.support.run import Run, Stage
from leeway.workflows.plan import plan_case
from leeway.workflows.steps.options import PlanOptions

_MAKE = Stage("Making the sample pelvis", "sample_case", (0.0, 0.0))


def write_sample(folder: Path) -> None:
    write_case(pelvis_case(), "LEEWAY-SAMPLE", folder)


def plan_sample(folder: Path, options: PlanOptions, run: Run) -> Result:
    """The case goes into the output too, since the plan and the doses refer to it."""
    with run.stage(_MAKE):
        write_sample(folder / "case")
    return plan_case(folder / "case", folder, options, run)
