"""How a server is set up."""

import ssl
from dataclasses import dataclass, field
from pathlib import Path

from leeway.cluster.connection import ClusterSettings
from leeway.support.errors import InputError
from leeway.support.network import TlsFiles, is_loopback

CHUNK_BYTES = 2 * 1024**2
_SHORTEST_TOKEN = 16
_LONGEST_UPLOAD_LIFETIME_S = 6 * 3600
_LONGEST_UPLOAD_GRACE_S = 60


@dataclass(frozen=True)
class Limits:
    upload_bytes: int
    queued_jobs: int
    job_lifetime_s: float

    @property
    def upload_lifetime_s(self) -> float:
        return min(max(self.job_lifetime_s, 600), _LONGEST_UPLOAD_LIFETIME_S)

    @property
    def upload_grace_s(self) -> float:
        """How long an upload outlasts its jobs, so that a client can follow one job with another."""
        return min(self.job_lifetime_s, _LONGEST_UPLOAD_GRACE_S)

    @property
    def open_uploads(self) -> int:
        return 100 + 2 * self.queued_jobs


@dataclass(frozen=True)
class ServerSettings:
    host: str
    port: int
    data: Path
    limits: Limits
    cluster: ClusterSettings
    tls: TlsFiles
    token: str | None = field(repr=False)

    def __post_init__(self) -> None:
        if self.tls.is_used:
            self.tls.context(ssl.Purpose.CLIENT_AUTH)
        if not is_loopback(self.host) and not (self.tls.is_used and self.token):
            raise InputError(
                f"Serving on {self.host or 'every address'} needs TLS and a token, "
                "since cases would cross the network. "
                "Give --tls-cert, --tls-key and --token-file."
            )
        if self.token is not None and len(self.token) < _SHORTEST_TOKEN:
            raise InputError(
                f"The token has fewer than {_SHORTEST_TOKEN} characters. Make one with: openssl rand -hex 32"
            )
