"""Reading the TOML files that users edit, with errors that name the line."""

import codecs
import difflib
import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

from leeway.model.errors import InputError

MAX_FILE_BYTES = 1_000_000


class Table(BaseModel):
    """A table in a file. Unknown keys are refused, since a misspelt one would silently leave a default in force."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


Schema = TypeVar("Schema", bound=Table)


def builtin_names(folder: Path) -> list[str]:
    return sorted(path.stem for path in folder.glob("*.toml"))


def read_settings_file(path: Path, noun: str, builtin: Sequence[str]) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(MAX_FILE_BYTES + 1)
    except PermissionError:
        raise InputError(f'The {noun} "{path}" may not be read. Check its permissions.') from None
    except (OSError, ValueError):
        raise InputError(f'There is no {noun} "{path}". Give a TOML file, or one of: {", ".join(builtin)}.') from None


class TomlFile:
    """A file's bytes, or else content that never was a file. `name` labels it in messages."""

    def __init__(self, name: str, noun: str, source: bytes | dict[str, Any]) -> None:
        self.name, self._title = name, f'The {noun} "{name}"'
        self._text = self._decode(source) if isinstance(source, bytes) else ""
        try:
            self.content = tomllib.loads(self._text) if isinstance(source, bytes) else source
        except (ValueError, RecursionError) as cause:
            raise InputError(f"{self._title} is not valid TOML: {cause}. Correct the file there.") from None

    @classmethod
    def find(cls, source: "str | Path | TomlFile", noun: str, builtin_folder: Path) -> "TomlFile":
        """The file of a built-in name, or the user's own file."""
        if isinstance(source, TomlFile):
            return source
        builtin = builtin_names(builtin_folder)
        is_builtin = isinstance(source, str) and source.lower() in builtin
        path = builtin_folder / f"{str(source).lower()}.toml" if is_builtin else Path(source)
        return cls(str(source), noun, read_settings_file(path, noun, builtin))

    def parse(self, schema: type[Schema], newest_format: int) -> Schema:
        version = self.content.get("format")
        if isinstance(version, int) and version > newest_format:
            raise InputError(f"{self._title} has format {version}; this Leeway reads {newest_format}. Upgrade Leeway.")
        try:
            return schema.model_validate(self.content)
        except ValidationError as invalid:
            # A misspelt key is also a missing one, and the spelling is the cause.
            fault = min(invalid.errors(), key=lambda error: error["type"] != "extra_forbidden")
            raise InputError(self._explain(fault, schema)) from None

    def _decode(self, raw: bytes) -> str:
        if len(raw) > MAX_FILE_BYTES:
            raise InputError(
                f"{self._title} is larger than {MAX_FILE_BYTES // 10**6} MB. Check that it is the right file."
            )
        is_utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        try:
            return re.sub(r"\r\n?", "\n", raw.decode("utf-16" if is_utf16 else "utf-8-sig"))
        except UnicodeDecodeError as cause:
            line = raw.count(b"\n", 0, cause.start) + 1
            raise InputError(f"{self._title} is not UTF-8 text (line {line}). Save it as UTF-8.") from None

    def _explain(self, fault: Mapping[str, Any], schema: type[Table]) -> str:
        keys = [part for part in fault["loc"] if isinstance(part, str) and part != "[key]"]
        place = ".".join(keys)
        if fault["type"] == "missing":
            return f'{self._title} lacks the key "{place}". Add it.'
        line = self._line_of(keys, fault["input"])
        where = f"{self._title}, line {line}" if line else self._title
        if fault["type"] == "extra_forbidden":
            nearest = difflib.get_close_matches(keys[-1].lower(), set(_known_keys(schema)) - {keys[-1]}, n=1)
            remedy = f'Did you mean "{nearest[0]}"?' if nearest else "Remove it, or move it to the table it belongs in."
            return f'{where}: the key "{place}" is unknown. {remedy}'
        if fault["type"] == "value_error":
            return f"{where}: {fault['ctx']['error']}"
        return f'{where}: "{place}" is {fault["input"]!r:.60}. {fault["msg"].replace("tuple", "list")}.'

    def _line_of(self, keys: list[str], value: object) -> int | None:
        """Follow the keys, then the value, down the text. tomllib keeps no positions."""
        lines = [line.partition("#")[0] for line in self._text.split("\n")]
        patterns = [rf"(?<![\w-]){re.escape(key)}[\"']?\s*[=.\]]" for key in keys]
        if isinstance(value, str):
            patterns.append(rf"[\"']{re.escape(value)}[\"']")
        found = None
        for pattern in patterns:
            found = next((n for n in range(found or 0, len(lines)) if re.search(pattern, lines[n])), found)
        return None if found is None else found + 1


def _known_keys(schema: type[Table]) -> Iterator[str]:
    description = schema.model_json_schema()
    for table in (description, *description.get("$defs", {}).values()):
        yield from table.get("properties", {})
