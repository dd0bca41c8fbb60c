"""All that a run found, before any of it is written."""

from dataclasses import dataclass

from leeway.dicom.copy_plan import OriginalPlan
from leeway.dicom.header import Source
from leeway.evaluate.goals import Judge
from leeway.machines.file import Machine
from leeway.model.choices import Method
from leeway.model.grid import Volume
from leeway.model.protocol import Protocol
from leeway.workflows.assessment import Assessment
from leeway.workflows.methods import Planned
from leeway.workflows.options import PlanOptions


@dataclass(frozen=True, eq=False)
class Findings:
    """`origin` is the method, or the file of a plan made elsewhere, which is copied rather than written anew."""

    protocol: Protocol
    machine: Machine
    ct_hu: Volume
    source: Source
    judge: Judge
    planned: Planned
    assessment: Assessment
    options: PlanOptions
    origin: Method | OriginalPlan

    @property
    def method(self) -> Method | None:
        """None for a plan that was made elsewhere."""
        return self.origin if isinstance(self.origin, Method) else None
