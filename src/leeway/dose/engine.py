"""What the rest of Leeway knows of a kind of radiation. `photons.py` and `protons.py` each provide it."""

from collections.abc import Callable, Iterator, Sequence
from typing import Protocol, TypeVar

from leeway.dose.fast.cloud import Scene
from leeway.dose.fast.table import Layout
from leeway.dose.region import Region
from leeway.model.geometry import BeamGeometry
from leeway.model.grid import Volume
from leeway.model.plan import Beam, Plan
from leeway.model.scenario import Scenario
from leeway.support.arrays import Floats
from leeway.support.notices import Notice


class BeamPart(Protocol):
    """What is delivered from one direction, over all fractions."""

    @property
    def geometry(self) -> BeamGeometry: ...


class TableKernel(Protocol):
    """A linear map from weights to a table of the fast dose."""

    layout: Layout

    def fill(self, weights: Floats, table: Floats, /) -> None: ...


Part = TypeVar("Part", bound=BeamPart)
PartDose = Callable[[Region, Scenario], Floats]


class DoseEngine(Protocol[Part]):
    """A beam model with its fast and its final algorithm. `rbe` weights the physical dose."""

    final_algorithm: str
    meterset_units: tuple[str, ...]
    rbe: float

    def parts(self, beam: Beam, fractions: int) -> list[Part]:
        """Refuses a beam that the machine cannot deliver."""

    def tables(self, parts: Sequence[Part], scene: Scene | None) -> list[tuple[TableKernel, Floats]]:
        """The kernels of their fast dose, each with its weights."""

    def final(self, parts: Sequence[Part], medium: Volume, blur: Scenario) -> list[PartDose]:
        """What adds up to their physical dose at a region's voxels, in any scenario with this `blur`. Each runs on any
        thread, and calls no parallel kernel."""

    def assumptions(self, plan: Plan) -> Iterator[Notice]:
        """What the plan leaves open, and the beam model fills in."""

    def scatter_gy(self, parts: Sequence[Part]) -> float:
        """The most that reaches a body which the beams pass by."""
