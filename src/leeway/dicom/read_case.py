"""Linking the files of a case: plan to structure set to CT."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from leeway.dicom.copy_plan import OriginalPlan
from leeway.dicom.elements import reading, text
from leeway.dicom.files import DicomFile, Inventory, Kind, scan
from leeway.dicom.header import Source
from leeway.dicom.read_ct import patient_position_of, read_ct, slice_positions_mm
from leeway.dicom.read_dose import dose_links, read_dose
from leeway.dicom.read_plan import plan_links, read_plan
from leeway.dicom.read_structures import read_structures, structure_links
from leeway.model.arrays import Floats
from leeway.model.case import Case
from leeway.model.errors import InputError
from leeway.model.grid import Volume
from leeway.model.plan import Plan
from leeway.model.structure import Structure

_MOST_NAMES_LISTED = 8


@dataclass(frozen=True, eq=False)
class Treatment:
    """An existing plan on its patient. `doses` are the whole-plan RTDOSEs that refer to it, by file name,
    each with whether it is physical."""

    ct_hu: Volume | None
    structures: tuple[Structure, ...]
    plan: Plan
    plan_uid: str
    original: OriginalPlan
    source: Source
    doses: dict[str, tuple[Volume, bool]]


def read_case(path: Path, warnings: list[str]) -> tuple[Case, Source]:
    """The case, and what files written for it must refer to."""
    with scan(path) as inventory:
        _check_has_ct(inventory, "Give a folder or zip with the CT.")
        return _case(inventory, _plan_file(inventory, "Keep one of them, or none."), warnings)


def read_treatment(path: Path, chosen: Path | str | None, use_ct: bool, warnings: list[str]) -> Treatment:
    """`chosen` is the plan's own path, or its name within the case."""
    with scan(path) as inventory, scan(chosen) if isinstance(chosen, Path) else nullcontext(inventory) as with_plan:
        if use_ct:
            _check_has_ct(inventory, "Add the CT. `leeway dose --no-ct` can take the body as water instead.")
        if isinstance(chosen, str):
            plan_file = inventory.by_name.get(chosen)
            if plan_file is None or plan_file.kind is not Kind.PLAN:
                raise InputError(f'The case has no RTPLAN named "{chosen[:80]}". Give the name of its file.')
        else:
            plan_file = _plan_file(with_plan, "Choose one with --plan FILE.")
        if plan_file is None:
            raise InputError(
                f'There is no RTPLAN in "{with_plan.path}". {_contents(with_plan)} Give one with --plan FILE.'
            )
        if use_ct:
            case, source = _case(inventory, plan_file, warnings)
            ct_hu, structures, plan = case.ct_hu, case.structures, case.plan
        else:
            structure_file = _structure_file(inventory, plan_file)
            (frame, *_) = *structure_links(structure_file).frame_uids, ""
            _check_same_frame(plan_file, structure_file, frame)
            structures = read_structures(structure_file, ct_slices_z_mm(structure_file, inventory), warnings)
            ct_hu, plan, source = (
                None,
                read_plan(plan_file, "HFS", warnings),
                Source.of(structure_file.header, structure_file.uid),
            )
            source = replace(source, attributes={**source.attributes, "FrameOfReferenceUID": frame})
        assert plan is not None
        if source.structure_set_uid not in plan_links(plan_file).structure_set_uids:
            warnings.append("The plan was made on another structure set, whose body and density overrides may differ.")
        with plan_file.read() as dataset:
            original = OriginalPlan(dataset, plan_file.name)
        return Treatment(
            ct_hu, structures, plan, plan_file.uid, original, source, _doses_of(plan_file, inventory, warnings)
        )


def _check_has_ct(inventory: Inventory, remedy: str) -> None:
    if not inventory.of_kind(Kind.CT):
        raise InputError(f'There is no CT in "{inventory.path}". {_contents(inventory)} {remedy}')


def _case(inventory: Inventory, plan_file: DicomFile | None, warnings: list[str]) -> tuple[Case, Source]:
    structure_file = _structure_file(inventory, plan_file)
    ct_files = ct_files_for(structure_file, ct_series(inventory))
    ct_hu = read_ct(ct_files, warnings)
    structures = read_structures(structure_file, ct_hu.grid.z_mm, warnings)
    scanned_position = patient_position_of(ct_files[0])
    plan = None
    if plan_file is not None:
        _check_same_frame(plan_file, structure_file, frame_of(ct_files[0]))
        plan = read_plan(plan_file, scanned_position or "HFS", warnings)
    position = plan.beams[0].geometry.patient_position if plan and plan.beams else scanned_position
    if position is None:
        warnings.append("The CT gives no patient position. Head first supine is assumed.")
    elif scanned_position not in (None, position):
        warnings.append(f"The patient was scanned {scanned_position} and is treated {position}, as the plan says.")
    with reading(ct_files[0].name):
        source = Source.of(ct_files[0].header, structure_file.uid)
    return Case(ct_hu, position or "HFS", structures, plan), source


def _doses_of(plan_file: DicomFile, inventory: Inventory, warnings: list[str]) -> dict[str, tuple[Volume, bool]]:
    """They only serve as a check, so one that cannot be read is no reason to stop."""
    doses = {}
    for file in inventory.of_kind(Kind.DOSE):
        try:
            links = dose_links(file)
            if plan_file.uid in links.plan_uids and links.summation.upper() == "PLAN":
                doses[file.name] = read_dose(file, warnings), links.dose_type.upper() == "PHYSICAL"
        except InputError as reason:
            warnings.append(f"A dose was not compared with ours. {reason}")
    return doses


def ct_series(inventory: Inventory) -> dict[str, list[DicomFile]]:
    series: dict[str, list[DicomFile]] = {}
    for file in inventory.of_kind(Kind.CT):
        series.setdefault(text(file.header, "SeriesInstanceUID"), []).append(file)
    return series


def frame_of(file: DicomFile) -> str:
    return text(file.header, "FrameOfReferenceUID")


def ct_files_for(structure_file: DicomFile, series: dict[str, list[DicomFile]]) -> list[DicomFile]:
    links = structure_links(structure_file)
    in_frame = {uid: files for uid, files in series.items() if links.frame_uids == {frame_of(files[0])}}
    if not in_frame:
        raise InputError(
            f'The structure set "{structure_file.name}" is in another frame of reference than the CT '
            f"({_names([files[0] for files in series.values()])}). Export the CT that the contours were drawn on."
        )
    fitting = [files for uid, files in in_frame.items() if uid in links.series_uids] or list(in_frame.values())
    if len(fitting) > 1:
        raise InputError(
            f'Several CT series fit the structure set "{structure_file.name}": those with '
            f"{_names([files[0] for files in fitting])}. Keep one of them in the folder."
        )
    return fitting[0]


def ct_slices_z_mm(structure_file: DicomFile, inventory: Inventory) -> Floats | None:
    """The slice positions of the structure set's CT, if that is at hand."""
    try:
        z_mm = np.unique(slice_positions_mm(ct_files_for(structure_file, ct_series(inventory)))[:, 2])
    except InputError:
        return None
    return z_mm if len(z_mm) > 1 else None


def _plan_file(inventory: Inventory, remedy: str) -> DicomFile | None:
    plans = [file for file in inventory.of_kind(Kind.PLAN) if not _is_our_result(file, inventory)]
    if len(plans) > 1:
        raise InputError(f'There are several plans in "{inventory.path}": {_names(plans)}. {remedy}')
    return plans[0] if plans else None


def _is_our_result(file: DicomFile, inventory: Inventory) -> bool:
    return inventory.is_result(file) and text(file.header, "SeriesDescription").startswith("Leeway")


def _structure_file(inventory: Inventory, plan_file: DicomFile | None) -> DicomFile:
    candidates = inventory.of_kind(Kind.STRUCTURES)
    if not candidates:
        raise InputError(f'There is no RTSTRUCT in "{inventory.path}". {_contents(inventory)} Add the structure set.')
    if plan_file is not None:
        referenced = plan_links(plan_file).structure_set_uids
        candidates = [file for file in candidates if file.uid in referenced] or candidates
    if len(candidates) > 1:
        raise InputError(
            f'There are several structure sets in "{inventory.path}": {_names(candidates)}. Keep one of them.'
        )
    return candidates[0]


def _check_same_frame(plan_file: DicomFile, structure_file: DicomFile, patient_frame: str) -> None:
    frame = frame_of(plan_file)
    if frame != patient_frame and (frame or structure_file.uid not in plan_links(plan_file).structure_set_uids):
        raise InputError(
            f'The plan "{plan_file.name}" is not in the frame of reference of "{structure_file.name}". '
            "Export it with its own CT and structure set, or leave it out."
        )


def _names(files: Sequence[DicomFile]) -> str:
    more = len(files) - _MOST_NAMES_LISTED
    return ", ".join(f'"{file.name}"' for file in files[:_MOST_NAMES_LISTED]) + (f" and {more} more" * (more > 0))


def _contents(inventory: Inventory) -> str:
    counts = [f"{count} {kind.value}" for kind in Kind if (count := len(inventory.of_kind(kind)))]
    if inventory.ignored:
        counts.append(f"{len(inventory.ignored)} other")
    return f"Files found: {', '.join(counts)}." if counts else "It is empty."
