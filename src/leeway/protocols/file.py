"""The protocol file, format 1."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, StrictBool, StrictInt, model_validator

from leeway.model.choices import MOST_FRACTIONS, Axes
from leeway.model.goal import Tolerance
from leeway.model.protocol import BODY, BeamSettings, Protocol, Role
from leeway.model.setup_error import SetupError
from leeway.protocols.goal_syntax import parse_goal
from leeway.support.arrays import vector
from leeway.support.errors import InputError
from leeway.support.toml_file import Table, TomlFile

FORMAT = 1
BUILTIN_FOLDER = Path(__file__).parent / "builtin"


def _readable_goal(text: str) -> str:
    try:
        parse_goal(text)
    except InputError as cause:
        raise ValueError(str(cause)) from None
    return text


def _role_name(name: str) -> str:
    # Role names become parts of file names, on file systems that may ignore case.
    if not re.fullmatch(r"[a-z][a-z0-9_]{0,31}", name):
        raise ValueError(
            f'"{name}" cannot name a role. Use up to 32 lower-case letters, digits and _, and put the name of the '
            "ROI under roi_names."
        )
    return name


def _per_axis(value: Any) -> Any:
    if isinstance(value, list) and len(value) != 3:
        raise ValueError(f"{value} has {len(value)} values. Give one for all axes, or three for x, y and z.")
    return value if isinstance(value, list) else [value] * 3


_Distance = Annotated[float, Field(strict=True, ge=0.1, le=50)]
_PerAxis = Annotated[tuple[_Distance, _Distance, _Distance], BeforeValidator(_per_axis)]
_Angles = Annotated[
    tuple[Annotated[float, Field(strict=True, ge=-360, le=360)], ...], Field(min_length=1, max_length=36)
]


class _SetupError(Table):
    axes: Annotated[Axes, BeforeValidator(lambda text: str(text).strip().lower())] = SetupError.axes
    sigma_mm: _PerAxis = SetupError.sigma_mm
    bound_mm: _PerAxis = SetupError.bound_mm
    range_percent: float = Field(default=SetupError.range_percent, strict=True, ge=0, le=10)


class _Tolerance(Table):
    dose_gy: float = Field(default=Tolerance.dose_gy, strict=True, ge=0, le=10)
    volume_percent: float = Field(default=Tolerance.volume_percent, strict=True, ge=0, le=10)


class _Beams(Table):
    photon_gantry_deg: _Angles = BeamSettings.photon_gantry_deg
    proton_gantry_deg: _Angles = BeamSettings.proton_gantry_deg
    max_segments: StrictInt = Field(default=BeamSettings.max_segments, ge=1, le=500)
    spot_spacing_mm: float = Field(default=BeamSettings.spot_spacing_mm, strict=True, ge=2, le=20)
    layer_spacing_mm: float = Field(default=BeamSettings.layer_spacing_mm, strict=True, ge=1, le=20)


class _Role(Table):
    goals: tuple[Annotated[str, AfterValidator(_readable_goal)], ...]
    robust: StrictBool = False
    roi_names: tuple[str, ...] = ()


class _ProtocolFile(Table):
    format: Literal[1]
    name: str | None = None
    fractions: StrictInt = Field(ge=1, le=MOST_FRACTIONS)
    setup_error: _SetupError = _SetupError()
    tolerance: _Tolerance = _Tolerance()
    beams: _Beams = _Beams()
    roles: dict[Annotated[str, AfterValidator(_role_name)], _Role]

    @model_validator(mode="after")
    def _can_be_planned(self) -> Self:
        if all(parse_goal(goal).is_upper for role in self.roles.values() for goal in role.goals):
            raise ValueError('no goal asks for dose. Give the target a goal such as "D98% >= 74 Gy".')
        if not any(role.robust and role.goals for role in self.roles.values()):
            raise ValueError("no goal has to hold under setup errors. Set robust = true for at least one role.")
        return self


def load_protocol(source: str | Path | TomlFile) -> Protocol:
    """Read a built-in protocol or a file. It always has a body role, if need be without goals."""
    found = TomlFile.find(source, "protocol", BUILTIN_FOLDER)
    file = found.parse(_ProtocolFile, FORMAT)
    roles = [
        Role(name, tuple(dict.fromkeys(map(parse_goal, role.goals))), role.robust and bool(role.goals), role.roi_names)
        for name, role in file.roles.items()
    ]
    if BODY not in file.roles:
        roles.append(Role(BODY, ()))
    error = file.setup_error
    return Protocol(
        name=file.name or Path(found.name).stem,
        roles=tuple(roles),
        fractions=file.fractions,
        setup_error=SetupError(error.axes, vector(error.sigma_mm), vector(error.bound_mm), error.range_percent),
        tolerance=Tolerance(**file.tolerance.model_dump()),
        beams=BeamSettings(**file.beams.model_dump()),
    )
