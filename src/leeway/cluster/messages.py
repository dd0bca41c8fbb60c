"""What passes between the caller, a Dask worker, and the worker's process for the job."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import Enum
from pathlib import Path

from leeway.support.progress import Watcher

# Reads the case (a zip), writes its results into the folder, and reports to the watcher.
Work = Callable[[Path, Path, Watcher], object]
PIECE_BYTES = 16 * 1024**2


class Cause(Enum):
    BAD_INPUT = "bad input"
    WORKER_DIED = "worker died"
    DISK_FULL = "disk full"
    INTERNAL = "internal"


@dataclass(frozen=True)
class Failure:
    """Only the message of bad input can quote the case. The others are safe to log."""

    cause: Cause
    message: str


@dataclass(frozen=True, repr=False)  # Dask logs the repr of a task's arguments
class Order:
    """`work` is pickled, so that only the job's own process has to load the numerical libraries.

    `slots_by_host` lets workers on one computer share its cores.
    """

    version: str
    topic: str
    work: bytes
    case_label: str
    case_pieces: tuple[bytes, ...]
    slots_by_host: Mapping[str, int]


@dataclass(frozen=True, repr=False)
class Answer:
    failure: Failure | None = None
    files: Mapping[str, bytes] = field(default_factory=dict)
