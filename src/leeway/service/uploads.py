"""Uploads on disk: a folder each, with a list of the files the files by number, and a mark for each of its jobs.

Names from a request are only ever labels. An id becomes a path only if it has the form that this module gives out.
"""

import hashlib
import os
import re
import secrets
import shutil
import threading
import time
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path

from grpc import StatusCode

from leeway.service.refusal import RefusalError, disk_full
from leeway.service.settings import CHUNK_BYTES, Limits
from leeway.support.folders import is_zip, sha256_of, sync, write_zip, zip_directory
from leeway.support.limits import FILES, UNPACKED, ZIP_DIRECTORY
from leeway.v1.service_pb2 import CreateUploadRequest, UploadFile

_LIST, _JOB_MARK = "files.pb", "job-"
_LONGEST_NAME = 255
_SPARE_BYTES = 16 * 1024**2


class Uploads:
    def __init__(self, root: Path, limits: Limits) -> None:
        self._root, self._limits = root, limits
        self._lock = threading.Lock()
        self._held: Counter[str] = Counter()
        root.mkdir(exist_ok=True)

    def create(self, request: CreateUploadRequest) -> str:
        """A request with an id names its own upload, so a repeat finds it again, even after a restart."""
        listing = CreateUploadRequest(files=request.files).SerializeToString(deterministic=True)
        seed = request.request_id.encode() or secrets.token_bytes()
        upload_id = hashlib.sha256(hashlib.sha256(seed).digest() + listing).hexdigest()[:32]
        folder = self._root / upload_id
        with self._lock:
            if (folder / _LIST).is_file():
                os.utime(folder)
                return upload_id
            self._check(request.files)
            shutil.rmtree(folder, ignore_errors=True)  # what a crash left of an earlier try
            try:
                folder.mkdir()
                (folder / "draft").write_bytes(listing)
                sync(folder / "draft")
                (folder / "draft").rename(folder / _LIST)
            except OSError:
                shutil.rmtree(folder, ignore_errors=True)
                raise
        return upload_id

    def _check(self, files: Sequence[UploadFile]) -> None:
        if not files:
            raise RefusalError(
                StatusCode.INVALID_ARGUMENT, "The upload lists no files. List the DICOM files, or one zip."
            )
        if any(
            len(file.name) > _LONGEST_NAME or not re.fullmatch(r"([0-9a-fA-F]{64})?", file.sha256) for file in files
        ):
            message = (
                f"A file's name may have {_LONGEST_NAME} characters, and its sha256 must be 64 hexadecimal digits or "
                "empty."
            )
            raise RefusalError(StatusCode.INVALID_ARGUMENT, message)
        size = sum(file.size_bytes for file in files)
        _within("The upload has", len(files), FILES.most, "files")
        _within("The upload has", size, self._limits.upload_bytes, "bytes")
        if sum(1 for _ in self._root.iterdir()) >= self._limits.open_uploads:
            message = f"The server already holds {self._limits.open_uploads} uploads. Delete some, or try again later."
            raise RefusalError(StatusCode.RESOURCE_EXHAUSTED, message)
        if shutil.disk_usage(self._root).free < 2 * size + _SPARE_BYTES:  # a job keeps a copy of its own
            raise disk_full()

    def write(self, upload_id: str, index: int, offset: int, data: bytes) -> int:
        folder, files = self._find(upload_id)
        if index >= len(files):
            raise RefusalError(StatusCode.INVALID_ARGUMENT, f"The upload has no file {index}. They count from 0.")
        if len(data) > CHUNK_BYTES:
            raise RefusalError(StatusCode.INVALID_ARGUMENT, f"A chunk may have {CHUNK_BYTES} bytes. Send smaller ones.")
        path = folder / str(index)
        received = _size(path)
        if offset > received or offset + len(data) > files[index].size_bytes:
            raise RefusalError(
                StatusCode.OUT_OF_RANGE,
                f"File {index} has {received} of its {files[index].size_bytes} bytes, so {len(data)} bytes at offset "
                f"{offset} do not fit. Go on from offset {received}.",
            )
        path.touch()
        with path.open("r+b") as file:
            file.seek(offset)
            file.write(data)
        os.utime(folder)
        return max(received, offset + len(data))

    def received(self, upload_id: str) -> list[int]:
        folder, files = self._find(upload_id)
        return [_size(folder / str(index)) for index in range(len(files))]

    def digest(self, upload_id: str) -> str:
        """Check that the upload is whole, and return a fingerprint of its content."""
        folder, files = self._find(upload_id)
        digests = []
        for index, file in enumerate(files):
            path = folder / str(index)
            if (size := _size(path)) < file.size_bytes:
                message = (
                    f"File {index} has only {size} of its {file.size_bytes} bytes. Send the rest, and submit again."
                )
                raise RefusalError(StatusCode.FAILED_PRECONDITION, message)
            path.touch()
            digests.append(sha256_of(path))
            if file.sha256.lower() not in ("", digests[-1]):
                path.unlink()
                message = f"File {index} does not have the announced SHA-256, and was discarded. Send it again."
                raise RefusalError(StatusCode.DATA_LOSS, message)
        return hashlib.sha256("".join(sorted(digests)).encode()).hexdigest()

    def pack(self, upload_id: str, case_zip: Path) -> None:
        """Copy a whole upload into one zip, which workers read in place."""
        folder, files = self._find(upload_id)
        if len(files) == 1 and is_zip(folder / "0"):
            _check_zip(folder / "0")
            shutil.copyfile(folder / "0", case_zip)
        else:
            write_zip(((file.name, folder / str(index)) for index, file in enumerate(files)), case_zip)
        sync(case_zip)

    @contextmanager
    def held(self, upload_id: str) -> Iterator[None]:
        """It does not expire while the block runs."""
        with self._lock:
            self._held[upload_id] += 1
        try:
            yield
        finally:
            with self._lock:
                self._held -= Counter([upload_id])

    def tie(self, upload_id: str, job_id: str) -> None:
        """Have the upload go when its jobs have ended. If that cannot be noted, it goes as an unused one does."""
        with suppress(RefusalError, OSError):
            (self._find(upload_id)[0] / f"{_JOB_MARK}{job_id}").touch()

    def delete(self, upload_id: str) -> None:
        with self._lock, suppress(RefusalError):
            shutil.rmtree(self._find(upload_id)[0], ignore_errors=True)

    def expire(self, is_unfinished: Callable[[str], bool]) -> None:
        """A folder's time is when it was last written to, or last seen with a job that had not ended."""
        for folder in self._root.iterdir():
            with self._lock, suppress(FileNotFoundError):
                job_ids = [mark.name.removeprefix(_JOB_MARK) for mark in folder.glob(f"{_JOB_MARK}*")]
                lifetime_s = self._limits.upload_grace_s if job_ids else self._limits.upload_lifetime_s
                if folder.name in self._held:
                    continue
                if any(map(is_unfinished, job_ids)):
                    os.utime(folder)
                elif time.time() - folder.stat().st_mtime > lifetime_s:
                    shutil.rmtree(folder, ignore_errors=True)

    def _find(self, upload_id: str) -> tuple[Path, Sequence[UploadFile]]:
        if not re.fullmatch(r"[0-9a-f]{32}", upload_id) or not (self._root / upload_id / _LIST).is_file():
            raise RefusalError(
                StatusCode.NOT_FOUND, "There is no such upload; it may have expired. Upload the case again."
            )
        return self._root / upload_id, _listed(self._root / upload_id / _LIST)


@lru_cache(maxsize=32)
def _listed(path: Path) -> Sequence[UploadFile]:
    return CreateUploadRequest.FromString(path.read_bytes()).files


def _size(path: Path) -> int:
    return path.stat().st_size if path.exists() else 0


def _within(subject: str, found: int, limit: int, unit: str) -> None:
    if found > limit:
        message = (
            f"{subject} {found:,} {unit}, but this server takes {limit:,}. Send one patient's CT and RT files only."
        )
        raise RefusalError(StatusCode.RESOURCE_EXHAUSTED, message)


def _check_zip(path: Path) -> None:
    """Nothing is unpacked here. Readers stop at the sizes that the directory states."""
    try:
        entries, directory_bytes = zip_directory(path)
        _within("The zip has at least", entries, FILES.most, "entries")
        _within("The zip's directory has", directory_bytes, ZIP_DIRECTORY.most, "bytes")
        with zipfile.ZipFile(path) as archive:
            sizes = [entry.file_size for entry in archive.infolist()]
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        raise RefusalError(StatusCode.DATA_LOSS, "The upload is not a whole zip file. Pack it again.") from None
    _within("The zip has", len(sizes), FILES.most, "entries")
    _within("The zip unpacks to", sum(sizes), UNPACKED.most, "bytes")
