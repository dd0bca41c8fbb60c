"""The choices that users make by name. The command line's help needs them, so this module imports nothing heavy."""

from enum import StrEnum
from typing import TypeVar

from leeway.model.errors import InputError

DEFAULT_PROTOCOL = "prostate"
DEFAULT_METRICS = ("Dmin", "D98%", "D95%", "Dmean", "D5%", "D2%", "Dmax")


class Modality(StrEnum):
    PHOTON = "photon"
    PROTON = "proton"


class Axes(StrEnum):
    """Where setup errors occur: along all three axes, or only from front to back."""

    ALL = "all"
    AP = "ap"


Choice = TypeVar("Choice", bound=StrEnum)


def choice(choices: type[Choice], value: str | None) -> Choice | None:
    if value is not None and value not in list(choices):
        raise InputError(f'The {choices.__name__.lower()} "{value}" is unknown. Choose one of: {", ".join(choices)}.')
    return None if value is None else choices(value)
