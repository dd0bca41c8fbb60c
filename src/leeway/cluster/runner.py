"""Running one piece of work on the cluster until it has an answer, whatever happens to workers on the way."""

import logging
import pickle
import secrets
import threading
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from distributed import Client, KilledWorker

from leeway.cluster.connection import ClusterSettings, connector
from leeway.cluster.exposure import ExposureWatch
from leeway.cluster.messages import PIECE_BYTES, Answer, Cause, Failure, Order, Work
from leeway.cluster.task import carry_out
from leeway.support.about import VERSION
from leeway.support.errors import ServiceError
from leeway.support.folders import is_disk_full, is_plain_relative, sync
from leeway.support.progress import Progress, Watcher

_log = logging.getLogger(__name__)

MOST_DEATHS = 3
_POLL_S = 0.1
_RECONNECT_S = 2.0
_LOST = (OSError, CancelledError, TimeoutError)


class StoppedError(Exception):
    """The assignment's `stop` was set."""


@dataclass(frozen=True)
class Assignment:
    """`name` goes into logs, here and on the cluster. `case_label` stands for the case in messages to its owner."""

    name: str
    work: Work
    case_zip: Path
    case_label: str
    on_start: Callable[[], None] = lambda: None
    on_progress: Watcher = lambda _: None
    stop: threading.Event = field(default_factory=threading.Event)


@dataclass
class _Attempt:
    assignment: Assignment
    starts: int = 0


class Runner:
    """Its methods may be called from many threads."""

    def __init__(self, connect: Callable[[], Client]) -> None:
        self._connect, self._lock = connect, threading.Lock()
        self._topic = f"leeway-{secrets.token_hex(8)}"
        self._client: Client | None = None
        self._exposure: ExposureWatch | None = None
        self._has_slots = True
        self._attempts: dict[str, _Attempt] = {}

    @property
    def is_connected(self) -> bool:
        """Unlike counting slots, this never waits for a lost scheduler."""
        return (client := self._client) is not None and client.status == "running"

    def slots_by_host(self) -> Counter[str]:
        """How many jobs each computer can run at once. Empty while the scheduler is out of reach."""
        slots: Counter[str] = Counter()
        with suppress(*_LOST):
            client = self.connected()
            workers = client.sync(client.scheduler.ncores, callback_timeout=10)
            if self._exposure is not None:
                self._exposure.notice(workers)
            for address, threads in workers.items():
                slots[address.partition("://")[2].rpartition(":")[0].strip("[]")] += threads
        return slots

    def count_slots(self) -> int:
        """Also says so when the cluster loses its last worker, since jobs then wait without end."""
        slots, had_slots = self.slots_by_host().total(), self._has_slots
        self._has_slots = slots > 0
        if had_slots and not slots:
            _log.warning("the cluster has no worker; jobs wait until one joins")
        return slots

    def run(self, assignment: Assignment, folder: Path) -> Failure | None:
        """Write the work's files into `folder`, or say why there are none."""
        deaths = 0
        while True:
            attempt = _Attempt(assignment)
            try:
                answer = self._try(attempt, MOST_DEATHS - deaths)
            except _LOST:
                _log.warning("job %s: the scheduler is out of reach; waiting for it", assignment.name)
                if assignment.stop.wait(_RECONNECT_S):
                    raise StoppedError from None
                continue
            if answer.failure is None:
                return _save(answer, folder)
            if answer.failure.cause is not Cause.WORKER_DIED:
                return answer.failure
            deaths += max(attempt.starts, 1)
            _log.warning("job %s: its worker died: %s", assignment.name, answer.failure.message)
            if deaths >= MOST_DEATHS:
                return Failure(
                    Cause.WORKER_DIED,
                    f"The job's worker died {MOST_DEATHS} times; the last time, {answer.failure.message}. "
                    "Give the workers more memory, or run fewer of them.",
                )

    def _try(self, attempt: _Attempt, most_starts: int) -> Answer:
        assignment, lost_worker = attempt.assignment, Answer(Failure(Cause.WORKER_DIED, "it stopped answering"))
        try:
            with assignment.case_zip.open("rb") as file:
                pieces = tuple(iter(lambda: file.read(PIECE_BYTES), b""))
        except OSError as cause:
            return Answer(
                Failure(Cause.INTERNAL, f"The stored case cannot be read: {cause.strerror}. Submit it again.")
            )
        slots = dict(self.slots_by_host())
        order = Order(VERSION, self._topic, pickle.dumps(assignment.work), assignment.case_label, pieces, slots)
        key, client = f"leeway-{assignment.name}-{secrets.token_hex(4)}", self.connected()
        self._attempts[key] = attempt
        future = client.submit(carry_out, order, key=key, pure=False)
        del order, pieces
        try:
            while not future.done():
                if assignment.stop.wait(_POLL_S):
                    raise StoppedError
                if attempt.starts > most_starts:  # Dask itself starts a task again when its worker dies
                    return lost_worker
                if client.status != "running":
                    raise CancelledError
            if future.status != "error":
                return future.result()
            if isinstance(error := future.exception(), KilledWorker):
                attempt.starts = most_starts
                return lost_worker
            message = (
                f"The cluster could not run the job ({type(error).__name__}). "
                f"Check that the scheduler and every worker have Leeway {VERSION}."
            )
            return Answer(Failure(Cause.INTERNAL, message))
        finally:
            del self._attempts[key]
            future.release()

    def connected(self) -> Client:
        with self._lock:
            if self._client is None or self._client.status != "running":
                self.close()
                self._client = self._connect()
                self._client.subscribe_topic(self._topic, self._on_event)
                self._exposure = ExposureWatch(self._client)
            return self._client

    def close(self) -> None:
        client, self._client = self._client, None
        if client is not None:
            with suppress(*_LOST):
                client.close(timeout=2)

    def _on_event(self, event: tuple[float, dict[str, Any]]) -> None:
        if (attempt := self._attempts.get(event[1]["key"])) is None:
            return
        if event[1]["progress"] is None:
            attempt.starts += 1
            attempt.assignment.on_start()
        else:
            attempt.assignment.on_progress(Progress(**event[1]["progress"]))


@contextmanager
def open_runner(settings: ClusterSettings, scratch: Path) -> Iterator[Runner]:
    # The case travels in the task graph on purpose: the scheduler can then restart it on any worker.
    warnings.filterwarnings("ignore", "Sending large graph")
    with connector(settings, scratch) as connect:
        runner = Runner(connect)
        try:
            runner.connected()
        except _LOST:
            raise ServiceError(
                f"Cannot reach a Dask scheduler at {settings.scheduler}. Start it first, "
                "and check the address and the TLS files."
            ) from None
        try:
            yield runner
        finally:
            runner.close()


def _save(answer: Answer, folder: Path) -> Failure | None:
    if not all(map(is_plain_relative, answer.files)):
        return Failure(Cause.INTERNAL, "A worker returned a file with a name that Leeway never gives.")
    try:
        for name, content in answer.files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(content)
            sync(folder / name)
        for parent in {(folder / name).parent for name in answer.files}:
            sync(parent)
    except OSError as cause:
        message = f"The results could not be stored: {cause.strerror}. Free some space, and run the job again."
        return Failure(Cause.DISK_FULL if is_disk_full(cause) else Cause.INTERNAL, message)
    return None
