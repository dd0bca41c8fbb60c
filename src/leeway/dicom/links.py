"""Which files of a case belong together. References are followed; what stays open is asked about."""

from collections.abc import Sequence
from pathlib import PurePath

import numpy as np

from leeway.dicom.ct_slices import slices_in
from leeway.dicom.elements import text
from leeway.dicom.files import DicomFile, Inventory, Kind
from leeway.dicom.read_ct import slice_positions_mm
from leeway.dicom.read_plan import plan_links
from leeway.dicom.read_structures import structure_links
from leeway.support.arrays import Floats
from leeway.support.errors import InputError
from leeway.support.notices import Notice, WarningKind
from leeway.support.picks import NO_PLAN, Picks

_MOST_NAMES_LISTED = 8


def frame_of(file: DicomFile) -> str:
    return text(file.header, "FrameOfReferenceUID")


def ct_series(inventory: Inventory) -> dict[str, list[DicomFile]]:
    series: dict[str, list[DicomFile]] = {}
    for file in inventory.of_kind(Kind.CT):
        series.setdefault(_series_of(file), []).append(file)
    return series


def plan_file_in(inventory: Inventory, picks: Picks, is_optional: bool) -> DicomFile | None:
    if picks.plan == NO_PLAN:
        return None
    if isinstance(picks.plan, str):
        return _picked(inventory, Kind.PLAN, picks.plan)
    plans = [file for file in inventory.of_kind(Kind.PLAN) if not _is_our_result(file, inventory)]
    if len(plans) > 1:
        at_hand = {file.uid for file in _structure_candidates(inventory, picks)}
        plans = [file for file in plans if plan_links(file).structure_set_uids & at_hand] or plans
    if len(plans) > 1:
        raise InputError(
            f'There are several plans in "{inventory.path}": {_names(plans)}. Choose one with --plan FILE'
            + (f", or ignore them with --plan {NO_PLAN}." if is_optional else ".")
        )
    return plans[0] if plans else None


def structure_file_in(inventory: Inventory, plan_file: DicomFile | None, picks: Picks) -> DicomFile:
    candidates = _structure_candidates(inventory, picks)
    if not candidates:
        raise InputError(f'There is no RTSTRUCT in "{inventory.path}". {contents(inventory)} Add the structure set.')
    if plan_file is not None:
        referenced = plan_links(plan_file).structure_set_uids
        candidates = [file for file in candidates if file.uid in referenced] or candidates
    if len(candidates) > 1:
        raise InputError(
            f'There are several structure sets in "{inventory.path}": {_names(candidates)}. '
            "Choose one with --structures FILE."
        )
    return candidates[0]


def _structure_candidates(inventory: Inventory, picks: Picks) -> list[DicomFile]:
    """Those that were drawn on a CT at hand, or else that share its frame, or else all."""
    if picks.structures is not None:
        return [_picked(inventory, Kind.STRUCTURES, picks.structures)]
    candidates = inventory.of_kind(Kind.STRUCTURES)
    if len(candidates) < 2:
        return candidates
    slices = inventory.of_kind(Kind.CT) if picks.ct is None else [_picked(inventory, Kind.CT, picks.ct)]
    frames, series = set(map(frame_of, slices)), set(map(_series_of, slices))
    links = {file: structure_links(file) for file in candidates}
    in_frame = [file for file in candidates if links[file].frame_uids & frames]
    return [file for file in in_frame if links[file].series_uids & series or not links[file].series_uids] or (
        in_frame or candidates
    )


def ct_files_for(
    structure_file: DicomFile, inventory: Inventory, picks: Picks, warnings: list[Notice]
) -> list[DicomFile]:
    links, series = structure_links(structure_file), ct_series(inventory)
    if picks.ct is not None:
        chosen = _series_of(_picked(inventory, Kind.CT, picks.ct))
        series = {chosen: series[chosen]}
    in_frame = {uid: files for uid, files in series.items() if frame_of(files[0]) in links.frame_uids}
    if not in_frame:
        raise InputError(
            f'The structure set "{structure_file.name}" is in another frame of reference than the CT '
            f"({_names([files[0] for files in series.values()])}). Export the CT that the contours were drawn on."
        )
    fitting = [files for uid, files in in_frame.items() if uid in links.series_uids] or list(in_frame.values())
    if len(fitting) > 1:
        raise InputError(
            f'Several CT series fit the structure set "{structure_file.name}": those with '
            f"{_names([files[0] for files in fitting])}. Choose one with --ct FILE."
        )
    if links.series_uids and _series_of(fitting[0][0]) not in links.series_uids:
        warnings.append(
            Notice(
                WarningKind.REFERENCE_MISMATCH,
                f'"{structure_file.name}" was drawn on another series than the CT with "{fitting[0][0].name}", though '
                "in the same frame of reference. Check the contours in the report.",
            )
        )
    return fitting[0]


def ct_slices_z_mm(structure_file: DicomFile, inventory: Inventory, picks: Picks = Picks()) -> Floats | None:
    """The slice positions of the structure set's CT, if that is at hand."""
    try:
        z_mm = np.unique(slice_positions_mm(slices_in(ct_files_for(structure_file, inventory, picks, [])))[:, 2])
    except InputError:
        return None
    return z_mm if len(z_mm) > 1 else None


def contents(inventory: Inventory) -> str:
    counts = [f"{count} {kind.value}" for kind in Kind if (count := len(inventory.of_kind(kind)))]
    if inventory.ignored:
        counts.append(f"{len(inventory.ignored)} other")
    if not inventory.files and (zips := [name for name in inventory.ignored if name.lower().endswith(".zip")]):
        return f'It holds "{zips[0]}", which is only read if it is given itself.'
    if not counts:
        return "It is empty."
    unused = sorted(file.reason for file in inventory.ignored.values() if file.is_unused_class and file.claims is None)
    found = f"Files found: {', '.join(counts)}{f' (some {unused[0]})' if unused else ''}."
    return " ".join([found, *inventory.warnings()])


def _picked(inventory: Inventory, kind: Kind, pick: str) -> DicomFile:
    files = {name: file for name, file in inventory.by_name.items() if file.kind is kind}
    parts = PurePath(pick).parts
    for found in (
        [file for name, file in files.items() if PurePath(name).parts == parts],
        [file for name, file in files.items() if parts and PurePath(name).parts[-len(parts) :] == parts],
        [file for file in inventory.of_kind(kind) if pick == file.uid],
        [file for file in inventory.of_kind(kind) if kind is Kind.CT and pick == _series_of(file)][:1],
    ):
        if len(found) == 1:
            return found[0]
    candidates = [series[0] for series in ct_series(inventory).values()] if kind is Kind.CT else inventory.of_kind(kind)
    raise InputError(
        f'"{pick[:200]}" names no single {kind.value} in "{inventory.path}". '
        + (f"Choose one of: {_names(candidates)}." if candidates else "There is none; add it to the case.")
    )


def _series_of(file: DicomFile) -> str:
    return text(file.header, "SeriesInstanceUID")


def _is_our_result(file: DicomFile, inventory: Inventory) -> bool:
    return inventory.is_result(file) and text(file.header, "SeriesDescription").startswith("Leeway")


def _names(files: Sequence[DicomFile]) -> str:
    more = len(files) - _MOST_NAMES_LISTED
    return ", ".join(f'"{file.name}"' for file in files[:_MOST_NAMES_LISTED]) + (f" and {more} more" * (more > 0))
