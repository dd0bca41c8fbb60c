"""Holding a plan's attributes against the table in `plan_attributes.py`."""

from collections.abc import Iterator
from typing import NamedTuple

from pydicom import Dataset
from pydicom.datadict import keyword_for_tag
from pydicom.tag import BaseTag

from leeway.dicom.elements import has_value, items
from leeway.dicom.plan_attributes import TABLE, Class

_RADIOTHERAPY_GROUPS = range(0x3002, 0x3020)


class Finding(NamedTuple):
    """`what` completes "The beam has ...". If it is not refused, it is warned of."""

    what: str
    is_refused: bool


def screen(sequence: str, found: list[Dataset]) -> Iterator[Finding]:
    """What is amiss in these items of the sequence with that keyword, at any depth."""
    rules = TABLE[sequence]
    for tag in sorted({tag for item in found for tag in item.keys()}):  # noqa: SIM118 (items would be parsed)
        keyword = keyword_for_tag(tag)
        if tag.is_private or tag.element == 0:  # the latter is a group's length
            continue
        if (rule := rules.get(keyword)) is None:
            yield _unclassed(tag, sequence, found)
            continue
        if rule.check and (what := rule.check(found, keyword)):
            yield Finding(what, rule.category is Class.REFUSED)
        if keyword in TABLE and rule.category is not Class.REFUSED:
            yield from screen(keyword, [inner for item in found for inner in items(item, keyword)])


def _unclassed(tag: BaseTag, sequence: str, found: list[Dataset]) -> Finding:
    """It is from a later edition of the standard, or out of place. The radiotherapy groups describe the delivery."""
    name = f"{keyword_for_tag(tag)} {tag}".strip()
    if tag.group in _RADIOTHERAPY_GROUPS and any(has_value(item, tag) for item in found):
        return Finding(f"the attribute {name} in its {sequence}", True)
    return Finding(f"the attribute {name} in its {sequence}, which is not read", False)
