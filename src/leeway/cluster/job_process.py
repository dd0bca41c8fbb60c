"""The process that does a worker's jobs, one after another. Run as a module, it talks over its standard streams.

Being apart from the Dask worker, it can be killed at any instruction, and a crash in it takes nothing else down.
"""

import os
import pickle
import queue
import shutil
import sys
import threading
import time
import traceback
from pathlib import Path
from typing import IO, Any

from leeway.cluster.messages import Cause, Failure
from leeway.support.errors import InputError
from leeway.support.folders import is_disk_full
from leeway.support.progress import Progress

CASE_FILE, RESULTS_FOLDER = "case.zip", "results"
_REPORT_EVERY_S = 0.2
_NICENESS = 5  # a server on the same computer stays quick to answer


def send(stream: IO[bytes], message: object) -> None:
    stream.write(pickle.dumps(message))
    stream.flush()


def read_into(stream: IO[bytes], messages: "queue.SimpleQueue[Any]") -> None:
    """Until the other side is gone."""
    try:
        while True:
            messages.put(pickle.load(stream))
    except (EOFError, OSError, ValueError, pickle.UnpicklingError):
        return


def failure_of(error: Exception, case: Path, case_label: str) -> Failure:
    if isinstance(error, InputError):
        return Failure(Cause.BAD_INPUT, str(error).replace(str(case), case_label))
    if is_disk_full(error):
        return Failure(Cause.DISK_FULL, "The worker's disk is full. Free some space there, and submit the job again.")
    if isinstance(error, MemoryError):
        return Failure(Cause.WORKER_DIED, "it ran out of memory")
    # The exception's own text could quote the case, so only its type and place are passed on.
    frames = traceback.extract_tb(error.__traceback__)
    place = next((frame for frame in reversed(frames) if "leeway" in Path(frame.filename).parts), frames[-1])
    where = f"{Path(place.filename).name}, line {place.lineno}"
    return Failure(Cause.INTERNAL, f"Leeway failed with {type(error).__name__} in {where}. Please report this fault.")


def _run(work: bytes, folder: Path, case_label: str, replies: IO[bytes]) -> Failure | None:
    last_stage, last_time = "", 0.0

    def report(progress: Progress) -> None:
        nonlocal last_stage, last_time
        if progress.stage != last_stage or time.monotonic() - last_time > _REPORT_EVERY_S:
            last_stage, last_time = progress.stage, time.monotonic()
            send(replies, progress)

    try:
        (folder / RESULTS_FOLDER).mkdir()
        pickle.loads(work)(folder / CASE_FILE, folder / RESULTS_FOLDER, report)
    except Exception as error:
        return failure_of(error, folder / CASE_FILE, case_label)
    return None


def _take_standard_streams() -> tuple[IO[bytes], IO[bytes]]:
    """Move the worker's two pipes to where no library finds them.

    A library's print must not end up among the replies. And on Windows, loading numpy or scipy queries standard input,
    which waits for ever behind a thread that is reading it (numpy issue 24290).
    """
    incoming, outgoing = os.fdopen(os.dup(sys.stdin.fileno()), "rb"), os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    with Path(os.devnull).open("rb") as nothing:
        os.dup2(nothing.fileno(), sys.stdin.fileno())
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    return incoming, outgoing


def main() -> None:
    incoming, replies = _take_standard_streams()
    if hasattr(os, "nice"):
        os.nice(_NICENESS)
    orders: queue.SimpleQueue[tuple[bytes, Path, str]] = queue.SimpleQueue()
    folder = None

    def die_with_the_worker() -> None:
        read_into(incoming, orders)
        if folder is not None:
            shutil.rmtree(folder, ignore_errors=True)
        os._exit(0)

    threading.Thread(target=die_with_the_worker, daemon=True).start()
    while True:
        work, folder, case_label = orders.get()
        send(replies, _run(work, folder, case_label, replies))


if __name__ == "__main__":
    main()
