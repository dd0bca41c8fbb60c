"""A run's clock, progress and warnings."""

import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace

from leeway.model.progress import Progress, Watcher


@dataclass(frozen=True)
class Stage:
    """`timed_as` is its key in `timing_s`; `span` is its part of the progress bar."""

    title: str
    timed_as: str
    span: tuple[float, float]


class Run:
    """An exception that the watcher raises ends the run, which is how it is cancelled."""

    def __init__(self, watcher: Watcher | None) -> None:
        self.warnings: list[str] = []
        self._watcher, self._started = watcher, time.perf_counter()
        self._seconds: dict[str, float] = {}
        self._stage = Stage("", "", (0, 0))
        self._progress = Progress("", 0.0)

    @contextmanager
    def stage(self, stage: Stage) -> Iterator[None]:
        self._stage, self._progress = stage, replace(self._progress, stage=stage.title)
        self.advance(0.0)
        started = time.perf_counter()
        yield
        self._seconds[stage.timed_as] = self._seconds.get(stage.timed_as, 0.0) + time.perf_counter() - started
        self.advance(1.0)

    def advance(self, share_of_stage: float) -> None:
        first, last = self._stage.span
        self._progress = replace(self._progress, fraction_done=first + min(share_of_stage, 1.0) * (last - first))
        if self._watcher is not None:
            self._watcher(self._progress)

    def iterate(
        self, share_of_stage: float, distances_mm: Mapping[str, Mapping[str, float]], probability: float
    ) -> None:
        iteration = self._progress.iteration + 1
        self._progress = replace(
            self._progress, iteration=iteration, distances_mm=distances_mm, probability=probability
        )
        self.advance(share_of_stage)

    @property
    def timing_s(self) -> dict[str, float]:
        seconds = {**self._seconds, "total": time.perf_counter() - self._started}
        return {key: round(value, 2) for key, value in seconds.items()}
