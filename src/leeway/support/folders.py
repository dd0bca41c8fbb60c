"""Finding files on disk, and making sure that written ones stay there."""

import errno
import hashlib
import os
import re
import shutil
import struct
import sys
import zipfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

DICOM_START_BYTES = 132


def walk(root: Path, on_error: Callable[[OSError], None] | None = None) -> Iterator[Path]:
    """Every file below `root`, in order. Links are followed, but no folder is entered twice."""

    def fail(error: OSError) -> None:
        raise error

    visited = set()
    for folder, subfolders, names in os.walk(root, onerror=on_error or fail, followlinks=True):
        if Path(folder).resolve() in visited:
            subfolders.clear()
            continue
        visited.add(Path(folder).resolve())
        subfolders[:] = sorted(name for name in subfolders if not name.startswith(".leeway-"))
        yield from (path for name in sorted(names) if (path := Path(folder, name)).is_file())


def label_of(path: Path, root: Path) -> str:
    """A file's name for messages. Bytes that are not text in this locale are replaced."""
    return path.relative_to(root).as_posix().encode(errors="replace").decode()


def has_dicom_preamble(start: bytes) -> bool:
    return start[128:DICOM_START_BYTES] == b"DICM"


def may_be_dicom(start: bytes) -> bool:
    """Without a preamble, a dataset starts with a tag of group 2 or 8."""
    return has_dicom_preamble(start) or start[:2] in (b"\x02\x00", b"\x08\x00", b"\x00\x08")


def first_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(DICOM_START_BYTES)


def is_zip(path: Path) -> bool:
    start = first_bytes(path)
    return start.startswith((b"PK\x03\x04", b"PK\x05\x06")) and not has_dicom_preamble(start)


def zip_directory(path: Path) -> tuple[int, int]:
    """The least number of entries and of bytes in a zip's list of files, from its end record alone.

    Listing a zip costs time and memory by the entry. Raises ValueError if there is no such record.
    """
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - 2**16 - 22, 0))
        tail = file.read()
    start = tail.rindex(b"PK\x05\x06")
    entries, size = struct.unpack_from("<HI", tail + bytes(22), start + 10)
    # A ZIP64 end record, with its locator, stands just before that one and takes its place.
    if start >= 76 and tail.startswith(b"PK\x06\x06", start - 76):
        entries, size = struct.unpack_from("<QQ", tail, start - 76 + 32)
    return entries, size


def write_zip(files: Iterable[tuple[str, Path]], path: Path) -> None:
    """Pack labelled files, uncompressed. It holds no dates, so the same files always give the same zip."""
    labels: set[str] = set()
    with zipfile.ZipFile(path, "w") as archive:
        for index, (name, file) in enumerate(files):
            label = re.sub(r"[\x00-\x1f]", " ", name).strip("/\\") or f"file {index}"
            labels.add(label := label if label not in labels else f"{label} (file {index})")
            with file.open("rb") as source, archive.open(zipfile.ZipInfo(label), "w", force_zip64=True) as target:
                shutil.copyfileobj(source, target)


def is_plain_relative(name: str) -> bool:
    """Whether a name from another process is safe to use as a path below a folder, on any system."""
    return re.fullmatch(r"([\w-][\w.-]*/)*[\w-][\w.-]*", name, re.ASCII) is not None


def sha256_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def is_disk_full(error: Exception) -> bool:
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def sync(path: Path) -> None:
    """Make a file, or a folder's list of names, survive a power cut.

    Windows flushes only what is open for writing, and cannot open a folder so.
    """
    is_folder = path.is_dir()
    if is_folder and sys.platform == "win32":
        return
    descriptor = os.open(path, os.O_RDONLY if is_folder else os.O_RDWR)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
