"""Each ROI's LET and variable-RBE dose in `result.json`."""

from leeway.dose.final.let import dose_averaged_let
from leeway.dose.region import Region
from leeway.evaluate.variable_rbe import roi_lets
from leeway.machines.proton import ProtonMachine
from leeway.model.grid import Volume
from leeway.results.plan_result import PlanResult
from leeway.results.schema import LetRecord


def let_records(found: PlanResult, region: Region) -> dict[str, LetRecord]:
    """Empty for photons. The region holds every ROI."""
    if not isinstance(machine := found.machine, ProtonMachine):
        return {}
    plan, medium = found.planned.plan, found.evaluator.patient.medium
    physical_gy = Volume(region.grid, found.planned.dose.in_region(region).values / machine.rbe)
    let = dose_averaged_let(plan, machine, medium, physical_gy, region)
    return {
        role: LetRecord(**{name: round(value, 3) for name, value in one._asdict().items()})
        for role, one in roi_lets(found.evaluator, physical_gy, let, plan.most_fractions).items()
    }
