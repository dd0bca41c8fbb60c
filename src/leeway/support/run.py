"""A run's clock, progress and warnings."""

import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace

from leeway.support.notices import Notice
from leeway.support.progress import Progress, Watcher


@dataclass(frozen=True)
class Stage:
    """`timed_as` is its key in `timing_s`; `span` is its part of the progress bar."""

    title: str
    timed_as: str
    span: tuple[float, float]

    def at(self, share: float) -> float:
        return self.span[0] + min(share, 1.0) * (self.span[1] - self.span[0])


class Run:
    """An exception that the watcher raises ends the run, which is how it is cancelled.

    `steps` holds the progress at each of the optimizer's steps.
    """

    def __init__(self, watcher: Watcher | None) -> None:
        self.warnings: list[Notice] = []
        self.steps: list[Progress] = []
        self._watcher, self._started = watcher, time.perf_counter()
        self._seconds: dict[str, float] = {}
        self._part = self._stage = Stage("", "", (0.0, 1.0))
        self._progress = Progress("", 0.0)

    @contextmanager
    def part(self, title: str, span: tuple[float, float]) -> Iterator[None]:
        """Stages inside it share this span of the progress bar."""
        outer = self._part
        self._part = self._within_part(Stage(title, "", span))
        yield
        self._part = outer

    def branch(self, title: str, span: tuple[float, float]) -> "Run":
        """A run with a clock and warnings of its own, which fills this span of the progress bar."""
        run = Run(self._watcher)
        run.warnings, run._part = self.warnings.copy(), Stage(title, "", span)
        return run

    @contextmanager
    def stage(self, stage: Stage) -> Iterator[None]:
        self._stage = self._within_part(stage)
        self._progress = replace(self._progress, stage=self._stage.title)
        self.advance(0.0)
        started = time.perf_counter()
        yield
        self._seconds[stage.timed_as] = self._seconds.get(stage.timed_as, 0.0) + time.perf_counter() - started
        self.advance(1.0)

    def _within_part(self, stage: Stage) -> Stage:
        title = ". ".join(filter(None, (self._part.title, stage.title)))
        return Stage(title, stage.timed_as, (self._part.at(stage.span[0]), self._part.at(stage.span[1])))

    def advance(self, share_of_stage: float) -> None:
        fraction_done = max(self._stage.at(share_of_stage), self._progress.fraction_done)
        self._progress = replace(self._progress, fraction_done=fraction_done)
        if self._watcher is not None:
            self._watcher(self._progress)

    def mark_input_checked(self) -> None:
        self._progress = replace(self._progress, input_checked=True)

    def iterate(
        self, share_of_stage: float, distances_mm: Mapping[str, Mapping[str, float]], probability: float | None
    ) -> None:
        self.mark_input_checked()
        iteration = self._progress.iteration + 1
        self._progress = replace(
            self._progress, iteration=iteration, distances_mm=distances_mm, probability=probability
        )
        self.steps.append(self._progress)
        self.advance(share_of_stage)

    @property
    def timing_s(self) -> dict[str, float]:
        seconds = {**self._seconds, "total": time.perf_counter() - self._started}
        return {key: round(value, 2) for key, value in seconds.items()}
