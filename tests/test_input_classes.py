"""Objects in private, second-generation or unexpected SOP classes."""

import shutil

import pytest
from pydicom import uid

import leeway
from leeway import InputError
from leeway.dicom.find_cases import find_cases
from leeway.dicom.read_case import read_case, read_treatment
from phantoms import edit, open_field, with_plan

HALCYON, UNKNOWN = "1.2.246.352.70.1.70", "1.2.3.4"


def reclassed(path, sop_class, modality):
    def change(dataset):
        dataset.SOPClassUID = dataset.file_meta.MediaStorageSOPClassUID = sop_class
        dataset.Modality = modality

    edit(path, change)


@pytest.mark.parametrize(("sop_class", "modality"), [(HALCYON, "RTPLAN"), (HALCYON, ""), (UNKNOWN, "RTPLAN")])
def test_a_plan_in_a_private_class_is_read_with_a_warning(sop_class, modality, tmp_path):
    reclassed(with_plan([open_field(70, 100)], tmp_path) / "RTPLAN.dcm", sop_class, modality)
    plan = read_case(tmp_path, warnings := [])[0].plan
    assert (plan.fractions, [beam.geometry.gantry_deg for beam in plan.beams]) == (2, [70])
    assert f'"RTPLAN.dcm" has the private SOP class {sop_class}' in warnings[0]


@pytest.mark.parametrize(
    ("original", "sop_class", "modality", "kind"),
    [
        ("RTPLAN.dcm", uid.RTRadiationSetStorage, "RTRAD", "RTPLAN"),
        ("RTPLAN.dcm", uid.RawDataStorage, "RTPLAN", "RTPLAN"),
        ("RTSTRUCT.dcm", UNKNOWN, "RTSTRUCT", "RTSTRUCT"),
        ("CT001.dcm", uid.SecondaryCaptureImageStorage, "CT", "CT"),
        ("CT001.dcm", UNKNOWN, "RTDOSE", "RTDOSE"),
    ],
)
def test_what_claims_to_be_a_part_of_a_case_is_not_ignored_in_silence(original, sop_class, modality, kind, tmp_path):
    case = with_plan([open_field(0, 100)], tmp_path / "case")
    reclassed(shutil.copy(case / original, case / "odd"), sop_class, modality)
    read_case(case, for_plan := [])
    read_treatment(case, False, for_dose := [])
    for (warning,) in (for_plan, for_dose, leeway.inspect(case)["warnings"]):
        assert warning.startswith(f'"odd" is of the unused class {uid.UID(sop_class).name}')
        assert warning.endswith(f"export it as a standard {kind} object.")
    (found,) = find_cases(tmp_path, tmp_path / "out").values()
    assert (case / "odd" in found.files) == (kind != "RTDOSE")


def test_a_second_generation_plan_is_named_where_a_plan_is_needed(tmp_path):
    reclassed(with_plan([open_field(0, 100)], tmp_path) / "RTPLAN.dcm", uid.RTRadiationSetStorage, "RTRAD")
    with pytest.raises(InputError, match=r'no RTPLAN .* "RTPLAN.dcm" .* RT Radiation Set Storage \(a second-gen'):
        read_treatment(tmp_path, True, [])
