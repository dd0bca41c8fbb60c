"""The job store, format 1: `jobs.sqlite`, and a folder per job with its case until it ends and its results after.

Files reach the disk before the row that mentions them, so after a crash there can be files without a row, which are
cleared away, but never a row without its files.
"""

import json
import os
import shutil
import sqlite3
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import Any

from leeway.cluster.messages import Cause, Failure
from leeway.support.errors import InputError
from leeway.support.folders import label_of, sha256_of, sync, walk

FORMAT = 1
_APPLICATION_ID = int.from_bytes(b"LWAY")
_BALLAST_BYTES = 4 * 1024**2
_MOST_ATTEMPTS = 6
_KEEPS_CRASHING = Failure(Cause.WORKER_DIED, "The server died again and again under this job. Give it more memory.")
_SCHEMA = f"""
BEGIN;
CREATE TABLE jobs (
    number INTEGER PRIMARY KEY AUTOINCREMENT,
    job_id TEXT NOT NULL UNIQUE,
    request_id TEXT UNIQUE,
    upload_id TEXT NOT NULL,
    case_digest TEXT NOT NULL,
    kind TEXT NOT NULL,
    state TEXT NOT NULL,
    created REAL NOT NULL,
    ended REAL,
    attempts INTEGER NOT NULL DEFAULT 0,
    failure_cause TEXT,
    failure_message TEXT,
    files TEXT NOT NULL DEFAULT '{{}}',
    task BLOB NOT NULL
);
CREATE INDEX jobs_by_state ON jobs (state, number);
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {FORMAT};
COMMIT;
"""
_COLUMNS = "number, job_id, request_id, upload_id, case_digest, kind, state, created, ended, attempts, files"


class State(StrEnum):
    QUEUED = "queued"
    RUNNING = "running"
    SUCCEEDED = "succeeded"
    FAILED = "failed"
    CANCELLED = "cancelled"

    @property
    def is_final(self) -> bool:
        return self not in (State.QUEUED, State.RUNNING)


_REACHED_FROM = {
    State.QUEUED: (State.RUNNING,),
    State.RUNNING: (State.QUEUED,),
    State.SUCCEEDED: (State.RUNNING,),
    State.FAILED: (State.RUNNING,),
    State.CANCELLED: (State.QUEUED, State.RUNNING),
}


@dataclass(frozen=True)
class Submission:
    job_id: str
    request_id: str | None
    upload_id: str
    case_digest: str
    kind: str


@dataclass(frozen=True)
class Job(Submission):
    """`files` maps a result's name to its size and SHA-256."""

    number: int
    state: State
    created: float
    ended: float | None
    attempts: int
    files: dict[str, tuple[int, str]]
    failure: Failure | None


class Store:
    """Its methods may be called from many threads. Only one process can have a store open."""

    def __init__(self, root: Path) -> None:
        self.root, self._lock = root.resolve(), threading.RLock()
        database = self.root / "jobs.sqlite"
        try:
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            if not database.exists() and any(entry.name != "lost+found" for entry in root.iterdir()):
                raise InputError(
                    f'"{root}" is not empty, and holds no job store. Give a new or empty folder as --data.'
                )
            if root.stat().st_uid == getattr(os, "getuid", lambda: None)():
                root.chmod(0o700)
            self._db = sqlite3.connect(database, timeout=1, isolation_level=None, check_same_thread=False)
            self._db.row_factory = sqlite3.Row
            self._open(root)
            self._recover()
        except (OSError, sqlite3.Error) as cause:
            if getattr(cause, "sqlite_errorcode", None) == sqlite3.SQLITE_BUSY:
                raise InputError(
                    f'Another server is using "{root}". Stop it, or give another folder as --data.'
                ) from None
            reason = getattr(cause, "strerror", None) or cause
            raise InputError(f'Cannot use "{root}" as --data: {reason}. Give a folder that can be written.') from None

    def _open(self, root: Path) -> None:
        self._db.executescript("PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE; COMMIT;")
        application, version, tables = (
            self._db.execute(query).fetchone()[0]
            for query in ("PRAGMA application_id", "PRAGMA user_version", "SELECT count(*) FROM sqlite_master")
        )
        if tables and application != _APPLICATION_ID:
            raise InputError(f'The database in "{root}" is not a Leeway job store. Give another folder as --data.')
        if version > FORMAT:
            raise InputError(
                f'The job store in "{root}" has format {version}; this Leeway reads {FORMAT}. Upgrade Leeway.'
            )
        # A deleted job's names must not linger in free pages or in the journal.
        self._db.executescript("PRAGMA secure_delete = ON; PRAGMA journal_mode = TRUNCATE; PRAGMA synchronous = FULL;")
        if not tables:
            self._db.executescript(_SCHEMA)

    def _recover(self) -> None:
        # A clean stop leaves no job running. One that was running at many crashes may be their cause.
        for job in self._jobs("state = ?", State.RUNNING):
            self.move(
                job.job_id,
                *((State.FAILED, _KEEPS_CRASHING) if job.attempts >= _MOST_ATTEMPTS else (State.QUEUED, None)),
            )
        (self.root / "jobs").mkdir(exist_ok=True)
        for folder in (self.root / "jobs").iterdir():
            self.tidy(folder.name)
        self.lay_ballast()

    def close(self) -> None:
        with self._lock:
            self._db.close()

    def case_zip(self, job_id: str) -> Path:
        return self.root / "jobs" / job_id / "case.zip"

    def results(self, job_id: str) -> Path:
        return self.root / "jobs" / job_id / "results"

    @contextmanager
    def exclusive(self) -> Iterator[None]:
        with self._lock:
            yield

    def add(self, submission: Submission, task: bytes) -> None:
        """The job's case must be in place."""
        sync(self.case_zip(submission.job_id).parent)
        sync(self.root / "jobs")
        self._write(
            "INSERT INTO jobs (job_id, request_id, upload_id, case_digest, kind, state, created, "
            "task) VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
            *(submission.job_id, submission.request_id, submission.upload_id, submission.case_digest, submission.kind),
            *(State.QUEUED, time.time(), task),
        )

    def get(self, job_id: str) -> Job | None:
        return next(iter(self._jobs("job_id = ?", job_id)), None)

    def is_unfinished(self, job_id: str) -> bool:
        return (job := self.get(job_id)) is not None and not job.state.is_final

    def requested_as(self, request_id: str) -> Job | None:
        return next(iter(self._jobs("request_id = ?", request_id)), None)

    def task(self, job_id: str) -> bytes | None:
        with self._lock:
            row = self._db.execute("SELECT task FROM jobs WHERE job_id = ?", (job_id,)).fetchone()
        return row and row[0]

    def newest(self, count: int, below_number: int, state: State | None) -> list[Job]:
        return self._jobs(
            "number < ? AND state = coalesce(?, state) ORDER BY number DESC LIMIT ?", below_number, state, count
        )

    def queued(self) -> list[Job]:
        return self._jobs("state = ? ORDER BY number", State.QUEUED)

    def ended_before(self, moment: float) -> list[Job]:
        return self._jobs("ended < ?", moment)

    def count_attempt(self, job_id: str) -> None:
        self._write("UPDATE jobs SET attempts = attempts + 1 WHERE job_id = ?", job_id)

    def move(self, job_id: str, state: State, failure: Failure | None = None) -> bool:
        """False if the job is gone, or in a state that does not lead there."""
        files = {}
        if state is State.SUCCEEDED:
            folder = self.results(job_id)
            sync(folder.parent)
            files = {label_of(path, folder): (path.stat().st_size, sha256_of(path)) for path in walk(folder)}
        with self._lock:
            if (job := self.get(job_id)) is None or job.state not in _REACHED_FROM[state]:
                return False
            self._write(
                "UPDATE jobs SET state = ?, ended = ?, failure_cause = ?, failure_message = ?, "
                "files = ? WHERE job_id = ?",
                *(state, time.time() if state.is_final else None),
                *((failure.cause.value, failure.message) if failure else (None, None)),
                *(json.dumps(files), job_id),
            )
        return True

    def delete(self, job_id: str) -> None:
        self._write("DELETE FROM jobs WHERE job_id = ?", job_id)

    def tidy(self, job_id: str) -> None:
        """Remove the files that the job's state does not call for. No worker may be writing to them."""
        job = self.get(job_id)
        if job is None or job.state in (State.FAILED, State.CANCELLED):
            shutil.rmtree(self.results(job_id).parent, ignore_errors=True)
        elif job.state is State.SUCCEEDED:
            self.case_zip(job_id).unlink(missing_ok=True)
        else:
            shutil.rmtree(self.results(job_id), ignore_errors=True)

    def lay_ballast(self) -> None:
        """A file to give up when the disk fills, so that jobs can still be marked as failed, and deleted."""
        ballast = self.root / "ballast"
        with suppress(OSError):
            if not ballast.exists() and shutil.disk_usage(self.root).free > 2 * _BALLAST_BYTES:
                ballast.write_bytes(bytes(_BALLAST_BYTES))

    def _write(self, statement: str, *values: object) -> None:
        with self._lock:
            try:
                self._db.execute(statement, values)
            except sqlite3.OperationalError as cause:
                if cause.sqlite_errorcode != sqlite3.SQLITE_FULL:
                    raise
                (self.root / "ballast").unlink(missing_ok=True)
                self._db.execute(statement, values)

    def _jobs(self, condition: str, *values: object) -> list[Job]:
        with self._lock:
            query = f"SELECT {_COLUMNS}, failure_cause, failure_message FROM jobs WHERE {condition}"
            return [_job(dict(row)) for row in self._db.execute(query, values)]


def _job(row: dict[str, Any]) -> Job:
    cause, message = row.pop("failure_cause"), row.pop("failure_message")
    files = {name: (size, digest) for name, (size, digest) in json.loads(row.pop("files")).items()}
    return Job(state=State(row.pop("state")), files=files, failure=cause and Failure(Cause(cause), message), **row)
