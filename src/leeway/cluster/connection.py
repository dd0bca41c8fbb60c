"""Starting an embedded Dask cluster, or reaching a scheduler."""

import logging
import signal
import ssl
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import dask.config
from dask.system import cpu_count
from distributed import Client, LocalCluster, Security, Status

from leeway.cluster.keys import throwaway_security
from leeway.support.errors import InputError
from leeway.support.network import LOOPBACK, TlsFiles, is_loopback, split_address

_CORES_PER_WORKER = 2
_CONNECT_TIMEOUT_S, _ROLL_CALL_S = 10, 2
_EMBEDDED = {
    # Dask always opens an HTTP port per process. These leave nothing behind it.
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
    "distributed.nanny.pre-spawn-environ": {},
}


@dataclass(frozen=True)
class ClusterSettings:
    """Without a scheduler's address, `workers` are started on this computer."""

    scheduler: str | None
    tls: TlsFiles
    workers: int | None

    def __post_init__(self) -> None:
        if self.scheduler is None:
            if self.tls.is_used:
                raise InputError("The --scheduler-ca, -cert and -key options need --scheduler.")
            return
        if self.workers is not None:
            raise InputError("--workers sizes the embedded cluster. With --scheduler, start the workers yourself.")
        scheme, _, address = self.scheduler.rpartition("://")
        host, _ = split_address(address, "--scheduler")
        is_complete = all((self.tls.certificate, self.tls.key, self.tls.authority))
        if scheme not in ("", "tcp", "tls") or (scheme == "tcp" and self.tls.is_used):
            raise InputError(
                f'Cannot use --scheduler "{self.scheduler}". Write tls://HOST:PORT, or tcp://HOST:PORT without TLS.'
            )
        if not is_complete and (scheme == "tls" or self.tls.is_used or not is_loopback(host)):
            raise InputError(
                "The link to this scheduler needs TLS, since it carries patient data and code. Write its address as "
                "tls://HOST:PORT, and give --scheduler-ca, --scheduler-cert and --scheduler-key."
            )
        if is_complete:
            self.tls.context(ssl.Purpose.SERVER_AUTH)


@contextmanager
def connector(settings: ClusterSettings, scratch: Path) -> Iterator[Callable[[], Client]]:
    """Yield a function that makes a new connection."""
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    if settings.scheduler is not None:
        yield lambda: _client(*_remote(settings))
        return
    with (
        dask.config.set(_EMBEDDED),
        _started_deaf_to_interrupts(
            lambda: LocalCluster(
                n_workers=settings.workers or max(cpu_count() // _CORES_PER_WORKER, 1),
                threads_per_worker=1,
                host=LOOPBACK,
                dashboard_address=f"{LOOPBACK}:0",
                worker_dashboard_address=None,
                scheduler_kwargs={"dashboard": False},
                # Whoever can talk to Dask can run code. Throwaway keys shut out the other users of this computer.
                security=throwaway_security(),
                memory_limit=0,
                local_directory=str(scratch),
                silence_logs=logging.CRITICAL,
            )
        ) as cluster,
        _kept_at_strength(cluster),
    ):
        yield lambda: _client(cluster.scheduler_address, cluster.security)


@contextmanager
def _kept_at_strength(cluster: LocalCluster) -> Iterator[None]:
    """Dask restarts a worker that dies, but gives up for good on one that dies again while it starts."""
    count, stop = len(cluster.worker_spec), threading.Event()

    def replace_lost() -> None:
        for name in [name for name, nanny in cluster.workers.items() if nanny.status is Status.closed]:
            del cluster.workers[name]
        if len(cluster.workers) < count and not stop.is_set():
            cluster.scale(count)

    def watch() -> None:
        while not stop.wait(_ROLL_CALL_S):
            cluster.loop.add_callback(replace_lost)

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        stop.set()
        watcher.join()


def _started_deaf_to_interrupts(start: Callable[[], LocalCluster]) -> LocalCluster:
    """A terminal sends Ctrl-C to the workers too, but they are this process's to stop. They inherit the deafness."""
    if threading.current_thread() is not threading.main_thread():
        return start()
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        return start()
    finally:
        signal.signal(signal.SIGINT, handler)


def _remote(settings: ClusterSettings) -> tuple[str, Security]:
    address, tls = str(settings.scheduler).rpartition("://")[2], settings.tls
    if not tls.is_used:
        return f"tcp://{address}", Security()
    files = {"tls_ca_file": tls.authority, "tls_client_cert": tls.certificate, "tls_client_key": tls.key}
    return f"tls://{address}", Security(require_encryption=True, **{name: str(path) for name, path in files.items()})


def _client(address: str, security: Security) -> Client:
    return Client(address, security=security, timeout=_CONNECT_TIMEOUT_S, set_as_default=False, direct_to_workers=False)
