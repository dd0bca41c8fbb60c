from dataclasses import replace

import numba
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import naive
from leeway.dose.blend import Cells, add_blends
from leeway.dose.fast.dose import FastDose, trace
from leeway.dose.fast.lookup import Points, back_project, look_up, look_up_alone, look_up_each
from leeway.dose.fast.photon import FluenceKernel
from leeway.dose.fast.proton import SpotKernel, SpotLattice
from leeway.dose.fast.table import Axis, Detail, Layout, Layouts
from leeway.dose.interpolate import slopes_at, values_at
from leeway.dose.raytrace import trace_depths
from leeway.dose.region import Region
from leeway.machines.file import load_machine
from leeway.model.choices import Modality
from leeway.model.geometry import BeamGeometry
from leeway.model.grid import Grid, Volume
from leeway.model.plan import Layer, PhotonBeam, Plan, ProtonBeam, Segment
from leeway.model.scenario import NOMINAL
from leeway.support.errors import InputError
from phantoms import water

OBLIQUE = BeamGeometry((3.0, -6.0, 4.0), 37.0, 20.0, 340.0)
STRAIGHT = BeamGeometry((0.0, 0.0, 0.0), 0.0)


@pytest.fixture
def rng():
    return np.random.default_rng(1)


@pytest.fixture
def lumpy(rng):
    cube = water(60.0)
    lumps = gaussian_filter(rng.normal(size=cube.grid.shape), 3)
    return Volume(cube.grid, (cube.values * np.clip(1 + 0.4 * lumps / lumps.std(), 0, None)).astype(np.float32))


@pytest.fixture
def scene(rng):
    axis, depth = Axis.spanning((-20, 25), (-60, 60), 2.5, 10), Axis.spanning((30, 60), (0, 140), 3, 20)
    beams = [
        Layout(OBLIQUE, (1000, 1000), axis, axis, depth, 2.5),
        Layout(STRAIGHT, (700, 900), axis, depth, axis, 2.5),
    ]
    layouts = Layouts.of(beams)
    tables = layouts.new_tables()
    for table in layouts.split(tables):
        table[:] = 1 + 10 * gaussian_filter(rng.normal(size=table.shape), 2)
    count = 1500
    points = Points.of(rng.uniform(-70, 70, (3, count)), rng.uniform(-5, 170, (2, count)), rng.integers(0, 3, count))
    return beams, layouts, tables, points, rng.uniform(-8, 8, (3, 3))


@pytest.mark.parametrize("geometry", [STRAIGHT, OBLIQUE, BeamGeometry((0.0, 20.0, 0.0), 90.0, 0.0, 90.0)])
def test_traced_depths_match_a_line_integral(geometry, lumpy, rng):
    """On the traced rays, which lie 2.5 mm apart; between them the depth is interpolated."""
    source_mm = np.array(geometry.isocenter_mm) + 1000 * geometry.patient_to_beam[2]
    through_mm = geometry.isocenter_mm + 2.5 * rng.integers(-12, 13, (25, 2)) @ geometry.patient_to_beam[:2]
    points_mm = source_mm + rng.uniform(0.97, 1.03, (25, 1)) * (through_mm - source_mm)
    expected = [naive.depth(lumpy, source_mm, point) for point in points_mm]
    assert trace_depths(lumpy, geometry, (1000, 1000), points_mm.T) == pytest.approx(expected, abs=0.4)


@pytest.mark.parametrize("geometry", [STRAIGHT, OBLIQUE])
def test_between_the_rays_depths_are_interpolated_and_close_on_average(geometry, lumpy, rng):
    source_mm = geometry.isocenter_mm + 1000 * geometry.patient_to_beam[2]

    def point_mm(steps, zoom):
        return source_mm + zoom * (geometry.isocenter_mm + 2.5 * steps @ geometry.patient_to_beam[:2] - source_mm)

    places = list(zip(rng.uniform(-12, 12, (40, 2)), rng.uniform(0.97, 1.03, 40), strict=True))
    found_mm = trace_depths(lumpy, geometry, (1000, 1000), np.array([point_mm(*place) for place in places]).T)
    between_mm = [
        sum(
            np.prod(1 - abs(ray - steps)) * naive.depth(lumpy, source_mm, point_mm(ray, zoom))
            for ray in np.floor(steps) + np.indices((2, 2)).reshape(2, -1).T
        )
        for steps, zoom in places
    ]
    assert found_mm == pytest.approx(between_mm, abs=0.4)
    errors_mm = found_mm - [naive.depth(lumpy, source_mm, point_mm(*place)) for place in places]
    assert np.sqrt(np.mean(errors_mm**2)) < 0.4


def test_a_depth_does_not_depend_on_the_other_points(lumpy, rng):
    points_mm = rng.uniform(-70, 70, (3, 50))
    together = trace_depths(lumpy, OBLIQUE, (1000, 1000), points_mm, 2.5)
    alone = [trace_depths(lumpy, OBLIQUE, (1000, 1000), points_mm[:, [n]], 2.5)[0] for n in range(50)]
    assert together == pytest.approx(alone, abs=1e-3)


def test_a_source_inside_the_patient_is_refused(lumpy):
    with pytest.raises(InputError, match="source"):
        trace_depths(lumpy, BeamGeometry((0.0, 990.0, 0.0), 0.0), (1000, 1000), np.zeros((3, 1)))


@pytest.mark.parametrize("count", [1, 7, 8, 9, 2500])
def test_interpolation_matches_scipy(count, lumpy, rng):
    """Points are read eight at a time, and the rest one by one."""
    points_mm = rng.uniform(-80, 80, (count, 3)) * (1 if count > 9 else 0.7)
    assert values_at(lumpy, points_mm.T) == pytest.approx(naive.interpolated(lumpy, points_mm), abs=1e-4)


def test_vector_reads_refuse_arrays_that_they_would_misread():
    table, cells = np.zeros(16, np.float32), Cells(np.zeros(2, np.int32), *np.zeros((4, 2), np.float32))
    add_blends(table, 2, 4, cells, np.zeros(2, np.float32))  # so that only the table can be at fault
    for wrong in (table.astype(float), table[::2]):
        with pytest.raises(numba.TypingError):
            add_blends(wrong, 2, 4, cells, np.zeros(2, np.float32))


def test_look_up_matches_scipy(scene):
    beams, layouts, tables, points, shifts_mm = scene
    positions_mm = points.positions_mm.T.astype(float)
    expected = naive.look_up(layouts.split(tables), beams, positions_mm, points.depths_mm, shifts_mm[points.scenario])
    assert look_up(tables, layouts, points, shifts_mm) == pytest.approx(expected, abs=2e-3)


def test_looking_up_every_shift_matches_one_at_a_time(scene):
    _, layouts, tables, points, shifts_mm = scene
    points = Points.of(points.positions_mm, points.depths_mm)
    expected = [look_up(tables, layouts, points, shift_mm) for shift_mm in shifts_mm]
    assert np.array_equal(look_up_each(tables, layouts, points, shifts_mm), expected)
    assert np.array_equal(look_up_alone(tables, layouts, points), look_up(tables, layouts, points, np.zeros(3)))


def test_the_slope_of_a_ramp_is_its_gradient(rng):
    grid = water(20.0).grid
    ramp = Volume(grid, 3 * grid.x_mm + 4 * grid.y_mm[:, None] + 12 * grid.z_mm[:, None, None])
    assert slopes_at(ramp, rng.uniform(-15, 15, (3, 9))) == pytest.approx(13, rel=1e-4)


def test_back_projection_is_the_adjoint(scene, rng):
    _, layouts, tables, points, shifts_mm = scene
    pulls = rng.normal(size=len(points.scenario)) * (rng.random(len(points.scenario)) < 0.6)
    other, gradient = rng.normal(size=len(tables)).astype(np.float32), layouts.new_tables()
    back_project(tables, layouts, points, shifts_mm, pulls, gradient)
    assert gradient.astype(float) @ other == pytest.approx(pulls @ look_up(other, layouts, points, shifts_mm), rel=1e-4)


def test_the_gradient_in_the_shift_matches_differences(scene, rng):
    beams, layouts, tables, points, shifts_mm = scene
    pulls, positions_mm = rng.normal(size=len(points.scenario)), points.positions_mm.T.astype(float)

    def total(shifts):
        return pulls @ naive.look_up(
            layouts.split(tables), beams, positions_mm, points.depths_mm, shifts[points.scenario]
        )

    expected = [naive.slope(total, shifts_mm, along.reshape(3, 3), 1e-5) for along in np.eye(9)]
    found = back_project(tables, layouts, points, shifts_mm, pulls, layouts.new_tables())
    assert found.ravel() == pytest.approx(expected, abs=1e-3)


@pytest.mark.skipif(numba.config.NUMBA_NUM_THREADS < 2, reason="one thread would be compared with itself")
def test_the_adjoint_is_the_same_to_the_bit_on_one_thread(scene, rng):
    _, layouts, tables, points, shifts_mm = scene
    pulls, threads = rng.normal(size=len(points.scenario)), numba.get_num_threads()
    on_all, on_one = layouts.new_tables(), layouts.new_tables()
    for gradient, count in ((on_all, numba.config.NUMBA_NUM_THREADS), (on_one, 1)):
        numba.set_num_threads(count)
        back_project(tables, layouts, points, shifts_mm, pulls, gradient)
    numba.set_num_threads(threads)
    assert on_all.any()
    assert np.array_equal(on_all, on_one)


@pytest.mark.parametrize("modality", Modality)
def test_pulling_back_a_table_is_the_adjoint_of_filling_it(modality, rng):
    if modality is Modality.PHOTON:
        edges_mm = np.arange(-20.0, 21, 5), np.arange(-10.0, 26, 5)
        kernel, shape = FluenceKernel(load_machine("generic-6mv"), STRAIGHT, edges_mm, 30, Detail.OPTIMIZING), (8, 7)
    else:
        lattice = SpotLattice(np.arange(-10.0, 11, 5), np.arange(0.0, 16, 5), np.array([140.0, 145, 150]))
        kernel, shape = SpotKernel(load_machine("generic-proton"), STRAIGHT, lattice, 30, Detail.OPTIMIZING), (5, 4, 3)
    weights, table = rng.random(shape), np.empty(kernel.layout.shape, dtype=np.float32)
    pulls = rng.random(table.shape).astype(np.float32)
    kernel.fill(weights, table)
    assert np.sum(kernel.pull_back(pulls) * weights) == pytest.approx(np.sum(pulls.astype(float) * table), rel=1e-4)


def check_against_twin(beam, modality, machine, twin, medium, rng, share_of_maximum):
    grid = Grid(*np.sort(rng.uniform(-35, 35, (3, 4))))
    dose = FastDose.of(Plan("", modality, 3, (beam,)), machine)
    points = trace(medium, dose.beams, Region.of(grid).positions_mm, everywhere=True)
    expected = [3 * twin(beam, machine, p, d) for p, d in zip(points.positions_mm.T, points.depths_mm[0], strict=True)]
    assert dose.at(points, NOMINAL.batch)[0] == pytest.approx(expected, abs=share_of_maximum * max(expected))


def test_photon_tables_match_a_direct_sum(lumpy, rng):
    segments = tuple(
        Segment(mu, (-30, 25, -20, 30), np.sort(rng.integers(-60, 60, (2, 12)) / 2, axis=0)) for mu in (40, 25)
    )
    beam = PhotonBeam(name="", geometry=OBLIQUE, leaf_edges_mm=np.arange(-30.0, 31, 5), segments=segments)
    check_against_twin(beam, Modality.PHOTON, load_machine("generic-6mv"), naive.photon_dose, lumpy, rng, 0.01)


def test_proton_tables_match_a_direct_sum(lumpy, rng):
    layers = tuple(Layer(mev, rng.uniform(-30, 30, (25, 2)), rng.uniform(1, 9, 25)) for mev in (85.0, 97.5, 110.0))
    beam = ProtonBeam(name="", geometry=OBLIQUE, layers=layers)
    check_against_twin(beam, Modality.PROTON, load_machine("generic-proton"), naive.proton_dose, lumpy, rng, 0.015)


def test_what_is_not_modelled_is_refused_by_name():
    beam = PhotonBeam(name="AP", geometry=STRAIGHT, segments=(Segment(1.0, (-9, 9, -9, 9)),))
    with pytest.raises(InputError, match='"AP" has a wedge'):
        FastDose.of(
            Plan("", Modality.PHOTON, 1, (replace(beam, unmodelled=("a wedge",)),)), load_machine("generic-6mv")
        )
    with pytest.raises(InputError, match="cannot deliver"):
        FastDose.of(Plan("", Modality.PHOTON, 1, (beam,)), load_machine("generic-proton"))
