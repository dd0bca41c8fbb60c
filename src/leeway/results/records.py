"""A run's found as the records of `result.json`."""

from collections.abc import Sequence
from dataclasses import asdict

import numpy as np

from leeway.dose.engines import engine_of
from leeway.evaluate.goals import Verdict
from leeway.evaluate.outcomes import Outcome
from leeway.evaluate.sampling import Check, Sample, wilson_interval
from leeway.model.choices import Axes
from leeway.model.plan import Beam, PhotonBeam, ProtonBeam
from leeway.model.setup_error import directions_of
from leeway.results import schema as records
from leeway.results.plan_result import PlanResult
from leeway.support.about import DISCLAIMER, VERSION
from leeway.support.arrays import Mask
from leeway.support.notices import warning_fields
from leeway.support.run import Run
from leeway.uncertainty.probability import Probability
from leeway.uncertainty.sets import WITHOUT_ERROR, NamedScenario

_LEAST_BINDING_PRICE = 0.001
_STEPS_PER_RECORD = 10


def result_of(
    found: PlanResult,
    outcomes: Sequence[Outcome],
    samples: Sequence[tuple[Sample, Check]],
    inputs: records.InputRecord,
    has_min_max: bool,
    run: Run,
) -> records.Result:
    """`samples` are that of the robust goals, and that of any others."""
    protocol, planned, nominal = found.protocol, found.planned, outcomes[0]
    method, plan = found.method, planned.plan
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
        for role, roi in found.evaluator.patient.rois.items()
    }
    return records.Result(
        task="plan" if method else "evaluate",
        method=method,
        scenario_search=found.scenario_search,
        leeway_version=VERSION,
        disclaimer=DISCLAIMER,
        modality=plan.modality.value,
        machine=found.machine.name,
        protocol=protocol.name,
        fractions=plan.fractions or max(beam.fractions or 0 for beam in plan.beams),
        setup_error=records.SetupErrorRecord(**asdict(protocol.setup_error)),
        tolerance=records.ToleranceRecord(**asdict(protocol.tolerance)),
        probability=_probability(found, samples, is_possible=not unmet),
        uncertainty_sets={
            role: {f"{d}_mm": role_set[d] for d in directions_of(Axes.ALL)}
            for role, role_set in found.assessment.sets.items()
        },
        margins_mm={str(side): mm for side, mm in planned.margins_mm.items()} or None,
        goals=_goal_summaries(found, nominal, [sample for sample, _ in samples], is_possible=not unmet),
        unmet_goals=[_goal_record(verdict, WITHOUT_ERROR) for verdict in unmet],
        broken_promises=_broken_promises(outcomes),
        rois=rois,
        beams=[_beam_record(beam) for beam in plan.beams],
        scenarios=[_scenario_record(outcome) for outcome in outcomes],
        min_max_files=[records.dose_file(name) for name in records.MIN_MAX_NAMES if has_min_max],
        history=[
            records.StepRecord(
                iteration=step.iteration,
                stage=step.stage.rpartition(". ")[2],
                distances_mm={
                    r: {d: round(mm, 2) for d, mm in by_direction.items()}
                    for r, by_direction in step.distances_mm.items()
                },
            )
            for step in run.steps[::_STEPS_PER_RECORD]
            if step.distances_mm
        ],
        solves=[records.SolveRecord(**asdict(solve)) for solve in planned.solves],
        inputs=inputs,
        **warning_fields(run.warnings),
        timing_s=run.timing_s,
        files=[],
    )


def _probability(
    found: PlanResult, samples: Sequence[tuple[Sample, Check]], is_possible: bool
) -> records.ProbabilityRecord:
    """A plan that misses a goal without error is given no chance."""
    distances_mm = np.array([role_set.distances_mm for role_set in found.assessment.sets.values()])
    passed = np.array([sample.passed for sample, _ in samples]) & is_possible
    robust_check, *other_check = (_check_record(check) for _, check in samples)
    return records.ProbabilityRecord(
        claimed=round(Probability(found.protocol.setup_error)(distances_mm), 4) if is_possible else 0.0,
        sampled=round(float(passed[0].mean()), 4),
        interval=_interval(passed[0]),
        every_goal=round(float(passed.all(axis=0).mean()), 4),
        every_goal_interval=_interval(np.logical_and.reduce(passed)),
        samples=passed.shape[1],
        engine=f"the fast dose, corrected by the {engine_of(found.machine).final_algorithm} dose",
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
    found: PlanResult, nominal: Outcome, samples: Sequence[Sample], is_possible: bool
) -> list[records.GoalSummary]:
    planned, summaries = found.planned, []
    met_at = {key: column for sample in samples for key, column in zip(sample.goals, sample.is_met.T, strict=True)}
    for verdict in nominal.verdicts:
        key = verdict.role, verdict.goal
        is_met = met_at[key] & verdict.is_met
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
                conflicts=not is_possible
                and bool(planned.conflicting)
                and (key in planned.conflicting or not verdict.is_met),
            )
        )
    return summaries


def _broken_promises(outcomes: Sequence[Outcome]) -> list[records.BrokenPromise]:
    """Each once, however many scenarios share its error. A goal that fails without error is an unmet goal instead."""
    unmet = {(verdict.role, verdict.goal) for verdict in outcomes[0].verdicts if not verdict.is_met}
    broken: dict[object, records.BrokenPromise] = {}
    for named, verdict in ((outcome.named, verdict) for outcome in outcomes for verdict in outcome.verdicts):
        if named.requires(verdict.role) and not verdict.is_met and (verdict.role, verdict.goal) not in unmet:
            promise = records.BrokenPromise(scenario=named.name, goal=_goal_record(verdict, named))
            broken.setdefault((named.scenario, verdict.role, verdict.goal), promise)
    return list(broken.values())


def _scenario_record(outcome: Outcome) -> records.ScenarioRecord:
    named = outcome.named
    return records.ScenarioRecord(
        name=named.name,
        shift_mm=named.scenario.shift_mm,
        range_error_percent=round(100 * named.scenario.range_error, 6),
        dose_file=records.dose_file(named.name),
        plan_file=records.plan_file(named.name),
        goals=[_goal_record(verdict, named) for verdict in outcome.verdicts],
    )


def _goal_record(verdict: Verdict, named: NamedScenario) -> records.GoalRecord:
    return records.GoalRecord(
        role=verdict.role,
        goal=str(verdict.goal),
        value=round(verdict.value, 3),
        unit=verdict.goal.metric.unit,
        met=verdict.is_met,
        required=named.requires(verdict.role),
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
