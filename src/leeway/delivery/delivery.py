"""What the optimizer knows of a technique: variables with bounds, and how they become dose tables."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from leeway.delivery.beam_setup import BeamSetup
from leeway.dose.fast.cloud import Scene
from leeway.dose.fast.dose import FastDose
from leeway.dose.fast.table import Layout, Layouts
from leeway.model.plan import Plan
from leeway.support.arrays import Floats
from leeway.support.notices import Notice

Discretization = Mapping[str, NDArray[Any]]


class Delivery(ABC):
    """Variables are scaled so that a step of one in any of them changes the dose by about as much.

    `proximal_weight` weights the proximal term, which keeps each step where the dose correction is valid.
    """

    is_deliverable = False
    proximal_weight = 0.0
    discretization: Discretization = MappingProxyType({})

    def __init__(self, setup: BeamSetup, beams: Sequence[Layout], start: Floats, lower: Floats, upper: Floats) -> None:
        self.setup, self.beams, self.layouts = setup, beams, Layouts.of(beams)
        self.start, self.lower, self.upper = start, lower, upper

    @abstractmethod
    def fill(self, variables: Floats, tables: Floats) -> None:
        """Overwrite the tables with the dose of all fractions."""

    @abstractmethod
    def pull_back(self, variables: Floats, table_gradient: Floats) -> Floats:
        """The gradient in the variables, from the gradient in the tables."""

    @abstractmethod
    def roughness(self, variables: Floats) -> tuple[float, Floats]:
        """A small penalty, and its gradient, that chooses the simplest among plans that are equally good."""

    def penalty(self, variables: Floats) -> tuple[float, Floats]:
        """What irregular apertures cost, and passing the limits that no bound can keep; with the gradient."""
        return 0.0, np.zeros(len(variables))

    def tables(self, variables: Floats) -> Floats:
        tables = self.layouts.new_tables()
        self.fill(variables, tables)
        return tables

    def fast_dose(self, variables: Floats) -> FastDose:
        return FastDose(self.beams, self.tables(variables))


class MachineDelivery(Delivery):
    """Its plan keeps the machine's limits for any variables within their bounds.

    Its tables lie where those of its ideal delivery do. Arcs and spots have a `scene`.
    """

    scene: Scene | None = None
    is_deliverable = True

    @abstractmethod
    def plan(self, variables: Floats) -> Plan: ...

    def restrictions(self, variables: Floats) -> list[Notice]:
        """Limits of delivery that plainly hold this plan back."""
        return []

    def fast_dose(self, variables: Floats) -> FastDose:
        """From the plan as it would be written, in finer tables."""
        return FastDose.of(self.plan(variables), self.setup.machine, self.scene)


class IdealDelivery(Delivery):
    """Free weights, without the `limits_left_out`. A plan starts from these.

    Where the machine's variables cannot move far from their start, it `spares_before_sequencing`: they start from ideal
    beams that have been through stage 2.
    """

    limits_left_out: str
    spares_before_sequencing = False

    @abstractmethod
    def discretized(self, variables: Floats) -> Discretization:
        """The choices that the optimizer cannot change, such as which segments or spots there are."""

    @abstractmethod
    def deliverable(self, discretization: Discretization) -> MachineDelivery: ...
