"""Which ROI plays which role. An exact name wins; an ambiguity is asked about, never guessed."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from leeway.model.protocol import BODY, Protocol, Role
from leeway.model.structure import Structure
from leeway.protocols.names import meaning, mentions, spelling
from leeway.support.errors import InputError
from leeway.support.notices import Notice, WarningKind

_FROM_STRICT_TO_LOOSE: tuple[Callable[[str], str], ...] = (str, spelling, meaning)


def match_roles(
    protocol: Protocol, structures: Sequence[Structure], chosen: Mapping[str, str], warnings: list[Notice]
) -> dict[str, Structure]:
    """Each role's ROI. `chosen` holds the user's own choices, where an empty name leaves the role without an ROI.

    An organ with only nominal goals may be absent, and so may the body, which is then outlined from the CT.
    """
    matched = {}
    for role in protocol.roles:
        if role.name not in chosen:
            structure = _by_role(role, structures)
        else:
            structure = _by_choice(role, chosen[role.name], structures) if chosen[role.name] else None
        if structure is not None:
            matched[role.name] = structure
        elif role.name != BODY:
            if role.name in chosen and (role.is_robust or role.is_target):
                raise InputError(
                    f'The role "{role.name}" is robust or a target, so it cannot be left out. Name its ROI.'
                )
            if role.is_robust or role.is_target:
                raise InputError(f'No ROI fits the role "{role.name}". {_how_to_choose(role, structures)}')
            warnings.append(
                Notice(WarningKind.ROI_MISSING, f'No ROI plays the role "{role.name}", so its goals are left out.')
            )
    return matched


def _by_choice(role: Role, name: str, structures: Sequence[Structure]) -> Structure:
    for key in _FROM_STRICT_TO_LOOSE[:2]:
        if found := [structure for structure in structures if key(structure.name) == key(name)]:
            return _the_only(role, found, structures)
    raise InputError(f'There is no ROI "{name}" for the role "{role.name}". {_how_to_choose(role, structures)}')


def _by_role(role: Role, structures: Sequence[Structure]) -> Structure | None:
    names = role.roi_names or (role.name,)
    drawn = [structure for structure in structures if not structure.is_empty]
    if role.name == BODY and not role.roi_names and (external := [s for s in drawn if s.kind == "EXTERNAL"]):
        drawn = external
        if len(external) == 1:
            return external[0]
    for key in _FROM_STRICT_TO_LOOSE:
        wanted = {key(name) for name in (names if key is str else (*names, role.name))}
        if found := [structure for structure in drawn if key(structure.name) in wanted]:
            return _the_only(role, found, structures)
    if role.name == BODY:
        return _by_role(replace(role, roi_names=()), structures) if role.roi_names else None
    if alike := [structure for structure in drawn if any(mentions(structure.name, name) for name in names)]:
        optional = "" if role.is_robust or role.is_target else f", or leave the role out with --roi {role.name}="
        raise InputError(
            f'No ROI fits the role "{role.name}" for certain. These come close: {_listed(alike)}. '
            f"Choose one with --roi {role.name}=NAME{optional}."
        )
    return None


def _the_only(role: Role, found: list[Structure], structures: Sequence[Structure]) -> Structure:
    drawn = [structure for structure in found if not structure.is_empty]
    if not drawn:
        cause = found[0].why_empty or f'The ROI "{found[0].name}" has no contours.'
        raise InputError(f"{cause} {_how_to_choose(role, structures)}")
    if len(drawn) > 1:
        same_name = len({structure.name for structure in drawn}) == 1
        remedy = "Give them different names." if same_name else f"Choose one with --roi {role.name}=NAME."
        raise InputError(f'Several ROIs fit the role "{role.name}": {_listed(drawn)}. {remedy}')
    return drawn[0]


def _how_to_choose(role: Role, structures: Sequence[Structure]) -> str:
    drawn = _listed([structure for structure in structures if not structure.is_empty])
    return f"This case has: {drawn or 'no ROI with contours'}. Choose one with --roi {role.name}=NAME."


def _listed(structures: Sequence[Structure]) -> str:
    return ", ".join(structure.name for structure in structures)
