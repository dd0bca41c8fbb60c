"""What a plan must achieve, and under which errors."""

from dataclasses import dataclass, field

from leeway.model.goal import Goal, Tolerance
from leeway.model.setup_error import SetupError

BODY = "body"


@dataclass(frozen=True)
class Role:
    """A part that one ROI plays. A robust role's goals hold under setup errors, the others' only without."""

    name: str
    goals: tuple[Goal, ...]
    is_robust: bool = False
    roi_names: tuple[str, ...] = ()

    @property
    def is_target(self) -> bool:
        return any(not goal.is_upper for goal in self.goals)


@dataclass(frozen=True)
class BeamSettings:
    photon_gantry_deg: tuple[float, ...] = (0.0, 72.0, 144.0, 216.0, 288.0)
    proton_gantry_deg: tuple[float, ...] = (90.0, 270.0)
    max_segments: int = 50
    spot_spacing_mm: float = 5.0
    layer_spacing_mm: float = 5.0


@dataclass(frozen=True)
class Protocol:
    name: str
    roles: tuple[Role, ...]
    fractions: int
    setup_error: SetupError = field(default_factory=SetupError)
    tolerance: Tolerance = field(default_factory=Tolerance)
    beams: BeamSettings = field(default_factory=BeamSettings)

    @property
    def prescription_gy(self) -> float:
        """The highest dose that a goal asks for."""
        return max(goal.dose_gy for role in self.roles for goal in role.goals if not goal.is_upper)
