"""A connection that outlasts dropped links and restarts of the server."""

import ssl
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import grpc
from grpc import StatusCode

from leeway.support.errors import InputError, ServiceError
from leeway.support.network import (
    TlsFiles,
    distrust_in_words,
    handshake_fault,
    is_loopback,
    join_address,
    read_secret,
    split_address,
)
from leeway.v1.service_pb2_grpc import LeewayServiceStub

Answer = TypeVar("Answer")

_CALL_TIMEOUT_S = 120.0
_FIRST_CONTACT_S = 5.0
_RETRY_EVERY_S = 0.5
_PASSING = (StatusCode.UNAVAILABLE, StatusCode.DEADLINE_EXCEEDED, StatusCode.CANCELLED)
_USERS_TO_MEND = (StatusCode.INVALID_ARGUMENT, StatusCode.ALREADY_EXISTS, StatusCode.DATA_LOSS)
_OPTIONS = (
    ("grpc.initial_reconnect_backoff_ms", 200),
    ("grpc.max_reconnect_backoff_ms", 2000),
    ("grpc.keepalive_time_ms", 30_000),
    ("grpc.use_local_subchannel_pool", 1),
)


class SpentRequestError(ServiceError):
    """The request's job will never give a result, so repeating its id cannot help."""


class Link:
    """TLS is used whenever an authority is given or the server is on another computer."""

    def __init__(self, server: str, token: str | None, authority: Path | None, patience_s: float) -> None:
        host, port = split_address(server, "the server")
        if token is not None and not (token.isascii() and token.isprintable()):
            raise InputError(
                "The token has characters other than printable ASCII. Copy it from the server's token file."
            )
        self._server, self._patience_s, self._heard_at = server, patience_s, 0.0
        self._metadata = () if token is None else (("authorization", f"Bearer {token}"),)
        target, options = (
            f"dns:///{join_address(host, port)}",
            (*_OPTIONS, ("grpc.enable_http_proxy", int(not is_loopback(host)))),
        )
        self._peer, self._tls = (host, port), TlsFiles(authority=authority)
        self._is_plain = authority is None and is_loopback(host)
        if self._is_plain:
            self.channel = grpc.insecure_channel(target, options)
        else:
            self._tls.context(ssl.Purpose.SERVER_AUTH)
            roots = None if authority is None else read_secret(authority, "certificate authority")
            self.channel = grpc.secure_channel(target, grpc.ssl_channel_credentials(roots), options)
        self.stub = LeewayServiceStub(self.channel)

    def once(self, method: Any, request: object, timeout_s: float = _CALL_TIMEOUT_S) -> Any:
        """One call, or one stream, with the token."""
        return method(request, metadata=self._metadata, timeout=timeout_s)

    def call(self, method: Any, request: object) -> Any:
        return self.persist(lambda: self.once(method, request))

    def heard(self) -> None:
        """Note that the server has just answered."""
        self._heard_at = time.monotonic()

    def persist(self, action: Callable[[], Answer]) -> Answer:
        """Repeat the action until it gets through, or the server has been silent for too long."""
        started = time.monotonic()
        while True:
            try:
                answer = action()
            except grpc.RpcError as error:
                patience_s = self._patience_s if self._heard_at else min(_FIRST_CONTACT_S, self._patience_s)
                if error.code() not in _PASSING or time.monotonic() - max(started, self._heard_at) > patience_s:
                    raise self._explained(error.code(), error.details() or "") from None
                time.sleep(_RETRY_EVERY_S)
            else:
                self.heard()
                return answer

    def _explained(self, code: StatusCode, details: str) -> Exception:
        if code is StatusCode.DATA_LOSS and "server's copy" in details:
            return SpentRequestError(details)
        if code in _USERS_TO_MEND:
            return InputError(details)
        if code is StatusCode.UNAUTHENTICATED:
            return InputError(
                f"The server {self._server} wants another token. Give its token with --token-file or LEEWAY_TOKEN."
            )
        if code not in _PASSING:
            return ServiceError(f"The server {self._server} answered {code.name}: {details}")
        if mismatch := self._tls_mismatch():
            return ServiceError(mismatch)
        if self._heard_at:
            return ServiceError(
                f"The server {self._server} has not answered for {self._patience_s:g} s. Check that it is running."
            )
        return ServiceError(
            f"Cannot reach a Leeway server at {self._server} ({_reason(code, details)}). "
            "Check the address, and that the server is running."
        )

    def _tls_mismatch(self) -> str | None:
        """Why no call gets through, if TLS is the reason."""
        context = self._tls.context(ssl.Purpose.SERVER_AUTH)
        context.set_alpn_protocols(["h2"])
        fault = handshake_fault(*self._peer, context)
        is_distrusted = isinstance(fault, ssl.SSLCertVerificationError)
        if self._is_plain and (fault is None or is_distrusted):
            return f"The server {self._server} uses TLS. Give the authority of its certificate with --tls-ca."
        if isinstance(fault, ssl.SSLCertVerificationError):
            return distrust_in_words(f"the server {self._server}", fault)
        if not self._is_plain and isinstance(fault, ssl.SSLError | ConnectionResetError):
            return (
                f"The server {self._server} does not answer in TLS. Start it with --tls-cert and --tls-key, or, if it "
                "is on this computer, leave out --tls-ca."
            )
        return None


def _reason(code: StatusCode, details: str) -> str:
    """gRPC nests its causes, with the innermost last. Some end in a status of "OK", which is not the cause."""
    causes = [part.strip(" .") for part in details.split(": ")]
    return next((cause[:120] for cause in reversed(causes) if cause not in ("", "OK")), code.name)
