import numpy as np
import pytest

import naive
from leeway.anatomy.solid import solid_of
from leeway.dicom.read_case import read_case
from leeway.evaluate.dvh import Histogrammer, RoughHistogrammer, dvh_of
from leeway.evaluate.goals import _DOUBT
from leeway.model.grid import Grid, Volume
from leeway.protocols.goal_syntax import parse_metric
from phantoms import ball, prism, rectangle, small_case

GRID = Grid(np.arange(-20.0, 21, 2.5), np.arange(-20.0, 21, 4), np.array([-20.0, -12, -9, -3, 0, 1, 5, 11, 20]))


def values(dvh, *names):
    return [dvh.value(parse_metric(name)) for name in names]


def test_the_histogram_matches_dense_sampling():
    dose = Volume(GRID, np.random.default_rng(2).uniform(10, 70, GRID.shape).astype(np.float32))
    solid = solid_of(ball("ball", 13.0, (1, 2, 0.5)))
    points_mm, volumes_cc = naive.column_samples(solid, 100)
    sampled_gy, dvh = naive.interpolated(dose, points_mm), dvh_of(solid, dose)
    for level_gy in (25, 40, 55):
        assert values(dvh, f"V{level_gy}Gy[cc]")[0] == pytest.approx(
            volumes_cc[sampled_gy >= level_gy].sum(), abs=0.003
        )
    assert dvh.mean_gy == pytest.approx(np.average(sampled_gy, weights=volumes_cc), abs=0.005)
    z, y, x = np.meshgrid(GRID.z_mm - 0.5, GRID.y_mm - 2, GRID.x_mm - 1, indexing="ij")
    nearby_gy = np.append(sampled_gy, dose.values[x**2 + y**2 + z**2 < 15**2])
    assert nearby_gy.min() - 1e-4 <= values(dvh, "Dmin")[0] <= sampled_gy.min()
    assert sampled_gy.max() <= values(dvh, "Dmax")[0] <= nearby_gy.max() + 1e-4


def test_a_box_in_a_linear_gradient_has_its_closed_form():
    dose = Volume(GRID, np.broadcast_to(50 + GRID.z_mm[:, None, None], GRID.shape).astype(np.float32))
    dvh = dvh_of(solid_of(prism("box", [rectangle(0, 10, 0, 10)], range(-9, 10, 3))), dose)
    found = values(
        dvh, "Dmin", "D100%", "D90%", "Dmean", "D0.21cc", "D0%", "Dmax", "V50Gy", "V55.25Gy[cc]", "V1Gy", "V99Gy"
    )
    assert found == pytest.approx([39.5, 39.5, 41.6, 50, 58.4, 60.5, 60.5, 50, 0.525, 100, 0], abs=0.005)
    assert values(dvh, "D5cc") == [0]  # more than there is


def test_a_uniform_dose_is_reached_by_the_whole_roi():
    dvh = dvh_of(solid_of(ball("ball", 9.0)), Volume(GRID, np.full(GRID.shape, 60, dtype=np.float32)))
    assert values(dvh, "Dmin", "D50%", "Dmax", "V60Gy", "V60.01Gy") == pytest.approx([60, 60, 60, 100, 0])


def test_what_lies_outside_the_grid_counts_as_zero_and_is_reported():
    solid = solid_of(prism("box", [rectangle(11.25, 51.25, 0, 10)], [0, 3]))
    dvh = dvh_of(solid, Volume(GRID, np.full(GRID.shape, 60, dtype=np.float32)))
    one_column_percent = 100 * solid.width_mm / 40 + 1e-9
    assert 100 * dvh.uncovered_share == pytest.approx(75, abs=one_column_percent)
    assert values(dvh, "Dmin", "Dmean", "V30Gy", "D20%", "D30%") == pytest.approx(
        [0, 15, 25, 60, 0], abs=one_column_percent
    )


def test_a_large_rois_extremes_are_those_of_the_voxels_in_it():
    grid = Grid.covering(np.full(3, -160.0), np.full(3, 160.0))
    dose_gy = np.full(grid.shape, 50, dtype=np.float32)
    dose_gy[64, 70, 41], dose_gy[60, 33, 80] = 82, 7
    dvh = dvh_of(solid_of(prism("body", [rectangle(-150, 150, -150, 150)], range(-30, 31, 3))), Volume(grid, dose_gy))
    assert values(dvh, "Dmin", "Dmax") == pytest.approx([7, 82], abs=1e-3)


def test_the_rough_histogram_is_as_close_as_the_evaluator_takes_it_to_be(sample):
    rng, grid = np.random.default_rng(5), Grid.covering(np.full(3, -70), np.full(3, 90))
    metrics = [parse_metric(text) for text in ("Dmin", "Dmax", "Dmean", "D98%", "D2%", "V40Gy", "V60Gy", "V50Gy[cc]")]
    z, y, x = np.meshgrid(*grid.axes_mm[::-1], indexing="ij", sparse=True)
    for solid in map(solid_of, (*read_case(sample, [])[0].structures[:2], small_case().structures[1])):
        exact, rough = Histogrammer(solid, grid), RoughHistogrammer(solid, grid, with_surface=True)
        for at_mm in rng.uniform(-8, 8, (8, 3)):
            radius_mm = np.sqrt((x - at_mm[0]) ** 2 + (y - at_mm[1]) ** 2 + (z - at_mm[2]) ** 2)
            dose_gy = 80 / (1 + np.exp((radius_mm - 32) / 2.5))  # with a penumbra of 8 Gy per mm
            found = rough(dose_gy), exact(dose_gy)
            for metric in metrics:
                doubt = _DOUBT[metric.unit] * (solid.volume_cc if metric.unit == "cc" else 1)
                assert found[0].value(metric) == pytest.approx(found[1].value(metric), abs=doubt)
