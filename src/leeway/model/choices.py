"""The choices that users make by name. The command line's help needs them, so this module imports nothing heavy."""

from enum import StrEnum

DEFAULT_PROTOCOL = "prostate"
DEFAULT_METRICS = ("Dmin", "D98%", "D95%", "Dmean", "D5%", "D2%", "Dmax")


class Modality(StrEnum):
    PHOTON = "photon"
    PROTON = "proton"


class Axes(StrEnum):
    """Where setup errors occur: along all three axes, or only from front to back."""

    ALL = "all"
    AP = "ap"
