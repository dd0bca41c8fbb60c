"""Only the extra for dose features compiles C, and neither the demo nor the image's last stage may need that."""

import re
import shutil
import subprocess

import pytest

from servers import ROOT

PIP_WITHOUT_A_COMPILER = '#!/bin/sh\ncase "$*" in *all*\\]* | *radiomics*) exit 1 ;; esac\n'


@pytest.mark.skipif(not shutil.which("make"), reason="make is not installed")
def test_the_demo_runs_where_the_extra_cannot_be_built(tmp_path):
    (tmp_path / ".venv" / "bin").mkdir(parents=True)
    for name, script in {"pip": PIP_WITHOUT_A_COMPILER, "leeway": '#!/bin/sh\ntouch "$1-ran"\n'}.items():
        (tmp_path / ".venv" / "bin" / name).write_text(script)
        (tmp_path / ".venv" / "bin" / name).chmod(0o755)
    for name in ("Makefile", "pyproject.toml", "constraints.txt"):
        shutil.copy(ROOT / name, tmp_path)
    done = subprocess.run(["make", "demo", "PYTHON=true"], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert (tmp_path / "demo-ran").exists()
    assert "needs a C compiler" in done.stdout


def test_the_image_installs_in_a_stage_with_a_compiler_and_the_same_python():
    build, last = re.split(r"^FROM ", (ROOT / "docker" / "Dockerfile").read_text(), flags=re.MULTILINE)[1:]
    assert last.split()[0].replace("-slim", "") == build.split()[0]
    assert ("pip install" in build, "pip install" in last) == (True, False)
