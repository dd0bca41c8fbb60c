"""A run's findings as the records of `result.json`."""

import shlex
from collections.abc import Sequence
from dataclasses import asdict

import numpy as np

from leeway.evaluate.goals import Verdict
from leeway.evaluate.probability import Probability
from leeway.evaluate.sampling import wilson_interval
from leeway.evaluate.scenarios import Outcome
from leeway.machines.file import DEFAULT_MACHINE, fingerprint, load_machine
from leeway.model import result as records
from leeway.model.about import DISCLAIMER, VERSION
from leeway.model.arrays import Mask
from leeway.model.choices import Axes, Modality
from leeway.model.plan import Beam, PhotonBeam, ProtonBeam
from leeway.model.uncertainty import NO_SHIFT, NOMINAL, directions_of
from leeway.workflows.findings import Findings
from leeway.workflows.run import Run

_FINAL_ENGINE = {Modality.PHOTON: "collapsed-cone", Modality.PROTON: "sub-spot pencil-beam"}
_LEAST_BINDING_PRICE = 0.001
_STEPS_PER_RECORD = 10


def result_of(findings: Findings, outcomes: Sequence[Outcome], run: Run) -> records.Result:
    protocol, planned, nominal = findings.protocol, findings.planned, outcomes[0]
    method, plan = findings.method, planned.plan
    unmet = [verdict for verdict in nominal.verdicts if not verdict.is_met]
    never_held = [v for own in outcomes if own.scenario.shift_mm == NO_SHIFT for v in own.verdicts if not v.is_met]
    rois = {
        role: records.RoiRecord(
            name=roi.structure.name,
            volume_cc=round(roi.solid.volume_cc, 2),
            robust=roi.role.is_robust,
            target=roi.role.is_target,
            mean_dose_gy=round(nominal.dvhs[role].mean_gy, 3),
            mask_file=records.mask_file(role),
        )
        for role, roi in findings.judge.patient.rois.items()
    }
    return records.Result(
        task="plan" if method else "evaluate",
        method=method,
        scenario_search=findings.options.scenarios,
        leeway_version=VERSION,
        disclaimer=DISCLAIMER,
        modality=plan.modality.value,
        machine=findings.machine.name,
        protocol=protocol.name,
        fractions=plan.fractions or max(beam.fractions or 0 for beam in plan.beams),
        setup_error=records.SetupErrorRecord(**asdict(protocol.setup_error)),
        tolerance=records.ToleranceRecord(**asdict(protocol.tolerance)),
        probability=_probability(findings, is_possible=not unmet),
        uncertainty_sets={
            role: {f"{d}_mm": own[d] for d in directions_of(Axes.ALL)} for role, own in findings.assessment.sets.items()
        },
        margins_mm={str(side): mm for side, mm in planned.margins_mm.items()} or None,
        goals=_goal_summaries(findings, nominal, is_possible=not unmet),
        unmet_goals=[_goal_record(verdict, required=False) for verdict in unmet],
        rois=rois,
        beams=[_beam_record(beam) for beam in plan.beams],
        scenarios=[_scenario_record(outcome, unmet if outcome is nominal else never_held) for outcome in outcomes],
        min_max_files=[records.dose_file(name) for name in records.MIN_MAX_NAMES if findings.options.min_max],
        history=[
            records.StepRecord(
                iteration=step.iteration,
                stage=step.stage.rpartition(". ")[2],
                distances_mm={r: {d: round(mm, 2) for d, mm in own.items()} for r, own in step.distances_mm.items()},
            )
            for step in run.steps[::_STEPS_PER_RECORD]
            if step.distances_mm
        ],
        inputs=records.InputRecord(
            command=_command(findings),
            patient_id=findings.source.attributes.get("PatientID", ""),
            plan_label=plan.label,
            structure_set_uid=findings.source.structure_set_uid,
            frame_of_reference_uid=findings.source.attributes.get("FrameOfReferenceUID", ""),
            machine_sha256=fingerprint(findings.machine),
        ),
        warnings=list(dict.fromkeys(run.warnings)),
        timing_s=run.timing_s,
        files=[],
    )


def _command(findings: Findings) -> str:
    options, modality, method = findings.options, findings.planned.plan.modality, findings.method
    words = ["leeway", "plan" if method else "evaluate", "CASE", "-o", "OUT", "--protocol", records.PROTOCOL_FILE]
    if method:
        words += ["--modality", modality, "--method", method, "--scenarios", options.scenarios]
    else:
        words += ["--plan", records.plan_file(NOMINAL.name)]
    if fingerprint(findings.machine) != fingerprint(load_machine(DEFAULT_MACHINE[modality])):
        words += ["--machine", "MACHINE_FILE"]
    for flag, pick in vars(options.picks).items():
        if pick is not None and (method or flag != "plan"):
            words += [f"--{flag}", str(pick)]
    for role, name in options.rois.items():
        words += ["--roi", f"{role}={name}"]
    return shlex.join(words + ["--min-max"] * options.min_max)


def _probability(findings: Findings, is_possible: bool) -> records.ProbabilityRecord:
    found = findings.assessment
    distances_mm = np.array([own.distances_mm for own in found.sets.values()])
    return records.ProbabilityRecord(
        claimed=round(Probability(findings.protocol.setup_error)(distances_mm), 4) if is_possible else 0.0,
        sampled=round(float(found.sample.passed.mean()), 4),
        interval=_interval(found.sample.passed),
        samples=len(found.sample.passed),
        engine=f"the fast dose, corrected by the {_FINAL_ENGINE[findings.planned.plan.modality]} dose",
        check=records.CheckRecord(
            shifts=found.check.shifts,
            same_verdict=found.check.same_verdict,
            largest_error={unit: round(error, 3) for unit, error in found.check.largest_error.items()},
        ),
    )


def _interval(passed: Mask) -> tuple[float, float]:
    low, high = wilson_interval(passed)
    return round(low, 4), round(high, 4)


def _goal_summaries(findings: Findings, nominal: Outcome, is_possible: bool) -> list[records.GoalSummary]:
    planned, sample, summaries = findings.planned, findings.assessment.sample, []
    for verdict in nominal.verdicts:
        key = verdict.role, verdict.goal
        is_met = sample.is_met[:, sample.goals.index(key)]
        price = planned.prices.get(key, 0.0) if planned.prices and is_possible else None
        summaries.append(
            records.GoalSummary(
                role=verdict.role,
                goal=str(verdict.goal),
                unit=verdict.goal.metric.unit,
                sampled=round(float(is_met.mean()), 4),
                interval=_interval(is_met),
                price=price and round(price, 4),
                binds=(price or 0.0) >= _LEAST_BINDING_PRICE,
                conflicts=not is_possible and bool(planned.opposed) and (key in planned.opposed or not verdict.is_met),
            )
        )
    return summaries


def _scenario_record(outcome: Outcome, unmet: Sequence[Verdict]) -> records.ScenarioRecord:
    """A goal is promised without error and at the ends of its role's set, unless it has been given up."""
    scenario = outcome.scenario
    given_up = {(verdict.role, verdict.goal) for verdict in (*unmet, *outcome.verdicts) if not verdict.is_met}
    goals = [
        _goal_record(v, (scenario is NOMINAL or v.role in scenario.roles) and (v.role, v.goal) not in given_up)
        for v in outcome.verdicts
    ]
    return records.ScenarioRecord(
        name=scenario.name,
        shift_mm=scenario.shift_mm,
        range_error_percent=round(100 * scenario.range_error, 6),
        dose_file=records.dose_file(scenario.name),
        plan_file=records.plan_file(scenario.name),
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
