"""A linear accelerator: its collimators, and a pencil kernel that is a sum of Gaussians."""

from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from leeway.machines.fields import Ascending, MachineName, NonNegative, Positive, check_same_length
from leeway.model.arrays import Floats
from leeway.model.toml_file import Table


class Collimators(Table):
    """Positions are projected to the isocentre plane. Leaves travel along X."""

    leaf_edges_mm: Ascending
    max_half_field_mm: Positive
    min_leaf_gap_mm: NonNegative
    leaf_transmission: float = Field(ge=0, le=0.2)
    min_segment_mu: NonNegative
    source_to_leaves_mm: Positive
    source_to_jaws_mm: tuple[Positive, Positive]


class Curve(Table):
    """A factor over a length, linear between its points and constant beyond them."""

    mm: Ascending
    factor: tuple[Positive, ...]

    @model_validator(mode="after")
    def _is_rectangular(self) -> Self:
        check_same_length(mm=self.mm, factor=self.factor)
        return self

    def __call__(self, mm: Floats | float) -> Floats:
        return np.asarray(np.interp(mm, self.mm, self.factor))


class Kernel(Table):
    """Row k of `gy_per_mu` is what Gaussian k gives an endless field in the isocentre plane, at each depth."""

    sigma_mm: tuple[Positive, ...] = Field(min_length=1, max_length=12)
    depth_mm: Ascending
    gy_per_mu: tuple[tuple[NonNegative, ...], ...]

    @model_validator(mode="after")
    def _is_rectangular(self) -> Self:
        check_same_length(sigma_mm=self.sigma_mm, gy_per_mu=self.gy_per_mu)
        for row in self.gy_per_mu:
            check_same_length(depth_mm=self.depth_mm, gy_per_mu=row)
        return self

    def at(self, depth_mm: Floats) -> Floats:
        """Shape (depth, Gaussian). Past the last depth, each Gaussian goes on fading at its last rate."""
        rows = np.maximum(self.gy_per_mu, 1e-30)
        fading_per_mm = np.maximum(np.log(rows[:, -2] / rows[:, -1]), 0) / (self.depth_mm[-1] - self.depth_mm[-2])
        inside = np.column_stack([np.interp(depth_mm, self.depth_mm, row) for row in rows])
        return inside * np.exp(-np.outer(np.maximum(depth_mm - self.depth_mm[-1], 0), fading_per_mm))


class PhotonMachine(Table):
    format: Literal[1]
    modality: Literal["photon"]
    name: MachineName
    description: str = ""
    energy_mv: Positive
    sad_mm: float = Field(ge=500, le=5000)
    collimators: Collimators
    head_scatter: Curve
    off_axis: Curve
    kernel: Kernel

    def fluence_factor(self, u_mm: Floats, w_mm: Floats, jaws_mm: tuple[float, float, float, float]) -> Floats:
        """Fluence (w, u) per MU of an opening: the off-axis profile, times Sc of the jaws' equivalent square."""
        width_mm, length_mm = jaws_mm[1] - jaws_mm[0], jaws_mm[3] - jaws_mm[2]
        square_mm = 2 * width_mm * length_mm / max(width_mm + length_mm, 1e-9)
        return self.head_scatter(square_mm) * self.off_axis(np.hypot(w_mm[:, None], u_mm))
