"""No verdict is kinder than the plan deserves. Each is broken on purpose here, and must then say so."""

import numpy as np
import pytest
from typer.testing import CliRunner

import leeway
from leeway.cli.app import app
from leeway.evaluate import assessment
from leeway.evaluate.estimate import Estimate
from leeway.evaluate.nominal_goals import NominalGoals
from leeway.model.choices import Axes
from leeway.model.goal import Tolerance
from leeway.model.scenario import ScenarioBatch
from leeway.model.setup_error import SetupError
from leeway.optimize import method
from leeway.protocols.goal_syntax import parse_goal
from leeway.results import wording
from leeway.uncertainty.probability import draw_shifts_mm
from leeway.uncertainty.sets import UncertaintySet
from phantoms import QUICK_PROTOCOL, open_field, with_plan

# One open field from the front, whose edge lies just beside the cord.
OPEN_FIELD_GOALS = """
format = 1
fractions = 2
setup_error = { sigma_mm = 3.0, bound_mm = 6.0 }
tolerance = { dose_gy = 0.2 }
roles.tumour = { robust = true, goals = ["Dmean >= 11 Gy"] }
roles.cord = { goals = ["Dmean <= 6.6 Gy", "V10Gy <= 42%", "D1cc <= 15 Gy", "Dmax <= 17 Gy"] }
roles.body = { goals = ["Dmax <= 30 Gy"] }
"""


@pytest.fixture(scope="module")
def open_case(tmp_path_factory):
    folder = with_plan([open_field(0, 1000.0)], tmp_path_factory.mktemp("open"))
    (folder / "p.toml").write_text(OPEN_FIELD_GOALS)
    return folder


@pytest.fixture(scope="module")
def lateral_case(tmp_path_factory):
    """The same field from the side, so that errors along one axis cross its edge."""
    folder = with_plan([open_field(270, 1000.0)], tmp_path_factory.mktemp("lateral"))
    (folder / "p.toml").write_text(
        OPEN_FIELD_GOALS.replace("{ sigma", '{ axes = "ap", sigma').partition("roles.cord")[0]
    )
    return folder


def evaluated(case, out):
    return leeway.evaluate_plan(case, out, protocol=case / "p.toml")


def test_goals_that_are_not_robust_are_sampled_and_lower_the_headline(open_case, tmp_path, monkeypatch):
    estimates, values = [], NominalGoals.values
    monkeypatch.setattr(NominalGoals, "values", lambda self, *at: estimates.append(self) or values(self, *at))
    result = evaluated(open_case, tmp_path / "out")
    found, shares = result.probability, {goal.goal: goal.sampled for goal in result.goals if goal.role != "tumour"}
    assert not result.unmet_goals
    assert 0.1 < shares["Dmean <= 6.6 Gy"] < 0.9
    assert shares["Dmax <= 30 Gy"] == 1
    assert found.sampled + min(shares.values()) - 1 <= found.every_goal <= min(shares.values())
    assert found.every_goal < found.sampled - 0.1
    page = (tmp_path / "out/report.html").read_text()
    assert f"<b>{wording.percent(found.every_goal)}</b> chance that every goal is met" in page
    assert f"<b>{wording.percent(found.sampled)}</b> chance that the robust goals are met" in page
    for shift_mm in draw_shifts_mm(SetupError(sigma_mm=(3, 3, 3), bound_mm=(6, 6, 6)), 4, seed=5):
        leeway.compute_dose(open_case, tmp_path / "dose.dcm", shift_mm=shift_mm, overwrite=True)
        for (role, goal), value in zip(
            estimates[0].goals, estimates[0].values(ScenarioBatch(shift_mm[None]))[0], strict=True
        ):
            rois = leeway.dvh(open_case, tmp_path / "dose.dcm", metrics=[str(goal.metric)])["rois"]
            exact = next(roi for roi in rois if roi["name"] == result.rois[role].name)["metrics"][str(goal.metric)]
            assert value == pytest.approx(exact, abs=0.2 if goal.metric.unit == "Gy" else 2)


def test_a_promise_that_the_written_dose_misses_is_reported_broken(open_case, tmp_path, monkeypatch):
    bounds = {"tumour": UncertaintySet((6.0,) * 6)}
    monkeypatch.setattr(assessment, "verified_sets", lambda *_: bounds)
    words = ["evaluate", open_case, "-o", tmp_path / "out", "--protocol", open_case / "p.toml"]
    done, result = CliRunner().invoke(app, list(map(str, words))), leeway.Result.load(tmp_path / "out")
    missed = {s.name: s.goals[0] for s in result.scenarios if s.goals[0].value < 10.8}
    assert "tumour-right" in missed
    assert all(goal.required and not goal.met for goal in missed.values())
    assert {promise.scenario: promise.goal for promise in result.broken_promises} == missed
    assert done.exit_code == 3
    assert f"MISSED {min(goal.value for goal in missed.values()):.2f} Gy" in done.stdout
    assert "A promise is broken" in done.stdout
    assert "A promise is broken" in (tmp_path / "out/report.html").read_text()


def spoil_the_estimate(monkeypatch, heals_after):
    """Away from its anchors it promises 4 Gy too much, until it has this many sampled shifts among them."""
    doses_gy = Estimate.doses_gy
    sampled_mm = draw_shifts_mm(SetupError(Axes.AP, (3, 3, 3), (6, 6, 6)), 500, seed=20150610)

    def spoilt(self, role, batch):
        shifts_mm, anchors_mm = batch.shifts_mm, np.array([anchor.shift_mm for anchor in self.corrections.anchors])
        is_sampled, is_anchor = ((at[:, None] == sampled_mm).all(axis=2).any(axis=1) for at in (shifts_mm, anchors_mm))
        return doses_gy(self, role, batch) + 4 * is_sampled[:, None] * (is_anchor.sum() < heals_after)

    monkeypatch.setattr(Estimate, "doses_gy", spoilt)


def test_a_poor_estimate_is_improved_and_named_if_it_stays_poor(lateral_case, tmp_path, monkeypatch):
    sound = evaluated(lateral_case, tmp_path / "sound").probability
    assert 0.3 < sound.sampled < 0.9
    assert not sound.check.doubtful
    with monkeypatch.context() as patch:
        spoil_the_estimate(patch, heals_after=4)
        healed = evaluated(lateral_case, tmp_path / "healed")
    assert healed.probability.check.added_shifts >= 8
    assert healed.probability.sampled == pytest.approx(sound.sampled, abs=0.02)
    assert "was improved with final doses" in wording.engine_in_words(healed)
    spoil_the_estimate(monkeypatch, heals_after=500)
    poor = evaluated(lateral_case, tmp_path / "poor")
    assert poor.probability.check.doubtful
    assert any("for tumour is less certain" in w and "4 Gy off for tumour Dmean" in w for w in poor.warnings)


def test_a_set_that_shrinks_after_stage_1_is_named_and_takes_the_prices_with_it(small_folder, tmp_path, monkeypatch):
    stage_2 = method.minimize_healthy_dose

    def shrunken(geometry, evaluator, lattice, distances_mm):
        return stage_2(geometry, evaluator, lattice, 0.3 * distances_mm)

    (tmp_path / "p.toml").write_text(QUICK_PROTOCOL)
    monkeypatch.setattr(method, "minimize_healthy_dose", shrunken)
    result = leeway.plan(small_folder, tmp_path / "out", protocol=tmp_path / "p.toml")
    assert any("tumour had to shrink" in w and "anterior from 2.0 to 0.6 mm" in w for w in result.warnings)
    assert any("prices belong to the larger sets" in warning for warning in result.warnings)
    assert [goal.price for goal in result.goals] == [None]


def test_the_limiting_goal_is_chosen_by_the_users_tolerance(planned_small):
    result = leeway.Result.load(planned_small)
    near = {"D95% >= 30 Gy": 29.7, "V30Gy >= 95%": 94.8}
    goals = [result.scenarios[0].goals[0].model_copy(update={"goal": goal, "value": near[goal]}) for goal in near]
    scenarios = [s.model_copy(update={"goals": goals + s.goals[1:]}) for s in result.scenarios]
    for dose_gy, expected in ((0.5, "D95% >= 30 Gy"), (2.0, "V30Gy >= 95%")):
        assert parse_goal(expected).is_met(near[expected], Tolerance(dose_gy))
        tolerance = result.tolerance.model_copy(update={"dose_gy": dose_gy})
        changed = result.model_copy(update={"scenarios": scenarios, "tolerance": tolerance})
        assert wording.leeways(changed)[0].closest_goals["tumour"] == expected
