"""The standard gRPC health check."""

from pathlib import Path

from grpc_health.v1 import health_pb2, health_pb2_grpc

from leeway.client.link import Link
from leeway.support.errors import ServiceError

_PATIENCE_S = 3.0


def check_health(server: str, authority: Path | None) -> None:
    link = Link(server, None, authority, _PATIENCE_S)
    with link.channel:
        check, request = health_pb2_grpc.HealthStub(link.channel).Check, health_pb2.HealthCheckRequest()
        if (
            link.persist(lambda: link.once(check, request, _PATIENCE_S)).status
            != health_pb2.HealthCheckResponse.SERVING
        ):
            raise ServiceError(
                f"The server {server} answers, but cannot run jobs: it has no worker, or is shutting down. "
                "Check its log, and start its scheduler and workers."
            )
