"""Finding the DICOM objects in a folder, a zip or a file. They are told apart by SOP class, never by name."""

import io
import json
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import islice
from pathlib import Path, PurePosixPath
from typing import IO, BinaryIO, cast

import pydicom
from pydicom import Dataset, uid
from pydicom.dataelem import RawDataElement
from pydicom.filereader import read_partial

from leeway.dicom.elements import DAMAGE, DamageError, reading, text
from leeway.dicom.sizes import Bounded, check_counts, check_items, inflated, stated_class
from leeway.dicom.sop_classes import MULTI_FRAME_CT_CLASSES, Ignored, classify, is_standard
from leeway.dicom.sop_classes import Kind as Kind
from leeway.support import limits
from leeway.support.errors import InputError
from leeway.support.folders import (
    DICOM_START_BYTES,
    has_dicom_preamble,
    is_zip,
    label_of,
    may_be_dicom,
    walk,
    zip_directory,
)
from leeway.support.notices import Notice, WarningKind

_CUT_SHORT = Ignored("empty or cut short")
_MOST_CUT_SHORT_NAMED = 5
_LINKING = (
    "SOPInstanceUID",
    "SeriesInstanceUID",
    "FrameOfReferenceUID",
    "PatientID",
    "PatientPosition",
    "SeriesDescription",
    "NumberOfFrames",
)
_UNDEFINED_LENGTH = 0xFFFFFFFF
_LAST_HEADER_GROUP = 0x0028


@dataclass(frozen=True, eq=False)
class DicomFile:
    name: str
    kind: Kind
    header: Dataset
    size: int
    opener: Callable[[], IO[bytes]]

    @property
    def uid(self) -> str:
        return text(self.header, "SOPInstanceUID")

    @property
    def sop_class(self) -> pydicom.uid.UID:
        return _class_of(self.header)

    @cached_property
    def is_multi_frame(self) -> bool:
        """Whether it is a CT whose slices are described in functional groups."""
        has_frames = text(self.header, "NumberOfFrames").lstrip("+0") not in ("", "1")
        return self.kind is Kind.CT and (has_frames or self.sop_class in MULTI_FRAME_CT_CLASSES)

    @contextmanager
    def read(self) -> Iterator[Dataset]:
        """The whole dataset. Damage that shows inside the block becomes an error that names this file."""
        with reading(self.name):
            with self.opener() as stream:
                content = stream.read(self.size)
            if self.kind in (Kind.STRUCTURES, Kind.PLAN):
                check_counts(self.name, inflated(self.name, content))
            elif self.is_multi_frame:
                check_items(self.name, inflated(self.name, content))
            dataset = pydicom.dcmread(io.BytesIO(content), force=True)
            for tag in list(dataset.keys())[-1:]:
                last = dataset.get_item(tag)
                if isinstance(last, RawDataElement) and len(last.value or b"") < last.length < _UNDEFINED_LENGTH:
                    raise DamageError("it is cut short")
            if "TransferSyntaxUID" not in dataset.file_meta:
                implicit, little_endian = dataset.original_encoding
                explicit = uid.ExplicitVRLittleEndian if little_endian else uid.ExplicitVRBigEndian
                dataset.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian if implicit else explicit
            yield dataset


@dataclass
class Inventory:
    """`ignored` maps a file's name to the reason, and `by_name` includes duplicates.

    `result_folders` hold earlier results of Leeway.
    """

    path: Path
    files: list[DicomFile] = field(default_factory=list)
    ignored: dict[str, Ignored] = field(default_factory=dict)
    by_name: dict[str, DicomFile] = field(default_factory=dict)
    result_folders: list[PurePosixPath] = field(default_factory=list)

    def of_kind(self, kind: Kind) -> list[DicomFile]:
        return [file for file in self.files if file.kind is kind]

    def is_result(self, file: DicomFile) -> bool:
        return any(PurePosixPath(file.name).is_relative_to(folder) for folder in self.result_folders)

    def warnings(self) -> list[Notice]:
        """Of the ignored files that the user may take for a part of the case."""
        cut_short = [name for name, ignored in self.ignored.items() if ignored == _CUT_SHORT]
        found = [
            Notice(
                WarningKind.FILE_IGNORED,
                f'"{name}" is {_CUT_SHORT.reason}, and is ignored. If it belongs to the case, export it again.',
            )
            for name in cut_short[:_MOST_CUT_SHORT_NAMED]
        ]
        alike: dict[tuple[Kind, str], list[str]] = {}
        for name, ignored in self.ignored.items():
            if ignored.claims is not None:
                alike.setdefault((ignored.claims, ignored.reason), []).append(name)
        for (kind, reason), (name, *more) in alike.items():
            found.append(
                Notice(
                    WarningKind.FILE_IGNORED,
                    f'"{name}" is {reason}, and is ignored{f", with {len(more)} more like it" if more else ""}. '
                    f"If it is the case's {kind.value}, export it as a standard {kind.value} object.",
                )
            )
        return found


@contextmanager
def scan(path: Path) -> Iterator[Inventory]:
    """List what is there. The files can be read until the block ends."""
    inventory = Inventory(path)
    first_with_uid: dict[str, DicomFile] = {}
    with _members(path) as members:
        limits.FILES.check(f'"{path}"', len(members))
        for name, size, opener in members:
            found = _identify(name, size, opener)
            if isinstance(found, Ignored):
                inventory.ignored[name] = found
                if PurePosixPath(name).name == "result.json" and _is_result_file(opener):
                    inventory.result_folders.append(PurePosixPath(name).parent)
                continue
            inventory.by_name[name] = found
            if (first := first_with_uid.setdefault(found.uid, found)) is not found and _is_copy(found, first):
                inventory.ignored[name] = Ignored(f"a duplicate of {first.name}")
            else:
                inventory.files.append(found)
        yield inventory


_Member = tuple[str, int, Callable[[], IO[bytes]]]


@contextmanager
def _members(path: Path) -> Iterator[list[_Member]]:
    """A zip is read in place, so none of its names ever becomes a path."""
    try:
        if path.is_dir():
            members, archive = _files_in(path), None
        elif not path.is_file():
            raise InputError(f'There is no folder or file "{path}". Check the path.')
        elif path.suffix.lower() == ".zip" or is_zip(path):
            count, directory_bytes = zip_directory(path)
            limits.FILES.check(f'"{path}"', count)
            limits.ZIP_DIRECTORY.check(f'"{path}"', directory_bytes)
            archive = zipfile.ZipFile(path)
            entries = sorted((e for e in archive.infolist() if not e.is_dir()), key=lambda entry: entry.filename)
            if any(entry.flag_bits & 1 for entry in entries):
                raise InputError(f'"{path}" is encrypted. Unpack it, and give the folder.')
            limits.UNPACKED.check(f'"{path}"', sum(entry.file_size for entry in entries))
            members = [(entry.filename, entry.file_size, partial(archive.open, entry)) for entry in entries]
        else:
            members, archive = [(path.name, path.stat().st_size, partial(_open, path))], None
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        raise InputError(f'"{path}" is not a whole zip file. Download or pack it again.') from None
    except OSError as cause:
        raise InputError(f'Cannot open "{cause.filename or path}": {cause.strerror}. Check the path.') from None
    try:
        yield members
    finally:
        if archive is not None:
            archive.close()


def _open(path: Path) -> IO[bytes]:
    return path.open("rb")


def _files_in(root: Path) -> list[_Member]:
    paths = islice(walk(root), limits.FILES.most + 1)
    return [(label_of(path, root), path.stat().st_size, partial(_open, path)) for path in paths]


def glance(path: Path) -> tuple[Kind | None, str] | Ignored:
    """A file's kind and patient id, with no kind if it is damaged; or the reason to ignore it."""
    try:
        found = _identify(path.name, path.stat().st_size, partial(_open, path))
    except InputError:
        return None, ""
    return found if isinstance(found, Ignored) else (found.kind, text(found.header, "PatientID"))


def _identify(name: str, size: int, opener: Callable[[], IO[bytes]]) -> DicomFile | Ignored:
    with reading(name), opener() as stream:
        start = stream.read(DICOM_START_BYTES)
        if not may_be_dicom(start):
            is_stump = size < DICOM_START_BYTES and not any(start) and not PurePosixPath(name).name.startswith(".")
            return _CUT_SHORT if is_stump else Ignored("not DICOM")
        stream.seek(0)
        try:
            bounded = cast(BinaryIO, Bounded.for_header(name, stream))
            header = read_partial(bounded, lambda tag, *_: tag.group > _LAST_HEADER_GROUP, force=True)
            sop_class = _class_of(header)
        except DAMAGE:
            if not has_dicom_preamble(start):
                return Ignored("not DICOM")
            stream.seek(0)
            sop_class = stated_class(stream)
            if is_standard(sop_class) and isinstance(unused := classify(sop_class, ""), Ignored):
                return unused
            raise
        if has_dicom_preamble(start) and not header and not is_standard(sop_class):
            raise DamageError("it is cut short")
        kind = classify(sop_class, text(header, "Modality").upper())
        if isinstance(kind, Ignored):
            return replace(kind, patient_id=text(header, "PatientID")) if kind.claims else kind
        if kind is Kind.CT and "LOCALIZER" in text(header, "ImageType"):
            return Ignored("a scout image")
        if kind is not Kind.DOSE and not text(header, "SOPInstanceUID"):
            raise DamageError("SOPInstanceUID is missing")
        limits.FILE.check(f'"{name}"', size)
        for keyword in _LINKING:  # parsed here, where damage is caught, since they are read all over
            text(header, keyword)
        return DicomFile(name, kind, header, size, opener)


def _class_of(header: Dataset) -> uid.UID:
    return uid.UID(text(header, "SOPClassUID") or text(header.file_meta, "MediaStorageSOPClassUID"))


def _is_copy(file: DicomFile, first: DicomFile) -> bool:
    """Anonymizers and editors reuse UIDs, so a shared UID alone does not make a duplicate."""
    if file.kind is not first.kind:
        return False
    if file.kind is Kind.CT and not file.is_multi_frame:
        return all(text(file.header, k) == text(first.header, k) for k in ("SeriesInstanceUID", "ImagePositionPatient"))
    with file.read() as one, first.read() as other:
        return Dataset(one) == Dataset(other)


def _is_result_file(opener: Callable[[], IO[bytes]]) -> bool:
    try:
        with opener() as stream:
            return "uncertainty_sets" in json.loads(stream.read(10**7))
    except DAMAGE:
        return False
