"""A protocol file to start from, with a case's own ROI names."""

from dataclasses import replace
from pathlib import Path

from leeway.anatomy.polygons import volume_cc
from leeway.dicom.files import scan
from leeway.dicom.links import ct_slices_z_mm, plan_file_in, structure_file_in
from leeway.dicom.read_structures import read_structures
from leeway.model.protocol import BODY, Protocol
from leeway.model.structure import Structure
from leeway.protocols.matching import match_roles
from leeway.protocols.write import protocol_text
from leeway.support.errors import InputError
from leeway.support.picks import Picks
from leeway.workflows.steps.options import PlanOptions


def write_template(case: Path | None, options: PlanOptions, file: Path) -> list[str]:
    """Returns what the user must still decide, which the file says too."""
    protocol, heading, open_points = (
        options.protocol,
        ["A Leeway protocol. Use it with: --protocol THIS_FILE"],
        list[str](),
    )
    if case is not None:
        structures = _structures(case, options.picks)
        protocol = _with_names(options, structures, open_points)
        heading += ["", "The case has these ROIs:"]
        heading += [f'  "{s.name}", {volume_cc(s):.1f} cc' for s in structures if not s.is_empty]
        heading += ["", *(f"TO DO: {point}" for point in open_points)] if open_points else []
    file.write_text(protocol_text(protocol, [*heading, ""]), encoding="utf-8")
    return open_points


def _structures(case: Path, picks: Picks) -> tuple[Structure, ...]:
    with scan(case) as inventory:
        try:
            plan_file = plan_file_in(inventory, picks, is_optional=True)
        except InputError:  # it only serves to choose among structure sets
            plan_file = None
        file = structure_file_in(inventory, plan_file, picks)
        return read_structures(file, ct_slices_z_mm(file, inventory), [])


def _with_names(options: PlanOptions, structures: tuple[Structure, ...], open_points: list[str]) -> Protocol:
    roles = []
    for role in options.protocol.roles:
        try:
            found = match_roles(replace(options.protocol, roles=(role,)), structures, options.rois, []).get(role.name)
        except InputError:
            if role.name in options.rois:
                raise
            found = None
        if found is None and role.name != BODY:
            open_points.append(f"No ROI is certain for [roles.{role.name}]. Fill in its roi_names, or remove it.")
        roles.append(replace(role, roi_names=(found.name,)) if found else role)
    return replace(options.protocol, roles=tuple(roles))
