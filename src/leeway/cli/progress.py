"""Progress on standard error: a live bar in a terminal, and a line per stage in a log."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from rich import progress as bars
from rich.console import Group
from rich.live import Live

from leeway.cli.console import console, plain
from leeway.support.progress import Progress, Watcher


@contextmanager
def progress_display() -> Iterator[Watcher]:
    if not sys.stderr.isatty():
        yield _StageLog()
        return
    bar = bars.Progress(
        bars.TextColumn("{task.description:<36}"), bars.BarColumn(), bars.TaskProgressColumn(), bars.TimeElapsedColumn()
    )
    task, latest = bar.add_task("", total=1.0), Progress("Loading", 0.0)

    def remember(progress: Progress) -> None:
        nonlocal latest
        latest = progress

    def render() -> Group:
        bar.update(task, description=latest.stage, completed=latest.fraction_done)
        return Group(bar, *(plain(line) for line in _details(latest)))

    with Live(console=console(stderr=True), get_renderable=render, refresh_per_second=5, transient=True):
        yield remember


def _details(progress: Progress) -> list[str]:
    if progress.probability is None:
        return []
    lines = [f"step {progress.iteration}, the sets hold {progress.probability:.1%}; isocentre shifts in mm:"]
    width = max(map(len, progress.distances_mm), default=0)
    for role, distances_mm in progress.distances_mm.items():
        lines.append(
            f"  {role:<{width}}" + "".join(f"  {way[0].upper()} {mm:4.1f}" for way, mm in distances_mm.items())
        )
    return lines


class _StageLog:
    """Silent until the input has been read and checked, so that an error in it is the only thing printed. That is so
    once the optimizer steps, or, for a plan made elsewhere, once its nominal dose is there."""

    def __init__(self) -> None:
        self._latest, self._told, self._is_checked = Progress("", 0.0), "", False

    def __call__(self, progress: Progress) -> None:
        # Servers of earlier versions report iterations only.
        self._is_checked |= progress.input_checked or progress.iteration > 0
        if self._is_checked and progress.stage != self._told:
            so_far = "" if self._latest.probability is None else f" (the sets hold {self._latest.probability:.1%})"
            print(f"{progress.fraction_done:4.0%} {progress.stage}{so_far}", file=sys.stderr, flush=True)
            self._told = progress.stage
        self._latest = progress
