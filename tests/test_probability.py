import numpy as np
import pytest
from scipy import stats

import naive
from leeway.evaluate.sampling import wilson_interval
from leeway.model.choices import Axes
from leeway.model.setup_error import SetupError
from leeway.uncertainty.probability import Probability, draw_shifts_mm
from leeway.uncertainty.sets import UncertaintySet

LOPSIDED = SetupError(Axes.ALL, (3.0, 5.0, 8.0), (6.0, 10.0, 7.0))
SETS_MM = np.array([[6.0, 4.0, 9.0, 5.5, 7.0, 6.0], [5.0, 6.0, 4.0, 10.0, 6.5, 7.0]])


def test_one_axis_is_a_difference_of_normal_distributions():
    sets_mm = np.array([[0, 0, 10, 6.7, 0, 0], [0, 0, 6.8, 10, 0, 0]])
    normal = stats.norm(scale=5)
    expected = (normal.cdf(6.8) - normal.cdf(-6.7)) / (normal.cdf(10) - normal.cdf(-10))
    assert Probability(SetupError(Axes.AP))(sets_mm) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("radius_mm", [0.0, 3.0, 7.5, 10.0])
def test_a_sphere_is_a_chi_distribution(radius_mm):
    expected = stats.chi(3).cdf(radius_mm / 5) / stats.chi(3).cdf(2)
    assert Probability(SetupError())(np.full((1, 6), radius_mm)) == pytest.approx(expected, abs=1e-9)


def test_cutting_off_one_side_halves_the_probability():
    assert Probability(SetupError())(np.array([[10, 10, 10, 0, 10, 10.0]])) == pytest.approx(0.5, abs=1e-6)


def rejection_sample(error):
    shifts_mm = np.random.default_rng(3).normal(size=(1_500_000, 3)) * error.sigma_mm
    return shifts_mm[((shifts_mm / error.bound_mm) ** 2).sum(axis=1) <= 1]


def share_inside(shifts_mm, sets_mm):
    half_axes_mm = np.where(shifts_mm[:, None] >= 0, sets_mm[:, ::2], sets_mm[:, 1::2])
    return np.mean((((shifts_mm[:, None] / half_axes_mm) ** 2).sum(axis=2) <= 1).all(axis=1))


def test_intersecting_lopsided_sets_agree_with_sampling():
    expected = share_inside(rejection_sample(LOPSIDED), SETS_MM)
    assert Probability(LOPSIDED)(SETS_MM) == pytest.approx(expected, abs=0.003)
    assert share_inside(draw_shifts_mm(LOPSIDED, 200_000, seed=4), SETS_MM) == pytest.approx(expected, abs=0.005)


def test_draws_along_one_axis_follow_the_truncated_normal():
    shifts_mm = draw_shifts_mm(SetupError(Axes.AP), 5000, seed=5)
    assert not shifts_mm[:, [0, 2]].any()
    assert stats.kstest(shifts_mm[:, 1], stats.truncnorm(-2, 2, scale=5).cdf).pvalue > 0.01


@pytest.mark.parametrize("error", [LOPSIDED, SetupError(Axes.AP)])
def test_the_gradient_matches_differences(error):
    probability = Probability(error, nodes_per_angle=6)

    def value(sets_mm):
        return probability.with_gradient(sets_mm, 0.1)[0]

    expected = [naive.slope(value, SETS_MM, along.reshape(2, 6), 1e-5) for along in np.eye(12)]
    assert probability.with_gradient(SETS_MM, 0.1)[1].ravel() == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("passes", [0, 431, 500])
def test_the_interval_is_wilsons(passes):
    expected = stats.binomtest(passes, 500).proportion_ci(method="wilson")
    assert wilson_interval(np.arange(500) < passes) == pytest.approx(tuple(expected), abs=1e-9)


def test_few_rays_suffice_where_an_axis_is_nearly_switched_off():
    error, distances_mm = (
        SetupError(sigma_mm=(3, 3, 3), bound_mm=(0.1, 5, 0.1)),
        np.array([[0.1, 0.1, 3, 2.5, 0.1, 0.1]]),
    )
    inside = UncertaintySet(tuple(distances_mm[0])).holds(draw_shifts_mm(error, 100_000, seed=1)).mean()
    assert Probability(error, nodes_per_angle=6)(distances_mm) == pytest.approx(inside, abs=0.005)
