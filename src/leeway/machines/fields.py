"""Checked value types for machine files."""

from itertools import pairwise
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from leeway.support.toml_file import Table


def _ascending(values: tuple[float, ...]) -> tuple[float, ...]:
    if len(values) < 2 or any(first >= second for first, second in pairwise(values)):
        raise ValueError("the list needs two or more values in ascending order.")
    return values


Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Ascending = Annotated[tuple[float, ...], AfterValidator(_ascending)]
MachineName = Annotated[str, Field(min_length=1, max_length=16)]


class CtCurve(Table):
    """A clinic's own calibration: mass density in a photon machine, relative stopping power in a proton machine."""

    hu: Ascending
    value: tuple[NonNegative, ...]

    @model_validator(mode="after")
    def _is_rectangular(self) -> Self:
        check_same_length(hu=self.hu, value=self.value)
        return self


def check_same_length(**columns: tuple[object, ...]) -> None:
    if len({len(values) for values in columns.values()}) > 1:
        counts = ", ".join(f"{name} has {len(values)}" for name, values in columns.items())
        raise ValueError(f"these lists must be equally long, but {counts} values.")
