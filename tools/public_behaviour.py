"""Print, as JSON, what the importable Leeway makes of a release's stored files. It plans nothing.

Usage: python tools/public_behaviour.py, in a copy of the files that `stored_files.py` made, which it changes.
It names no internal module, so it runs against any commit.
"""

import csv
import io
import json
import runpy
import select
import signal
import socket
import subprocess
import sys
import tomllib
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import leeway

MODALITIES = ("photon", "proton")
METRICS = ("Dmean", "D95%", "D0.1cc", "D99cc", "V20Gy", "V20Gy[cc]")


def command(*arguments):
    """The exit code and the standard output. It runs in this process, which saves a second each time."""
    sys.argv, code = ["leeway", *map(str, arguments)], 0
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as errors:
        try:
            runpy.run_module("leeway", run_name="__main__")
        except SystemExit as end:
            code = end.code or 0
    print(errors.getvalue(), end="", file=sys.stderr)
    return code, out.getvalue()


def cohort_arguments(modality):
    settings = ["--protocol", f"protocols/{modality}.toml", "--machine", f"machines/{modality}.toml"]
    return ["cohort", "patients", "-o", f"cohort-{modality}", *settings, "--workers", 1]


def cohort_table(folder):
    with (folder / "cohort.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def protocol_as_read(protocol):
    """`leeway protocol` writes every value of what it has read, defaults included."""
    code, _ = command("protocol", "--protocol", protocol, "-o", "as-read.toml", "--overwrite")
    return f"exit code {code}" if code else tomllib.loads(Path("as-read.toml").read_text(encoding="utf-8"))


def printed_json(*arguments):
    code, text = command(*arguments, "--json")
    return f"exit code {code}" if code else json.loads(text)


def cohort_run_again(modality):
    """`cohort.json` holds a hash of the machine's values, so this also shows that its file is read as before."""
    folder = Path(f"cohort-{modality}")
    (folder / "cohort.csv").unlink()
    code, _ = command(*cohort_arguments(modality))
    table = cohort_table(folder) if (folder / "cohort.csv").exists() else None
    return {"exit_code": code, "table": table, "cohort.json": json.loads((folder / "cohort.json").read_bytes())}


def exit_codes():
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        refused = command("send", "result", "--to", f"TPS@127.0.0.1:{closed.getsockname()[1]}")[0]
    return {
        "done": command("--version")[0],
        "a fault of the network": refused,
        "bad input": command("plan", "nowhere", "-o", "unwritten")[0],
        "an unknown option": command("plan", "--no-such-option")[0],
        "unmet goals": command(*cohort_arguments("proton"))[0],
        "Ctrl-C": _exit_code_after(signal.SIGINT),
        "SIGTERM": _exit_code_after(signal.SIGTERM),
    }


def _exit_code_after(stop):
    """Of a `submit` that waits for a server which never answers."""
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a child would inherit it being ignored
    with socket.create_server(("127.0.0.1", 0)) as silent:
        arguments = ["submit", "patients/tiny", "-o", "unwritten", "--server", f"127.0.0.1:{silent.getsockname()[1]}"]
        process = subprocess.Popen([sys.executable, "-m", "leeway", *arguments], stdout=subprocess.DEVNULL)
        try:
            while process.poll() is None and not select.select([silent], [], [], 0.05)[0]:
                pass
            process.send_signal(stop)
            return process.wait(60)
        finally:
            process.kill()


def returned_types():
    returned = {
        "compute_dose": leeway.compute_dose("patients/tiny", "again.dcm", plan="result/plan.dcm"),
        "features": leeway.features("result"),
        "inspect": leeway.inspect("exported"),
        "dvh": leeway.dvh("exported/RTSTRUCT.dcm", "exported/dose.dcm"),
    }
    return {name: {key: type(value).__name__ for key, value in found.items()} for name, found in returned.items()}


def observe():
    dvh = ["dvh", "exported/RTSTRUCT.dcm", "exported/dose.dcm"]
    builtin = json.loads(Path("served.json").read_bytes())["protocol_names"]
    return {
        "protocols": {path.name: protocol_as_read(path) for path in sorted(Path("protocols").iterdir())},
        "built-in protocols": {name: protocol_as_read(name) for name in builtin},
        "inspect": printed_json("inspect", "exported"),
        "dvh": {
            "default": printed_json(*dvh),
            "chosen": printed_json(*dvh, *(f"--metric={metric}" for metric in METRICS)),
        },
        "cohorts": {modality: cohort_run_again(modality) for modality in MODALITIES},
        "exit codes": exit_codes(),
        "returned types": returned_types(),
    }


if __name__ == "__main__":
    print(json.dumps(observe()))
