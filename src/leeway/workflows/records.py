"""A run's findings as the records of `result.json`."""

import shlex
from collections.abc import Sequence
from dataclasses import asdict

import numpy as np

from leeway.evaluate.goals import Verdict
from leeway.evaluate.probability import Probability
from leeway.evaluate.sampling import Check, Sample, wilson_interval
from leeway.evaluate.scenarios import Outcome
from leeway.machines.file import DEFAULT_MACHINE, fingerprint, load_machine
from leeway.model import result as records
from leeway.model.about import DISCLAIMER, VERSION
from leeway.model.arrays import Mask
from leeway.model.choices import Axes, DensityOverrides, Modality
from leeway.model.plan import Beam, PhotonBeam, ProtonBeam
from leeway.model.uncertainty import NOMINAL, Scenario, directions_of
from leeway.workflows.findings import Findings
from leeway.workflows.run import Run

_FINAL_ENGINE = {Modality.PHOTON: "collapsed-cone", Modality.PROTON: "sub-spot pencil-beam"}
_LEAST_BINDING_PRICE = 0.001
_STEPS_PER_RECORD = 10


def result_of(
    findings: Findings, outcomes: Sequence[Outcome], samples: Sequence[tuple[Sample, Check]], run: Run
) -> records.Result:
    """`samples` are that of the robust goals, and that of any others."""
    protocol, planned, nominal = findings.protocol, findings.planned, outcomes[0]
    method, plan = findings.method, planned.plan
    unmet = [verdict for verdict in nominal.verdicts if not verdict.is_met]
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
        probability=_probability(findings, samples, is_possible=not unmet),
        uncertainty_sets={
            role: {f"{d}_mm": own[d] for d in directions_of(Axes.ALL)} for role, own in findings.assessment.sets.items()
        },
        margins_mm={str(side): mm for side, mm in planned.margins_mm.items()} or None,
        goals=_goal_summaries(findings, nominal, [sample for sample, _ in samples], is_possible=not unmet),
        unmet_goals=[_goal_record(verdict, NOMINAL) for verdict in unmet],
        broken_promises=_broken_promises(outcomes),
        rois=rois,
        beams=[_beam_record(beam) for beam in plan.beams],
        scenarios=[_scenario_record(outcome) for outcome in outcomes],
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
    if options.fractions:
        words += ["--fractions", str(options.fractions)]
    if options.overrides is not DensityOverrides.AUTO:
        words += ["--density-overrides", options.overrides]
    for role, name in options.rois.items():
        words += ["--roi", f"{role}={name}"]
    return shlex.join(words + ["--min-max"] * options.min_max)


def _probability(
    findings: Findings, samples: Sequence[tuple[Sample, Check]], is_possible: bool
) -> records.ProbabilityRecord:
    """A plan that misses a goal without error is given no chance."""
    distances_mm = np.array([own.distances_mm for own in findings.assessment.sets.values()])
    passed = np.array([sample.passed for sample, _ in samples]) & is_possible
    robust_check, *other_check = (_check_record(check) for _, check in samples)
    return records.ProbabilityRecord(
        claimed=round(Probability(findings.protocol.setup_error)(distances_mm), 4) if is_possible else 0.0,
        sampled=round(float(passed[0].mean()), 4),
        interval=_interval(passed[0]),
        every_goal=round(float(passed.all(axis=0).mean()), 4),
        every_goal_interval=_interval(np.logical_and.reduce(passed)),
        samples=passed.shape[1],
        engine=f"the fast dose, corrected by the {_FINAL_ENGINE[findings.planned.plan.modality]} dose",
        check=robust_check,
        other_goals_check=other_check[0] if other_check else None,
    )


def _check_record(check: Check) -> records.CheckRecord:
    largest: dict[str, float] = {}
    for (_, goal), gap in check.largest_error.items():
        largest[goal.metric.unit] = max(largest.get(goal.metric.unit, 0.0), round(gap, 3))
    return records.CheckRecord(
        shifts=check.shifts,
        same_verdict=check.same_verdict,
        largest_error=largest,
        added_shifts=check.added_shifts,
        doubtful=check.is_doubtful,
    )


def _interval(passed: Mask) -> tuple[float, float]:
    low, high = wilson_interval(passed)
    return round(low, 4), round(high, 4)


def _goal_summaries(
    findings: Findings, nominal: Outcome, samples: Sequence[Sample], is_possible: bool
) -> list[records.GoalSummary]:
    planned, summaries = findings.planned, []
    met_at = {key: column for sample in samples for key, column in zip(sample.goals, sample.is_met.T, strict=True)}
    for verdict in nominal.verdicts:
        key = verdict.role, verdict.goal
        is_met = met_at[key] & verdict.is_met
        price = planned.prices.get(key, 0.0) if findings.assessment.prices_hold and is_possible else None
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


def _broken_promises(outcomes: Sequence[Outcome]) -> list[records.BrokenPromise]:
    """Each once, however many scenarios share its error. A goal that fails without error is an unmet goal instead."""
    unmet = {(verdict.role, verdict.goal) for verdict in outcomes[0].verdicts if not verdict.is_met}
    broken: dict[object, records.BrokenPromise] = {}
    for scenario, verdict in ((own.scenario, verdict) for own in outcomes for verdict in own.verdicts):
        if scenario.requires(verdict.role) and not verdict.is_met and (verdict.role, verdict.goal) not in unmet:
            promise = records.BrokenPromise(scenario=scenario.name, goal=_goal_record(verdict, scenario))
            broken.setdefault((scenario.shift_mm, scenario.range_error, verdict.role, verdict.goal), promise)
    return list(broken.values())


def _scenario_record(outcome: Outcome) -> records.ScenarioRecord:
    scenario = outcome.scenario
    return records.ScenarioRecord(
        name=scenario.name,
        shift_mm=scenario.shift_mm,
        range_error_percent=round(100 * scenario.range_error, 6),
        dose_file=records.dose_file(scenario.name),
        plan_file=records.plan_file(scenario.name),
        goals=[_goal_record(verdict, scenario) for verdict in outcome.verdicts],
    )


def _goal_record(verdict: Verdict, scenario: Scenario) -> records.GoalRecord:
    return records.GoalRecord(
        role=verdict.role,
        goal=str(verdict.goal),
        value=round(verdict.value, 3),
        unit=verdict.goal.metric.unit,
        met=verdict.is_met,
        required=scenario.requires(verdict.role),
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
