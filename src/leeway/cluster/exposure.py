"""Warning of Dask processes that listen beyond loopback without TLS.

Each process is asked what it has bound. The address that the scheduler lists does not tell: a worker that listens on
every interface goes by 127.0.0.1 there.
"""

import logging
import threading
from collections.abc import Collection
from typing import Any
from urllib.parse import urlsplit

from distributed import Client

from leeway.support.network import is_loopback, join_address

_log = logging.getLogger(__name__)

_ANSWER_WITHIN_S = 30
_RISKS = {
    "tcp": "run code there, and read the cases. Stop it, and start it again with --host 127.0.0.1, or with TLS",
    "http": "read its status pages. Start it again with --dashboard-address 127.0.0.1:0",
}
_RISKS["ws"] = _RISKS["tcp"]


class ExposureWatch:
    """For one connection to a scheduler. It asks in the background, so that a silent process holds up no job."""

    def __init__(self, client: Client) -> None:
        self._client, self._lock = client, threading.Lock()
        self._workers: set[str] = set()
        self._check_soon(None)

    def notice(self, workers: Collection[str]) -> None:
        """Check those of the cluster's workers that are new."""
        with self._lock:
            new, self._workers = set(workers) - self._workers, set(workers)
        for worker in new:
            self._check_soon(worker)

    def _check_soon(self, worker: str | None) -> None:
        threading.Thread(target=self._check, args=(worker,), daemon=True).start()

    def _check(self, worker: str | None) -> None:
        process = "the Dask scheduler" if worker is None else f"the Dask worker {worker}"
        try:
            addresses = self._ask(worker)
        except Exception as fault:  # Dask raises here whatever was raised there
            if self._client.status == "running":
                _log.warning(
                    "%s did not say where it listens (%s). Check that it has this version of Leeway, and that it uses "
                    "TLS or loopback",
                    *(process, type(fault).__name__),
                )
            return
        for warning in exposures(process, addresses):
            _log.warning("%s", warning)

    def _ask(self, worker: str | None) -> list[str]:
        client = self._client
        if worker is None:
            return client.run_on_scheduler(bound_addresses, callback_timeout=_ANSWER_WITHIN_S)
        answers = (
            client.run(bound_addresses, workers=[worker], nanny=is_nanny, callback_timeout=_ANSWER_WITHIN_S)
            for is_nanny in (False, True)  # the nanny that restarts a worker runs code on request too
        )
        return [address for answer in answers for addresses in answer.values() for address in addresses]


def bound_addresses(dask_scheduler: Any = None, dask_worker: Any = None) -> list[str]:
    """Runs in the Dask process, which fills in the arguments by their names."""
    process = dask_worker if dask_scheduler is None else dask_scheduler
    addresses = [listener.listen_address for listener in process.listeners]
    if (pages := getattr(process, "http_server", None)) is not None:
        addresses.append(f"{'https' if pages.ssl_options else 'http'}://{join_address(pages.address, pages.port)}")
    return addresses


def exposures(process: str, addresses: Collection[str]) -> list[str]:
    """A warning for each kind of listener that is open."""
    messages = []
    for scheme, risk in _RISKS.items():
        plain = (address for address in addresses if urlsplit(address).scheme == scheme)
        if exposed := [address for address in plain if not is_loopback(urlsplit(address).hostname or "")]:
            messages.append(
                f"{process} listens on {' and '.join(exposed)} without TLS, so anyone who reaches it can {risk}"
            )
    return messages
