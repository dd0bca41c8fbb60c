"""Real processes on loopback, for the tests of the service."""

import os
import re
import select
import socket
import subprocess
import sys
import threading
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import grpc
import psutil

from leeway.v1 import job_pb2, service_pb2_grpc
from leeway.v1 import service_pb2 as wire

ROOT = Path(__file__).resolve().parents[1]
LEEWAY = [sys.executable, "-m", "leeway"]


def dask(*arguments):
    """The command for a Dask process. The last of a repeated option counts, so it stays on loopback."""
    return [sys.executable, "-m", "dask", *arguments, "--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"]


def run(*arguments, **more):
    """Whether it has to compile depends on which tests came before, so that notice is dropped."""
    command = [*LEEWAY, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, check=False, timeout=600, **more)
    done.stderr = re.sub(r"Compiling kernels.*\n", "", done.stderr)
    return done


def eventually(condition, within_s=180):
    deadline = time.monotonic() + within_s
    while not (found := condition()):
        assert time.monotonic() < deadline, f"not true within {within_s} s"
        time.sleep(0.05)
    return found


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


class Daemon:
    def __init__(self, command, log, ready, **more):
        self.log_path = log
        with log.open("w") as file:
            self.process = psutil.Popen([str(part) for part in command], stdout=file, stderr=file, **more)
        self.match = eventually(lambda: re.search(ready, self.log) or self.process.poll() is not None, 60)
        assert self.process.poll() is None, self.log

    @property
    def log(self):
        return self.log_path.read_text()

    def descendants(self, mentioning=""):
        found = []
        for child in self.process.children(recursive=True):
            with suppress(psutil.Error):
                if mentioning in " ".join(child.cmdline()) and not is_gone(child):
                    found.append(child)
        return found

    def __enter__(self):
        return self

    def __exit__(self, *_):
        with suppress(psutil.Error):
            for process in (self.process, *self.descendants()):
                with suppress(psutil.Error):
                    process.kill()
        self.process.wait()


class Server(Daemon):
    def __init__(self, data, *options, port=0, log=None, **more):
        command = [*LEEWAY, "serve", "--port", port, "--data", data, *options]
        super().__init__(command, log or data.with_suffix(".log"), r"listening on [\d.]+:(\d+)", **more)
        self.data, self.port = data, int(self.match[1])
        self.address = f"127.0.0.1:{self.port}"
        self.channel = grpc.insecure_channel(
            self.address, [("grpc.enable_http_proxy", 0), ("grpc.use_local_subchannel_pool", 1)]
        )
        self.stub = service_pb2_grpc.LeewayServiceStub(self.channel)

    def upload(self, folder):
        return self.upload_bytes({path.name: path.read_bytes() for path in sorted(folder.glob("*.dcm"))})

    def upload_bytes(self, contents):
        files = [wire.UploadFile(name=name, size_bytes=len(data)) for name, data in contents.items()]
        upload_id = self.stub.CreateUpload(wire.CreateUploadRequest(files=files)).upload_id
        for index, data in enumerate(contents.values()):
            for offset in range(0, len(data), 2**20):
                self.write(upload_id, index, offset, data[offset : offset + 2**20])
        return upload_id

    def write(self, upload_id, index, offset, data):
        request = wire.WriteUploadRequest(upload_id=upload_id, file_index=index, offset_bytes=offset, data=data)
        return self.stub.WriteUpload(request).received_bytes

    def submit(self, upload_id, request_id="", **task):
        task = job_pb2.Task(plan=job_pb2.PlanTask(**task))
        return self.stub.SubmitJob(
            wire.SubmitJobRequest(request_id=request_id, upload_id=upload_id, task=task)
        ).job.job_id

    def submit_small(self, folder, request_id=""):
        protocol = job_pb2.TextFile(name="small.toml", content=(folder / "small.toml").read_bytes())
        return self.submit(self.upload(folder), request_id, protocol_file=protocol)

    def job(self, job_id):
        return self.stub.GetJob(wire.GetJobRequest(job_id=job_id)).job

    def ended(self, job_id):
        return list(self.stub.WatchJob(wire.WatchJobRequest(job_id=job_id), timeout=300))[-1].job

    def until_optimizing(self, job_id, attempt=1):
        eventually(lambda: (job := self.job(job_id)).attempts == attempt and job.progress.iteration)

    def download(self, job_id, **selection):
        files = {}
        for chunk in self.stub.DownloadResults(wire.DownloadResultsRequest(job_id=job_id, **selection)):
            files[chunk.file.name] = files.get(chunk.file.name, b"") + chunk.data
        return files

    def __exit__(self, *_):
        self.channel.close()
        super().__exit__()


def make_secrets(folder):
    subprocess.run([ROOT / "docker" / "make-secrets.sh", folder], check=True, capture_output=True)
    return folder


class Cluster:
    """A scheduler and two workers over TLS, started apart from any server, each in a folder of its own."""

    def __init__(self, folder, secrets):
        ca, cert, key = (secrets / name for name in ("cluster-ca.pem", "cluster.pem", "cluster.key"))
        self._folder, self._port = folder, free_port()
        self._common = [
            "--protocol",
            "tls",
            "--no-dashboard",
            "--tls-ca-file",
            ca,
            "--tls-cert",
            cert,
            "--tls-key",
            key,
        ]
        self.address = f"tls://127.0.0.1:{self._port}"
        self.options = [
            "--scheduler",
            self.address,
            "--scheduler-ca",
            ca,
            "--scheduler-cert",
            cert,
            "--scheduler-key",
            key,
        ]
        self.start()

    def start(self):
        self._folder.mkdir(exist_ok=True)
        command = dask("scheduler", "--port", self._port, *self._common)
        self.daemons = [Daemon(command, self._folder / "scheduler.log", "Scheduler at")]
        for name in ("one", "two"):
            command = dask(
                "worker", self.address, "--nthreads", 1, "--local-directory", self._folder / name, *self._common
            )
            self.daemons.append(Daemon(command, self._folder / f"{name}.log", "Registered to"))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for daemon in self.daemons:
            daemon.__exit__()


@contextmanager
def flaky_link(port, cut_after_bytes):
    """A relay to the port that drops each connection after so many bytes. Yields its address and the list of drops."""
    listener, drops = socket.create_server(("127.0.0.1", 0)), []

    def relay(near):
        with near, socket.create_connection(("127.0.0.1", port)) as far, suppress(OSError):
            passed = 0
            while passed < cut_after_bytes:
                source = select.select([near, far], [], [])[0][0]
                if not (data := source.recv(2**14)):
                    return
                (far if source is near else near).sendall(data)
                passed += len(data)
            drops.append("up" if source is near else "down")

    def accept():
        with suppress(OSError):
            while True:
                threading.Thread(target=relay, args=(listener.accept()[0],), daemon=True).start()

    threading.Thread(target=accept, daemon=True).start()
    try:
        yield f"127.0.0.1:{listener.getsockname()[1]}", drops
    finally:
        listener.shutdown(socket.SHUT_RDWR)
        listener.close()


def fill_disk(path):
    with path.open("wb", buffering=0) as file, suppress(OSError):
        while True:
            file.write(os.urandom(4096))
