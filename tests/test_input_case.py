"""Finding a case among real-world files, and reading its CT."""

import os
import shutil
from dataclasses import replace

import gdcm
import numpy as np
import pydicom
import pytest
from pydicom import uid
from pydicom.dataelem import RawDataElement
from pydicom.tag import Tag

import leeway
from cases import as_tcia_download
from leeway import InputError
from leeway.dicom.read_case import read_case
from leeway.dicom.write_case import write_case
from leeway.model.grid import Grid, Volume
from leeway.model.structure import ContourPlane
from leeway.support.picks import Picks
from leeway.support.run import Run
from leeway.workflows.api import plan_options
from leeway.workflows.steps.prepare import prepare_case
from phantoms import assert_is_the_small_case, dose_gy, edit, open_field, small_case, with_plan
from servers import run


def test_a_tcia_download_is_ready_to_plan_with_no_body_no_plan_and_an_absent_organ(sample, tmp_path):
    names = {"Prostate": "Prostate", "Rectum": "Rectum", "Bladder": "Bladder", "Femur_Head_L": "Femur_Head_L"}
    patient = as_tcia_download(sample, names, tmp_path)
    case, _ = prepare_case(patient, plan_options(None, "prostate", None, None, None), reading := Run(None))
    assert [beam.geometry.gantry_deg for beam in case.setup.beams] == [0, 72, 144, 216, 288]
    drawn = next(s for s in read_case(sample, [])[0].structures if s.name == "External")
    assert case.evaluator.patient.rois["body"].structure.bounds_mm == pytest.approx(drawn.bounds_mm, abs=2.5)
    assert 'No ROI plays the role "femur_right", so its goals are left out.' in reading.warnings


def test_a_dicomdir_an_rt_image_and_a_scout_are_listed_as_ignored(case_folder):
    changes = {
        "DICOMDIR": {"SOPClassUID": uid.MediaStorageDirectoryStorage},
        "portal": {"SOPClassUID": uid.RTImageStorage},
        "scout": {"ImageType": ["ORIGINAL", "PRIMARY", "LOCALIZER"]},
    }
    for name, change in changes.items():
        edit(shutil.copy(case_folder / "CT001.dcm", case_folder / name), lambda own, new=change: own.update(new))
    assert_is_the_small_case(case_folder)
    assert {entry["file"] for entry in leeway.inspect(case_folder)["ignored"]} == {*changes, "small.toml"}


def without_preamble(path):
    dataset = pydicom.dcmread(path)
    dataset.preamble, dataset.file_meta = None, pydicom.FileMetaDataset()
    dataset.save_as(path, implicit_vr=True)


def big_endian(path):
    dataset = pydicom.dcmread(path)
    if "PixelData" in dataset:
        dataset.add_new("PixelData", "OW", dataset.pixel_array.astype(">u2").tobytes())
    list(dataset.iterall())
    dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRBigEndian
    pydicom.dcmwrite(path, dataset, implicit_vr=False, little_endian=False, force_encoding=True)


def deflated(path):
    edit(path, lambda dataset: dataset.file_meta.update({"TransferSyntaxUID": uid.DeflatedExplicitVRLittleEndian}))


def contours_of_unknown_vr(path):
    def change(dataset):
        dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
        for contour in (own for roi in dataset.get("ROIContourSequence", []) for own in roi.ContourSequence):
            raw = contour.get_item("ContourData").value
            contour["ContourData"] = RawDataElement(Tag("ContourData"), "UN", len(raw), raw, 0, False, True)

    edit(path, change)


def compressed(syntax):
    def compress(path):
        if path.name.startswith("CT"):
            reader, change, writer = gdcm.ImageReader(), gdcm.ImageChangeTransferSyntax(), gdcm.ImageWriter()
            reader.SetFileName(str(path))
            assert reader.Read()
            change.SetTransferSyntax(gdcm.TransferSyntax(syntax))
            change.SetInput(reader.GetImage())
            assert change.Change()
            writer.SetFileName(str(path))
            writer.SetFile(reader.GetFile())
            writer.SetImage(change.GetOutput())
            assert writer.Write()
            assert pydicom.dcmread(path).file_meta.TransferSyntaxUID.is_compressed

    return compress


JPEG = gdcm.TransferSyntax.JPEGLosslessProcess14_1, gdcm.TransferSyntax.JPEG2000Lossless


@pytest.mark.parametrize(
    "encode", [without_preamble, big_endian, deflated, contours_of_unknown_vr, *map(compressed, JPEG)]
)
def test_any_encoding_is_the_same(encode, case_folder):
    for path in case_folder.glob("*.dcm"):
        encode(path)
    assert_is_the_small_case(case_folder)


def copied(path, name, **changes):
    target = shutil.copy(path, path.with_name(name))
    edit(target, lambda dataset: dataset.update({"SOPInstanceUID": uid.generate_uid(), **changes}))
    return target


def test_references_choose_among_series_and_an_option_settles_the_rest(case_folder):
    for path in list(case_folder.glob("CT*")):
        copied(path, f"other{path.name}", SeriesInstanceUID="1.2.3", RescaleIntercept=-900)
    assert_is_the_small_case(case_folder)
    edit(case_folder / "RTSTRUCT.dcm", lambda dataset: dataset.pop("ReferencedFrameOfReferenceSequence"))
    with pytest.raises(InputError, match=r'"CT001.dcm", "otherCT001.dcm". Choose one with --ct FILE'):
        read_case(case_folder, [])
    for pick in ("otherCT007.dcm", str(case_folder / "otherCT002.dcm"), "1.2.3"):
        assert read_case(case_folder, [], Picks.of(case_folder, None, None, pick))[0].ct_hu.values.max() == 700 + 124
    with pytest.raises(InputError, match="names no single CT"):
        read_case(case_folder, [], Picks.of(case_folder, None, None, "typo/CT001.dcm"))
    with pytest.raises(InputError, match="lies outside the case"):
        Picks.of(case_folder, None, None, shutil.copy(case_folder / "CT001.dcm", case_folder.parent))


def test_references_choose_among_structure_sets_and_plans_and_options_settle_the_rest(tmp_path):
    case = with_plan([open_field(0, 100)], tmp_path)
    second = copied(case / "RTSTRUCT.dcm", "second.dcm")
    edit(second, lambda dataset: dataset.StructureSetROISequence[0].update({"ROIName": "GTV"}))
    assert read_case(case, [])[0].structures[0].name == "Tumour"
    with pytest.raises(InputError, match="Choose one with --structures FILE"):
        read_case(case, [], Picks(plan="none"))
    assert read_case(case, [], Picks("none", "second.dcm"))[0].structures[0].name == "GTV"
    boost = copied(case / "RTPLAN.dcm", "boost.dcm", RTPlanLabel="boost")
    assert "Choose one with --plan FILE, or ignore them with --plan none" in run("plan", case, "-o", case / "o").stderr
    assert read_case(case, [], Picks("boost.dcm"))[0].plan.label == "boost"
    with pytest.raises(InputError, match=r'names no single RTPLAN .* "RTPLAN.dcm", "boost.dcm"'):
        read_case(case, [], Picks("second.dcm"))
    edit(boost, lambda plan: plan.ReferencedStructureSetSequence[0].update({"ReferencedSOPInstanceUID": "1.2.3"}))
    assert read_case(case, [])[0].plan.label == "given"


def test_uneven_slices_and_oblong_pixels_keep_their_places(tmp_path):
    grid = Grid(np.arange(-20.0, 21, 4), np.arange(-9.0, 10, 1.5), np.array([-9.0, -6, -3, 0, 2, 4, 5, 6]))
    hu = np.rint(7 * grid.x_mm + 10 * grid.y_mm[:, None] + 30 * grid.z_mm[:, None, None]).astype(np.float32)
    write_case(replace(small_case(), ct_hu=Volume(grid, hu)), "UNEVEN", tmp_path)
    found = read_case(tmp_path, [])[0].ct_hu
    assert np.concatenate(found.grid.axes_mm) == pytest.approx(np.concatenate(grid.axes_mm))
    assert np.array_equal(found.values, hu)


def lying(position):
    """The small case, turned on the couch so that the room sees the same, with its CT stored as a scanner would."""
    case, (x, y, z) = small_case(), {"HFS": (1, 1, 1), "FFS": (-1, 1, -1), "HFP": (-1, -1, 1)}[position]
    structures = tuple(
        replace(
            s, planes=tuple(ContourPlane(z * p.z_mm, tuple(q * [x, y] for q in p.polygons_mm)) for p in s.planes[::z])
        )
        for s in case.structures
    )
    hu = case.ct_hu.values + 300 * (case.ct_hu.values == 0) * (case.ct_hu.grid.z_mm[:, None, None] > 6)
    ct_hu = Volume(case.ct_hu.grid, hu[::z, ::y, ::x])
    return replace(case, ct_hu=ct_hu, patient_position=position, structures=structures), (x, y, z)


@pytest.mark.parametrize("modality", ["photon", "proton"])
def test_head_first_feet_first_and_prone_give_the_matching_dose(modality, tmp_path):
    def as_scanned(ct, x, y):
        corner_mm = np.array(ct.ImagePositionPatient, dtype=float) * [x, y, 1]
        ct.PixelData = ct.pixel_array[::y, ::x].tobytes()
        ct.ImageOrientationPatient, ct.ImagePositionPatient = [x, 0, 0, 0, y, 0], corner_mm.tolist()

    doses_gy = []
    for position in ("HFS", "FFS", "HFP"):
        case, (x, y, z) = lying(position)
        beam = open_field(70, 100, modality)
        geometry = replace(beam.geometry, isocenter_mm=(3.0 * x, -4.0 * y, 5.0 * z), couch_deg=10.0)
        folder = with_plan(
            [replace(beam, geometry=replace(geometry, patient_position=position))], tmp_path / position, case
        )
        for path in folder.glob("CT*"):
            edit(path, lambda ct, x=x, y=y: as_scanned(ct, x, y))
        leeway.compute_dose(folder, tmp_path / f"{position}.dcm")
        doses_gy.append(dose_gy(tmp_path / f"{position}.dcm")[::z, ::y, ::x])
    assert np.abs(doses_gy[0] - doses_gy[0][::-1]).max() > 0.3 * doses_gy[0].max()
    assert np.abs(np.array(doses_gy) - doses_gy[0]).max() < 0.005 * doses_gy[0].max()


def test_a_wide_gap_in_the_ct_is_refused_only_where_a_beam_passes(tmp_path):
    case = with_plan([open_field(0, 100)], tmp_path / "case")
    for number in (2, 3, 4):
        (case / f"CT{number:03d}.dcm").unlink()
    assert "lacks slices between z = -36 and -24" in leeway.compute_dose(case, tmp_path / "one.dcm")["warnings"][0]
    for number in (12, 13, 14):
        (case / f"CT{number:03d}.dcm").unlink()
    with pytest.raises(InputError, match="no slices between z = -6 and 6 mm"):
        leeway.compute_dose(case, tmp_path / "other.dcm")


def test_padding_is_air_and_is_counted(case_folder):
    def pad(ct):
        pixels = ct.pixel_array.copy()
        pixels[:2, :3] = 60000
        ct.PixelData = pixels.tobytes()
        ct.add_new("PixelPaddingValue", "US", 60000)

    edit(case_folder / "CT009.dcm", pad)
    assert np.abs(read_case(case_folder, [])[0].ct_hu.values - small_case().ct_hu.values).max() <= 1
    assert leeway.inspect(case_folder)["warnings"][0].startswith("6 CT voxels are padding")


def test_an_implant_is_clamped_and_counted_and_only_the_beam_through_it_is_named(tmp_path):
    case = small_case()
    ct_hu = Volume(case.ct_hu.grid, np.where(case.ct_hu.values == 700, 8000, case.ct_hu.values))
    folder = with_plan([open_field(0, 100), open_field(90, 100)], tmp_path / "case", replace(case, ct_hu=ct_hu))
    warnings = leeway.compute_dose(folder, tmp_path / "dose.dcm")["warnings"]
    assert any(text.startswith(f"{np.sum(ct_hu.values == 8000)} CT voxels in the body") for text in warnings)
    (metal,) = (text for text in warnings if text.startswith("Metal"))
    assert "gantry 90" in metal
    assert "gantry 0" not in metal


def test_a_beam_is_refused_where_padding_cuts_the_body_off_but_not_where_it_follows_the_skin(tmp_path):
    case = small_case()
    x_mm, y_mm, _ = case.ct_hu.grid.axes_mm

    def dose(name, is_padding, gantry_deg):
        folder = with_plan([open_field(gantry_deg, 100)], tmp_path / name)
        for path in folder.glob("CT*"):
            edit(
                path,
                lambda ct: ct.update(
                    {"PixelData": np.where(is_padding, 0, ct.pixel_array + 999).tobytes(), "RescaleIntercept": -2023}
                ),
            )
        return leeway.compute_dose(folder, tmp_path / f"{name}.dcm")

    beyond_the_field = np.hypot(x_mm + 25, y_mm[:, None]) > 82
    with pytest.raises(InputError, match="cuts the patient off"):
        dose("cut", beyond_the_field, 90)
    assert dose("whole", beyond_the_field, 270)["max_gy"] > 1
    assert dose("masked", case.ct_hu.values[0] == -1000, 90)["max_gy"] > 1


def test_a_plan_cut_down_to_nothing_is_not_passed_over_in_silence(tmp_path):
    path, warnings = with_plan([open_field(0, 100)], tmp_path) / "RTPLAN.dcm", []
    os.truncate(path, 160)
    with pytest.raises(InputError, match=r"RTPLAN\.dcm"):
        read_case(tmp_path, [])
    os.truncate(path, 0)
    read_case(tmp_path, warnings)
    assert '"RTPLAN.dcm" is empty or cut short' in warnings[0]
