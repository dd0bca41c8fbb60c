"""The dose of a course under random errors and rotations, against closed forms and sums over its fractions."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from scipy.spatial.transform import Rotation
from scipy.special import ndtr, ndtri

import naive
from leeway.dose.fast.blur import TableBlur
from leeway.dose.fast.cloud import Scene
from leeway.dose.fast.dose import FastDose, trace
from leeway.dose.fast.lookup import Points, look_up
from leeway.dose.fast.motion import viewed, views_of
from leeway.dose.fast.table import Axis, Layout, Layouts
from leeway.dose.final.dose import DoseRequest, FinalDose
from leeway.dose.region import Region
from leeway.evaluate.eqd2 import eqd2_gy, equieffective_gy
from leeway.evaluate.estimate import PointEstimate
from leeway.machines.file import load_machine
from leeway.model.choices import Axes, Modality
from leeway.model.geometry import BeamGeometry, rotation_matrices
from leeway.model.grid import Grid, Volume
from leeway.model.plan import Layer, Motion, PhotonBeam, Plan, ProtonBeam, Segment
from leeway.model.scenario import NOMINAL, Scenario, ScenarioBatch
from leeway.model.setup_error import SetupError
from leeway.uncertainty.courses import draw_courses
from leeway.uncertainty.fraction_groups import grouped
from leeway.uncertainty.margin_recipe import van_herk_margins_mm
from phantoms import water

STRAIGHT = BeamGeometry((0.0, 0.0, 0.0), 0.0)
OBLIQUE = BeamGeometry((3.0, -6.0, 4.0), 37.0, 20.0, 340.0)
PARALLEL_MM = (1e9, 1e9)
PENUMBRA_MM = 3.2  # van Herk's
FINE, UNEVEN = Axis.spanning((-40, 40), (-40, 40), 0.5, 0.5), Axis.spanning((-6, 4), (-50, 50), 1.0, 2.0)
UNBOUNDED_MM = (50.0, 50.0, 50.0)


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def beam_of(kind, geometry):
    """Off centre, so that every turn shows. The protons stop 15 to 30 mm behind the middle of `rod`."""
    jaws_mm = (-18.0, 6.0, -10.0, 15.0)
    if kind == "protons":
        spots_mm = np.array([[-12.0, 4], [-5, -3], [2, 8]])
        layers = tuple(Layer(mev, spots_mm, np.array([1.0, 2, 3])) for mev in (92.0, 103.0))
        return ProtonBeam(name=kind, geometry=geometry, layers=layers)
    if kind == "arc":
        motion = Motion(geometry, replace(geometry, gantry_deg=geometry.gantry_deg + 60), jaws_mm, None)
        return PhotonBeam(name=kind, geometry=geometry, is_arc=True, segments=(Segment(100, jaws_mm, None, motion),))
    return PhotonBeam(name=kind, geometry=geometry, segments=(Segment(70, jaws_mm), Segment(30, (-9, 12, -14, 5))))


def plan_of(kind, *geometries):
    machine = load_machine("generic-proton" if kind == "protons" else "generic-6mv")
    return Plan("", Modality(machine.modality), 1, tuple(beam_of(kind, one) for one in geometries)), machine


def rod():
    """A cube of water with bone in it."""
    cube = water(50.0)
    is_bone = np.hypot(cube.grid.x_mm - 8, cube.grid.y_mm[:, None] + 30) < 8
    return Volume(cube.grid, (cube.values * (1 + 0.7 * is_bone)).astype(np.float32))


AROUND = Region.of(Grid(*[np.arange(-30.0, 31, 3)] * 3))


def final_gy(plan, machine, *scenarios, medium=None, region=AROUND):
    doses = FinalDose(plan, machine, medium or rod()).each([DoseRequest(region, one) for one in scenarios])
    return np.array([dose.values[region.mask] for dose in doses])


def ball_dose(radius_mm):
    """70 Gy within a radius, at which it is half that: as a formula of points (..., 3), and as a fast dose."""

    def formula(points_mm):
        return 70 * ndtr((radius_mm - np.linalg.norm(points_mm, axis=-1)) / PENUMBRA_MM)

    axis = Axis.spanning((-radius_mm - 12, radius_mm + 12), (-radius_mm - 30, radius_mm + 30), 1.0, 3.0)
    table = formula(np.stack(np.meshgrid(*[axis.nodes_mm] * 3), axis=-1))
    layout = Layout(STRAIGHT, PARALLEL_MM, axis, axis, axis, is_cloud=True)
    return formula, FastDose([layout], table.astype(np.float32).ravel())


def directions(count):
    z, turns = 1 - (2 * np.arange(count) + 1) / count, np.pi * (3 - np.sqrt(5)) * np.arange(count)
    return np.column_stack([np.sqrt(1 - z**2) * np.cos(turns), np.sqrt(1 - z**2) * np.sin(turns), z])


def without_depths(points_mm):
    return Points.of(points_mm.T, np.zeros((1, len(points_mm))))


def fraction_doses_gy(formula, points_mm, batch):
    """Shape (course, fraction, point), each times the number of fractions."""
    offsets_mm = np.zeros((len(batch), 1, 3)) if batch.offsets_mm is None else batch.offsets_mm
    return formula(points_mm - (batch.shifts_mm[:, None] + offsets_mm)[:, :, None])


@pytest.mark.parametrize(("axis", "within"), [(FINE, 0.001), (UNEVEN, 0.008)], ids=["fine", "uneven"])
@pytest.mark.parametrize("is_cloud", [False, True])
def test_a_blurred_edge_has_both_widths_in_quadrature(axis, within, is_cloud):
    """From the side, w is z and u is y, and a shift along x moves only a cloud. Second differences at steps h err by
    about (h / width)^2 / 100 of the edge's height."""
    layout = Layout(replace(STRAIGHT, gantry_deg=90.0), PARALLEL_MM, axis, axis, axis, is_cloud=is_cloud)
    blur = TableBlur([layout], (2.0, 4.0, 3.0))
    for along, sigma_mm in enumerate((3.0, 4.0, 2.0 * is_cloud)):
        table = np.broadcast_to(np.moveaxis(ndtr(axis.nodes_mm / PENUMBRA_MM)[:, None, None], 0, along), layout.shape)
        found = np.moveaxis(blur(table.astype(np.float32).ravel()).reshape(layout.shape), along, -1)
        assert np.abs(found - ndtr(axis.nodes_mm / np.hypot(PENUMBRA_MM, sigma_mm))).max() < within


@pytest.mark.parametrize("sigma_mm", [0.5, 3.0, 6.0])
def test_a_blur_has_its_variance_however_coarse_the_nodes(sigma_mm):
    """The mean of (x + shift)^2 is x^2 + sigma^2. Cutting off the faintest weights costs a little of it."""
    axis = Axis.spanning((-5, 5), (-90, 90), 2.5, 10.0)
    layout, is_inner = Layout(STRAIGHT, PARALLEL_MM, axis, axis, axis), np.abs(axis.nodes_mm) < 40
    table = np.broadcast_to(axis.nodes_mm[:, None] ** 2, layout.shape).astype(np.float32)
    found = TableBlur([layout], (sigma_mm, 0.0, 0.0))(table.ravel()).reshape(layout.shape)
    assert (found - table)[:, is_inner] == pytest.approx(sigma_mm**2, rel=0.03)


def test_the_blurs_adjoint_is_its_transpose(rng):
    axes = UNEVEN, Axis.spanning((-20, 25), (-60, 60), 2.5, 10), Axis.spanning((30, 60), (0, 140), 3, 20)
    beams = [Layout(OBLIQUE, (1000, 1000), *axes), Layout(STRAIGHT, PARALLEL_MM, *axes[::-1], is_cloud=True)]
    blur, layouts = TableBlur(beams, (2.0, 4.0, 3.0)), Layouts.of(beams)
    tables, pulls = rng.normal(size=(2, layouts.starts[-1])).astype(np.float32)
    forwards, backwards = layouts.split(blur(tables) * pulls), layouts.split(tables * blur.adjoint(pulls))
    for forward, backward in zip(forwards, backwards, strict=True):
        assert abs(backward.sum(dtype=float) - forward.sum(dtype=float)) < 1e-4 * np.linalg.norm(forward)


@pytest.mark.parametrize("kind", ["fields", "protons"])
@pytest.mark.parametrize(("blur_mm", "collimator_deg"), [((3.0, 3.0, 3.0), 0.0), ((4.0, 6.0, 2.0), 30.0)])
def test_the_final_dose_in_water_spreads_by_the_blurs_variance(kind, blur_mm, collimator_deg):
    """A blur of variance v damps a wave k by exp(-k^2 v / 2). Unlike a second moment, that is blind to the far scatter.
    The diagonals tell whether the blur's axes are the patient's."""
    line_mm = np.arange(-69.0, 70, 2)
    plane = Region.of(Grid(line_mm, np.array([-0.1, 0.1]), line_mm))
    plan = plan_of(kind, replace(STRAIGHT, collimator_deg=collimator_deg))
    slab = water(75.0)
    slab = Volume(slab.grid, slab.values * (slab.grid.y_mm[:, None] > -45))
    doses_gy = final_gy(*plan, NOMINAL, Scenario(blur_mm=blur_mm), medium=slab, region=plane)
    for periods in ((2, 0, 0), (0, 0, 2), (2, 0, 2), (2, 0, -2)):
        wave = 2 * np.pi / 140 * np.array(periods)
        sharp, blurred = doses_gy @ np.exp(1j * wave @ plane.positions_mm)
        assert -2 * np.log(abs(blurred / sharp)) == pytest.approx(np.sum((wave * blur_mm) ** 2), rel=0.05)
        assert abs(np.angle(blurred / sharp)) < 0.1 * np.linalg.norm(wave)  # it has moved by less than 0.1 mm


# Sigma, sigma, the number of fractions, and the ball's radius. The recipe itself falls short in the last two.
VAN_HERK_CASES = [(2.5, 3.0, 30, 25.0), (2.0, 2.0, 35, 40.0), (4.0, 4.0, 39, 35.0), (2.0, 3.0, 5, 20.0)]


@cache
def covered_shares(systematic_mm, random_mm, fractions, radius_mm, probability=None, count=1500):
    """Of courses that give a ball 95 % of the dose all over, if that isodose lies at the recipe's margin: in the fast
    dose, and by summing the formula over the fractions."""
    error = SetupError(
        Axes.ALL, (systematic_mm,) * 3, UNBOUNDED_MM, random_sigma_mm=(random_mm,) * 3, fractions=fractions
    )
    (margin_mm,) = set(van_herk_margins_mm(error, probability))
    formula, fast = ball_dose(radius_mm + margin_mm + ndtri(0.95) * PENUMBRA_MM)
    batch, surface_mm = draw_courses(error, count, seed=3).drawn, radius_mm * directions(200)
    summed_gy = np.vstack([fraction_doses_gy(formula, surface_mm, part).mean(axis=1) for part in batch.in_parts(50)])
    return [np.mean(gy.min(axis=1) >= 0.95 * 70) for gy in (fast.at(without_depths(surface_mm), batch), summed_gy)]


@pytest.mark.parametrize("case", VAN_HERK_CASES, ids=str)
def test_a_ball_is_covered_as_often_in_the_fast_dose_as_in_the_sum_of_its_fractions(case):
    fast, summed = covered_shares(*case)
    print(f"Sigma, sigma, N, radius = {case}: {fast:.1%} in the fast dose, {summed:.1%} summed over the fractions")
    assert fast == pytest.approx(summed, abs=0.01)


@pytest.mark.parametrize("case", VAN_HERK_CASES[2:], ids=str)
def test_van_herks_margin_falls_short_for_large_random_errors_and_for_few_fractions(case):
    """0.7 sigma is a straight line through a curve that steepens; and five fractions often scatter more than sigma."""
    assert 0.8 < covered_shares(*case)[0] < 0.88


@pytest.mark.parametrize("case", VAN_HERK_CASES[:2], ids=str)
def test_van_herks_margin_covers_a_ball_in_nine_courses_of_ten(case):
    """The sample errs by 1.5 points, and 0.3 mm of error in the recipe is worth 2."""
    assert covered_shares(*case)[0] == pytest.approx(0.9, abs=0.04)


def test_the_recipe_for_another_probability_gives_that_one():
    assert covered_shares(*VAN_HERK_CASES[0], probability=0.7)[0] == pytest.approx(0.7, abs=0.05)


def test_rotations_match_scipy(rng):
    rotations_deg = np.vstack([np.zeros(3), [1e-9, 0, 0], [0, 180, 0], rng.normal(0, 40, (9, 3))])
    expected = Rotation.from_rotvec(rotations_deg, degrees=True).as_matrix()
    assert rotation_matrices(rotations_deg) == pytest.approx(expected, abs=1e-12)
    assert rotation_matrices(rotations_deg[5]) == pytest.approx(expected[5], abs=1e-12)


@pytest.fixture
def lumpy_beams(rng):
    """Two isocentres, a range shifter, and more points than one block holds."""
    axis, depth = Axis.spanning((-20, 25), (-60, 60), 2.5, 10), Axis.spanning((30, 60), (0, 140), 3, 20)
    beams = [
        Layout(OBLIQUE, (1000, 1000), axis, axis, depth),
        Layout(BeamGeometry((21.0, 30.0, -10.0), 200.0), (700, 900), axis, axis, depth, pull_back_mm=30.0),
    ]
    tables = Layouts.of(beams).new_tables()
    for table in Layouts.of(beams).split(tables):
        table[:] = 1 + 10 * gaussian_filter(rng.normal(size=table.shape), 2)
    return beams, tables, Points.of(rng.uniform(-40, 40, (3, 700)), rng.uniform(30, 120, (2, 700)))


def with_moved_beams(beams, tables, points, scenario):
    pivot_mm = np.mean([beam.geometry.isocenter_mm for beam in beams], axis=0)
    moved = [replace(beam, geometry=beam.geometry.moved(scenario, pivot_mm)) for beam in beams]
    shifters_mm = np.array([[beam.pull_back_mm] for beam in beams])
    depths_mm = shifters_mm + (points.depths_mm - shifters_mm) / (1 + scenario.range_error)
    return naive.look_up(Layouts.of(beams).split(tables), moved, points.positions_mm.T, depths_mm, 0.0)


@pytest.mark.parametrize("fractions", [1, 2, 7])
def test_a_course_is_its_fractions_each_with_the_beams_moved(fractions, lumpy_beams):
    beams, tables, points = lumpy_beams
    error = SetupError(
        range_percent=7,
        random_sigma_mm=(2, 3, 4),
        rotation_sigma_deg=(3, 4, 5),
        range_sigma_percent=3.5,
        fractions=fractions,
    )
    batch, fast = draw_courses(error, 4, seed=0).drawn, FastDose(beams, tables)
    each_gy = np.array(
        [[with_moved_beams(*lumpy_beams, one) for one in course.each_fraction or [course]] for course in batch]
    )
    doses_gy, variances_gy2 = fast.with_variance(points, batch)
    assert each_gy.shape == (4, fractions, 700)
    assert np.abs(doses_gy - each_gy.mean(axis=1)).max() < 2e-3
    assert np.abs(variances_gy2 - each_gy.var(axis=1)).max() < 1e-3
    assert np.array_equal(fast.at(points, batch), doses_gy)
    assert np.abs(fast.at(points, list(batch)[2].batch)[0] - doses_gy[2]).max() < 1e-5


def test_viewed_points_get_the_dose_of_turned_beams(lumpy_beams, rng):
    beams, tables, points = lumpy_beams
    batch, rows = ScenarioBatch(rng.normal(0, 4, (3, 3)), 0.0, rng.normal(0, 5, (3, 3))), rng.integers(0, 3, 700)
    views = views_of(batch.rotations_deg, np.array([12.0, 12, -3]))
    seen = Points.of(viewed(points.positions_mm, views, rows.astype(np.int32)), points.depths_mm, rows)
    expected = np.choose(rows, [with_moved_beams(*lumpy_beams, scenario) for scenario in batch])
    assert np.abs(look_up(tables, Layouts.of(beams), seen, batch.shifts_mm) - expected).max() < 2e-3


RANDOM_ERRORS = {
    "equal": SetupError(random_sigma_mm=(3.0, 3.0, 3.0)),
    "unequal": SetupError(random_sigma_mm=(1.0, 4.0, 2.0)),
    "small": SetupError(random_sigma_mm=(2.0, 2.0, 2.0)),
    "flat": SetupError(random_sigma_mm=(2.0, 0.0, 2.0)),
    "ap": SetupError(Axes.AP, random_sigma_mm=(2.0, 2.0, 2.0)),
}


@pytest.mark.parametrize("fractions", [2, 13, 30, 100])
@pytest.mark.parametrize("name", RANDOM_ERRORS)
def test_groups_keep_the_mean_and_the_covariance_of_the_fractions(name, fractions):
    """The blur within the groups is one for all courses. Where a course scatters less than that along some direction,
    the groups can only add nothing there."""
    batch = draw_courses(replace(RANDOM_ERRORS[name], fractions=fractions), 200, seed=0).drawn
    offsets_mm, shares, within_mm, _ = grouped(batch.offsets_mm, batch.blur_mm)
    assert shares.sum(axis=1) == pytest.approx(1)
    assert np.abs(shares[:, None] @ offsets_mm).max() < 1e-6
    wanted_mm2 = batch.offsets_mm.mT @ batch.offsets_mm / fractions - np.diag(np.square(within_mm))
    is_possible = np.linalg.eigvalsh(wanted_mm2)[:, 0] > -1e-9
    assert is_possible.mean() > 0.9
    assert np.abs((offsets_mm * shares[..., None]).mT @ offsets_mm - wanted_mm2)[is_possible].max() < 1e-3
    assert shares.shape[1] <= min(fractions, 30)


@pytest.fixture(scope="module")
def ball():
    """With points all through its penumbra."""
    return *ball_dose(30.0), directions(300) * np.random.default_rng(2).uniform(18, 42, (300, 1))


@pytest.mark.parametrize("fractions", [1, 2, 13, 30, 100])
@pytest.mark.parametrize("name", RANDOM_ERRORS)
def test_a_courses_dose_from_groups_is_close_to_the_sum_over_its_fractions(name, fractions, ball):
    """`fraction_groups` promises about 0.1 Gy of 70. No point may be off by 1.5 %, or 0.15 mm of the edge."""
    formula, fast, points_mm = ball
    error = replace(RANDOM_ERRORS[name], sigma_mm=(2.0, 2.0, 2.0), fractions=fractions)
    batch = draw_courses(error, 40, seed=0).drawn
    each_gy = fraction_doses_gy(formula, points_mm, batch)
    doses_gy, variances_gy2 = fast.with_variance(without_depths(points_mm), batch)
    gaps_gy = doses_gy - each_gy.mean(axis=1)
    assert np.sqrt(np.mean(gaps_gy**2)) < 0.2
    assert variances_gy2.mean() == pytest.approx(each_gy.var(axis=1).mean(), rel=0.15)
    assert np.abs(gaps_gy).max() < 1.05


@pytest.mark.parametrize("alpha_beta_gy", [0.5, 3.0, 10.0])
def test_the_equieffective_dose_has_the_eqd2_of_the_fractions_added_up(alpha_beta_gy, rng):
    daily_gy = rng.uniform(0, 8, (5, 40)) * (np.arange(40) > 0)
    expected_gy = (daily_gy * (daily_gy + alpha_beta_gy) / (2 + alpha_beta_gy)).sum(axis=0)
    physical_gy, variances_gy2 = daily_gy.sum(axis=0), (5 * daily_gy).var(axis=0)
    found_gy = equieffective_gy(physical_gy, variances_gy2, 5, alpha_beta_gy)
    assert eqd2_gy(found_gy, 5, alpha_beta_gy) == pytest.approx(expected_gy, rel=1e-6)
    assert eqd2_gy(np.array([60.0]), 30, alpha_beta_gy) == pytest.approx(60)
    assert np.array_equal(equieffective_gy(physical_gy, variances_gy2, 5, np.inf), physical_gy)


@pytest.mark.parametrize("fractions", [5, 30])
def test_the_estimate_adds_a_courses_fractions_as_eqd2(fractions, ball):
    formula, fast, points_mm = ball
    error = replace(RANDOM_ERRORS["equal"], sigma_mm=(2.0, 2.0, 2.0), fractions=fractions)
    batch, points = draw_courses(error, 20, seed=0).drawn, without_depths(points_mm)
    estimate, (unshifted,) = PointEstimate(fast, points, error), error.scenarios_at([(0, 0, 0)])
    estimate.add(unshifted, fast.at(points, unshifted.batch)[0])
    daily_gy = fraction_doses_gy(formula, points_mm, batch) / fractions
    added_gy = (daily_gy * (daily_gy + 3) / 5).sum(axis=1) - eqd2_gy(daily_gy.sum(axis=1), fractions, 3.0)
    with_gy, without_gy = (eqd2_gy(estimate.doses_gy(batch, gy), fractions, 3.0) for gy in (3.0, np.inf))
    assert added_gy.max() > 2
    assert np.linalg.norm(with_gy - without_gy - added_gy) < 0.15 * np.linalg.norm(added_gy)


@pytest.mark.parametrize("kind", ["fields", "arc", "protons"])
def test_the_final_dose_of_a_course_is_the_mean_of_its_fractions(kind):
    """A shift looks 3 % larger 30 mm nearer the source. That is 0.1 mm of edges that fall by 10 % in a mm, and the
    cells that the dose is read from move with each fraction."""
    offsets_mm = ((4.0, -1.3, 0.6), (-1.5, 3.4, 2.7), (-2.5, -2.1, -3.3))
    course = Scenario((2.0, -3.0, 1.0), 0.03 * (kind == "protons"), (2.0, -3.0, 4.0), (3.0, 3.0, 3.0), offsets_mm)
    sharp = replace(course, blur_mm=(0, 0, 0), offsets_mm=())
    found_gy, sharp_gy, *each_gy = final_gy(*plan_of(kind, OBLIQUE), course, sharp, *course.each_fraction)
    expected_gy = np.mean(each_gy, axis=0)
    gaps = (found_gy - expected_gy)[expected_gy > 0.1 * expected_gy.max()] / expected_gy.max()
    assert np.sqrt(np.mean(gaps**2)) < 0.007
    assert np.abs(gaps).max() < 0.03
    assert np.abs(sharp_gy - expected_gy).max() > 0.08 * expected_gy.max()


@pytest.mark.parametrize("kind", ["fields", "arc", "protons"])
@pytest.mark.parametrize(
    ("rotation_deg", "angle"), [((0, 0, 6.0), {"gantry_deg": 46.0}), ((0, 6.0, 0), {"couch_deg": 6.0})], ids=["z", "y"]
)
def test_a_rotation_is_the_same_turn_of_the_gantry_or_the_couch(kind, rotation_deg, angle):
    """Head first and supine, the gantry turns from the front to the left: right-handed about z. The couch turns the
    patient right-handed about up, and so the beams about down, which is y. The isocentre lies far from the origin."""
    geometry = BeamGeometry((9.0, -12.0, 8.0), 40.0)
    plan, turned = plan_of(kind, geometry), Scenario(rotation_deg=rotation_deg)
    nominal_gy, found_gy = final_gy(*plan, NOMINAL, turned)
    (expected_gy,) = final_gy(*plan_of(kind, replace(geometry, **angle)), NOMINAL)
    assert np.abs(found_gy - expected_gy).max() < 0.005 * expected_gy.max()
    assert np.abs(nominal_gy - expected_gy).max() > 0.1 * expected_gy.max()


@pytest.mark.parametrize("kind", ["fields", "arc", "protons"])
def test_the_fast_dose_changes_as_the_final_dose_does(kind):
    """Two isocentres turn about their middle. The fast dose keeps its depths, and so misses a part of each change."""
    plan = plan_of(kind, BeamGeometry((12.0, -8.0, 10.0), 0.0, 30.0), BeamGeometry((2.0, 0.0, -2.0), 90.0))
    medium = water(50.0)
    fast = FastDose.of(*plan, Scene(medium, AROUND.bounds_mm / 2, 10.0))
    points = trace(medium, fast.beams, AROUND.positions_mm, everywhere=True)
    scenarios = [NOMINAL, Scenario(rotation_deg=(3.0, -4.0, 2.0)), Scenario(blur_mm=(4.0, 2.0, 3.0))]
    finals_gy = final_gy(*plan, *scenarios, medium=medium)
    fasts_gy = np.vstack([fast.at(points, scenario.batch) for scenario in scenarios])
    for final_change, fast_change in zip(finals_gy[1:] - finals_gy[0], fasts_gy[1:] - fasts_gy[0], strict=True):
        assert np.linalg.norm(fast_change - final_change) < 0.4 * np.linalg.norm(final_change)
