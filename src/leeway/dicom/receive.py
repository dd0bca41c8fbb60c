"""A DICOM storage node that keeps what it is sent, byte for byte, in one folder per study."""

import hashlib
import ipaddress
import logging
import re
import secrets
import shutil
import ssl
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from socketserver import BaseServer
from typing import Any

from pydicom.uid import UID
from pynetdicom import ALL_TRANSFER_SYNTAXES, AllStoragePresentationContexts, build_context, evt
from pynetdicom.events import Event
from pynetdicom.pdu_primitives import SOPClassCommonExtendedNegotiation
from pynetdicom.sop_class import Verification  # type: ignore[attr-defined]
from pynetdicom.transport import ThreadedAssociationServer

from leeway.dicom.elements import reading, text
from leeway.dicom.network import application_entity, class_in_words
from leeway.support.errors import InputError
from leeway.support.folders import sync
from leeway.support.network import TlsFiles, is_loopback, join_address

_log = logging.getLogger(__name__)

# Statuses of PS3.4 B.2.3, and the A-ASSOCIATE-RJ of PS3.8 9.3.4: permanent, by the service user, no reason given.
_STORED, _OUT_OF_RESOURCES, _CANNOT_UNDERSTAND = 0x0000, 0xA700, 0xC000
_REJECTION = (1, 1, 1)
_HANDSHAKE_S = 10
_MOST_ASSOCIATIONS = 64
_STORAGE_SERVICE = UID("1.2.840.10008.4.2")


@dataclass(frozen=True)
class NodeSettings:
    """`allowed` holds the addresses or networks that may connect; if it is empty, all may."""

    host: str
    port: int
    title: str
    allowed: tuple[str, ...]
    tls: TlsFiles

    def __post_init__(self) -> None:
        for network in self.allowed:
            try:
                ipaddress.ip_network(network, strict=False)
            except ValueError:
                raise InputError(
                    f'Cannot read --allow "{network}". Give an IP address, or a network with its /prefix.'
                ) from None
        if self.tls.is_used and self.tls.certificate is None:
            raise InputError("Receiving over TLS needs --tls-cert and --tls-key.")
        if not is_loopback(self.host) and self.tls.authority is None and not self.allowed:
            raise InputError(
                f"Receiving on {self.host or 'every address'} would let anyone send files. "
                "Require client certificates with "
                "--tls-cert, --tls-key and --tls-ca, or name the senders' addresses with --allow."
            )

    def admits(self, address: str) -> bool:
        networks = (ipaddress.ip_network(network, strict=False) for network in self.allowed)
        return not self.allowed or any(ipaddress.ip_address(address) in network for network in networks)


class _Server(ThreadedAssociationServer):
    """pynetdicom shakes hands in its accepting thread, where one silent peer would block all others."""

    daemon_threads, block_on_close = True, False
    request_queue_size = _MOST_ASSOCIATIONS
    tls: ssl.SSLContext | None = None

    def process_request_thread(self, request: Any, client_address: Any) -> None:
        if self.tls is not None:
            try:
                request.settimeout(_HANDSHAKE_S)
                request = self.tls.wrap_socket(request, server_side=True)
                request.settimeout(None)
            except OSError as cause:
                _log.warning(
                    "no TLS with %s: %s", client_address[0], getattr(cause, "reason", None) or "it did not answer"
                )
                request.close()
                return
        super().process_request_thread(request, client_address)


@contextmanager
def storage_node(folder: Path, settings: NodeSettings) -> Iterator[str]:
    """Receive in the background until the block ends. Yields the address."""
    entity = application_entity(settings.title, "--aet")
    entity.maximum_associations = _MOST_ASSOCIATIONS
    for context in AllStoragePresentationContexts:
        entity.add_supported_context(str(context.abstract_syntax), ALL_TRANSFER_SYNTAXES)
    entity.add_supported_context(Verification)
    tls = settings.tls.context(ssl.Purpose.CLIENT_AUTH) if settings.tls.is_used else None
    handlers: list[Any] = [
        (evt.EVT_REQUESTED, _screen, [settings]),
        (evt.EVT_SOP_COMMON, _serve_as_storage),
        (evt.EVT_ACCEPTED, _tell_of_refused_classes),
        (evt.EVT_REJECTED, _tell_of_crowding),
        (evt.EVT_ABORTED, _tell_of_abort),
        (evt.EVT_C_STORE, _store, [folder]),
    ]
    try:
        server = entity.make_server((settings.host, settings.port), evt_handlers=handlers, server_class=_Server)
    except OSError as cause:
        address = join_address(settings.host, settings.port)
        raise InputError(f"Cannot listen on {address}: {cause.strerror}. Change --port or --host.") from None
    assert isinstance(server, _Server)
    server.tls = tls
    threading.Thread(target=server.serve_forever, daemon=True).start()
    try:
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError as cause:
            raise InputError(f'Cannot make the folder "{folder}": {cause.strerror}. Choose another.') from None
        yield join_address(settings.host, server.server_address[1])
    finally:
        BaseServer.shutdown(server)
        server.server_close()
        entity.shutdown()


def _screen(event: Event, settings: NodeSettings) -> None:
    if not settings.admits(str(event.assoc.requestor.address)):
        _log.warning("refused %s, which --allow does not name", event.assoc.requestor.address)
        event.assoc.acse.send_reject(*_REJECTION)
        event.assoc.kill()
        return
    private = [build_context(sop_class, ALL_TRANSFER_SYNTAXES) for sop_class in _private_classes(event)]
    event.assoc.acceptor.supported_contexts = [*event.assoc.acceptor.supported_contexts, *private]


def _private_classes(event: Event) -> set[UID]:
    """Those that the sender proposes. Vendors keep plans in them, as Varian does for Halcyon and Ethos."""
    proposed = (context.abstract_syntax for context in event.assoc.requestor.requested_contexts)
    return {sop_class for sop_class in proposed if sop_class and sop_class.is_valid and sop_class.is_private}


def _serve_as_storage(event: Event) -> dict[UID, SOPClassCommonExtendedNegotiation]:
    """Tells pynetdicom, for this association alone, which service the private classes belong to."""
    items = {sop_class: SOPClassCommonExtendedNegotiation() for sop_class in _private_classes(event)}
    for sop_class, item in items.items():
        item.sop_class_uid, item.service_class_uid = sop_class, _STORAGE_SERVICE
    return items


def _tell_of_refused_classes(event: Event) -> None:
    accepted, rejected = (
        {context.abstract_syntax for context in contexts}
        for contexts in (event.assoc.accepted_contexts, event.assoc.rejected_contexts)
    )
    if names := sorted(
        class_in_words(sop_class) for sop_class in rejected - accepted if sop_class and sop_class.is_valid
    ):
        _log.warning(
            "%s offered what this node does not store, or not in that transfer syntax: %s",
            *(event.assoc.requestor.address, ", ".join(names)),
        )


def _tell_of_crowding(event: Event) -> None:
    """No other reason makes pynetdicom itself reject an association here."""
    _log.warning(
        "refused %s for now, since %d associations are open. Send its objects again, over fewer at once",
        *(event.assoc.requestor.address, _MOST_ASSOCIATIONS),
    )


def _tell_of_abort(event: Event) -> None:
    _log.warning("the association with %s broke off. Check that all its objects arrived", event.assoc.requestor.address)


def _store(event: Event, folder: Path) -> int:
    try:
        with reading("the received object"):
            study_uid, instance_uid = (text(event.dataset, key) for key in ("StudyInstanceUID", "SOPInstanceUID"))
            content = event.encoded_dataset()
    except InputError:
        study_uid = instance_uid = ""
    if not study_uid or not instance_uid:
        _log.warning("refused an object that is damaged, or has no study or instance UID")
        return _CANNOT_UNDERSTAND
    study = folder / _as_name(study_uid)
    draft = study / f".leeway-partial-{secrets.token_hex(4)}"
    try:
        if not study.exists():
            _log.info("receiving a new study into %s", study)
        draft.mkdir(parents=True)
        path = study / f"{_as_name(instance_uid)}.dcm"
        if path.exists() and path.read_bytes() != content:  # an edited object under its old UID; keep both
            path = path.with_suffix(f".{hashlib.sha256(content).hexdigest()[:8]}.dcm")
        (draft / "object").write_bytes(content)
        sync(draft / "object")
        (draft / "object").replace(path)
        sync(study)
    except OSError as cause:
        _log.error("cannot store an object: %s", cause.strerror)
        return _OUT_OF_RESOURCES
    finally:
        shutil.rmtree(draft, ignore_errors=True)
    return _STORED


def _as_name(uid: str) -> str:
    """Only a well-formed UID is used as a file name."""
    return (
        uid if re.fullmatch(r"[0-9][0-9.]{0,62}[0-9]", uid) else f"uid-{hashlib.sha256(uid.encode()).hexdigest()[:32]}"
    )
