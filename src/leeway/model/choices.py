"""The choices that users make by name. The command line's help needs them, so this module imports nothing heavy."""

import os
import re
from dataclasses import dataclass
from enum import StrEnum
from numbers import Integral
from pathlib import Path
from typing import TypeVar

from leeway.model.errors import InputError

AnyPath = str | os.PathLike[str]

DEFAULT_PROTOCOL = "prostate"
MOST_FRACTIONS = 100
DEFAULT_BIN_GY = 1.0
DEFAULT_METRICS = ("Dmin", "D98%", "D95%", "Dmean", "D5%", "D2%", "Dmax")


class Modality(StrEnum):
    PHOTON = "photon"
    PROTON = "proton"


class Axes(StrEnum):
    """Where setup errors occur: along all three axes, or only from front to back."""

    ALL = "all"
    AP = "ap"


class Method(StrEnum):
    """The paper's method, and its baselines: the largest sets, a margin around the targets, or no errors at all."""

    OPTIMIZED = "optimized"
    FIXED = "fixed"
    MARGIN = "margin"
    NOMINAL = "nominal"


class Scenarios(StrEnum):
    """Where in a set the goals are enforced: wherever they would break, or along its axes only, as in the paper."""

    ADAPTIVE = "adaptive"
    AXES = "axes"


class DensityOverrides(StrEnum):
    """Which of a structure set's densities replace the CT: those that are not a vendor's defaults, all, or none."""

    AUTO = "auto"
    ALL = "all"
    NONE = "none"


NO_PLAN = "none"


@dataclass(frozen=True)
class Picks:
    """Which files to use where a case has several: each a name within the case, the end of one, or a UID.

    `ct` is any slice of its series. `plan` may also be `NO_PLAN`, or the `Path` of a file apart from the case.
    """

    plan: str | Path | None = None
    structures: str | None = None
    ct: str | None = None

    @classmethod
    def of(
        cls,
        case: AnyPath,
        plan: AnyPath | None,
        structures: AnyPath | None,
        ct: AnyPath | None,
        plan_may_lie_apart: bool = False,
    ) -> "Picks":
        """From what a user gives, which may also be paths."""
        is_apart = plan is not None and plan != NO_PLAN and plan_may_lie_apart and os.access(plan, os.F_OK)
        chosen = Path(plan) if plan is not None and is_apart else _name_in(case, plan)
        return cls(chosen, _name_in(case, structures), _name_in(case, ct))


def _name_in(case: AnyPath, pick: AnyPath | None) -> str | None:
    if pick is None or pick == NO_PLAN:
        return None if pick is None else NO_PLAN
    for whole in (os.path.abspath, os.path.realpath):
        if Path(whole(pick)).is_relative_to(whole(case)) and (os.access(pick, os.F_OK) or Path(case).is_file()):
            return Path(whole(pick)).relative_to(whole(case)).as_posix()
    if os.access(pick, os.F_OK):
        raise InputError(f'"{os.fspath(pick)}" lies outside the case "{os.fspath(case)}". Copy it into the case.')
    return os.fspath(pick)


def checked_fractions(count: object) -> int | None:
    if count is None:
        return None
    if not isinstance(count, Integral) or isinstance(count, bool) or not 1 <= int(count) <= MOST_FRACTIONS:
        raise InputError(f"Cannot plan {count!r} fractions. Give a whole number from 1 to {MOST_FRACTIONS}.")
    return int(count)


Choice = TypeVar("Choice", bound=StrEnum)


def choice(choices: type[Choice], value: str | None) -> Choice | None:
    if value is not None and value not in list(choices):
        noun = re.sub(r"(?<=.)([A-Z])", r" \1", choices.__name__).lower()
        raise InputError(f'"{value}" is no choice for the {noun}. Choose one of: {", ".join(choices)}.')
    return None if value is None else choices(value)
