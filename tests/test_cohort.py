import csv
import shutil

from leeway.dicom.find_cases import find_cases
from leeway.dicom.write_case import write_case
from phantoms import small_case
from servers import run


def as_tcia(root, patient_id):
    """CT and RTSTRUCT in sibling folders of a study."""
    study = root / patient_id / "01-01-2000-NA-RX SIMULATION-1"
    write_case(small_case(), patient_id, study / "2.000000-Pelvis-2")
    (study / "1.000000-NA-3").mkdir()
    (study / "2.000000-Pelvis-2/RTSTRUCT.dcm").rename(study / "1.000000-NA-3/1-1.dcm")
    return study


def test_cases_are_told_apart_in_any_layout(small_folder, sample, tmp_path):
    as_tcia(tmp_path / "collection", "AEC-001")
    for name in ("copy a", "copy b"):  # one patient id in two places
        shutil.copytree(small_folder, tmp_path / name)
    for patient_id in "XY":  # two patients in one folder
        write_case(small_case(), patient_id, tmp_path / "flat" / patient_id)
        for path in list((tmp_path / "flat" / patient_id).iterdir()):
            path.rename(tmp_path / "flat" / f"{patient_id}{path.name}")
    shutil.copytree(sample, tmp_path / "sample/images")
    (tmp_path / "sample/images/RTPLAN.dcm").rename(tmp_path / "sample/RTPLAN.dcm")
    shutil.make_archive(str(tmp_path / "packed"), "zip", small_folder)
    assert {label: len(case.files) for label, case in find_cases(tmp_path, tmp_path / "out").items()} == {
        "collection/AEC-001/01-01-2000-NA-RX SIMULATION-1": 26,
        "copy a": 26,
        "copy b": 26,
        "flat X": 26,
        "flat Y": 26,
        "packed.zip": 1,
        "sample": 66,
    }


def test_a_cohort_carries_on_past_a_failure_and_skips_what_is_done(small_folder, tmp_path):
    root = tmp_path / "patients"
    as_tcia(root, "AEC-001")
    broken = shutil.copytree(small_folder, root / "=broken")
    (broken / "RTSTRUCT.dcm").write_bytes((broken / "RTSTRUCT.dcm").read_bytes()[:9000])
    out = root / "results"  # inside the root, where it must not be taken for patients
    command = ["cohort", root, "-o", out, "--protocol", small_folder / "small.toml"]

    def table():
        with (out / "cohort.csv").open(encoding="utf-8", newline="") as file:
            return list(csv.DictReader(file))

    done = run(*command)
    failed, planned = table()
    assert (done.returncode, done.stderr) == (2, "")
    assert (failed["case"], failed["status"], planned["status"]) == ("'=broken", "failed", "planned")
    assert "RTSTRUCT.dcm" in failed["error"]
    assert float(planned["tumour_posterior_mm"]) == 5
    assert float(planned["tumour D95% >= 30 Gy"]) > 29.5
    assert (out / "cohort.png").read_bytes().startswith(b"\x89PNG")

    first_plan = (out / planned["folder"] / "plan.dcm").read_bytes()
    assert "differs in: axes" in run(*command, "--axes", "all").stderr
    shutil.copy(small_folder / "RTSTRUCT.dcm", broken)
    assert run(*command).returncode == 0
    assert [row["status"] for row in table()] == ["planned", "planned"]
    assert (out / planned["folder"] / "plan.dcm").read_bytes() == first_plan
    (broken / "CT001.dcm").unlink()
    assert "files have changed" in run(*command).stdout
