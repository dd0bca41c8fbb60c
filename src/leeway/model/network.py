"""Network addresses, and the files that secure a connection."""

import ipaddress
import re
import ssl
from dataclasses import dataclass
from pathlib import Path

from leeway.model.errors import InputError

LOOPBACK = "127.0.0.1"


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
