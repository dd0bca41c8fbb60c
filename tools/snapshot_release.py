"""Record what a commit offers and stores, in tests/released/COMMIT. Usage: python tools/snapshot_release.py COMMIT

The commit is exported and run with the packages of this environment. It takes a few minutes.
"""

import io
import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def git(*arguments):
    return subprocess.run(["git", *arguments], cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout


def snapshot(source, folder, scratch):
    """`source` holds the exported commit."""

    def run(script, *arguments, cwd):
        paths = os.pathsep.join(map(str, (source / "src", ROOT / "tests")))
        command = [sys.executable, ROOT / "tools" / script, *arguments]
        done = subprocess.run(command, cwd=cwd, env=os.environ | {"PYTHONPATH": paths}, stdout=subprocess.PIPE)
        done.check_returncode()
        return done.stdout

    (stored := scratch / "stored").mkdir()
    run("stored_files.py", cwd=stored)
    records = {
        "surface.json": run("public_surface.py", source / "pyproject.toml", cwd=scratch),
        "behaviour.json": run("public_behaviour.py", cwd=shutil.copytree(stored, scratch / "used")),
    }
    files = sorted(path for path in stored.rglob("*") if path.is_file())
    for name, content in (*records.items(), *((path, path.read_bytes()) for path in files)):
        if any(os.fsencode(place) in content for place in (source, scratch, ROOT)):
            sys.exit(f"{name} holds a path of this computer.")

    shutil.copytree(source / "protos", folder / "protos")
    for name, content in records.items():
        (folder / name).write_text(json.dumps(json.loads(content), indent=1) + "\n")
    with tarfile.open(folder / "stored.tar.xz", "w:xz") as archive:
        for path in files:
            entry = tarfile.TarInfo(path.relative_to(stored).as_posix())  # with no owner and no time
            entry.size = path.stat().st_size
            archive.addfile(entry, io.BytesIO(path.read_bytes()))


def main(commit):
    name = git("rev-parse", "--short=7", "--verify", f"{commit}^{{commit}}").decode().strip()
    if (folder := ROOT / "tests" / "released" / name).exists():
        sys.exit(f"{folder} exists. A release's record is never made again.")
    with tempfile.TemporaryDirectory() as scratch:
        with tarfile.open(fileobj=io.BytesIO(git("archive", name))) as archive:
            archive.extractall(source := Path(scratch, "source"), filter="data")
        snapshot(source, folder, Path(scratch))
    print(f"Wrote {folder}")


if __name__ == "__main__":
    main(*sys.argv[1:])
