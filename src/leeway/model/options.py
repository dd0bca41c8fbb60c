"""What a user chooses for a run."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from leeway.model.choices import DEFAULT_PROTOCOL, Axes, Modality


@dataclass(frozen=True)
class PlanOptions:
    """None leaves a choice to the case's RTPLAN or to the protocol."""

    modality: Modality | None = None
    protocol: str | Path = DEFAULT_PROTOCOL
    rois: Mapping[str, str] = field(default_factory=dict)
    axes: Axes | None = None
    machine: str | Path | None = None
