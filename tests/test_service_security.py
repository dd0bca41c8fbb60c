import grpc
import pytest
from grpc import StatusCode
from grpc_health.v1 import health_pb2, health_pb2_grpc

from leeway import InputError
from leeway.cluster.connection import ClusterSettings
from leeway.dicom.receive import NodeSettings
from leeway.model.network import TlsFiles
from leeway.service.settings import Limits, ServerSettings
from leeway.v1 import service_pb2 as wire
from servers import Server, run


@pytest.fixture(scope="module")
def server(secrets, tmp_path_factory):
    options = [
        "--tls-cert",
        secrets / "service.pem",
        "--tls-key",
        secrets / "service.key",
        "--token-file",
        secrets / "token",
    ]
    with Server(tmp_path_factory.mktemp("secure") / "data", *options) as running:
        yield running


def test_every_call_but_the_health_check_needs_the_token(server, secrets, small_folder, tmp_path):
    submit = [
        "submit",
        small_folder,
        "-o",
        tmp_path / "out",
        "--protocol",
        small_folder / "small.toml",
        "--server",
        server.address,
    ]
    assert "wants another token" in run(*submit, "--tls-ca", secrets / "ca.pem").stderr
    assert run(*submit, "--tls-ca", secrets / "ca.pem", "--token-file", secrets / "token").returncode == 0

    token = (secrets / "token").read_text().strip()
    service = wire.DESCRIPTOR.services_by_name["LeewayService"]
    methods = [f"/{service.full_name}/{method.name}" for method in service.methods]
    methods.append("/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo")
    credentials = grpc.ssl_channel_credentials((secrets / "ca.pem").read_bytes())
    with grpc.secure_channel(server.address, credentials, [("grpc.enable_http_proxy", 0)]) as channel:
        right = [("authorization", f"Bearer {token}")]
        listing = channel.unary_unary(f"/{service.full_name}/ListJobs")(b"", metadata=right)
        request = wire.DownloadResultsRequest(job_id=wire.ListJobsResponse.FromString(listing).jobs[0].job_id)
        assert next(
            channel.unary_stream(f"/{service.full_name}/DownloadResults")(request.SerializeToString(), metadata=right)
        )
        for method in methods:
            for offered in ([], [("authorization", f"Bearer {token[:-1]}")], [("authorization", token)]):
                with pytest.raises(grpc.RpcError) as caught:
                    next(channel.unary_stream(method)(request.SerializeToString(), metadata=offered, timeout=10))
                assert caught.value.code() is StatusCode.UNAUTHENTICATED
        assert health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest()).status == 1
    assert token not in server.log


def test_a_client_needs_the_servers_own_authority(server, secrets):
    assert run("health", "--server", server.address, "--tls-ca", secrets / "ca.pem").returncode == 0
    assert run("health", "--server", server.address, "--tls-ca", secrets / "cluster-ca.pem").returncode == 1


def test_leaving_loopback_needs_protection(secrets, tmp_path):
    """The settings alone are checked, so nothing listens or connects."""
    tls, none = TlsFiles(secrets / "service.pem", secrets / "service.key"), TlsFiles()

    def settings(host, tls, token):
        return ServerSettings(host, 0, tmp_path, Limits(1, 1, 1), ClusterSettings(None, none, None), tls, token)

    assert settings("0.0.0.0", tls, "x" * 16).token
    for host, files, token in (("0.0.0.0", none, "x" * 16), ("::", tls, None), ("", none, None)):
        with pytest.raises(InputError, match="needs TLS and a token"):
            settings(host, files, token)
    with pytest.raises(InputError, match="fewer than 16"):
        settings("127.0.0.1", tls, "short")
    with pytest.raises(InputError, match="Cannot use the TLS files"):
        settings("127.0.0.1", TlsFiles(secrets / "service.pem", secrets / "cluster.key"), None)
    for address in ("tcp://scheduler.invalid:8786", "scheduler.invalid:8786", "tls://127.0.0.1:8786"):
        with pytest.raises(InputError, match="needs TLS"):
            ClusterSettings(address, none, None)
    with pytest.raises(InputError, match="would let anyone send"):
        NodeSettings("0.0.0.0", 0, "LEEWAY", (), none)
