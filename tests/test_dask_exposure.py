"""No Dask process listens beyond loopback without TLS: none that we start or describe, and others are warned of."""

import ast
import re
from pathlib import Path
from types import SimpleNamespace

import pytest
from distributed import Client, LocalCluster

from leeway.cluster import exposure
from leeway.cluster.runner import Runner
from leeway.support.network import is_loopback
from servers import ROOT, eventually

SCANNED = ("README.md", "Makefile", ".ci", "docs", "docker", "tests", "benchmarks", "tools", "src")
COMMAND = re.compile(r"\b(?:dask[ -]|distributed\.cli\.dask_)(?:scheduler|worker|ssh|spec)\b([^\n;&|`#]*)")
STARTERS = {"LocalCluster", "SpecCluster", "SSHCluster", "Scheduler", "Worker", "Nanny"}
TLS_FILES = ("--tls-ca-file", "--tls-cert", "--tls-key")


def is_local(address):
    return is_loopback(re.sub(r":\d+$", "", str(address)))


def is_safe(words):
    """Dask listens on every interface unless told otherwise, and opens an HTTP port even with --no-dashboard."""
    words = [part for word in words for part in word.split("=", 1)]
    options = dict(zip(words, [*words[1:], ""], strict=False))
    has_tls = options.get("--protocol") == "tls" and set(TLS_FILES) <= set(options) and "tcp://" not in " ".join(words)
    stays_local = is_local(options.get("--host")) and not {"--listen-address", "--interface"} & set(options)
    return is_local(options.get("--dashboard-address")) and (has_tls or stays_local)


def commands_in_text(text):
    """As a shell or YAML would join and expand them."""
    for name, value in re.findall(r'^\s*(\w+)="([^"]*)"$', text, re.MULTILINE):
        text = re.sub(rf"\${name}\b", lambda _, value=value: value, text)
    text = re.sub(r"\\\n|\n\s+(?:- )?(?=--)|[\[\]\",']", " ", text)
    text = re.sub(r"\bdask\s+(?:- )?", "dask ", text)
    return [match[0].split() for match in COMMAND.finditer(text)]


def text_of(node):
    if isinstance(node, ast.JoinedStr):
        return "".join(map(text_of, node.values))
    if isinstance(node, ast.FormattedValue):
        return text_of(node.value)
    return str(node.value) if isinstance(node, ast.Constant) else {"LOOPBACK": "127.0.0.1"}.get(ast.unparse(node), "?")


def launches_in_python(source):
    """Each way in which the code starts Dask, and whether it is safe."""
    has_dasks_client = re.search(r"from (dask\.)?distributed import .*\bClient\b", source)
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Constant) and isinstance(node.value, str):
            yield from ((" ".join(words), is_safe(words)) for words in commands_in_text(node.value))
        elif isinstance(node, ast.List | ast.Tuple):
            words = list(map(text_of, node.elts))
            if any(re.fullmatch(r"dask|distributed\.cli\.\w+", word) for word in words):
                yield ast.unparse(node), is_safe(words)
        elif isinstance(node, ast.Call):
            name, options = ast.unparse(node.func), {own.arg: text_of(own.value) for own in node.keywords}
            is_client = name.endswith("distributed.Client") or (name == "Client" and has_dasks_client)
            if name.rpartition(".")[2] in STARTERS or (is_client and not node.args and "address" not in options):
                yield ast.unparse(node), is_local(options.get("host")) and is_local(options.get("dashboard_address"))


def launches(name, text):
    if name.endswith(".py"):
        return list(launches_in_python(text)) if re.search("dask|distributed", text) else []
    return [(" ".join(words), is_safe(words)) for words in commands_in_text(text)]


def test_nothing_that_we_start_or_describe_is_open():
    found = {}
    for path in (path for name in SCANNED for path in (ROOT / name, *(ROOT / name).rglob("*"))):
        is_made = {"node_modules", "__pycache__", "images", "secrets"} & set(path.relative_to(ROOT).parts)
        if path.is_file() and not is_made and path != Path(__file__).resolve():
            found[path.relative_to(ROOT).as_posix()] = launches(path.name, path.read_text("utf-8", "replace"))
    assert [(name, launch) for name, own in found.items() for launch, safe in own if not safe] == []
    known = ("docs/service.md", "docker/compose.yaml", "tests/servers.py", "src/leeway/cluster/connection.py")
    assert all(found[name] for name in known)


PAGES, FILES = "--dashboard-address 127.0.0.1:0", "--tls-ca-file a --tls-cert b --tls-key c"


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.md", f"dask worker tcp://127.0.0.1:8786 --nthreads 1 {PAGES}"),
        ("a.md", f"dask-scheduler --host 0.0.0.0 {PAGES}"),
        ("a.md", "Run `dask scheduler --host 127.0.0.1 --no-dashboard`."),
        ("a.md", f'tls="--tls-cert b"\ndask scheduler --protocol tls {PAGES} $tls'),
        ("a.md", f"dask worker tcp://HOST:8786 --protocol tls {PAGES} {FILES}"),
        ("a.sh", f"dask worker tcp://127.0.0.1:1 --host 127.0.0.1 {PAGES} \\\n  --host 0.0.0.0"),
        ("a.yaml", f"command: >-\n  dask scheduler --protocol tls {FILES}\n  --dashboard-address :8787"),
        ("a.yaml", "command:\n  - dask\n  - worker"),
        ("Dockerfile", 'CMD ["dask", "scheduler"]'),
        ("a.py", 'DASK = [sys.executable, "-m", "dask"]'),
        ("a.py", 'run(f"dask worker {address}", shell=True)'),
        ("a.py", 'distributed.LocalCluster(host="127.0.0.1")'),
        ("a.py", "from distributed import Client\nClient(n_workers=1)"),
    ],
)
def test_the_scan_finds_an_open_launch(name, text):
    assert [safe for _, safe in launches(name, text)] == [False]


def test_a_worker_is_evaluatord_by_what_it_has_bound():
    def warnings(bound, pages="127.0.0.1"):
        listener = SimpleNamespace(listen_address=bound, contact_address="tcp://127.0.0.1:4000")
        http_server = SimpleNamespace(address=pages, port=4001, ssl_options=None)
        worker = SimpleNamespace(listeners=[listener], http_server=http_server)
        return exposure.exposures("the worker", exposure.bound_addresses(dask_worker=worker))

    for bound in ("tcp://0.0.0.0:4000", "tcp://[::]:4000", "tcp://192.0.2.1:4000", "ws://0.0.0.0:4000"):
        (warning,) = warnings(bound)
        assert re.search(rf"{re.escape(bound)} without TLS.* run code.*--host 127\.0\.0\.1", warning)
    for bound in ("tcp://127.0.0.1:4000", "tcp://[::1]:4000", "tls://0.0.0.0:4000"):
        assert warnings(bound) == []
    (warning,) = warnings("tls://0.0.0.0:4000", pages="0.0.0.0")
    assert "--dashboard-address" in warning


def test_the_scheduler_and_each_worker_that_joins_are_asked_once(tmp_path, monkeypatch, caplog):
    """The cluster is on loopback, which the check is made to take for the outside."""
    monkeypatch.setattr(exposure, "is_loopback", lambda _: False)
    with LocalCluster(
        n_workers=0,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        local_directory=str(tmp_path),
    ) as cluster:
        runner = Runner(lambda: Client(cluster.scheduler_address, set_as_default=False))
        try:
            runner.count_slots()
            eventually(lambda: f"scheduler listens on {cluster.scheduler_address} without TLS" in caplog.text, 30)
            cluster.scale(1)
            eventually(runner.count_slots, 60)
            (nanny,) = eventually(lambda: list(cluster.workers.values()), 30)
            words = f"listens on {nanny.worker_address} and {nanny.address} without TLS"
            eventually(lambda: runner.count_slots() and words in caplog.text, 30)
            assert caplog.text.count(words) == 1
        finally:
            runner.close()


def test_the_cluster_of_this_file_is_closed_too():
    source = Path(__file__).read_text()
    assert [safe for launch, safe in launches_in_python(source) if launch.startswith("LocalCluster")] == [True]
