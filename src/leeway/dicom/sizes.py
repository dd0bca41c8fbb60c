"""Holding a file to the limits on its raw bytes, since parsing it is what costs the time and the memory."""

import io
import struct
import zlib
from typing import IO

from pydicom import Dataset, uid
from pydicom.filereader import read_dataset, read_preamble

from leeway.dicom.elements import DamageError, text
from leeway.support import limits

_META_BYTES, _HEADER_BYTES, _CHUNK_BYTES = 2048, 8 * 1024**2, 16 * 1024**2
_ITEM, _CONTROL_POINT_INDEX, _CONTOUR_DATA = (0xFFFE, 0xE000), (0x300A, 0x0112), (0x3006, 0x0050)
_DEFLATED = uid.DeflatedExplicitVRLittleEndian.encode()


class Bounded:
    """The start of a stream. A damaged length cannot make a read take more memory than that."""

    def __init__(self, stream: IO[bytes], size: int) -> None:
        self._stream, self._size, self.seek, self.tell = stream, size, stream.seek, stream.tell

    @classmethod
    def for_header(cls, name: str, stream: IO[bytes]) -> "Bounded":
        """pydicom inflates a deflated file as a whole, even for its header."""
        is_deflated = _DEFLATED in stream.read(_META_BYTES)
        stream.seek(0)
        if is_deflated:
            inflated(name, stream.read(limits.FILE.most))
            stream.seek(0)
        return cls(stream, limits.FILE.most if is_deflated else _HEADER_BYTES)

    def read(self, size: int = -1) -> bytes:
        if size > (left := self._size - self.tell()):
            raise DamageError("its header is far too long")
        return self._stream.read(left if size < 0 else size)


def stated_class(stream: IO[bytes]) -> uid.UID:
    """The SOP class in the file's meta information."""
    return uid.UID(text(_meta(io.BytesIO(stream.read(_META_BYTES))), "MediaStorageSOPClassUID"))


def _meta(stream: io.BytesIO) -> Dataset:
    read_preamble(stream, force=True)
    return read_dataset(stream, False, True, stop_when=lambda tag, *_: tag.group != 2)


def inflated(name: str, content: bytes) -> bytes:
    """Unchanged unless the transfer syntax is deflated."""
    if _DEFLATED not in content[:_META_BYTES]:
        return content
    stream, inflater = io.BytesIO(content), zlib.decompressobj(-zlib.MAX_WBITS)
    _meta(stream)
    parts = [inflater.decompress(stream.read(), _CHUNK_BYTES)]
    while inflater.unconsumed_tail and not inflater.eof:
        parts.append(inflater.decompress(inflater.unconsumed_tail, _CHUNK_BYTES))
        limits.FILE.check(f'"{name}", inflated in part,', sum(map(len, parts)))
    return b"".join(parts)


def check_counts(name: str, content: bytes) -> None:
    """For a structure set or a plan."""
    limits.CONTROL_POINTS.check(f'"{name}"', _count(content, _CONTROL_POINT_INDEX))
    check_items(name, content)
    if _count(content, _CONTOUR_DATA):
        limits.CONTOUR_POINTS.check(f'"{name}"', content.count(b"\\") / 3)


def check_items(name: str, content: bytes) -> None:
    limits.SEQUENCE_ITEMS.check(f'"{name}"', _count(content, _ITEM))


def _count(content: bytes, tag: tuple[int, int]) -> int:
    return max(content.count(struct.pack(f"{order}HH", *tag)) for order in "<>")
