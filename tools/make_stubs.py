"""Generate the Python stubs from the protos. Usage: python tools/make_stubs.py [FOLDER], by default src."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]

out = Path(sys.argv[1]).resolve() if len(sys.argv) > 1 else ROOT / "src"
protos = sorted(path.relative_to(ROOT / "protos").as_posix() for path in ROOT.glob("protos/leeway/v1/*.proto"))
environment = {**os.environ, "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
for options, files in (
    ([f"--python_out={out}", f"--mypy_out=quiet:{out}"], protos),
    ([f"--grpc_python_out={out}"], ["leeway/v1/service.proto"]),
):
    command = [sys.executable, "-m", "grpc_tools.protoc", "-I.", *options, *files]
    subprocess.run(command, cwd=ROOT / "protos", env=environment, check=True)
