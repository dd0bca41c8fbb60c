"""Sending files by C-STORE."""

import ssl
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from pydicom import Dataset, uid
from pynetdicom.association import Association
from pynetdicom.status import STORAGE_SERVICE_CLASS_STATUS, code_to_category

from leeway.dicom.files import scan
from leeway.dicom.network import application_entity, checked_title, class_in_words
from leeway.support.errors import InputError, ServiceError
from leeway.support.network import TlsFiles, distrust_in_words, handshake_fault, join_address, split_address

_REJECTED_FOR_NOW = 2  # the result "rejected-transient" of PS3.8 9.3.4


@dataclass(frozen=True)
class Destination:
    title: str
    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> "Destination":
        title, at, address = text.rpartition("@")
        if not at:
            raise InputError(f'Cannot read --to "{text}". Write it as AET@HOST:PORT.')
        return cls(checked_title(title, "--to"), *split_address(address, "--to"))

    def __str__(self) -> str:
        return f"{self.title}@{join_address(self.host, self.port)}"


def send_files(
    paths: Sequence[Path], to: Destination, calling_title: str, tls: TlsFiles, on_stored: Callable[[Path, str], None]
) -> None:
    """In order, stopping at the first refusal. `on_stored` gets the file and the receiver's warning, if any."""
    datasets = [_read(path) for path in paths]
    classes = list(dict.fromkeys(uid.UID(dataset.SOPClassUID) for dataset in datasets))
    entity = application_entity(calling_title, "--aet")
    for sop_class in classes:
        entity.add_requested_context(sop_class, [uid.ImplicitVRLittleEndian, uid.ExplicitVRLittleEndian])
    tls_args = (tls.context(ssl.Purpose.SERVER_AUTH), to.host) if tls.is_used else None
    if tls_args is not None:
        _check_certificate(tls_args[0], to)
    try:
        association = entity.associate(to.host, to.port, ae_title=to.title, tls_args=tls_args)
    except OSError as cause:
        raise ServiceError(f"Cannot reach {to}: {cause.strerror}. Check the host.") from None
    try:
        _check_accepted(association, classes, to, calling_title)
        for count, (path, dataset) in enumerate(zip(paths, datasets, strict=True)):
            status = association.send_c_store(dataset) if association.is_established else Dataset()
            meaning = _meaning(status)
            if "Status" not in status or code_to_category(status.Status) not in ("Success", "Warning"):
                raise ServiceError(
                    f'{to} did not store "{path}": {meaning}. {count} of {len(paths)} files had been stored; '
                    "sending them "
                    "again does no harm. Check the receiver's log."
                )
            on_stored(path, meaning if status.Status else "")
    finally:
        association.release()


def _check_certificate(context: ssl.SSLContext, to: Destination) -> None:
    """After any other fault the association fails too, and says so."""
    if isinstance(fault := handshake_fault(to.host, to.port, context), ssl.SSLCertVerificationError):
        raise ServiceError(distrust_in_words(str(to), fault))


def _read(path: Path) -> Dataset:
    with scan(path) as found:
        if not found.files:
            raise InputError(f'"{path}" is not a plan or a dose. Plan the case again.')
        with found.files[0].read() as dataset:
            return dataset


def _check_accepted(association: Association, classes: Sequence[uid.UID], to: Destination, calling_title: str) -> None:
    if association.is_rejected and getattr(association.acceptor.primitive, "result", None) == _REJECTED_FOR_NOW:
        raise ServiceError(f"{to} is too busy for another connection, so nothing was sent. Try again later.")
    if association.is_rejected:
        raise ServiceError(
            f'{to} rejected the connection. Check its AE title, and that it knows ours, "{calling_title}".'
        )
    if refused := [context.abstract_syntax for context in association.rejected_contexts]:
        names = " and ".join(class_in_words(sop_class) for sop_class in classes if sop_class in refused)
        raise ServiceError(f"{to} does not take {names}, so nothing was sent. Have it enabled there.")
    if not association.is_established:
        raise ServiceError(f"Cannot reach {to}. Check that it is running, and whether it wants TLS.")


def _meaning(status: Dataset) -> str:
    if "Status" not in status:
        return "the connection was lost"
    known = STORAGE_SERVICE_CLASS_STATUS.get(status.Status, ("", ""))[1]
    return ", ".join(filter(None, (f"status 0x{status.Status:04X}", known, str(status.get("ErrorComment", "")))))
