"""Numbers as spreadsheets write them: with a decimal point or comma, and perhaps with separators of thousands."""

import re
from collections.abc import Iterable

_LARGEST = 1e30


def _pattern(decimal: str, separators: str) -> re.Pattern[str]:
    # Groups of three; or, as in India, of two before the last.
    grouped = rf"[1-9]\d{{0,2}}(?P<mark>[{separators}])(?:(?:\d{{3}}(?P=mark))*|(?:\d\d(?P=mark))*)\d{{3}}"
    return re.compile(rf"[-+]?(?:(?:\d+|{grouped})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d{{1,3}})?", re.ASCII)


_SPACERS = " '\N{RIGHT SINGLE QUOTATION MARK}\N{THIN SPACE}"
_PATTERNS = {".": _pattern(".", f",{_SPACERS}"), ",": _pattern(",", f".{_SPACERS}")}


def readings(cell: str) -> dict[str, float]:
    """The value under each decimal mark that the cell allows: 1,234 has two, 1,5 has one, and text has none."""
    cell, found = cell.strip().replace("\N{MINUS SIGN}", "-"), {}
    for decimal, pattern in _PATTERNS.items():
        match = pattern.fullmatch(cell)
        if match and not (match["mark"] and "e" in cell.lower()):
            value = float((cell.replace(match["mark"], "") if match["mark"] else cell).replace(",", "."))
            if abs(value) < _LARGEST:
                found[decimal] = value
    return found


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """Those that some cell proves."""
    return {mark for by_mark in map(readings, cells) if len(by_mark) == 1 for mark in by_mark}


def is_grouped(cell: str) -> bool:
    """Whether it has a separator of thousands however it is read."""
    matches = [match for pattern in _PATTERNS.values() if (match := pattern.fullmatch(cell.strip().lstrip("-+")))]
    return bool(matches) and all(match["mark"] for match in matches)
