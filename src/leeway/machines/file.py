"""The machine file, format 1."""

import hashlib
import json
import re
import textwrap
from pathlib import Path

from leeway.machines.photon import PhotonMachine
from leeway.machines.proton import ProtonMachine
from leeway.model.choices import Modality
from leeway.support.toml_file import TomlFile

FORMAT = 1
DEFAULT_MACHINE = {Modality.PHOTON: "generic-6mv", Modality.PROTON: "generic-proton"}
BUILTIN_FOLDER = Path(__file__).parent / "builtin"

Machine = PhotonMachine | ProtonMachine


def load_machine(source: str | Path | TomlFile) -> Machine:
    file = TomlFile.find(source, "machine file", BUILTIN_FOLDER)
    if file.content.get("modality") == Modality.PROTON:
        return file.parse(ProtonMachine, FORMAT)
    return file.parse(PhotonMachine, FORMAT)


def toml_text(content: dict[str, object], comment: str) -> str:
    """A machine's `model_dump` as a file, with numbers to six digits."""
    lines = [f"# {line}" for line in textwrap.wrap(comment, 116)]
    lines += [_entry(key, value) for key, value in content.items() if not isinstance(value, dict)]
    for title, section in content.items():
        if isinstance(section, dict):
            lines += ["", f"[{title}]", *(_entry(key, value) for key, value in section.items())]
    return "\n".join(lines) + "\n"


def _entry(key: str, value: object) -> str:
    key = key if re.fullmatch(r"[\w-]+", key, re.ASCII) else _literal(key)
    if isinstance(value, tuple) and value and isinstance(value[0], tuple | dict):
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
    return repr(float(f"{value:.6g}")) if isinstance(value, float) else json.dumps(value, ensure_ascii=False)


def fingerprint(machine: Machine) -> str:
    """The SHA-256 of its values, whatever the layout and comments of its file."""
    return hashlib.sha256(machine.model_dump_json(exclude_defaults=True).encode()).hexdigest()
