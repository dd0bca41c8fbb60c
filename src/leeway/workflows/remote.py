"""The workflows as work for a cluster. Only the process that runs one loads the numerical libraries."""

from functools import partial
from pathlib import Path

from leeway.cluster.messages import Work
from leeway.model.progress import Watcher
from leeway.workflows.options import PlanOptions
from leeway.workflows.run import Run


def planning(options: PlanOptions) -> Work:
    return partial(_plan, options)


def _plan(options: PlanOptions, case: Path, folder: Path, watcher: Watcher) -> None:
    from leeway.workflows.plan import plan_case

    plan_case(case, folder, options, Run(watcher))
