"""Telling the cases in a collection apart, however its folders are laid out."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from leeway.dicom.files import glance
from leeway.dicom.sop_classes import Ignored, Kind
from leeway.results.schema import RESULT_FILE
from leeway.support.folders import is_zip, label_of, walk


@dataclass
class FoundCase:
    """`place` is a zip, or the smallest folder that holds all of `files`."""

    place: Path
    patient_id: str
    files: list[Path] = field(default_factory=list)
    kinds: set[Kind | None] = field(default_factory=set)
    fault: str = ""

    @property
    def is_whole(self) -> bool:
        return {Kind.CT, Kind.STRUCTURES} <= self.kinds

    def absorb(self, other: "FoundCase") -> None:
        self.files += other.files
        self.kinds |= other.kinds
        while not other.place.is_relative_to(self.place):
            self.place = self.place.parent


def find_cases(root: Path, skipped: Path) -> dict[str, FoundCase]:
    """By label. A case is a zip, or one patient's files in the smallest folder that holds both a CT and an RTSTRUCT.

    What fits no case is returned as a case too, so that it fails with a message and does not vanish.
    """
    by_folder: dict[Path, dict[str, FoundCase]] = {}
    zips = []
    unread: dict[str, list[Path]] = {}

    def unreadable(error: OSError) -> None:
        if Path(error.filename).name != "lost+found":
            zips.append(FoundCase(Path(error.filename), "", fault=f"The folder cannot be opened: {error.strerror}."))

    for path in _candidates(root, skipped, unreadable):
        if path.suffix.lower() == ".zip" or (not path.suffix and os.access(path, os.R_OK) and is_zip(path)):
            zips.append(FoundCase(path, "", [path]))
            continue
        seen = glance(path)
        if isinstance(seen, Ignored) and seen.claims is Kind.PLAN:
            seen = Kind.PLAN, seen.patient_id
        if isinstance(seen, Ignored):
            if seen.claims in (Kind.CT, Kind.STRUCTURES):
                unread.setdefault(seen.patient_id, []).append(path)
        elif seen[0] is not Kind.DOSE:
            part = FoundCase(path.parent, seen[1], [path], {seen[0]})
            by_folder.setdefault(path.parent, {}).setdefault(
                part.patient_id, FoundCase(part.place, part.patient_id)
            ).absorb(part)
    cases = [*zips, *_merged(root, {folder: _with_damaged(parts) for folder, parts in by_folder.items()})]
    labelled: dict[str, FoundCase] = {}
    for case in sorted(cases, key=lambda case: (case.place, case.patient_id)):
        # Files that are not read make no case, but go with the one around them, which warns of them.
        case.files += [path for path in unread.get(case.patient_id, []) if path.is_relative_to(case.place)]
        label = label_of(case.place, root) if case.place != root else ""
        if not label or sum(other.place == case.place for other in cases) > 1:
            label = f"{label} {case.patient_id}".strip() or "case"
        labelled[label if label not in labelled else f"{label} {len(labelled)}"] = case
    return labelled


def _candidates(root: Path, skipped: Path, on_error: Callable[[OSError], None]) -> Iterator[Path]:
    """Without the plans of earlier results. A demo's result holds its case, which stays."""
    for path in walk(root, on_error):
        is_output = path.name == "plan.dcm" or path.parent.name == "shifted-plans"
        result_folder = path.parent if path.name == "plan.dcm" else path.parent.parent
        if not path.resolve().is_relative_to(skipped) and not (is_output and (result_folder / RESULT_FILE).is_file()):
            yield path


def _with_damaged(parts: dict[str, FoundCase]) -> list[FoundCase]:
    """A file too damaged to name its patient belongs to those beside it, whose case would be incomplete without it."""
    damaged = parts.get("")
    if damaged is None or damaged.kinds != {None} or len(parts) == 1:
        return list(parts.values())
    for part in parts.values():
        if part is not damaged:
            part.absorb(damaged)
    return [part for part in parts.values() if part is not damaged]


def _merged(folder: Path, by_folder: dict[Path, list[FoundCase]]) -> list[FoundCase]:
    """From the leaves up: a patient's loose parts join each other, and a loose plan joins the patient's only case."""
    below: dict[Path, dict[Path, list[FoundCase]]] = {}
    for place, parts in by_folder.items():
        if place != folder:
            below.setdefault(folder / place.relative_to(folder).parts[0], {})[place] = parts
    parts = [
        *by_folder.get(folder, []),
        *(case for child, subtree in below.items() for case in _merged(child, subtree)),
    ]
    cases, loose = [part for part in parts if part.is_whole], dict[str, FoundCase]()
    for part in parts:
        if not part.is_whole and loose.setdefault(part.patient_id, part) is not part:
            loose[part.patient_id].absorb(part)
    for patient_id, part in loose.items():
        patient_cases = [case for case in cases if case.patient_id == patient_id]
        if len(patient_cases) == 1 and part.kinds == {Kind.PLAN}:
            patient_cases[0].absorb(part)
        else:
            cases.append(part)
    return cases
