"""Checked value types for machine files."""

from itertools import pairwise
from typing import Annotated

from pydantic import AfterValidator, Field


def _ascending(values: tuple[float, ...]) -> tuple[float, ...]:
    if len(values) < 2 or any(first >= second for first, second in pairwise(values)):
        raise ValueError("the list needs two or more values in ascending order.")
    return values


Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Ascending = Annotated[tuple[float, ...], AfterValidator(_ascending)]
MachineName = Annotated[str, Field(min_length=1, max_length=16)]


def check_same_length(**columns: tuple[object, ...]) -> None:
    if len({len(values) for values in columns.values()}) > 1:
        counts = ", ".join(f"{name} has {len(values)}" for name, values in columns.items())
        raise ValueError(f"these lists must be equally long, but {counts} values.")
