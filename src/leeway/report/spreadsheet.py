"""CSV in which users' text stays text."""

import csv
import io
from collections.abc import Mapping, Sequence

Cell = str | float | None


def as_csv(rows: Sequence[Mapping[str, Cell]]) -> bytes:
    """The columns are all rows' keys, in the order that they first appear."""
    columns, text = list(dict.fromkeys(key for row in rows for key in row)), io.StringIO()
    csv.writer(text).writerows(
        [list(map(_inert, columns)), *([_inert(row.get(key)) for key in columns] for row in rows)]
    )
    return text.getvalue().encode(errors="replace")


def _inert(cell: Cell) -> Cell:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first."""
    is_formula = isinstance(cell, str) and (
        cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r"))
    )
    return f"'{cell}" if is_formula else cell
