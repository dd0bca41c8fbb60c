"""The figures of docs/accuracy.md."""

import numpy as np
import pytest

import accuracy
import leeway

pytestmark = pytest.mark.usefixtures("shared")


def test_photon_output_matches_tg71():
    assert np.abs(accuracy.output_errors_percent()).max() < 2


def test_photon_depth_doses_match_measurement():
    # The tables ignore that a field is wider far below the isocentre, which costs up to 4 % at SSD 100 cm.
    assert np.abs(accuracy.tg71_depth_dose_errors_percent()).max() < 4
    assert np.abs(accuracy.other_linac_depth_dose_errors_percent()).max() < 4


def test_photon_profiles_match_measurement():
    assert np.mean(accuracy.profile_gammas() <= 1) > 0.95


@pytest.mark.parametrize("energy_mev", [70, 100, 150, 200, 230])
def test_proton_spots_match_monte_carlo(energy_mev):
    r80_mm, integral_percent, on_axis_percent = accuracy.spot_errors(energy_mev)
    assert abs(r80_mm) < 0.5
    assert integral_percent < 3
    assert on_axis_percent < 10


@pytest.mark.parametrize("off_grid", [False, True])
def test_the_dvh_matches_the_analytical_shapes(off_grid):
    assert np.mean(np.abs(accuracy.dvh_errors_percent(off_grid)) <= 3) >= 0.95


def test_the_dvh_command_reports_those_values(shared):
    folder = shared / "dvh-nelms"
    found = leeway.dvh(folder / "structures/Cone_20_0.dcm", folder / "doses/Linear_SupInf_2mm_Aligned.dcm")
    (roi,) = found["rois"]
    assert [roi["volume_cc"], roi["metrics"]["D95%"]] == pytest.approx([4.0715, 13.195], rel=0.01)


def test_the_real_patient_has_its_published_volumes(shared):
    (structure_set,) = leeway.inspect(shared / "pelvis-003")["structure_sets"]
    volumes_cc = {roi["name"]: roi["volume_cc"] for roi in structure_set["rois"]}
    expected = {"prostata": 49.3, "RettoAno": 91.9, "vescica": 294.7, "femoreSin": 189.1, "External": 32367}
    assert {name: volumes_cc[name] for name in expected} == pytest.approx(expected, rel=0.002)


@pytest.mark.parametrize("modality", ["photon", "proton"])
def test_the_real_patient_is_planned(shared, modality, tmp_path):
    result = leeway.plan(shared / "pelvis-003", tmp_path / "out", modality=modality, protocol="prostate-tight")
    assert not result.unmet_goals
    assert result.rois["rectum"].name == "RettoAno"
    assert result.probability.claimed > 0.7
    assert all(goal.met for scenario in result.scenarios for goal in scenario.goals if goal.required)
