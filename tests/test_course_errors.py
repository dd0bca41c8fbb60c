"""The errors of simulated courses against closed forms, and the gradients of the terms that they add."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import naive
from leeway.evaluate.corrections import Corrections
from leeway.evaluate.sampling import courses_needed, reported_courses, wilson_interval
from leeway.evaluate.steering import STEERING_COURSES, Steering
from leeway.model.choices import Axes, Scenarios
from leeway.model.scenario import NOMINAL, Scenario, ScenarioBatch
from leeway.model.setup_error import SetupError
from leeway.optimize.terms.probability import SizeShortfall
from leeway.uncertainty.courses import claimed_probability, draw_courses
from leeway.uncertainty.lattice import ScenarioLattice, lattice_places
from leeway.uncertainty.margin_recipe import van_herk_margins_mm
from leeway.uncertainty.set_size import SetSize

UNBOUNDED_MM = (50.0, 50.0, 50.0)
EVERY_ERROR = SetupError(Axes.ALL, (1.0, 2.0, 1.5), UNBOUNDED_MM, 3.0, (4.0, 2.0, 3.0), (1.0, 0.0, 2.0), 2.0, 5)


@pytest.mark.parametrize("fractions", [1, 2, 5, 30])
def test_the_mean_of_n_fractions_has_an_nth_of_their_variance(fractions):
    """A variance from 10,000 draws errs by 1.4 %."""
    error = replace(EVERY_ERROR, fractions=fractions)
    drawn, random_mm2 = draw_courses(error, 10_000, seed=0).drawn, np.array([16.0, 4, 9])
    mean_mm2 = np.array([1, 4, 2.25]) + random_mm2 / fractions
    assert drawn.shifts_mm.var(axis=0) == pytest.approx(mean_mm2, rel=0.05)
    assert error.mean_sigma_mm**2 == pytest.approx(mean_mm2)
    assert np.square(drawn.blur_mm) == pytest.approx(random_mm2 * (1 - 1 / fractions))
    assert (drawn.offsets_mm is None) == (fractions == 1)
    if fractions > 1:
        assert np.abs(drawn.offsets_mm.mean(axis=1)).max() < 1e-9
        assert drawn.offsets_mm.var(axis=(0, 1)) == pytest.approx(np.square(error.blur_mm), rel=0.05)


def test_rotations_and_ranges_have_their_distributions_and_all_errors_are_independent():
    courses = draw_courses(EVERY_ERROR, 10_000, seed=0)
    (drawn,) = courses.batches
    assert drawn.rotations_deg.std(axis=0) == pytest.approx([1, 0, 2], rel=0.03)
    assert stats.kstest(drawn.range_errors, stats.truncnorm(-1.5, 1.5, scale=0.02).cdf).pvalue > 0.001
    assert np.abs(drawn.range_errors).max() <= 0.03
    errors = np.column_stack([drawn.shifts_mm, drawn.offsets_mm[:, 0], drawn.rotations_deg[:, ::2], drawn.range_errors])
    assert np.abs(np.corrcoef(errors.T) - np.eye(9)).max() < 0.04


def test_errors_from_front_to_back_have_no_other_shift_and_no_rotation():
    drawn = draw_courses(replace(EVERY_ERROR, axes=Axes.AP), 20, seed=0).drawn
    assert (drawn.shifts_mm[:, None] + drawn.offsets_mm).any(axis=(0, 1)).tolist() == [False, True, False]
    assert drawn.rotations_deg is None


def test_without_a_range_distribution_each_course_is_tried_under_all_three_ranges():
    scenarios = draw_courses(replace(EVERY_ERROR, range_sigma_percent=0.0), 2, seed=0).scenarios
    assert [scenario.range_error for scenario in scenarios] == [0, -0.03, 0.03] * 2
    assert len({replace(scenario, range_error=0) for scenario in scenarios[:3]}) == 1


def test_a_larger_sample_begins_with_the_smaller_one():
    assert reported_courses(EVERY_ERROR, 1300)[:700].scenarios == reported_courses(EVERY_ERROR, 700).scenarios


@pytest.mark.parametrize(("axes", "dimensions"), [(Axes.ALL, 3), (Axes.AP, 1)])
@pytest.mark.parametrize("fractions", [1, 4, 36])
def test_the_claim_is_the_chi_distribution_of_the_mean_shift(axes, dimensions, fractions):
    error = SetupError(axes, (2.0, 2.0, 2.0), UNBOUNDED_MM, random_sigma_mm=(3.0, 3.0, 3.0), fractions=fractions)
    expected = stats.chi(dimensions, scale=np.sqrt(4 + 9 / fractions)).cdf(4)
    sets_mm = np.outer([6, 4], error.limits_mm > 0).astype(float)
    assert claimed_probability(error, sets_mm) == pytest.approx(expected, abs=0.003)


@pytest.mark.parametrize("share", [0.02, 0.2, 0.5, 0.8, 0.9, 0.97, 1.0])
def test_as_many_courses_are_asked_for_as_give_two_points_either_way(share):
    count = courses_needed(np.arange(500) < 500 * share)
    low, high = wilson_interval(np.arange(count) < count * share)
    assert 500 <= count <= 2400
    assert (high - low) / 2 < 0.021
    assert count == 500 or (high - low) / 2 > 0.018


@pytest.mark.parametrize("aim", [0.5, 0.9, 0.99])
def test_steering_courses_are_never_reported_and_their_weights_undo_the_strata(aim):
    error = SetupError(sigma_mm=(2.0, 2.0, 2.0), bound_mm=UNBOUNDED_MM, random_sigma_mm=(3.0, 3.0, 3.0), fractions=9)
    steering, reported = Steering(None, error, aim), reported_courses(error, 2400).drawn
    drawn = steering._courses.drawn
    assert len(np.unique(drawn.shifts_mm, axis=0)) == pytest.approx(STEERING_COURSES, abs=1)
    assert not np.isin(drawn.shifts_mm, reported.shifts_mm).any()
    assert not np.isin(drawn.offsets_mm, reported.offsets_mm).any()
    is_inside = np.linalg.norm(drawn.shifts_mm, axis=1) < stats.chi(3, scale=np.sqrt(5)).ppf(aim)
    assert is_inside.mean() < aim - 0.005
    assert np.average(is_inside, weights=steering._weights) == pytest.approx(aim, abs=0.04 * np.sqrt(aim * (1 - aim)))


def test_the_margin_is_van_herks():
    """His table has 2.50 for 90 % and 2.16 for 80 % in three dimensions, and 1.64 for 90 % in one."""
    error = SetupError(Axes.ALL, (2.0, 3.0, 4.0), UNBOUNDED_MM, random_sigma_mm=(3.0, 2.0, 1.0), fractions=10**6)
    sigma_mm, random_mm = np.repeat([2, 3, 4], 2), np.repeat([3, 2, 1], 2)
    assert van_herk_margins_mm(error) == pytest.approx(2.5 * sigma_mm + 0.7 * random_mm, abs=0.03)
    assert van_herk_margins_mm(error, 0.8) == pytest.approx(2.16 * sigma_mm + 0.7 * random_mm, abs=0.03)
    assert van_herk_margins_mm(replace(error, axes=Axes.AP)) == pytest.approx([0, 0, 6.32, 6.32, 0, 0], abs=0.03)
    assert van_herk_margins_mm(replace(error, bound_mm=(4.0, 4.0, 4.0))) == pytest.approx(4 + 0.7 * random_mm, abs=0.03)
    assert van_herk_margins_mm(replace(error, fractions=1)) == pytest.approx(2.5 * np.hypot(sigma_mm, random_mm), 0.01)


def test_the_margin_holds_the_mean_of_the_random_errors_which_no_bound_cuts_off():
    """In one fraction there is no blur, and the recipe must hold the shift itself. The sample errs by half a point."""
    error = SetupError(sigma_mm=(2.0, 2.0, 2.0), bound_mm=(2.0, 2.0, 2.0), random_sigma_mm=(3.0, 3.0, 3.0))
    lengths_mm = np.linalg.norm(draw_courses(error, 4000, seed=0).drawn.shifts_mm, axis=1)
    assert np.mean(lengths_mm <= van_herk_margins_mm(error)[0]) > 0.85


@pytest.mark.parametrize(("axes", "dimensions"), [(Axes.ALL, 3), (Axes.AP, 1)])
def test_a_sets_size_is_the_radius_that_holds_the_probability(axes, dimensions):
    error, chi = SetupError(axes, (3.0, 3.0, 3.0), (9.0, 9.0, 9.0)), stats.chi(dimensions, scale=3)
    sizes = SetSize(error)
    for probability in (0.1, 0.5, 0.9, 0.99):
        assert 9 * sizes.holding(probability) == pytest.approx(chi.ppf(probability * chi.cdf(9)), abs=0.02)
    assert sizes.of(0.6 * error.limits_mm[None])[0] == pytest.approx(0.6, abs=1e-3)
    assert sizes.holding(0) == 0
    assert chi.cdf(9 * sizes.holding(1)) / chi.cdf(9) > 0.999


@pytest.mark.parametrize("axes", Axes)
@pytest.mark.parametrize("size", [0.2, 0.6, 0.95])
def test_the_shortfall_in_size_has_its_gradient_and_is_zero_for_larger_sets(axes, size):
    error, rng = replace(EVERY_ERROR, axes=axes, bound_mm=(6.0, 7.0, 5.0)), np.random.default_rng(3)
    term, distances_mm = SizeShortfall(error, size, per_mm=60.0), error.limits_mm * rng.uniform(0.4, 0.6, (2, 6))

    def evaluated(distances_mm):
        at = SimpleNamespace(iterate=SimpleNamespace(distances_mm=distances_mm), by_distances=np.zeros((2, 6)))
        return term(at), at.by_distances

    value, gradient = evaluated(distances_mm)
    expected = [naive.slope(lambda mm: evaluated(mm)[0], distances_mm, one.reshape(2, 6), 1e-4) for one in np.eye(12)]
    assert (value > 0) == (size > 0.5) == gradient.any()
    assert gradient.ravel() == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("fractions", [1, 5, 35])
def test_the_largest_set_holds_the_mean_of_the_random_errors_too(fractions):
    error = SetupError(sigma_mm=(1, 1, 1), bound_mm=(3, 3, 3), random_sigma_mm=(3, 3, 3), fractions=fractions)
    assert claimed_probability(error, error.limits_mm[None]) > 0.96


def test_a_lattice_adds_shifts_and_rotations_in_quadrature():
    error = replace(EVERY_ERROR, bound_mm=(9.0, 9.0, 9.0))
    lattice = ScenarioLattice(error, ("a", "b"), lattice_places(Axes.ALL, Scenarios.ADAPTIVE, 1, 20))
    distances_mm = np.outer([1, 2], np.repeat(error.mean_sigma_mm, 2))
    scenarios = [scenario for batch in lattice.batches_of("b", distances_mm) for scenario in batch]
    assert scenarios == [lattice.scenario("b", index, distances_mm) for index in range(len(scenarios))]
    assert scenarios[0] == NOMINAL
    assert {scenario.blur_mm for scenario in scenarios[1:]} == {error.blur_mm}
    assert set(error.scenarios_at([(0, 0, 0)])) < set(scenarios)
    turned = np.array([(*one.shift_mm, *one.rotation_deg[::2]) for one in scenarios if any(one.rotation_deg)])
    assert len(turned) > len(scenarios) / 3
    assert np.linalg.norm(turned / [*error.mean_sigma_mm, 1, 2], axis=1) == pytest.approx(2)


def test_a_wide_bound_on_the_shift_calls_for_no_rotation_that_never_occurs():
    """The bound is the default one. One course in 10^7 turns by six standard deviations."""
    error = SetupError(sigma_mm=(0.5, 0.5, 0.5), rotation_sigma_deg=(2.0, 2.0, 2.0))
    assert np.abs([turn.rotation_deg for turn in error.turns()]).max() <= 6 * 2


def test_corrections_are_exact_at_anchors_linear_between_them_and_keep_sharp_doses_apart():
    error = replace(EVERY_ERROR, range_percent=0.0, range_sigma_percent=0.0)
    corrections = Corrections(error)
    corrections.add(NOMINAL, {"dose": np.array([99.0])})
    for y_mm, gy in ((-4.0, 3.0), (0.0, 1.0), (2.0, 2.0)):
        corrections.add(Scenario((0, y_mm, 0), blur_mm=error.blur_mm), {"dose": np.array([gy])})
    along = ScenarioBatch(np.outer([-4, -1, 0, 1, 2], [0.0, 1, 0]), blur_mm=error.blur_mm)
    assert corrections.at("dose", along)[:, 0] == pytest.approx([3, 1.5, 1, 1.5, 2], abs=1e-5)
    assert corrections.at("dose", NOMINAL.batch)[0] == pytest.approx(99)
