"""The parts of a target on which its dose is judged: not the build-up, and not the way up to a higher target's dose."""

from collections.abc import Sequence

import numpy as np
import shapely

from leeway.anatomy.derived import derived_structure, polygons_of
from leeway.anatomy.polygons import slab_reach_mm, volume_cc
from leeway.anatomy.solid import Solid, solid_of
from leeway.model.derivation import Combination, Derivation, DerivedRoi, Margin
from leeway.model.goal import Part
from leeway.model.protocol import BODY, Role
from leeway.model.setup_error import SetupError
from leeway.model.structure import Structure
from leeway.support.arrays import Floats
from leeway.support.errors import InputError

SKIN_MM = 5.0
_SHOULDER_MM, _SHARE_PER_MM = 3.0, 0.03  # how soon the dose of a higher target can have fallen to a lower one's
_SAME_SHARE, _LEAST_SHARE = 0.9999, 0.03

Target = tuple[Role, Structure]


def parts_of(
    target: Target, targets: Sequence[Target], body: Structure, slices_z_mm: Floats, error: SetupError
) -> dict[Part, Solid | None]:
    """Those that differ from the whole. One that is too small to judge is None."""
    role, structure = target
    derivations: dict[Part, Derivation] = {}
    if not _lies_deep(structure, body, slices_z_mm):
        derivations[Part.UNDER_SKIN] = Combination("&", structure, Margin(BODY, (SKIN_MM,) * 6, is_inward=True))
    for other in targets:
        if other[0].level_gy > role.level_gy:
            rest = derivations.get(Part.APART, structure)
            derivations[Part.APART] = Combination("-", rest, _around(other, role, error))
    if not derivations:
        return {}
    whole_cc, parts = volume_cc(_derived(structure, body, slices_z_mm)), dict[Part, Solid | None]()
    for part, derivation in derivations.items():
        found = _derived(derivation, body, slices_z_mm)
        if (part_cc := volume_cc(found)) < _SAME_SHARE * whole_cc:
            parts[part] = _solid(found) if part_cc >= _LEAST_SHARE * whole_cc else None
    return parts


def _lies_deep(target: Structure, body: Structure, slices_z_mm: Floats) -> bool:
    """A quick proof for most targets: the body holds a prism that is larger all round by the skin's depth."""
    reach_mm = SKIN_MM + np.diff(slices_z_mm).max()
    low_mm, high_mm = np.clip(target.bounds_mm[:, 2] + [-reach_mm, reach_mm], *slices_z_mm[[0, -1]])
    z_mm, (down_mm, up_mm, is_joined) = np.array([plane.z_mm for plane in body.planes]), slab_reach_mm(body)
    near = np.flatnonzero((low_mm <= z_mm + up_mm) & (z_mm - down_mm <= high_mm))
    if not len(near) or not is_joined[near[:-1]].all():
        return False
    if low_mm < (z_mm - down_mm)[near[0]] or (z_mm + up_mm)[near[-1]] < high_mm:
        return False
    corners_mm = np.vstack([polygon for plane in target.planes for polygon in plane.polygons_mm])
    outline = shapely.LineString(corners_mm).convex_hull.buffer(SKIN_MM)
    return all(any(island.contains(outline) for island in polygons_of(body.planes[index])) for index in near)


def _solid(part: Structure) -> Solid | None:
    try:
        return solid_of(part)
    except InputError:  # a few specks, which lie between the solid's columns
        return None


def _derived(derivation: Derivation, body: Structure, slices_z_mm: Floats) -> Structure:
    return derived_structure(DerivedRoi("a part of a target", derivation), body, slices_z_mm)


def _around(higher: Target, lower: Role, error: SetupError) -> Margin:
    """A robust target's dose also fills its set."""
    role, structure = higher
    way_down_mm = _SHOULDER_MM + (1 - lower.level_gy / role.level_gy) / _SHARE_PER_MM
    return Margin(structure, tuple(np.add(way_down_mm, error.reach_mm * role.has_robust_coverage).tolist()))
