import re
import socket
import ssl
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest
from grpc import StatusCode
from grpc_health.v1 import health_pb2, health_pb2_grpc

from leeway import InputError
from leeway.client import Client, ServiceError
from leeway.cluster.connection import ClusterSettings
from leeway.dicom.receive import NodeSettings
from leeway.service.settings import Limits, ServerSettings
from leeway.support.network import TlsFiles, distrust_in_words
from leeway.v1 import service_pb2 as wire
from servers import Server, free_port, run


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
    done = run("health", "--server", server.address, "--tls-ca", secrets / "cluster-ca.pem")
    assert done.returncode == 1
    assert re.fullmatch(r"Error: The certificate of .* is not trusted: .* issued it with --tls-ca\.\n", done.stderr)


def test_each_mismatch_of_tls_is_told_apart(server, secrets, tmp_path):
    def complaint(address, authority):
        with pytest.raises(ServiceError) as caught, Client(address, tls_ca=authority, patience_s=0) as client:
            client.plan(tmp_path, tmp_path / "out")
        return str(caught.value)

    assert "uses TLS. Give the authority" in complaint(server.address, None)
    assert "Connection refused" in complaint(f"127.0.0.1:{free_port()}", secrets / "ca.pem")
    plain = grpc.server(ThreadPoolExecutor(1))
    port = plain.add_insecure_port("127.0.0.1:0")
    plain.start()
    try:
        assert "does not answer in TLS" in complaint(f"127.0.0.1:{port}", secrets / "ca.pem")
    finally:
        plain.stop(None)
    context = TlsFiles(authority=secrets / "ca.pem").context(ssl.Purpose.SERVER_AUTH)
    with (
        socket.create_connection(("127.0.0.1", server.port)) as link,
        pytest.raises(ssl.SSLCertVerificationError) as caught,
    ):
        context.wrap_socket(link, server_hostname="another.invalid")
    assert "the name that the certificate was made for" in distrust_in_words("the server", caught.value)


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
