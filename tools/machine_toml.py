"""What the two fitting scripts share: reading a table, and writing a machine file."""

import json
import sys
import textwrap
from pathlib import Path

import numpy as np

from leeway.machines.file import BUILTIN_FOLDER, Machine

PHYSICS = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parents[2] / "shared" / "data" / "physics"


def table(name: str) -> np.ndarray:
    return np.genfromtxt(PHYSICS / f"{name}.csv", delimiter=",", names=True, dtype=None, encoding="utf-8")


def write_machine(machine: Machine, name: str, comment: str) -> None:
    lines = [f"# {line}" for line in textwrap.wrap(comment, 116)]
    content = machine.model_dump()
    lines += [_entry(key, value) for key, value in content.items() if not isinstance(value, dict)]
    for title, section in content.items():
        if isinstance(section, dict):
            lines += ["", f"[{title}]", *(_entry(key, value) for key, value in section.items())]
    (BUILTIN_FOLDER / f"{name}.toml").write_text("\n".join(lines) + "\n", encoding="utf-8")


def _entry(key: str, value: object) -> str:
    if isinstance(value, tuple) and isinstance(value[0], tuple | dict):
        return f"{key} = [\n" + "".join(f"    {_wrapped(_literal(row), 8)},\n" for row in value) + "]"
    return _wrapped(f"{key} = {_literal(value)}", 4)


def _wrapped(text: str, indent: int) -> str:
    is_list = text.endswith("]")
    return textwrap.fill(text, 112, subsequent_indent=" " * indent, break_on_hyphens=False) if is_list else text


def _literal(value: object) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_literal(item)}" for key, item in value.items()) + " }"
    if isinstance(value, tuple):
        return "[" + ", ".join(map(_literal, value)) + "]"
    return repr(float(f"{value:.5g}")) if isinstance(value, float) else json.dumps(value)
