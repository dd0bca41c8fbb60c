"""Warnings carry a kind, from where they arise to every output."""

import copy
import pickle
import re
from pathlib import Path

import pytest

import leeway
from leeway.results.schema import DoseSummary
from leeway.service.sizes import shorten_warnings
from leeway.support.network import MESSAGE_BYTES
from leeway.support.notices import Notice, WarningKind, warning_fields
from leeway.v1.job_pb2 import Job

ROOT = Path(__file__).parents[1]
METAL = Notice(WarningKind.METAL, "A hip implant.")


def test_a_notice_is_immutable_and_keeps_its_kind_in_copies():
    for twin in (copy.copy(METAL), copy.deepcopy(METAL), pickle.loads(pickle.dumps(METAL))):
        assert (twin, twin.kind) == ("A hip implant.", WarningKind.METAL)
    with pytest.raises(AttributeError):
        METAL.kind = WarningKind.NO_CT


def test_outputs_get_plain_strings_without_repeats():
    fields = warning_fields([METAL, Notice(WarningKind.NO_CT, "Water."), METAL])
    assert fields == {"warnings": ["A hip implant.", "Water."], "warning_kinds": ["metal", "no_ct"]}
    assert {type(text) for texts in fields.values() for text in texts} == {str}


def test_a_file_without_kinds_opens():
    assert DoseSummary.model_validate({"machine": "m", "max_gy": 1, "warnings": ["Old."]}).warning_kinds == []


def test_inspect_gives_each_warning_its_kind(tmp_path):
    ct_file = min(path for path in (ROOT / "sample_dicom").rglob("*.dcm") if path.name.upper().startswith("CT"))
    (tmp_path / "slice.dcm").write_bytes(ct_file.read_bytes())
    (tmp_path / "empty.dcm").touch()
    found = leeway.inspect(tmp_path)
    assert found["warning_kinds"] == ["ct_slices", "file_ignored"]
    assert len(found["warnings"]) == 2


@pytest.mark.parametrize("has_kinds", [True, False])
def test_kinds_are_cut_with_their_warnings(has_kinds):
    job = Job(result={"warnings": ["n" * 255] * 20_000, "warning_kinds": ["contours"] * 20_000 * has_kinds})
    shorten_warnings(job)
    assert job.ByteSize() < MESSAGE_BYTES
    kinds = ["contours"] * (len(job.result.warnings) - 1) + ["warnings_truncated"]
    assert list(job.result.warning_kinds) == kinds * has_kinds


def test_the_manual_lists_every_kind():
    section = (ROOT / "docs/results.md").read_text().partition("## Warnings")[2]
    assert re.findall(r"^\| `(\w+)` \|", section, re.MULTILINE) == list(WarningKind)
