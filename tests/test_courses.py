"""Whole runs with the errors of a course, and with a probability to aim for."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pydicom
import pytest
from scipy.special import ndtri

import leeway
import naive
from conftest import planned_once
from leeway.anatomy.patient import prepare_patient
from leeway.dicom.read_case import read_treatment
from leeway.dicom.write_case import write_case
from leeway.dose.final.dose import DoseRequest, FinalDose
from leeway.dose.interpolate import values_at
from leeway.dose.region import Region
from leeway.evaluate.distributions import SHOWN_COURSES
from leeway.evaluate.sampling import reported_courses
from leeway.machines.file import load_machine
from leeway.model.choices import Modality
from leeway.model.grid import Grid
from leeway.model.plan import Plan
from leeway.model.scenario import Scenario
from leeway.protocols.file import load_protocol
from leeway.protocols.goal_syntax import parse_goal
from leeway.protocols.matching import match_roles
from leeway.results.schema import Comparison
from leeway.support.picks import Picks
from phantoms import dose_gy, open_field, small_case, with_plan

EVERY_ERROR = """
format = 1
fractions = 10
setup_error = { sigma_mm = 1.5, bound_mm = 4.0, random_sigma_mm = [2.0, 2.5, 1.5], rotation_sigma_deg = 1.0 }
beams = { photon_gantry_deg = [0, 120, 240], max_segments = 9 }
roles.tumour = { robust = true, goals = ["D95% >= 30 Gy"], alpha_beta_gy = 10 }
roles.cord = { robust = true, goals = ["Dmax <= 20 Gy"], alpha_beta_gy = 2 }
"""

# One field from the side, whose edges the errors cross.
ONE_FIELD = """
format = 1
fractions = 10
setup_error = { axes = "ap", sigma_mm = 3.0, bound_mm = 9.0, random_sigma_mm = 2.0 }
beams = { photon_gantry_deg = [90], max_segments = 2 }
roles.tumour = { robust = true, goals = ["D95% >= 30 Gy", "Dmax <= 38 Gy"] }
roles.cord = { goals = ["Dmean <= 30 Gy"] }
"""

# The open field's edges run through the tumour and the cord. Its plan has 20 fractions.
OPEN_FIELD = """
format = 1
fractions = 3
setup_error = { axes = "ap", sigma_mm = 2.0, bound_mm = 5.0, random_sigma_mm = 2.5 }
tolerance = { dose_gy = 0.2 }
roles.tumour = { robust = true, goals = ["Dmean >= 11 Gy"], alpha_beta_gy = 1 }
roles.cord = { goals = ["Dmean <= 2.5 Gy", "D1cc <= 8 Gy"], alpha_beta_gy = 1 }
"""
OPEN_PLAN = Plan("given", Modality.PHOTON, 20, (open_field(270, 100.0),))

# The protons stop at the far side of the tumour.
RANGES = """
format = 1
fractions = 2
setup_error = { axes = "ap", sigma_mm = 0.1, bound_mm = 0.1, range_sigma_percent = 2.0 }
tolerance = { dose_gy = 0.01 }
roles.tumour = { robust = true, goals = ["Dmean >= 0.1 Gy"] }
"""


def run_once(tmp_path_factory, name, case, protocol, workflow=leeway.plan, **options):
    path = tmp_path_factory.mktemp("protocol") / "p.toml"
    path.write_text(protocol)
    return planned_once(tmp_path_factory, name, case, workflow, protocol=path, **options)


def rebuilt(out, plan):
    """The patient, the errors and the final dose of a run on the small case."""
    result, case, protocol = leeway.Result.load(out), small_case(), load_protocol(out / "protocol.toml")
    patient = prepare_patient(case, protocol, match_roles(protocol, case.structures, {}, []), plan.modality, [])
    final = FinalDose(plan, load_machine(result.machine), patient.medium)
    return patient, replace(protocol.setup_error, fractions=result.fractions), final


def grid_of(path):
    file = pydicom.dcmread(path)
    x_mm, y_mm, z_mm = map(float, file.ImagePositionPatient)
    return Grid(
        x_mm + file.PixelSpacing[1] * np.arange(file.Columns),
        y_mm + file.PixelSpacing[0] * np.arange(file.Rows),
        z_mm + np.array(file.GridFrameOffsetVector, dtype=float),
    )


def hats(nodes, places):
    """The weights (..., node) of linear interpolation between even nodes."""
    assert nodes[0] <= places.min() <= places.max() <= nodes[-1]
    return np.maximum(1 - np.abs(places[..., None] - nodes) / (nodes[1] - nodes[0]), 0)


def in_roi(patient, role, doses):
    """The doses (scenario, point) all over an ROI, and the points' shares of it."""
    points_mm, volumes_cc = naive.column_samples(patient.rois[role].solid, per_column=6)
    return np.array([values_at(dose, points_mm.T) for dose in doses]), volumes_cc / volumes_cc.sum()


def distribution_of(result, role, metric):
    return next(one for one in result.distributions if one.role == role and one.goal.startswith(metric))


@pytest.fixture(scope="module")
def planned_course(small_folder, tmp_path_factory):
    return run_once(tmp_path_factory, "course", small_folder, EVERY_ERROR)


def test_the_written_doses_keep_their_promises_and_say_that_they_are_blurred(planned_course, small_folder):
    result = leeway.Result.load(planned_course)
    assert not result.unmet_goals
    assert not result.broken_promises
    assert min(result.uncertainty_sets["tumour"].values()) > 2
    assert [scenario.name for scenario in result.scenarios[:2]] == ["nominal", "unshifted"]
    for scenario in result.scenarios:
        path, is_blurred = planned_course / scenario.dose_file, scenario.name != "nominal"
        assert scenario.blur_mm == pytest.approx(is_blurred * np.sqrt(0.9) * np.array([2, 2.5, 1.5]), abs=1e-3)
        assert ("blurred" in pydicom.dcmread(path).SeriesDescription) == is_blurred
        assert any(goal.required for goal in scenario.goals)
        if scenario.same_as is None:
            rois = leeway.dvh(small_folder, path, metrics=["D95%", "Dmax"])["rois"]
            values = {roi["name"].lower(): roi["metrics"] for roi in rois}
            for goal in scenario.goals:
                value = values[goal.role][goal.goal.split()[0]]
                assert goal.value == pytest.approx(value, abs=0.05)
                assert parse_goal(goal.goal).is_met(value, result.tolerance) or not goal.required


def test_a_written_dose_is_the_plans_under_that_shift_and_blur(planned_course, small_folder):
    scenario = next(one for one in leeway.Result.load(planned_course).scenarios if one.name == "tumour-posterior")
    final = rebuilt(planned_course, read_treatment(small_folder, True, [], Picks(planned_course / "plan.dcm")).plan)[2]
    written_gy = dose_gy(path := planned_course / scenario.dose_file)
    region, sharp = Region.of(grid_of(path), written_gy > 0), Scenario(scenario.shift_mm)
    assert np.abs(final.in_region(region, replace(sharp, blur_mm=scenario.blur_mm)).values - written_gy).max() < 0.1
    assert np.abs(final.in_region(region, sharp).values - written_gy).max() > 1


def test_the_plan_holds_in_most_courses_and_its_estimate_is_sound(planned_course):
    found = leeway.Result.load(planned_course).probability
    assert found.sampled > found.claimed - 0.1 > 0.5
    assert found.check.largest_error["Gy"] < 0.5
    assert not found.check.doubtful


@pytest.fixture(scope="module")
def evaluated_course(tmp_path_factory):
    case = tmp_path_factory.mktemp("open")
    write_case(replace(small_case(), plan=OPEN_PLAN), "GIVEN", case)
    return run_once(tmp_path_factory, "open-course", case, OPEN_FIELD, leeway.evaluate_plan, percentile_doses=True)


@pytest.fixture(scope="module")
def by_fraction(evaluated_course):
    """Final doses a mm apart, and the `weights` (course, fraction, dose) that give every reported fraction's."""
    patient, error, final = rebuilt(evaluated_course, OPEN_PLAN)
    drawn = reported_courses(error, leeway.Result.load(evaluated_course).probability.samples).drawn
    nodes_mm, region = np.arange(-16.0, 17), Region.of(grid_of(evaluated_course / "dose/nominal.dcm"))
    doses = list(final.each([DoseRequest(region, Scenario((0, mm, 0))) for mm in nodes_mm]))
    weights = hats(nodes_mm, drawn.shifts_mm[:, 1:2] + drawn.offsets_mm[..., 1]).astype(np.float32)
    return SimpleNamespace(patient=patient, doses=doses, weights=weights)


def test_the_blur_is_that_of_the_plans_own_number_of_fractions(evaluated_course):
    result = leeway.Result.load(evaluated_course)
    assert result.fractions == 20
    assert result.scenarios[1].blur_mm == pytest.approx((0, 2.5 * np.sqrt(19 / 20), 0), abs=1e-3)


def test_the_sample_grows_until_its_intervals_are_two_points_either_way(evaluated_course):
    found = leeway.Result.load(evaluated_course).probability
    assert 0.3 < found.every_goal < found.sampled < 0.9
    assert 1000 < found.samples <= 2400
    widest = max(high - low for low, high in (found.interval, found.every_goal_interval))
    assert widest / 2 == pytest.approx(0.02, abs=0.002)


@pytest.mark.parametrize("role", ["tumour", "cord"], ids=["robust", "not robust"])
def test_a_goals_distribution_is_that_of_final_doses_added_as_eqd2(role, evaluated_course, by_fraction):
    result = leeway.Result.load(evaluated_course)
    nodes_gy, shares = in_roi(by_fraction.patient, role, by_fraction.doses)
    # With an alpha/beta of 1 Gy, twenty fractions of d have the course's EQD2 if 20 d (d + 1) is its sum of d (d + 1).
    # That adds little, so a few of the points tell how much.
    few = np.searchsorted(np.cumsum(shares), (np.arange(300) + 0.5) / 300)
    daily_gy = by_fraction.weights @ nodes_gy[:, few] / 20
    added_gy = (10 * (np.sqrt(1 + (daily_gy * (daily_gy + 1)).sum(axis=1) / 5) - 1) - daily_gy.sum(axis=1)).mean(axis=1)
    means_gy = by_fraction.weights.mean(axis=1) @ (nodes_gy @ shares) + added_gy
    found = distribution_of(result, role, "Dmean")
    assert found.percentiles == pytest.approx(np.percentile(means_gy, (10, 50, 90)), abs=0.07)
    assert np.median(added_gy) > 0.1
    goal = parse_goal(found.goal)
    assert found.met == pytest.approx(np.mean([goal.is_met(gy, result.tolerance) for gy in means_gy]), abs=0.03)


def test_the_distributions_agree_with_each_goals_sampled_share(evaluated_course):
    result = leeway.Result.load(evaluated_course)
    assert [(one.role, one.goal, one.met, one.courses) for one in result.distributions] == [
        (goal.role, goal.goal, goal.sampled, result.probability.samples) for goal in result.goals
    ]
    hot = distribution_of(result, "cord", "D1cc")
    assert hot.eqd2_gy == pytest.approx([gy * (gy / 20 + 1) / 3 for gy in hot.percentiles], abs=0.002)
    assert distribution_of(result, "cord", "Dmean").eqd2_gy is None


def test_the_percentile_doses_are_those_of_final_doses_summed_over_each_course(evaluated_course, by_fraction):
    """Within 2 % of the largest dose, as the estimate is; deep in the body, where the depths hardly move."""
    files = leeway.Result.load(evaluated_course).percentile_files
    expected_gy, low_gy, high_gy = (dose_gy(evaluated_course / file) for file in files)
    assert (low_gy <= high_gy + 1e-3).all()
    assert ((low_gy - 0.1 <= expected_gy) & (expected_gy <= high_gy + 0.1)).all()
    assert (high_gy - low_gy).max() > 0.25 * expected_gy.max()
    grid = by_fraction.doses[0].grid
    is_deep = (np.hypot(grid.x_mm, grid.y_mm[:, None]) < 55) & (expected_gy > 0)
    nodes_gy = np.array([dose.values[is_deep] for dose in by_fraction.doses])
    courses_gy = by_fraction.weights[:SHOWN_COURSES].mean(axis=1) @ nodes_gy
    summed_gy = courses_gy.mean(axis=0), *np.percentile(courses_gy, (10, 90), axis=0)
    for found_gy, twin_gy in zip((expected_gy, low_gy, high_gy), summed_gy, strict=True):
        assert np.abs(found_gy[is_deep] - twin_gy).max() < 0.02 * expected_gy.max()


def test_each_course_of_protons_draws_its_own_range(tmp_path):
    plan = Plan("given", Modality.PROTON, 2, (open_field(270, 1000.0, "proton"),))
    (tmp_path / "p.toml").write_text(RANGES)
    result = leeway.evaluate_plan(
        with_plan(plan.beams, tmp_path / "case"), out := tmp_path / "out", protocol=tmp_path / "p.toml"
    )
    assert {scenario.range_error_percent for scenario in result.scenarios} == {-4, 0, 4}
    patient, error, final = rebuilt(out, plan)
    region, drawn = Region.of(grid_of(out / "dose/nominal.dcm")), reported_courses(error, result.probability.samples)
    # The mean dose falls with the range, so its percentiles lie at those of the range.
    ranges = np.percentile(drawn.drawn.range_errors, (90, 50, 10))
    doses_gy, shares = in_roi(patient, "tumour", [final.in_region(region, Scenario(range_error=r)) for r in ranges])
    means_gy = doses_gy @ shares
    assert means_gy[2] > 1.05 * means_gy[0]
    found = distribution_of(result, "tumour", "Dmean")
    assert found.percentiles == pytest.approx(means_gy, abs=0.1 * (means_gy[2] - means_gy[0]))


@pytest.fixture(scope="module")
def traded(small_folder, tmp_path_factory):
    return run_once(tmp_path_factory, "traded", small_folder, ONE_FIELD, leeway.compare, trade_off=[0.8])


def test_a_plan_for_a_probability_comes_near_it_and_spares_the_organs(traded, small_folder, tmp_path):
    """It is steered to 0.8 to 0.84, and the two samples together err by 3 points."""
    likeliest = leeway.Result.load(traded / "optimized")
    result = leeway.plan(small_folder, tmp_path / "out", protocol=traded / "optimized/protocol.toml", probability=0.8)
    aim = result.probability.aim
    assert (aim.asked, aim.reached, likeliest.probability.aim) == (0.8, True, None)
    assert 0.77 < result.probability.sampled < 0.87 < 0.95 < likeliest.probability.sampled
    assert aim.steering == pytest.approx(result.probability.sampled, abs=0.04)
    assert not result.unmet_goals
    assert not result.broken_promises
    assert "probability_not_reached" not in result.warning_kinds
    for role in ("cord", "body"):
        assert result.rois[role].mean_dose_gy < 0.95 * likeliest.rois[role].mean_dose_gy
    point = Comparison.load(traded).trade_off[0]
    assert point.sampled == pytest.approx(result.probability.sampled, abs=0.01)
    assert point.mean_dose_gy == pytest.approx({role: roi.mean_dose_gy for role, roi in result.rois.items()}, rel=0.01)


def test_the_trade_off_has_each_methods_cheaper_plan(traded):
    found = Comparison.load(traded)
    assert [(one.method, one.asked) for one in found.trade_off] == [("optimized", 0.8), ("fixed", 0.8), ("margin", 0.8)]
    for point in found.trade_off:
        whole = found.methods[point.method]
        assert point.is_possible
        assert point.interval[0] < point.sampled < point.interval[1]
        assert 0.5 < point.sampled <= point.coverage
        assert point.sampled < whole.sampled
        assert point.mean_dose_gy["cord"] < whole.mean_dose_gy["cord"]


def test_the_margin_baseline_follows_the_recipe(traded):
    result = leeway.Result.load(traded / "margin")
    margin_mm = ndtri(0.95) * np.sqrt(3**2 + 2**2 / 10) + 0.7 * 2 * np.sqrt(0.9)
    assert result.margins_mm == pytest.approx({"anterior": margin_mm, "posterior": margin_mm}, abs=0.01)
    assert result.probability.coverage > 0.85


def test_an_aim_out_of_reach_gives_the_likeliest_plan_and_a_warning(small_folder, tmp_path, monkeypatch):
    monkeypatch.setattr("leeway.evaluate.sampling._HALF_WIDTH", 0.05)  # 500 courses will do
    (tmp_path / "p.toml").write_text(
        ONE_FIELD.replace('{ goals = ["Dmean <= 30', '{ robust = true, goals = ["Dmax <= 12')
    )
    aimed, likeliest = (
        leeway.plan(small_folder, tmp_path / str(aim), protocol=tmp_path / "p.toml", probability=aim)
        for aim in (0.95, 1)
    )
    assert not aimed.probability.aim.reached
    assert 0.1 < aimed.probability.sampled == likeliest.probability.sampled < 0.9
    assert aimed.probability.aim.steering == pytest.approx(aimed.probability.sampled, abs=0.05)
    assert aimed.uncertainty_sets == likeliest.uncertainty_sets
    assert sorted(aimed.warning_kinds) == sorted([*likeliest.warning_kinds, "probability_not_reached"])
    assert any("95% was not reached" in warning for warning in aimed.warnings)
