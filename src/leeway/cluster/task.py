"""The Dask task: unpack an order, have a process of its own do the work, and pack the answer."""

import os
import queue
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from dask.system import cpu_count
from distributed import get_worker
from distributed.comm import get_address_host

from leeway.cluster.job_process import CASE_FILE, RESULTS_FOLDER, failure_of, read_into, send
from leeway.cluster.messages import Answer, Cause, Failure, Order
from leeway.support.about import VERSION
from leeway.support.folders import label_of, walk
from leeway.support.progress import Progress

_POLL_S = 0.1
_STOPPED = Failure(Cause.INTERNAL, "The job was stopped.")


def _out_of_reach_of_interrupts() -> dict[str, Any]:
    """Options of `Popen`. Ctrl-C is for the server to handle."""
    if sys.platform == "win32":
        return {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
    return {"start_new_session": True}


class _JobProcess:
    def __init__(self, threads: int) -> None:
        self.threads = threads
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "leeway.cluster.job_process"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,  # libraries' warnings can quote a patient's data
            env={"NUMBA_NUM_THREADS": str(threads), **os.environ},
            **_out_of_reach_of_interrupts(),
        )
        self._replies: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._reader = threading.Thread(target=read_into, args=(self._process.stdout, self._replies), daemon=True)
        self._reader.start()

    @property
    def is_alive(self) -> bool:
        return self._process.poll() is None

    def run(
        self, order: Order, folder: Path, report: Callable[[Progress], None], is_wanted: Callable[[], bool]
    ) -> Failure | None:
        assert self._process.stdin is not None
        with suppress(OSError):  # if it has died already, the loop below says how
            send(self._process.stdin, (order.work, folder, order.case_label))
        while is_wanted():
            is_talking = self._reader.is_alive()
            try:
                reply = self._replies.get(timeout=_POLL_S)
            except queue.Empty:
                if is_talking:
                    continue
                return Failure(Cause.WORKER_DIED, _death(self.kill()))
            if not isinstance(reply, Progress):
                return reply
            report(reply)
        self.kill()
        return _STOPPED

    def kill(self) -> int:
        self._process.kill()
        self._reader.join()
        for stream in (self._process.stdin, self._process.stdout):
            with suppress(OSError):
                stream and stream.close()
        return self._process.wait()


# A process that has done a job is kept for the next, since loading the kernels takes a few seconds.
_idle: queue.SimpleQueue[_JobProcess] = queue.SimpleQueue()


def carry_out(order: Order) -> Answer:
    """Failures are answers, not exceptions, which Dask would log with their text."""
    if order.version != VERSION:
        message = f"A worker has Leeway {VERSION}, but {order.version} is needed. Install the same version everywhere."
        return Answer(Failure(Cause.INTERNAL, message))
    worker = get_worker()
    key = worker.get_current_task()

    def report(progress: Progress | None) -> None:
        worker.log_event(order.topic, {"key": key, "progress": progress and asdict(progress)})

    def is_wanted() -> bool:
        # Dask cannot interrupt a task. It marks it when its caller cancels it or goes away.
        task = worker.state.tasks.get(key)
        return task is not None and task.state == "executing"

    report(None)
    process = _process_with(max(cpu_count() // order.slots_by_host.get(get_address_host(worker.address), 1), 1))
    try:
        with tempfile.TemporaryDirectory(prefix="job-", dir=worker.local_directory, ignore_cleanup_errors=True) as name:
            folder = Path(name).resolve()
            with (folder / CASE_FILE).open("wb") as file:
                file.writelines(order.case_pieces)
            if failure := process.run(order, folder, report, is_wanted):
                return Answer(failure)
            results = folder / RESULTS_FOLDER
            return Answer(files={label_of(path, results): path.read_bytes() for path in walk(results)})
    except OSError as error:
        return Answer(failure_of(error, Path(CASE_FILE), order.case_label))
    finally:
        _idle.put(process)


def _process_with(threads: int) -> _JobProcess:
    with suppress(queue.Empty):
        while True:
            process = _idle.get_nowait()
            if process.is_alive and process.threads == threads:
                return process
            process.kill()
    return _JobProcess(threads)


def _death(exit_code: int) -> str:
    if exit_code >= 0:
        return f"it exited with code {exit_code}"
    hint = ", as happens when memory runs out" if -exit_code == signal.SIGKILL else ""
    return f"it was ended by signal {-exit_code} ({signal.strsignal(-exit_code)}){hint}"
