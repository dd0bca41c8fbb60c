"""What Windows needs, as far as another system can show it."""

import os
import pickle
import subprocess
from pathlib import Path
from types import SimpleNamespace

import pytest

from leeway.cluster import task
from leeway.cluster.messages import Order
from leeway.support import folders

WINDOWS = SimpleNamespace(platform="win32", executable="python")
PROBE = """
import os

def work(case, results, watcher):
    (results / "stdin").write_text(str(os.path.samestat(os.fstat(0), os.stat(os.devnull))))
"""


def test_no_thread_of_a_job_waits_on_standard_input(tmp_path, monkeypatch):
    (tmp_path / "stdin_probe.py").write_text(PROBE)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    order, process = Order("", "", pickle.dumps(__import__("stdin_probe").work), "", (), {}), task._JobProcess(1)
    try:
        assert process.run(order, tmp_path, print, lambda: True) is None
    finally:
        process.kill()
    assert (tmp_path / "results" / "stdin").read_text() == "True"


def test_a_job_gets_a_process_group_of_its_own(monkeypatch):
    def popen(_, **options):
        raise LookupError(options.get("creationflags"))

    monkeypatch.setattr(task, "sys", WINDOWS)
    monkeypatch.setattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 512, raising=False)
    monkeypatch.setattr(subprocess, "Popen", popen)
    with pytest.raises(LookupError, match="512"):
        task._JobProcess(1)


def test_a_file_is_flushed_through_a_handle_that_can_write(tmp_path, monkeypatch):
    def open_as_windows(path, flags):
        if Path(path).is_dir():
            raise PermissionError
        return os.open(path, flags)

    def flush_as_windows(descriptor):
        flushed.append(os.write(descriptor, b"x"))  # it fails without the right to write

    flushed, names = [], {**vars(os), "name": "nt", "open": open_as_windows, "fsync": flush_as_windows}
    monkeypatch.setattr(folders, "sys", WINDOWS)
    monkeypatch.setattr(folders, "os", SimpleNamespace(**names))
    (tmp_path / "file").touch()
    folders.sync(tmp_path / "file")
    folders.sync(tmp_path)
    assert flushed == [1]
