import copy
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pydicom
import pytest

import leeway
from leeway import InputError
from leeway.dicom.files import scan
from leeway.dicom.header import Instance, PatientStudy
from leeway.dicom.read_case import read_case
from leeway.dicom.read_dose import read_dose
from leeway.dicom.write_dose import write_dose
from leeway.model.choices import Modality
from leeway.model.grid import Grid, Volume
from leeway.workflows.demo import write_sample
from phantoms import assert_is_the_small_case, edit


def test_a_case_survives_writing_and_reading(small_folder):
    assert_is_the_small_case(small_folder)


def test_a_zip_with_odd_names_strays_and_duplicates_is_the_same(case_folder, tmp_path):
    (case_folder / "a b").mkdir()
    for number, path in enumerate(sorted(case_folder.glob("*.dcm"), reverse=True)):
        path.rename(case_folder / "a b" / str(number))
    shutil.copy(case_folder / "a b/0", case_folder / "again")
    shutil.copy(case_folder / "a b/5", case_folder / "once more")
    (case_folder / ".DS_Store").write_bytes(bytes(300))
    archive = Path(shutil.make_archive(str(tmp_path / "packed"), "zip", case_folder))
    assert_is_the_small_case(archive)
    assert len(leeway.inspect(archive)["ignored"]) == 4


@pytest.mark.parametrize("turn", ["feet first", "prone", "decubitus"])
def test_any_axial_orientation_is_the_same(case_folder, turn):
    def reorient(ct):
        x, y, z = ct.ImagePositionPatient
        far_x, far_y = x + 4 * (ct.Columns - 1), y + 4 * (ct.Rows - 1)
        pixels, ct.ImageOrientationPatient, ct.ImagePositionPatient = {
            "feet first": (ct.pixel_array[:, ::-1], [-1, 0, 0, 0, 1, 0], [far_x, y, z]),
            "prone": (ct.pixel_array[::-1, ::-1], [-1, 0, 0, 0, -1, 0], [far_x, far_y, z]),
            "decubitus": (ct.pixel_array[::-1].T, [0, -1, 0, 1, 0, 0], [x, far_y, z]),
        }[turn]
        (ct.Rows, ct.Columns), ct.PixelData = pixels.shape, pixels.tobytes()

    for path in case_folder.glob("CT*"):
        edit(path, reorient)
    assert_is_the_small_case(case_folder)


def test_each_slice_has_its_own_rescale_and_compression(case_folder):
    def rescale(ct):
        ct.PixelData, ct.RescaleSlope, ct.SliceThickness = (ct.pixel_array * 2).tobytes(), 0.5, 9

    edit(case_folder / "CT004.dcm", rescale)
    edit(case_folder / "CT005.dcm", lambda ct: ct.compress(pydicom.uid.RLELossless))
    assert_is_the_small_case(case_folder)


def test_a_missing_slice_is_named(case_folder):
    for name in ("CT003.dcm", "CT005.dcm"):
        (case_folder / name).unlink()
    warnings = []
    read_case(case_folder, warnings)
    assert "between z = -33 and -27 mm" in warnings[0]
    assert len(warnings) == 2


def test_a_contour_stored_twice_counts_once_and_an_open_one_is_reported(case_folder):
    def change(structure_set):
        contours = structure_set.ROIContourSequence[0].ContourSequence
        contours.append(copy.deepcopy(contours[3]))
        contours[-1].ContourData = np.reshape(contours[3].ContourData, (-1, 3))[::-1].ravel().tolist()
        structure_set.ROIContourSequence[1].ContourSequence[0].ContourGeometricType = "OPEN_PLANAR"

    edit(case_folder / "RTSTRUCT.dcm", change)
    warnings = []
    assert {len(plane.polygons_mm) for plane in read_case(case_folder, warnings)[0].structures[0].planes} == {1}
    assert '"Cord" are not closed' in warnings[0]


@pytest.mark.parametrize("name", ["CT007.dcm", "RTSTRUCT.dcm"])
def test_a_truncated_file_is_refused_by_name(case_folder, name):
    path = case_folder / name
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(InputError, match=name):
        read_case(case_folder, [])


def test_a_tilted_ct_is_refused(case_folder):
    for path in case_folder.glob("CT*"):
        edit(path, lambda ct: ct.update({"ImageOrientationPatient": [1, 0, 0, 0, 0.9962, 0.0872]}))
    with pytest.raises(InputError, match="tilted"):
        read_case(case_folder, [])


def test_contours_in_another_frame_are_refused(case_folder):
    for path in case_folder.glob("CT*"):
        edit(path, lambda ct: ct.update({"FrameOfReferenceUID": "1.2.3"}))
    with pytest.raises(InputError, match=r'"RTSTRUCT\.dcm" is in another frame of reference'):
        read_case(case_folder, [])


@pytest.mark.parametrize("offsets", ["relative", "absolute", "descending"])
def test_a_dose_survives_writing_and_reading(offsets, tmp_path):
    grid = Grid(np.arange(-5.0, 6, 2.5), np.arange(10.0, 17, 2), np.arange(30.0, 40, 3))
    dose = Volume(grid, np.random.default_rng(0).uniform(0, 82, grid.shape).astype(np.float32))
    write_dose(dose, Modality.PHOTON, "1.2.3", PatientStudy({}, "1.2.4"), Instance.new("test"), tmp_path / "dose.dcm")

    def restack(dataset):
        if offsets == "absolute":
            dataset.GridFrameOffsetVector = [30, 33, 36, 39]
        if offsets == "descending":
            dataset.GridFrameOffsetVector, dataset.ImagePositionPatient = [0, -3, -6, -9], [-5, 10, 39]
            dataset.PixelData = dataset.pixel_array[::-1].tobytes()

    edit(tmp_path / "dose.dcm", restack)
    with scan(tmp_path / "dose.dcm") as found:
        read = read_dose(found.files[0], [])
    assert read.values == pytest.approx(dose.values, abs=0.001)
    assert np.concatenate(read.grid.axes_mm) == pytest.approx(np.concatenate(grid.axes_mm))


def test_the_sample_is_what_the_phantom_writer_makes(sample, tmp_path):
    write_sample(tmp_path)
    made, kept = read_case(tmp_path, [])[0], read_case(sample, [])[0]
    assert np.abs(made.ct_hu.values - kept.ct_hu.values).max() <= 1
    assert leeway.inspect(tmp_path)["plans"] == leeway.inspect(sample)["plans"]
    for one, other in zip(made.structures, kept.structures, strict=True):
        assert one.bounds_mm == pytest.approx(other.bounds_mm, abs=0.02)
    assert sum(path.stat().st_size for path in sample.iterdir()) < 5e6


@pytest.mark.skipif(not shutil.which("dciodvfy"), reason="dciodvfy (dicom3tools) is not installed")
def test_dciodvfy_finds_no_error(planned_sample, sample):
    for path in [*planned_sample.rglob("*.dcm"), *sample.glob("RT*"), sample / "CT001.dcm"]:
        verdict = subprocess.run(["dciodvfy", path], capture_output=True, text=True, check=False)
        assert verdict.returncode == 0, verdict.stderr
        assert "Error" not in verdict.stderr
        assert {"RTPlan", "RTIonPlan", "RTDose", "RTStructureSet", "CTImage"} & set(verdict.stderr.split())
