"""One outcome of the errors, under which a dose is computed."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from leeway.support.arrays import Floats, Ints, Mask, Vector, vector

NO_SHIFT: Vector = (0.0, 0.0, 0.0)
_MM_PER_DEG, _MM_PER_RANGE_ERROR = 1.0, 200.0  # as seen 6 cm from the isocentre, and at a depth of 20 cm


@dataclass(frozen=True)
class Scenario:
    """The isocentres move by `shift_mm`, and then the beams turn about the planned isocentre by the rotation vector
    `rotation_deg`. Proton ranges are longer by the share `range_error`.

    With a `blur_mm`, the fractions scatter about that shift with these standard deviations. The dose is then the one
    to be expected; or, where `offsets_mm` gives each fraction's own distance from the shift, the sum of those.
    """

    shift_mm: Vector = NO_SHIFT
    range_error: float = 0.0
    rotation_deg: Vector = NO_SHIFT
    blur_mm: Vector = NO_SHIFT
    offsets_mm: tuple[Vector, ...] = ()

    @property
    def batch(self) -> "ScenarioBatch":
        return ScenarioBatch(
            np.array([self.shift_mm], dtype=float),
            self.range_error,
            np.array([self.rotation_deg]) if any(self.rotation_deg) else None,
            self.blur_mm,
            np.array([self.offsets_mm]) if self.offsets_mm else None,
        )

    @property
    def blur(self) -> "Scenario":
        """Its random errors alone."""
        return Scenario(blur_mm=self.blur_mm, offsets_mm=self.offsets_mm)

    @property
    def each_fraction(self) -> list["Scenario"]:
        """Each that `offsets_mm` gives, as if the whole course were like it."""
        sharp = replace(self, blur_mm=NO_SHIFT, offsets_mm=())
        return [replace(sharp, shift_mm=vector(np.add(self.shift_mm, offset_mm))) for offset_mm in self.offsets_mm]


NOMINAL = Scenario()


@dataclass(frozen=True, eq=False)
class ScenarioBatch:
    """Scenarios with one blur, which the fast dose finds all at once.

    The shifts and any rotations are (n, 3), and any offsets (n, fraction, 3). The range error is one for all or (n).
    """

    shifts_mm: Floats
    range_error: float | Floats = 0.0
    rotations_deg: Floats | None = None
    blur_mm: Vector = NO_SHIFT
    offsets_mm: Floats | None = None

    def __len__(self) -> int:
        return len(self.shifts_mm)

    def __getitem__(self, rows: slice | Ints | Mask) -> "ScenarioBatch":
        picked: list[Any] = [value[rows] if isinstance(value, np.ndarray) else value for value in vars(self).values()]
        return ScenarioBatch(*picked)

    def __iter__(self) -> Iterator[Scenario]:
        for row, range_error in enumerate(self.range_errors.tolist()):
            yield Scenario(
                vector(self.shifts_mm[row]),
                range_error,
                NO_SHIFT if self.rotations_deg is None else vector(self.rotations_deg[row]),
                self.blur_mm,
                () if self.offsets_mm is None else tuple(map(vector, self.offsets_mm[row])),
            )

    def in_parts(self, size: int) -> Iterator["ScenarioBatch"]:
        return (self[first : first + size] for first in range(0, len(self), size))

    @property
    def fractions(self) -> int:
        """That have offsets of their own."""
        return 0 if self.offsets_mm is None else self.offsets_mm.shape[1]

    @property
    def range_errors(self) -> Floats:
        return np.broadcast_to(self.range_error, len(self))

    @property
    def coordinates_mm(self) -> Floats:
        """Shape (n, 7): shift, rotation and range error, scaled so that near scenarios have like doses."""
        rotations_deg = np.zeros(self.shifts_mm.shape) if self.rotations_deg is None else self.rotations_deg
        return np.column_stack([self.shifts_mm, _MM_PER_DEG * rotations_deg, _MM_PER_RANGE_ERROR * self.range_errors])
