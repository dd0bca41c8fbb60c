"""What a running job tells whoever watches it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Progress:
    """A moment in a run. `distances_mm` maps role, then direction, to the current distance.

    `input_checked` is true once the input has been read and has passed its checks.
    """

    stage: str
    fraction_done: float
    iteration: int = 0
    distances_mm: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    probability: float | None = None
    input_checked: bool = False


Watcher = Callable[[Progress], None]
