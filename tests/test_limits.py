"""Input past each limit is refused by a process that has 2 GiB of address space."""

import os
import struct
import sys
import zipfile
import zlib

import numpy as np
import pydicom
import pytest
from pydicom import uid

from leeway import InputError
from leeway.dicom.header import item
from leeway.dicom.read_case import read_case
from leeway.support import limits
from phantoms import edit, open_field, with_plan
from servers import run

resource = pytest.importorskip("resource")


def element(group, number, value):
    return struct.pack("<HHI", group, number, len(value)) + value


def append_items(path, sequence, content, count):
    """As raw bytes, since pydicom would take minutes to write them."""
    with path.open("ab") as file:
        file.write(element(*sequence, element(0xFFFE, 0xE000, content) * count))


def many_files(case):
    for number in range(limits.FILES.most):
        (case / str(number)).touch()


def zip_of_many_files(case):
    with zipfile.ZipFile(case / "case.zip", "w") as archive:
        for number in range(limits.FILES.most + 1):
            archive.writestr(str(number), b"")
    return case / "case.zip"


def zip_bomb(case):
    with zipfile.ZipFile(case / "case.zip", "w") as archive:
        archive.writestr("a", b"x")
        archive.filelist[0].file_size = limits.UNPACKED.most + 1
    return case / "case.zip"


def long_file(case):
    os.truncate(case / "RTSTRUCT.dcm", 8 * limits.FILE.most)


def deflate_bomb(case):
    path = case / "RTSTRUCT.dcm"
    edit(path, lambda dataset: dataset.file_meta.update({"TransferSyntaxUID": uid.DeflatedExplicitVRLittleEndian}))
    packer, meta_bytes = (
        zlib.compressobj(wbits=-15),
        144 + pydicom.dcmread(path).file_meta.FileMetaInformationGroupLength,
    )
    block = packer.compress(bytes(2**24)) + packer.flush(zlib.Z_FULL_FLUSH)
    path.write_bytes(path.read_bytes()[:meta_bytes] + block * 256 + packer.flush())


def large_ct(case):
    for path in case.glob("CT*"):
        edit(path, lambda ct: ct.update({"Rows": 60000, "Columns": 60000}))


def multi_frame_ct(case, **changes):
    edit(case / "CT001.dcm", lambda ct: ct.update({"SOPClassUID": uid.EnhancedCTImageStorage, **changes}))


def large_enhanced_ct(case):
    multi_frame_ct(case, Rows=1024, Columns=1024, NumberOfFrames=500)


def many_frames(case):
    multi_frame_ct(case, NumberOfFrames=limits.CT_SLICES.most + 1)


def many_functional_groups(case):
    multi_frame_ct(case)
    append_items(case / "CT001.dcm", (0x5200, 0x9230), b"", 20 * limits.SEQUENCE_ITEMS.most)


def far_contour(case):
    far = item(ContourGeometricType="CLOSED_PLANAR", ContourData=[9000, 9000, 0, 9009, 9000, 0, 9000, 9009, 0])
    edit(case / "RTSTRUCT.dcm", lambda dataset: dataset.ROIContourSequence[2].ContourSequence.append(far))


def many_rois(case):
    rois = [item(ROINumber=number) for number in range(4, limits.ROIS.most + 2)]
    edit(case / "RTSTRUCT.dcm", lambda dataset: dataset.StructureSetROISequence.extend(rois))


def many_contour_points(case):
    append_items(case / "RTSTRUCT.dcm", (0x3006, 0x0039), element(0x3006, 0x0050, b"1\\2\\3\\" * 10_001), 1000)


def many_items(case):
    append_items(case / "RTSTRUCT.dcm", (0x3006, 0x0039), b"", 20 * limits.SEQUENCE_ITEMS.most)


def many_control_points(case):
    append_items(case / "RTPLAN.dcm", (0x300A, 0x0111), element(0x300A, 0x0112, b"1 "), limits.CONTROL_POINTS.most)


def many_spots(case):
    def change(plan):
        weights = np.ones(limits.SPOTS.most + 1, "<f4").tobytes()
        plan.IonBeamSequence[0].IonControlPointSequence[0].add_new("ScanSpotMetersetWeights", "OB", weights)

    edit(case / "RTPLAN.dcm", change)


def capped(*arguments):
    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (2 * 1024**3,) * 2)

    return run(*arguments, preexec_fn=cap if sys.platform == "linux" else None)


@pytest.mark.parametrize(
    ("enlarge", "limit"),
    [
        (many_files, limits.FILES),
        (zip_of_many_files, limits.FILES),
        (zip_bomb, limits.UNPACKED),
        (long_file, limits.FILE),
        (deflate_bomb, limits.FILE),
        (large_ct, limits.CT_VOXELS),
        (far_contour, limits.PLANNING_VOXELS),
        (many_rois, limits.ROIS),
        (many_contour_points, limits.CONTOUR_POINTS),
        (many_items, limits.SEQUENCE_ITEMS),
        (many_control_points, limits.CONTROL_POINTS),
        (many_spots, limits.SPOTS),
    ],
)
def test_a_case_past_a_limit_is_refused(enlarge, limit, tmp_path):
    case = with_plan([open_field(0, 100, "proton")], tmp_path / "case")
    done = capped("dose", enlarge(case) or case, "-o", tmp_path / "dose.dcm")
    assert (done.returncode, len(done.stderr.splitlines())) == (2, 1), done.stderr
    assert f"{limit.unit}, and Leeway's limit is {limit.most:,}." in done.stderr


@pytest.mark.parametrize(
    ("enlarge", "limit"),
    [
        (large_enhanced_ct, limits.CT_VOXELS),
        (many_frames, limits.CT_SLICES),
        (many_functional_groups, limits.SEQUENCE_ITEMS),
    ],
)
def test_an_enhanced_ct_past_a_limit_is_refused(enlarge, limit, case_folder):
    enlarge(case_folder)
    with pytest.raises(InputError, match=f"{limit.unit}, and Leeway's limit is {limit.most:,}."):
        read_case(case_folder, [])


def test_a_dose_past_its_limit_is_refused(case_folder, planned_small):
    (path := case_folder / "dose.dcm").write_bytes((planned_small / "dose/nominal.dcm").read_bytes())
    edit(path, lambda dose: dose.update({"NumberOfFrames": 10**6}))
    assert f"limit is {limits.DOSE_VOXELS.most:,}." in capped("dvh", case_folder, path).stderr
