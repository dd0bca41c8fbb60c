"""One outcome of the errors, under which a dose is computed."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from leeway.support.arrays import Floats, Vector, vector

NO_SHIFT: Vector = (0.0, 0.0, 0.0)


@dataclass(frozen=True)
class Scenario:
    """The isocentres move by `shift_mm`, and proton ranges are longer by the share `range_error`."""

    shift_mm: Vector = NO_SHIFT
    range_error: float = 0.0

    @property
    def batch(self) -> "ScenarioBatch":
        return ScenarioBatch(np.array([self.shift_mm], dtype=float), self.range_error)


NOMINAL = Scenario()


@dataclass(frozen=True, eq=False)
class ScenarioBatch:
    """Scenarios that differ only in their shifts (n, 3), so that the fast dose finds them all at once."""

    shifts_mm: Floats
    range_error: float = 0.0

    def __iter__(self) -> Iterator[Scenario]:
        return (Scenario(vector(shift_mm), self.range_error) for shift_mm in self.shifts_mm)
