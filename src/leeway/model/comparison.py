"""A model's curve beside the data that it was held to."""

from dataclasses import dataclass

from leeway.model.arrays import Floats


@dataclass(frozen=True, eq=False)
class Comparison:
    """Comparisons with one title share a plot."""

    title: str
    x_label: str
    label: str
    x: Floats
    data: Floats
    model: Floats
