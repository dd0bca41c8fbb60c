"""Leeway's choices as the protos' enums. Each has the same name on both sides. This module is not generated."""

import re
from enum import StrEnum
from typing import Any

from leeway.model.choices import Choice
from leeway.support.errors import InputError
from leeway.v1 import protocol_pb2


def to_message(value: StrEnum | None) -> Any:
    if value is None:
        return 0
    name = type(value).__name__
    prefix = re.sub(r"(?<=.)([A-Z])", r"_\1", name).upper()
    return getattr(protocol_pb2, name).Value(f"{prefix}_{value.name}")


def from_message(choices: type[Choice], number: int) -> Choice | None:
    known = {0: None, **{to_message(value): value for value in choices}}
    if number not in known:
        raise InputError(f"The {choices.__name__.lower()} {number} is unknown here. Upgrade Leeway, or choose another.")
    return known[number]
