"""CTs whose pixels are not in HU, legal ones that look odd, and those with many frames in a file."""

import shutil
from dataclasses import replace

import numpy as np
import pydicom
import pytest
from pydicom import uid

import leeway
from leeway import InputError
from leeway.dicom.files import Kind, scan
from leeway.dicom.find_cases import find_cases
from leeway.dicom.header import item
from leeway.dicom.read_case import read_case
from leeway.dicom.read_ct import read_ct
from leeway.dicom.write_case import write_case
from leeway.model.grid import Grid, Volume
from phantoms import assert_is_the_small_case, edit, small_case

GRID = Grid(np.arange(-78.0, 79, 4), np.arange(-82.0, 83, 4), np.arange(-6.0, 7, 3))
DRAWN = small_case().ct_hu.values[: len(GRID.z_mm)]
SCANNED = np.rint(DRAWN + np.random.default_rng(0).normal(0, 10, DRAWN.shape)).clip(-1024)
IS_AIR, IS_BONE = DRAWN < 0, DRAWN > 0
RADIUS_MM = np.broadcast_to(np.hypot(GRID.x_mm, GRID.y_mm[:, None]), DRAWN.shape)


def read_back(folder, values, slope=1.0, warnings=None, **labels):
    """A CT whose rescaled pixels have these values."""
    intercept = float(values.min())
    stored = Volume(GRID, (values - intercept) / slope - 1024)
    write_case(replace(small_case(), ct_hu=stored, structures=()), "VALUES", folder)
    for path in folder.glob("CT*"):
        edit(path, lambda ct: ct.update({"RescaleSlope": slope, "RescaleIntercept": round(intercept, 4), **labels}))
    with scan(folder) as found:
        return read_ct(found.of_kind(Kind.CT), [] if warnings is None else warnings).values


@pytest.mark.parametrize(
    ("labels", "cause"),
    [
        ({"RescaleType": "EDW"}, r"electron density \(RescaleType EDW\)"),
        ({"RescaleType": "HU_MOD"}, "modified CT numbers"),
        ({"ImageType": ["DERIVED", "PRIMARY", "AXIAL", "EFF_ATOMIC_NUM"]}, "effective atomic numbers"),
        ({"ModalityLUTSequence": [item(ModalityLUTType="HU")]}, "entries of a look-up table"),
    ],
)
def test_a_ct_labelled_as_another_quantity_is_refused(labels, cause, tmp_path):
    with pytest.raises(InputError, match=f'"CT001.dcm" holds {cause}'):
        read_back(tmp_path, SCANNED, **labels)


@pytest.mark.parametrize(
    ("labels", "doubt"),
    [
        ({"RescaleType": "US"}, "RescaleType US. Its values are taken as HU"),
        ({"ImageType": ["DERIVED", "PRIMARY", "AXIAL", "VMI"]}, "virtual monoenergetic"),
        ({"ConvolutionKernel": ["Sd40f", "3"]}, "DirectDensity"),
    ],
)
def test_a_doubtful_label_gets_one_warning(labels, doubt, tmp_path):
    assert np.array_equal(read_back(tmp_path, DRAWN, warnings=(warnings := []), **labels), DRAWN)
    assert [doubt in warning for warning in warnings] == [True]


GREY = np.rint((SCANNED + 160) * 255 / 400).clip(0, 255)
NOT_HU = {
    "no intercept": (SCANNED + 1024, 1, "RescaleIntercept were lost"),
    "no intercept, padded": (np.where(RADIUS_MM > 80, -2000, SCANNED + 1024), 1, "RescaleIntercept were lost"),
    "one slice without": (SCANNED + 1024 * (GRID.z_mm == 3)[:, None, None], 1, 'slice "CT004.dcm" .* were lost'),
    "intercept twice": (SCANNED - 1024, 1, "applied twice"),
    "unsigned for signed": (SCANNED + 32768, 1, "neither air nor soft tissue"),
    "densities": (1 + DRAWN / 1000, 0.001, "densities .* from 0 to 1.7"),
    "screenshot": (GREY, 1, "screenshot.* from 0 to 255"),
    "screenshot with the CT's intercept": (GREY - 1024, 1, "denser than lung"),
    "windowed": (SCANNED.clip(-160, 240), 1, "windowed"),
    "MR": (np.abs(SCANNED - DRAWN + 300 * ~IS_AIR), 1, "MR image"),
}


@pytest.mark.parametrize("kind", NOT_HU)
def test_values_that_no_ct_has_are_refused_though_labelled_hu(kind, tmp_path):
    values, slope, cause = NOT_HU[kind]
    with pytest.raises(InputError, match=cause):
        read_back(tmp_path, values, slope)


LEGAL = {
    "all water": (0 * DRAWN, 1),
    "all air, for a density override": (0 * DRAWN - 1000, 1),
    "water with bone and no air": (1200.0 * (RADIUS_MM < 30), 1),
    "cropped to the inside": (np.where(IS_AIR, SCANNED + 1000, SCANNED), 1),
    "masked": (np.where(IS_AIR, -3024, SCANNED), 1),
    "a finger in a padded field": (np.select([RADIUS_MM < 12, RADIUS_MM < 60], [SCANNED, -1000], -2048), 1),
    "mostly lung": (np.where(RADIUS_MM < 60, -750, SCANNED), 1),
    "extended scale": (np.select([IS_BONE, RADIUS_MM > 80], [30710, -10240], DRAWN), 10),
}


@pytest.mark.parametrize("kind", LEGAL)
def test_legal_cts_are_read_without_doubt(kind, tmp_path):
    values, slope = LEGAL[kind]
    found = read_back(tmp_path, values, slope, warnings := [], RescaleType="Hounsfield Unit")
    assert np.array_equal(found, np.where(values < -1100, -1001, values.clip(-1000)))
    assert not [warning for warning in warnings if "padding" not in warning]


def test_air_around_something_other_than_tissue_gets_a_warning(tmp_path):
    read_back(tmp_path, 2 * DRAWN + 1000, warnings=(warnings := []))
    assert "median of 1000 HU" in warnings[0]


def enhance(folder, sop_class=uid.EnhancedCTImageStorage, parts=1, syntax=None):
    """Join the slices into multi-frame files, out of order, and every third with a rescale of its own."""
    paths = np.random.default_rng(0).permutation(sorted(folder.glob("CT*")))
    for part, own in enumerate(np.array_split(paths, parts)):
        slices = [pydicom.dcmread(path) for path in own]
        pixels, frames, whole = np.array([ct.pixel_array for ct in slices]), [], slices[0]
        for index, ct in enumerate(slices):
            frames.append(item(PlanePositionSequence=[item(ImagePositionPatient=ct.ImagePositionPatient)]))
            if index % 3 == 0:
                pixels[index] = 2 * pixels[index] + 20
                frames[-1].PixelValueTransformationSequence = [item(RescaleSlope=0.5, RescaleIntercept=-1034)]

        def moved(*keywords, ct=whole):
            return [item(**{keyword: ct.pop(keyword).value for keyword in keywords})]

        shared = item(
            PlaneOrientationSequence=moved("ImageOrientationPatient"),
            PixelMeasuresSequence=moved("PixelSpacing", "SliceThickness"),
            PixelValueTransformationSequence=moved("RescaleSlope", "RescaleIntercept", "RescaleType"),
        )
        del whole.ImagePositionPatient
        whole.SharedFunctionalGroupsSequence, whole.PerFrameFunctionalGroupsSequence = [shared], frames
        whole.SOPClassUID, whole.NumberOfFrames, whole.PixelData = sop_class, len(slices), pixels.tobytes()
        if syntax:
            whole.compress(syntax)
        whole.SOPInstanceUID = "1.2.3"  # the same in all parts, as an anonymizer may leave it
        whole.save_as(folder / f"enhanced{part}.dcm")
    for path in paths:
        path.unlink()
    return folder / "enhanced0.dcm"


@pytest.mark.parametrize(
    "how", [{}, {"sop_class": uid.LegacyConvertedEnhancedCTImageStorage, "syntax": uid.RLELossless}, {"parts": 2}]
)
def test_an_enhanced_ct_is_the_same_as_its_slices(how, case_folder):
    before = leeway.inspect(case_folder)
    shutil.copy(enhance(case_folder, **how), case_folder / "twin.dcm")
    assert_is_the_small_case(case_folder)
    after = leeway.inspect(case_folder)
    assert after["structure_sets"][0]["rois"] == before["structure_sets"][0]["rois"]
    assert (after["ct_series"][0]["voxels"], after["warnings"], after["problems"]) == ([40, 42, 25], [], [])
    assert [case.is_whole for case in find_cases(case_folder.parent, case_folder / "out").values()] == [True]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda frames: frames.pop(), "describes 24 of its 25 frames"),
        (lambda frames: frames[4].update(frames[2]), r'frame 3" and "enhanced0.dcm, frame 5" both lie at'),
        (lambda frames: frames[4].update(item(PixelMeasuresSequence=[item(PixelSpacing=[3, 3])])), 'frame 5" differ'),
        (
            lambda frames: frames[3].PixelValueTransformationSequence[0].update({"RescaleType": "Z_EFF"}),
            'frame 4" holds effective atomic numbers',
        ),
    ],
)
def test_a_faulty_frame_is_named(change, cause, case_folder):
    edit(enhance(case_folder), lambda ct: change(ct.PerFrameFunctionalGroupsSequence))
    with pytest.raises(InputError, match=cause):
        read_case(case_folder, [])
