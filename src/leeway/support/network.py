"""Network addresses, and the files that secure a connection."""

import ipaddress
import re
import socket
import ssl
from dataclasses import dataclass
from pathlib import Path

from leeway.support.errors import InputError

LOOPBACK = "127.0.0.1"
MESSAGE_BYTES = 4 * 1024**2 - 1024  # what gRPC takes by default, less room for the fields around a list
_HANDSHAKE_S = 5


def is_loopback(host: str) -> bool:
    """Decided from the text alone: a name that merely resolves to loopback today may not tomorrow."""
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def split_address(address: str, option: str) -> tuple[str, int]:
    match = re.fullmatch(r"(\[[0-9a-fA-F:.]+\]|[\w.-]+):(\d{1,5})", address, re.ASCII)
    if not match or not 0 < int(match[2]) < 65536:
        raise InputError(f'Cannot read {option} "{address}". Write the address as HOST:PORT.')
    return match[1].strip("[]"), int(match[2])


def join_address(host: str, port: int) -> str:
    return f"[{host.strip('[]')}]:{port}" if ":" in host else f"{host}:{port}"


def read_secret(path: Path, what: str) -> bytes:
    try:
        return path.read_bytes()
    except OSError as cause:
        raise InputError(f'Cannot open the {what} "{path}": {cause.strerror}. Check the path.') from None


def handshake_fault(host: str, port: int, context: ssl.SSLContext) -> OSError | None:
    """Shake hands once, to learn the reason for a failure, which gRPC and pynetdicom keep to themselves."""
    try:
        with (
            socket.create_connection((host, port), _HANDSHAKE_S) as plain,
            context.wrap_socket(plain, server_hostname=host),
        ):
            return None
    except OSError as fault:
        return fault


def distrust_in_words(peer: str, fault: ssl.SSLCertVerificationError) -> str:
    """The numbers are OpenSSL's X509_V_ERR codes."""
    if fault.verify_code in (9, 10):
        remedy = "Check this computer's clock, or have the certificate renewed"
    elif fault.verify_code in (62, 64):
        remedy = "Write the address with the name that the certificate was made for"
    else:
        remedy = "Give the authority that issued it with --tls-ca"
    return f"The certificate of {peer} is not trusted: {fault.verify_message.rstrip('.')}. {remedy}."


@dataclass(frozen=True)
class TlsFiles:
    """PEM files: our own certificate and key, and the authority that the other side's certificate must come from."""

    certificate: Path | None = None
    key: Path | None = None
    authority: Path | None = None

    @property
    def is_used(self) -> bool:
        return any((self.certificate, self.key, self.authority))

    def context(self, purpose: ssl.Purpose) -> ssl.SSLContext:
        """Loading the files also checks them."""
        if (self.certificate is None) != (self.key is None):
            raise InputError("A TLS certificate and its key go together. Give both.")
        try:
            context = ssl.create_default_context(purpose, cafile=self.authority)
            if self.certificate is not None:
                context.load_cert_chain(self.certificate, self.key, password="")
        except OSError as cause:
            files = ", ".join(f'"{path}"' for path in (self.certificate, self.key, self.authority) if path)
            raise InputError(
                f"Cannot use the TLS files {files}: {cause.strerror}. Give PEM files, with an unencrypted key that "
                "belongs to the certificate."
            ) from None
        context.minimum_version = ssl.TLSVersion.TLSv1_2
        if self.authority is not None:
            context.verify_mode = ssl.CERT_REQUIRED
        return context
