"""Feeding queued jobs to the cluster, oldest first, and no faster than it has slots."""

import logging
import sqlite3
import threading
import time
from dataclasses import dataclass, field

from leeway.cluster.messages import Cause, Failure
from leeway.cluster.runner import Assignment, Runner, StoppedError
from leeway.service.settings import Limits
from leeway.service.store import State, Store
from leeway.service.tasks import work_of
from leeway.service.uploads import Uploads
from leeway.support.errors import InputError
from leeway.support.progress import Progress
from leeway.v1.job_pb2 import Task

_log = logging.getLogger(__name__)

CASE_LABEL = "the upload"
_TICK_S, _LONGEST_SWEEP_S = 1.0, 5.0
_STORE_FAULTS = (OSError, sqlite3.Error)


@dataclass
class _Running:
    thread: threading.Thread
    stop: threading.Event = field(default_factory=threading.Event)
    progress: Progress = field(default_factory=lambda: Progress("Waiting for a worker", 0.0))


class Dispatcher:
    def __init__(self, store: Store, uploads: Uploads, runner: Runner, limits: Limits) -> None:
        self._store, self._uploads, self._runner, self._limits = store, uploads, runner, limits
        self._running: dict[str, _Running] = {}
        self._wake, self._closing = threading.Event(), threading.Event()
        self.slots = runner.count_slots()
        # Asking a lost scheduler for its slots can take long, and must not hold up expiry.
        self._loops = [threading.Thread(target=loop, daemon=True) for loop in (self._dispatch, self._expire)]
        for loop in self._loops:
            loop.start()

    def has_worker(self) -> bool:
        return self.slots > 0 and self._runner.is_connected

    def wake(self) -> None:
        self._wake.set()

    def progress(self, job_id: str) -> Progress | None:
        running = self._running.get(job_id)
        return running.progress if running else None

    def drop(self, job_id: str) -> None:
        """After a job was cancelled or deleted in the store: stop its work, and remove its files."""
        if running := self._running.get(job_id):
            running.stop.set()
            running.thread.join(5)  # it tidies up itself, should it take longer
        else:
            self._store.tidy(job_id)

    def close(self) -> None:
        """Running jobs go back to the queue."""
        with self._store.exclusive():
            self._closing.set()
        self.wake()
        for running in list(self._running.values()):
            running.stop.set()
        for thread in (*self._loops, *(running.thread for running in list(self._running.values()))):
            thread.join(5)

    def _dispatch(self) -> None:
        while not self._closing.is_set():
            self._wake.clear()
            self.slots = self._runner.count_slots()
            try:
                for job in self._store.queued()[: max(self.slots - len(self._running), 0)]:
                    self._start(job.job_id)
            except _STORE_FAULTS as fault:
                _log.error("the job store cannot be written: %s", fault)
            self._wake.wait(_TICK_S)

    def _expire(self) -> None:
        while not self._closing.wait(min(max(self._limits.job_lifetime_s / 10, _TICK_S), _LONGEST_SWEEP_S)):
            try:
                for job in self._store.ended_before(time.time() - self._limits.job_lifetime_s):
                    self._store.delete(job.job_id)
                    self._store.tidy(job.job_id)
                    _log.info("job %s: expired", job.job_id)
                self._uploads.expire(self._store.is_unfinished)
                self._store.lay_ballast()
            except _STORE_FAULTS as fault:
                _log.error("old jobs cannot be removed: %s", fault)

    def _start(self, job_id: str) -> None:
        with self._store.exclusive():
            if not self._closing.is_set() and job_id not in self._running and self._store.move(job_id, State.RUNNING):
                self._running[job_id] = _Running(
                    threading.Thread(target=self._see_through, args=(job_id,), daemon=True)
                )
                self._running[job_id].thread.start()

    def _see_through(self, job_id: str) -> None:
        running = self._running[job_id]
        try:
            failure = self._run(job_id, running)
            state = State.FAILED if failure else State.SUCCEEDED
        except StoppedError:
            state, failure = State.QUEUED, None
        except Exception as fault:
            message = f"The server failed with {type(fault).__name__}. Please report this fault."
            state, failure = State.FAILED, Failure(Cause.INTERNAL, message)
        try:
            self._record(job_id, state, failure)
        finally:
            del self._running[job_id]
            self.wake()

    def _run(self, job_id: str, running: _Running) -> Failure | None:
        def on_start() -> None:
            _log.info("job %s: started on a worker", job_id)
            self._store.count_attempt(job_id)

        def on_progress(progress: Progress) -> None:
            running.progress = progress

        try:
            work = work_of(Task.FromString(self._store.task(job_id) or b""))
        except InputError as fault:
            return Failure(Cause.BAD_INPUT, str(fault))
        assignment = Assignment(
            job_id, work, self._store.case_zip(job_id), CASE_LABEL, on_start, on_progress, running.stop
        )
        return self._runner.run(assignment, self._store.results(job_id))

    def _record(self, job_id: str, state: State, failure: Failure | None) -> None:
        while True:
            try:
                if state is not State.SUCCEEDED:
                    self._store.tidy(job_id)  # half-written results may be what fills the disk
                if self._store.move(job_id, state, failure):
                    reason = "" if failure is None else f": {failure.cause.value}"
                    detail = "" if failure is None or failure.cause is Cause.BAD_INPUT else f". {failure.message}"
                    _log.info("job %s: %s%s%s", job_id, state, reason, detail)
                self._store.tidy(job_id)
                return
            except _STORE_FAULTS as fault:
                _log.error("job %s: its state cannot be stored: %s", job_id, fault)
                if self._closing.wait(_TICK_S) or self._store.get(job_id) is None:
                    return
