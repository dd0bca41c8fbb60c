"""Putting a server together, and running it until it is told to stop."""

import asyncio
import logging
import shutil
import signal
from collections.abc import Callable
from contextlib import closing, suppress

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from leeway.cluster.runner import open_runner
from leeway.service.calls import Calls
from leeway.service.dispatcher import Dispatcher
from leeway.service.settings import ServerSettings
from leeway.service.store import Store
from leeway.service.transport import Servicer, TokenGuard
from leeway.service.uploads import Uploads
from leeway.support.about import DISCLAIMER, VERSION
from leeway.support.errors import InputError
from leeway.support.network import join_address, read_secret
from leeway.v1 import service_pb2, service_pb2_grpc

_log = logging.getLogger(__name__)

_SERVICE = service_pb2.DESCRIPTOR.services_by_name["LeewayService"].full_name
_GRACE_S, _PULSE_S = 2.0, 0.2
_MOST_CALLS_AT_ONCE = 2000
_OPTIONS = (
    ("grpc.so_reuseport", 0),  # or a second server would silently share the port
    ("grpc.keepalive_time_ms", 60_000),
    ("grpc.http2.min_ping_interval_without_data_ms", 10_000),
)


def serve(settings: ServerSettings) -> None:
    with closing(Store(settings.data)) as store:
        scratch = store.root / "scratch"
        shutil.rmtree(scratch, ignore_errors=True)
        uploads = Uploads(store.root / "uploads", settings.limits)
        with (
            open_runner(settings.cluster, scratch) as runner,
            closing(Dispatcher(store, uploads, runner, settings.limits)) as dispatcher,
            closing(Servicer(Calls(store, uploads, dispatcher, settings.limits))) as servicer,
        ):
            asyncio.run(_listen(settings, servicer, dispatcher.has_worker))
    _log.info("stopped; unfinished jobs will run after the next start")


async def _listen(settings: ServerSettings, servicer: Servicer, has_worker: Callable[[], bool]) -> None:
    guards = [] if settings.token is None else [TokenGuard(settings.token)]
    server = grpc.aio.server(interceptors=guards, options=_OPTIONS, maximum_concurrent_rpcs=_MOST_CALLS_AT_ONCE)
    service_pb2_grpc.add_LeewayServiceServicer_to_server(servicer, server)
    pulse = health.aio.HealthServicer()
    health_pb2_grpc.add_HealthServicer_to_server(pulse, server)
    await _set_health(pulse, has_worker())
    reflection.enable_server_reflection((_SERVICE, health.SERVICE_NAME, reflection.SERVICE_NAME), server)
    address = _bind(server, settings)
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        with suppress(NotImplementedError):  # Windows has only KeyboardInterrupt
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
    await server.start()
    protection = f"{'with' if settings.tls.is_used else 'without'} TLS, {'with' if guards else 'without'} a token"
    _log.info("Leeway %s. %s", VERSION, DISCLAIMER)
    _log.info(
        "listening on %s, %s; jobs are kept for %g days", address, protection, settings.limits.job_lifetime_s / 86400
    )
    try:
        while not stop.is_set():
            await _set_health(pulse, has_worker())
            await asyncio.sleep(_PULSE_S)
    finally:
        await pulse.enter_graceful_shutdown()
        await server.stop(_GRACE_S)


async def _set_health(pulse: health.aio.HealthServicer, can_run_jobs: bool) -> None:
    states = health_pb2.HealthCheckResponse
    for name in (health.OVERALL_HEALTH, _SERVICE):
        await pulse.set(name, states.SERVING if can_run_jobs else states.NOT_SERVING)


def _bind(server: grpc.aio.Server, settings: ServerSettings) -> str:
    address, tls = join_address(settings.host, settings.port), settings.tls
    try:
        if tls.key is None or tls.certificate is None:
            return join_address(settings.host, server.add_insecure_port(address))
        pair = read_secret(tls.key, "key"), read_secret(tls.certificate, "certificate")
        return join_address(settings.host, server.add_secure_port(address, grpc.ssl_server_credentials([pair])))
    except RuntimeError:
        raise InputError(
            f"Cannot listen on {address}: it is in use, or not this computer's. Change --port or --host."
        ) from None
