"""Writing what a run found: the plan, each scenario's dose and plan, the report and `result.json`."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np

from leeway.dicom.copy_plan import OriginalPlan
from leeway.dicom.header import Instance, Source
from leeway.dicom.write_dose import write_dose
from leeway.dicom.write_plan import write_plan
from leeway.dose.final import FinalDose
from leeway.evaluate.goals import Judge, Verdict
from leeway.evaluate.probability import Probability
from leeway.evaluate.sampling import Sample
from leeway.evaluate.scenarios import Outcome, scenario_doses
from leeway.model import result as records
from leeway.model.about import DISCLAIMER, VERSION
from leeway.model.choices import Axes
from leeway.model.grid import Volume
from leeway.model.plan import Beam, PhotonBeam, Plan, ProtonBeam
from leeway.model.protocol import Protocol
from leeway.model.result import RESULT_FILE, Result
from leeway.model.uncertainty import NOMINAL, Scenario, UncertaintySet, axis_scenarios, directions_of
from leeway.report.page import write_report
from leeway.workflows.output import files_in
from leeway.workflows.run import Run, Stage

REPORT_FILE = "report.html"
_DOSES = Stage("Writing each scenario's dose", "doses", (0.82, 0.95))
_REPORT = Stage("Drawing the report", "report", (0.95, 1.0))


@dataclass(frozen=True, eq=False)
class Findings:
    """`original` is the file of a plan made elsewhere, which is copied rather than written anew."""

    protocol: Protocol
    machine_name: str
    plan: Plan
    dose: FinalDose
    sets: dict[str, UncertaintySet]
    sample: Sample
    original: OriginalPlan | None = None


def write_findings(findings: Findings, judge: Judge, ct_hu: Volume, source: Source, folder: Path, run: Run) -> Result:
    scenarios = axis_scenarios(findings.sets, findings.protocol.setup_error.axes)
    outcomes: list[Outcome] = []
    with run.stage(_DOSES):
        for outcome, dose_gy in scenario_doses(judge, findings.dose, scenarios):
            _write_scenario(findings, outcome.scenario, scenarios.index(outcome.scenario), dose_gy, source, folder)
            if outcome.scenario is NOMINAL:
                nominal_gy = dose_gy
            outcomes.append(outcome)
            run.advance(len(outcomes) / len(scenarios))
        outcomes.sort(key=lambda outcome: scenarios.index(outcome.scenario))
    with run.stage(_REPORT):
        result = _result(findings, judge, outcomes, run)
        write_report(result, judge.patient, ct_hu, nominal_gy, outcomes, folder / REPORT_FILE)
    result = result.model_copy(update={"timing_s": run.timing_s, "files": sorted([*files_in(folder), RESULT_FILE])})
    (folder / RESULT_FILE).write_text(result.model_dump_json(indent=2) + "\n", encoding="utf-8")
    return result


def _plan_file(scenario: Scenario) -> str:
    return "plan.dcm" if scenario is NOMINAL else f"shifted-plans/{scenario.name}.dcm"


def _dose_file(scenario: Scenario) -> str:
    return f"dose/{scenario.name}.dcm"


def _write_scenario(
    findings: Findings, scenario: Scenario, number: int, dose_gy: Volume, source: Source, folder: Path
) -> None:
    """Planning systems keep one dose per plan, so each shifted dose gets a plan of its own, with a label of its own."""
    role, _, direction = scenario.name.rpartition("-")
    plan, label = findings.plan, "Leeway" if scenario is NOMINAL else f"{number:02d} {role[:8]} {direction[:4]}"
    plan_instance, path = Instance.new(f"Leeway {scenario.name}"), folder / _plan_file(scenario)
    if findings.original is None:
        write_plan(replace(plan.shifted(scenario.shift_mm), label=label), source, plan_instance, path)
    else:
        findings.original.write_moved(scenario.shift_mm, label, plan_instance, path)
    dose_instance = Instance.new(plan_instance.description)
    write_dose(dose_gy, plan.modality, plan_instance.uid, source, dose_instance, folder / _dose_file(scenario))


def _result(findings: Findings, judge: Judge, outcomes: Sequence[Outcome], run: Run) -> Result:
    protocol, nominal, sample = findings.protocol, outcomes[0], findings.sample
    unmet = [verdict for verdict in nominal.verdicts if not verdict.is_met]
    distances_mm = np.array([own.distances_mm for own in findings.sets.values()])
    claimed = 0.0 if unmet else Probability(protocol.setup_error)(distances_mm)
    rois = {
        role: records.RoiRecord(
            name=roi.structure.name,
            volume_cc=round(roi.solid.volume_cc, 2),
            robust=roi.role.is_robust,
            mean_dose_gy=round(nominal.dvhs[role].mean_gy, 3),
        )
        for role, roi in judge.patient.rois.items()
    }
    return Result(
        task="plan" if findings.original is None else "evaluate",
        leeway_version=VERSION,
        disclaimer=DISCLAIMER,
        modality=findings.plan.modality.value,
        machine=findings.machine_name,
        protocol=protocol.name,
        fractions=findings.plan.fractions or max(beam.fractions or 0 for beam in findings.plan.beams),
        setup_error=records.SetupErrorRecord(**asdict(protocol.setup_error)),
        tolerance=records.ToleranceRecord(**asdict(protocol.tolerance)),
        probability=records.ProbabilityRecord(
            claimed=round(claimed, 4),
            sampled=round(sample.probability, 4),
            interval=(round(sample.interval[0], 4), round(sample.interval[1], 4)),
            samples=len(sample.passed),
        ),
        uncertainty_sets={
            role: {f"{d}_mm": own[d] for d in directions_of(Axes.ALL)} for role, own in findings.sets.items()
        },
        unmet_goals=[_goal_record(verdict, required=False) for verdict in unmet],
        rois=rois,
        beams=[_beam_record(beam) for beam in findings.plan.beams],
        scenarios=[_scenario_record(outcome, unmet) for outcome in outcomes],
        warnings=list(dict.fromkeys(run.warnings)),
        timing_s=run.timing_s,
        files=[],
    )


def _scenario_record(outcome: Outcome, unmet: Sequence[Verdict]) -> records.ScenarioRecord:
    """A goal is promised without error and at the ends of its role's set, unless it fails even without error."""
    scenario, given_up = (
        outcome.scenario,
        {(verdict.role, verdict.goal) for verdict in (*unmet, *outcome.verdicts) if not verdict.is_met},
    )
    goals = [
        _goal_record(v, (scenario is NOMINAL or v.role in scenario.roles) and (v.role, v.goal) not in given_up)
        for v in outcome.verdicts
    ]
    return records.ScenarioRecord(
        name=scenario.name,
        shift_mm=scenario.shift_mm,
        dose_file=_dose_file(scenario),
        plan_file=_plan_file(scenario),
        goals=goals,
    )


def _goal_record(verdict: Verdict, required: bool) -> records.GoalRecord:
    return records.GoalRecord(
        role=verdict.role,
        goal=str(verdict.goal),
        value=round(verdict.value, 3),
        unit=verdict.goal.metric.unit,
        met=verdict.is_met,
        required=required,
    )


def _beam_record(beam: Beam) -> records.BeamRecord:
    layers = beam.layers if isinstance(beam, ProtonBeam) else ()
    return records.BeamRecord(
        name=beam.name,
        gantry_deg=beam.geometry.gantry_deg,
        collimator_deg=beam.geometry.collimator_deg,
        couch_deg=beam.geometry.couch_deg,
        isocenter_mm=beam.geometry.isocenter_mm,
        meterset=round(beam.meterset or 0.0, 3),
        segments=len(beam.segments) if isinstance(beam, PhotonBeam) else 0,
        layers=len(layers),
        spots=sum(len(layer.metersets) for layer in layers),
    )
