"""Warnings as values: a sentence for the user, with a kind for programs."""

from collections.abc import Iterable
from enum import StrEnum, auto
from typing import NoReturn, Self, TypedDict


class WarningKind(StrEnum):
    """The values are public, and docs/results.md explains each."""

    FILE_IGNORED = auto()
    REFERENCE_MISMATCH = auto()
    PATIENT_POSITION = auto()
    CT_VALUES = auto()
    CT_SLICES = auto()
    NO_CT = auto()
    METAL = auto()
    DENSITY_OVERRIDE = auto()
    CONTOURS = auto()
    BODY_OUTLINE = auto()
    ROI_MISSING = auto()
    ROI_OUTSIDE = auto()
    PLAN_INPUT = auto()
    PROTOCOL_OVERRIDDEN = auto()
    BEAM_MODEL = auto()
    BEAM_DATA = auto()
    BEAMS_MISS = auto()
    DOSE_INPUT = auto()
    DOSE_DISAGREES = auto()
    DELIVERY_LIMITS = auto()
    SOLVER_UNFINISHED = auto()
    PROBABILITY_NOT_REACHED = auto()
    SET_SHRUNK = auto()
    PRICES_WITHHELD = auto()
    DOUBTFUL_ESTIMATE = auto()
    IMPLIED_GOAL_MISSED = auto()
    COLD_SPOT = auto()
    HOT_SPOT = auto()
    HOMOGENEITY = auto()
    CONFORMITY = auto()
    WARNINGS_TRUNCATED = auto()


class Notice(str):
    """A warning. It prints, compares and hashes as its text."""

    kind: WarningKind

    def __new__(cls, kind: WarningKind, text: str) -> Self:
        notice = super().__new__(cls, text)
        object.__setattr__(notice, "kind", kind)
        return notice

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError("A Notice is immutable.")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError("A Notice is immutable.")

    def __reduce__(self) -> tuple[type[Self], tuple[WarningKind, str]]:
        return type(self), (self.kind, str(self))


class WarningFields(TypedDict):
    warnings: list[str]
    warning_kinds: list[str]


def warning_fields(warnings: Iterable[Notice]) -> WarningFields:
    """As every output has them: two lists of plain strings in the same order, without repeated warnings."""
    distinct = dict.fromkeys(warnings)
    return {
        "warnings": [str(notice) for notice in distinct],
        "warning_kinds": [notice.kind.value for notice in distinct],
    }
