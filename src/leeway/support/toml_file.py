"""Reading the TOML files that users edit, with errors that name the line."""

import difflib
import re
import tomllib
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ConfigDict, ValidationError

from leeway.support.errors import InputError
from leeway.support.text import plain_text

MAX_FILE_BYTES = 1_000_000
_DEEPEST = 4
_SLIPS = (
    ("[\u201c\u201d\u201e\u2018\u2019]", 'Replace the curly quotes with straight ones (").'),
    (r"=\s*\d+,\d", "Write decimals with a point."),
    (r"=\s*(True|TRUE|False|FALSE)", "Write true and false in lower case."),
    (r"(?i)probability\s*=\s*[\d.]+\s*%", "Give a share, such as 0.9."),
    (r"=\s*[\d.]+\s*[A-Za-z%]", "Write the number without a unit; the key names it."),
    (r"=\s*\[?\s*[A-Za-z]", "Put text in double quotes."),
    (r"^\s*\w+\s*:", "Write = between a key and its value."),
)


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
            raise InputError(f"{self._title} is not valid TOML: {cause}. {self._remedy(str(cause))}") from None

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
        content = self._in_lower_case(self.content)
        version = content.get("format")
        if isinstance(version, int) and version > newest_format:
            raise InputError(f"{self._title} has format {version}; this Leeway reads {newest_format}. Upgrade Leeway.")
        try:
            return schema.model_validate(content)
        except ValidationError as invalid:
            # A misspelt key is also a missing one, and the spelling is the cause.
            fault = min(invalid.errors(), key=lambda error: error["type"] != "extra_forbidden")
            raise InputError(self._explain(fault, schema)) from None

    def _in_lower_case(self, table: dict[str, Any], depth: int = 0) -> dict[str, Any]:
        """Keys may have any letter case. Those under `range_shifters_mm` are names, and keep theirs."""
        keys = [key.strip().lower() for key in table]
        if twice := [key for key, count in Counter(keys).items() if count > 1]:
            raise InputError(f'{self._title} has the key "{twice[0]}" twice, in different letter case. Keep one.')

        def lowered(value: Any) -> Any:
            return self._in_lower_case(value, depth + 1) if isinstance(value, dict) and depth < _DEEPEST else value

        return {
            key: value
            if key == "range_shifters_mm"
            else [*map(lowered, value)]
            if type(value) is list
            else lowered(value)
            for key, value in zip(keys, table.values(), strict=True)
        }

    def _remedy(self, complaint: str) -> str:
        place = re.search(r"at line (\d+)", complaint)
        line = self._text.split("\n")[int(place[1]) - 1].partition("#")[0] if place else ""
        return next((remedy for sign, remedy in _SLIPS if re.search(sign, line)), "Correct the file there.")

    def _decode(self, raw: bytes) -> str:
        if len(raw) > MAX_FILE_BYTES:
            raise InputError(
                f"{self._title} is larger than {MAX_FILE_BYTES // 10**6} MB. Check that it is the right file."
            )
        try:
            return plain_text(raw)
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
            # A key that exists elsewhere is misplaced, unless its own table has one like it.
            known = set(_known_keys(schema))
            candidates = _table_at(schema, keys[:-1]).model_fields if keys[-1] in known else known
            nearest = difflib.get_close_matches(keys[-1].lower(), candidates, n=1)
            remedy = f'Did you mean "{nearest[0]}"?' if nearest else "Remove it, or move it to the table it belongs in."
            return f'{where}: the key "{place}" is unknown. {remedy}'
        if fault["type"] == "value_error":
            # Without a line, the keys say where the fault is.
            return f"{where}{f', in {place}' * bool(place and not line)}: {fault['ctx']['error']}"
        return f'{where}: "{place}" is {fault["input"]!r:.60}. {fault["msg"].replace("tuple", "list")}.'

    def _line_of(self, keys: list[str], value: object) -> int | None:
        """Follow the keys, then the value, down the text. tomllib keeps no positions."""
        lines = [line.partition("#")[0] for line in self._text.split("\n")]
        patterns = [rf"(?<![\w-]){re.escape(key)}[\"']?\s*[=.\]]" for key in keys]
        if isinstance(value, str):
            patterns.append(rf"[\"']{re.escape(value)}[\"']")
        found = None
        for pattern in patterns:
            found = next((n for n in range(found or 0, len(lines)) if re.search(pattern, lines[n], re.I)), found)
        return None if found is None else found + 1


def _table_at(table: type[Table], keys: Sequence[str]) -> type[Table]:
    """Keys that are no fields, such as the names of roles, are passed over."""
    for key in keys:
        if field := table.model_fields.get(key):
            table = next(_tables_in(field.annotation), table)
    return table


def _tables_in(annotation: object) -> Iterator[type[Table]]:
    if isinstance(annotation, type(Table)):
        yield annotation
    for argument in get_args(annotation):
        yield from _tables_in(argument)


def _known_keys(schema: type[Table]) -> Iterator[str]:
    description = schema.model_json_schema()
    for table in (description, *description.get("$defs", {}).values()):
        yield from table.get("properties", {})
