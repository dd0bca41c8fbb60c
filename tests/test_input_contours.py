"""ROIs that were drawn in other planes than the CT's, against closed forms."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from leeway.anatomy.polygons import fill, volume_cc
from leeway.anatomy.solid import solid_of
from leeway.dicom.header import add_list, item
from leeway.dicom.read_case import read_case
from leeway.evaluate.dvh import dvh_of
from leeway.model.grid import Grid, Volume
from leeway.protocols.goal_syntax import parse_metric
from phantoms import circle, edit, rectangle

CENTRE_MM = np.array([7.0, -11.0, 4.0])
TURNS = {
    "tilted": Rotation.from_euler("x", 2, degrees=True),
    "sagittal": Rotation.from_euler("y", 90, degrees=True),
    "coronal": Rotation.from_euler("x", 90, degrees=True),
    "oblique": Rotation.from_euler("zxy", [20, 35, -50], degrees=True),
}


def placed(turn, polygons_by_height):
    return [
        TURNS[turn].apply(np.column_stack([polygon, np.full(len(polygon), height)])) + CENTRE_MM
        for height, polygons in polygons_by_height.items()
        for polygon in polygons
    ]


def redrawn(folder, *rois):
    """The first ROIs of the small case get these contours."""

    def change(dataset):
        for roi, contours in zip(dataset.ROIContourSequence, rois, strict=False):
            roi.ContourSequence = [
                add_list(item(ContourGeometricType="CLOSED_PLANAR"), "ContourData", own.round(2)) for own in contours
            ]

    edit(folder / "RTSTRUCT.dcm", change)
    return read_case(folder, warnings := [])[0].structures, warnings


def centroid_mm(structure):
    """Of the contours themselves, as a fan of triangles in each plane."""
    corners = [np.column_stack([own, np.full(len(own), p.z_mm)]) for p in structure.planes for own in p.polygons_mm]
    a, b = np.vstack(corners), np.vstack([np.roll(own, -1, axis=0) for own in corners])
    return np.average((a + b) / [3, 3, 2], axis=0, weights=np.cross(a, b)[:, 2])


def dose_at(metric, solid, direction):
    """In a dose of 100 Gy at the centre that rises by 1 Gy per mm along the direction."""
    grid = Grid.covering(CENTRE_MM - 40, CENTRE_MM + 40)
    offsets_mm = np.stack(np.meshgrid(*grid.axes_mm[::-1], indexing="ij")[::-1], axis=-1) - CENTRE_MM
    return dvh_of(solid, Volume(grid, (100 + offsets_mm @ direction).astype(np.float32))).value(parse_metric(metric))


@pytest.mark.parametrize("turn", TURNS)
def test_a_box_keeps_its_volume_and_its_dvh_along_each_of_its_edges(turn, case_folder):
    box = dict.fromkeys(np.arange(-12.0, 13, 4), (rectangle(-20, 20, -11, 11),))
    (structure, *_), (warning,) = redrawn(case_folder, placed(turn, box))
    assert volume_cc(structure) == pytest.approx(40 * 22 * 28 / 1000, rel=0.002)
    assert centroid_mm(structure) == pytest.approx(CENTRE_MM, abs=0.1)
    solid = solid_of(structure)
    for edge_mm, direction in zip((40, 22, 28), TURNS[turn].as_matrix().T, strict=True):
        assert dose_at("D95%", solid, direction) == pytest.approx(100 - 0.45 * edge_mm, abs=0.2)
    assert '"Tumour" is drawn in planes 4 mm apart' in warning


def test_a_hollow_ball_keeps_its_hole_though_a_contour_is_stored_twice(case_folder):
    heights = np.arange(-19.0, 20, 2)
    rings = {h: [circle(np.sqrt(r**2 - h**2)) for r in (20, 10) if abs(h) < r] for h in heights}
    contours = placed("oblique", rings)
    (shell, *_), _ = redrawn(case_folder, [*contours, contours[3][::-1]])
    assert volume_cc(shell) == pytest.approx(4 / 3 * np.pi * (8 - 1), rel=0.003)
    middle = min(shell.planes, key=lambda plane: abs(plane.z_mm - CENTRE_MM[2]))
    inside = fill(middle, CENTRE_MM[0] + np.array([0, 9.5, 10.5, 19.5, 20.5]), CENTRE_MM[1:2])
    assert inside.tolist() == [[False, False, True, True, False]]


def test_skipped_planes_are_a_gap_except_in_the_body_and_one_plane_is_as_thick_as_its_like(case_folder):
    square = (rectangle(-5, 5, -5, 5),)
    parted, single = placed("coronal", dict.fromkeys([0, 2, 4, 12, 14], square)), placed("coronal", {30: square})
    structures, warnings = redrawn(case_folder, parted, single, parted)
    assert [volume_cc(structure) for structure in structures] == pytest.approx([1.0, 0.2, 1.6], rel=0.003)
    assert ["has a gap" in warning for warning in warnings] == [True, False, False]


@pytest.mark.parametrize(
    ("contours", "cause"),
    [
        (placed("sagittal", {0: [circle(9)]}) + placed("coronal", {0: [circle(9)]}), "not lie in parallel planes"),
        (placed("sagittal", {0: [circle(9)]}), "thickness is unknown"),
        (placed("oblique", {0: [circle(4000)], 3: [circle(4000)]}), "limit is 10,000,000"),
    ],
)
def test_contours_that_make_no_solid_leave_the_roi_empty_with_the_cause(contours, cause, case_folder):
    (structure, *_), (warning,) = redrawn(case_folder, contours)
    assert structure.is_empty
    assert cause in structure.why_empty
    assert cause in warning
