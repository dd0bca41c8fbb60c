"""What a running job tells whoever watches it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Progress:
    """A moment in a run. `distances_mm` maps role, then direction, to the current distance."""

    stage: str
    fraction_done: float
    iteration: int = 0
    distances_mm: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    probability: float | None = None


Watcher = Callable[[Progress], None]
