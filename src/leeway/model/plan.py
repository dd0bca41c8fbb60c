"""Plans as a machine would deliver them. Metersets are per fraction; positions lie in the isocentre plane."""

from dataclasses import dataclass, replace

from leeway.model.arrays import Floats, Vector
from leeway.model.choices import Modality
from leeway.model.geometry import BeamGeometry


@dataclass(frozen=True, eq=False)
class Segment:
    """One static opening. `jaws_mm` is (X1, X2, Y1, Y2); `leaves_mm` has rows X1 and X2 and a column per leaf pair."""

    meterset: float
    jaws_mm: tuple[float, float, float, float]
    leaves_mm: Floats | None = None


@dataclass(frozen=True, eq=False)
class Layer:
    """The spots of one energy. `positions_mm` has shape (n, 2), in IEC gantry X and Y."""

    energy_mev: float
    positions_mm: Floats
    metersets: Floats
    spot_fwhm_mm: float | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Beam:
    """What every beam has. `unmodelled` names whatever in it the dose engine would get wrong."""

    name: str
    geometry: BeamGeometry
    machine_name: str = ""
    meterset: float | None = None
    meterset_unit: str = "MU"
    is_arc: bool = False
    unmodelled: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False, kw_only=True)
class PhotonBeam(Beam):
    energy_mv: float | None = None
    sad_mm: float | None = None
    leaf_edges_mm: Floats | None = None
    mlc_distance_mm: float | None = None
    jaw_distances_mm: tuple[float, float] | None = None
    segments: tuple[Segment, ...] = ()


@dataclass(frozen=True, eq=False, kw_only=True)
class ProtonBeam(Beam):
    sad_mm: tuple[float, float] | None = None
    layers: tuple[Layer, ...] = ()


@dataclass(frozen=True, eq=False)
class Plan:
    label: str
    modality: Modality
    fractions: int | None
    beams: tuple[Beam, ...]

    def shifted(self, shift_mm: Vector) -> "Plan":
        """The same plan with every isocentre moved."""
        return replace(self, beams=tuple(replace(b, geometry=b.geometry.shifted(shift_mm)) for b in self.beams))
