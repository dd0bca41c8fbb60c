"""Whole runs, judged from the files that they write."""

import json
import re
from dataclasses import replace

import numpy as np
import pydicom
import pytest

import leeway
from leeway.anatomy.solid import solid_of
from leeway.dicom.files import scan
from leeway.dicom.read_case import read_case
from leeway.dicom.read_dose import read_dose
from leeway.dicom.read_plan import read_plan
from leeway.dicom.write_case import write_case
from leeway.evaluate.dvh import dvh_of
from leeway.model.choices import Modality
from leeway.model.geometry import BeamGeometry
from leeway.model.goal import Tolerance
from leeway.model.plan import PhotonBeam, Plan, Segment
from leeway.protocols.goal_syntax import parse_goal
from machine_limits import check_machine_limits
from phantoms import SMALL_PROTOCOL, small_case


def test_only_the_conflicting_distances_shrink_as_in_the_paper(planned_sample):
    sets = json.loads((planned_sample / "result.json").read_text())["uncertainty_sets"]
    assert sets["target"]["posterior_mm"] == sets["rectum"]["anterior_mm"] == 10
    assert 5 < sets["target"]["anterior_mm"] < 9.9
    assert 5 < sets["rectum"]["posterior_mm"] < 9.9


def test_the_written_doses_meet_every_required_goal(planned_sample, sample):
    result, required = leeway.Result.load(planned_sample), 0
    solids = {s.name: solid_of(s) for s in read_case(sample, [])[0].structures}
    for scenario in result.scenarios:
        with scan(planned_sample / scenario.dose_file) as found:
            written = read_dose(found.files[0], [])
        for record in (record for record in scenario.goals if record.required):
            goal = parse_goal(record.goal)
            value = dvh_of(solids[result.rois[record.role].name], written).value(goal.metric)
            assert value == pytest.approx(record.value, abs=0.02)
            assert goal.is_met(value, Tolerance())
            required += 1
    assert required == 9 + 2 * 2 + 2 * 3


def test_each_written_plan_gives_its_written_dose(planned_sample, sample, tmp_path):
    shifted = leeway.Result.load(planned_sample).scenarios[1]
    for dose_file, options in (
        ("dose/nominal.dcm", {"plan": planned_sample / "plan.dcm"}),
        (shifted.dose_file, {"plan": planned_sample / shifted.plan_file}),
        (shifted.dose_file, {"plan": planned_sample / "plan.dcm", "shift_mm": shifted.shift_mm}),
    ):
        leeway.compute_dose(sample, tmp_path / "again.dcm", overwrite=True, **options)
        with scan(planned_sample / dose_file) as one, scan(tmp_path / "again.dcm") as other:
            written, again = read_dose(one.files[0], []), read_dose(other.files[0], [])
        assert np.abs(again.values[again.grid.box_of(written.grid)] - written.values).max() < 0.05


def test_evaluate_finds_the_planned_distances_or_larger_ones(planned_sample, sample, tmp_path):
    planned = leeway.Result.load(planned_sample)
    found = leeway.evaluate_plan(sample, tmp_path / "out", plan=planned_sample / "plan.dcm", axes="ap")
    for role, distances_mm in planned.uncertainty_sets.items():
        assert all(mm <= found.uncertainty_sets[role][key] < mm + 1 for key, mm in distances_mm.items())
    assert found.files == planned.files
    assert found.probability.sampled == pytest.approx(planned.probability.sampled, abs=0.03)
    assert planned.probability.claimed <= planned.probability.interval[1]
    moved = pydicom.dcmread(tmp_path / "out" / found.scenarios[1].plan_file)
    beam = (moved.get("BeamSequence") or moved.IonBeamSequence)[0]
    first = (beam.get("ControlPointSequence") or beam.IonControlPointSequence)[0]
    assert list(first.IsocenterPosition) == pytest.approx(found.scenarios[1].shift_mm)


def test_each_dose_refers_to_a_plan_of_its_own_with_the_isocentre_moved(planned_sample, sample):
    result, structures = leeway.Result.load(planned_sample), pydicom.dcmread(sample / "RTSTRUCT.dcm")
    identities = set()
    for scenario in result.scenarios:
        dose, plan = (pydicom.dcmread(planned_sample / name) for name in (scenario.dose_file, scenario.plan_file))
        assert dose.ReferencedRTPlanSequence[0].ReferencedSOPInstanceUID == plan.SOPInstanceUID
        assert plan.ReferencedStructureSetSequence[0].ReferencedSOPInstanceUID == structures.SOPInstanceUID
        assert dose.DoseType == {"photon": "PHYSICAL", "proton": "EFFECTIVE"}[result.modality]
        for keyword in ("PatientID", "PatientName", "StudyInstanceUID", "FrameOfReferenceUID"):
            assert dose.get(keyword) == plan.get(keyword) == structures.get(keyword)
        for beam in plan.get("BeamSequence") or plan.IonBeamSequence:
            first = (beam.get("ControlPointSequence") or beam.IonControlPointSequence)[0]
            assert list(first.IsocenterPosition) == pytest.approx(scenario.shift_mm)
        identities |= {plan.SOPInstanceUID, dose.SOPInstanceUID, plan.RTPlanLabel}
    assert len(identities) == 3 * len(result.scenarios)
    assert next(s for s in result.scenarios if s.name == "target-anterior").shift_mm[1] < 0


def test_the_report_says_which_way_the_patient_lies(planned_sample):
    page, result = (planned_sample / "report.html").read_text(), leeway.Result.load(planned_sample)
    said_mm = float(re.search(r"more posterior</td>.*?([\d.]+) mm</b></td>\s*<td[^>]*>target D", page)[1])
    assert said_mm == pytest.approx(result.uncertainty_sets["target"]["anterior_mm"], abs=0.1)
    assert "not a medical device" in page


def test_the_sample_keeps_its_machines_limits(planned_sample):
    check_machine_limits(planned_sample)


def test_the_goals_that_pull_against_each_other_have_a_price(planned_sample):
    goals = {(goal.role, goal.goal.split()[0]): goal for goal in leeway.Result.load(planned_sample).goals}
    assert goals["rectum", "V60Gy"].binds
    assert goals["target", "Dmin"].binds or goals["target", "D98%"].binds
    assert goals["bladder", "V70Gy"].price == 0
    assert goals["rectum", "V60Gy"].interval[0] < goals["rectum", "V60Gy"].sampled < 1


def test_a_given_plan_supplies_beams_leaves_and_fractions_and_the_machine_limits_hold(tmp_path):
    edges_mm = np.arange(-60.0, 61, 10)
    beams = tuple(
        PhotonBeam(
            name=f"<b>{gantry}</b> ü",
            geometry=BeamGeometry((2.0, -3.0, 1.0), gantry, 30.0, couch),
            machine_name="LINAC 2",
            leaf_edges_mm=edges_mm,
            segments=(Segment(10.0, (-9, 9, -9, 9), np.tile([[-9.0], [9.0]], 12)),),
        )
        for gantry, couch in ((40.0, 0.0), (100.0, 15.0), (280.0, 0.0))
    )
    case = replace(small_case(), structures=small_case().structures[:2], plan=Plan("given", Modality.PHOTON, 5, beams))
    write_case(case, "GIVEN", tmp_path / "case")
    (tmp_path / "p.toml").write_text(SMALL_PROTOCOL)
    result = leeway.plan(tmp_path / "case", tmp_path / "out", protocol=tmp_path / "p.toml")
    assert not result.unmet_goals
    assert any("outlined from the CT" in warning for warning in result.warnings)
    assert any("5 fractions are used, not the protocol's 10" in w and "--fractions" in w for w in result.warnings)
    page = (tmp_path / "out/report.html").read_text()
    assert "<b>40" not in page
    assert "&lt;b&gt;40" in page
    with scan(tmp_path / "out/plan.dcm") as found:
        plan = read_plan(found.files[0], "HFS", [])
    assert plan.fractions == 5
    assert [(b.name, b.geometry, b.machine_name) for b in plan.beams] == [
        (b.name, b.geometry, "LINAC 2") for b in beams
    ]
    assert np.array_equal(plan.beams[0].leaf_edges_mm, edges_mm)
    check_machine_limits(tmp_path / "out", max_segments=12)
