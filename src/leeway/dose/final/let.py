"""A proton plan's dose-averaged LET: the sum over pencil beams of dose x LET, over that of their dose."""

import numpy as np

from leeway.dose.final.dose import FinalDose
from leeway.dose.protons import ProtonEngine
from leeway.dose.region import Region
from leeway.machines.proton import ProtonMachine
from leeway.model.grid import Volume
from leeway.model.plan import Plan
from leeway.model.scenario import NOMINAL, Scenario

_LEAST_DOSE_SHARE = 1e-3  # of the maximum; fainter dose is the halo's, whose LET is not modelled


def dose_averaged_let(
    plan: Plan,
    machine: ProtonMachine,
    medium: Volume,
    physical_gy: Volume,
    region: Region,
    scenario: Scenario = NOMINAL,
) -> Volume:
    """In keV/um in water, and zero where there is next to no dose. `physical_gy` is the plan's in that scenario."""
    engine = ProtonEngine(machine, weighs_by_let=True)
    weighted = FinalDose(plan, machine, medium, is_physical=True, engine=engine).in_region(region, scenario).values
    has_dose = physical_gy.values > _LEAST_DOSE_SHARE * physical_gy.values.max()
    return Volume(region.grid, np.divide(weighted, physical_gy.values, out=np.zeros_like(weighted), where=has_dose))
