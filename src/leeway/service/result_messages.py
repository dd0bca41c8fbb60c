"""Results as messages."""

from leeway.model.choices import Axes, Method, Modality, StopReason
from leeway.model.goal import Implied, Part
from leeway.results.schema import (
    BeamRecord,
    BrokenPromise,
    Comparison,
    Concession,
    GoalDistribution,
    GoalRecord,
    GoalSummary,
    ImpliedGoal,
    ObjectiveRecord,
    PlanChecksRecord,
    Result,
    ScenarioRecord,
    TradeOffPoint,
)
from leeway.results.wording import answer, engine_in_words, is_robust
from leeway.service.goals import goal_message, metric_fields
from leeway.v1 import protocol_pb2, result_pb2
from leeway.v1.enums import to_message


def result_message(result: Result) -> result_pb2.Result:
    error, found = result.setup_error, result.probability
    low, high = found.every_goal_interval or (0.0, 0.0)
    return result_pb2.Result(
        modality=to_message(Modality(result.modality)),
        machine=result.machine,
        protocol=result.protocol,
        fractions=result.fractions,
        setup_error=protocol_pb2.SetupError(
            axes=to_message(Axes(error.axes)),
            sigma=_vector(error.sigma_mm),
            bound=_vector(error.bound_mm),
            range_percent=error.range_percent,
            random_sigma=_vector(error.random_sigma_mm),
            rotation_sigma=_rotation(error.rotation_sigma_deg),
            range_sigma_percent=error.range_sigma_percent,
        ),
        probability=result_pb2.Probability(
            claimed=found.claimed,
            sampled=found.sampled,
            interval_low=found.interval[0],
            interval_high=found.interval[1],
            every_goal=found.every_goal,
            every_goal_low=low,
            every_goal_high=high,
            samples=found.samples,
            engine=engine_in_words(result),
            **found.model_dump(include={"coverage", "aim"}),
        ),
        uncertainty_sets={
            role: result_pb2.UncertaintySet(**distances_mm) for role, distances_mm in result.uncertainty_sets.items()
        },
        unmet_goals=map(_goal_value, result.unmet_goals),
        broken_promises=map(_broken_promise, result.broken_promises),
        scenarios=map(_scenario, result.scenarios),
        rois={role: roi.name for role, roi in result.rois.items()},
        warnings=result.warnings,
        warning_kinds=result.warning_kinds,
        summary=" ".join(answer(result)),
        method=to_message(Method(result.method) if result.method else None),
        goals=[_goal_summary(result, goal) for goal in result.goals],
        min_max_files=result.min_max_files,
        percentile_files=result.percentile_files,
        distributions=map(_distribution, result.distributions),
        solves=[
            result_pb2.Solve(**solve.model_dump() | {"stop_reason": to_message(StopReason(solve.stop_reason))})
            for solve in result.solves
        ],
        concessions=map(_concession, result.concessions),
        implied_goals=map(_implied_goal, result.implied_goals),
        fall_off_weights=result.fall_off_weights,
        objectives=map(_objective, result.objectives),
        plan_checks=_plan_checks(result.plan_checks) if result.plan_checks else None,
        asks_for_robustness=result.asks_for_robustness,
        roi_details={role: result_pb2.Roi(**roi.model_dump()) for role, roi in result.rois.items()},
        derived_rois_file=result.derived_rois_file or "",
        beams=map(_beam, result.beams),
        **result.model_dump(include={"delivery"}),
    )


def comparison_message(comparison: Comparison) -> result_pb2.Comparison:
    methods = [
        result_pb2.MethodResult(
            method=to_message(Method(name)),
            interval_low=found.interval[0],
            interval_high=found.interval[1],
            unmet_goals=map(_goal_value, found.unmet_goals),
            broken_promises=map(_broken_promise, found.broken_promises),
            **found.model_dump(include={"goals_met", "sampled", "every_goal", "mean_dose_gy", "delivery", "folder"}),
        )
        for name, found in comparison.methods.items()
    ]
    return result_pb2.Comparison(
        methods=methods,
        trade_off=map(_trade_off_point, comparison.trade_off),
        goals_counted=comparison.goals_counted,
        warnings=comparison.warnings,
        warning_kinds=comparison.warning_kinds,
    )


def _trade_off_point(point: TradeOffPoint) -> result_pb2.TradeOffPoint:
    return result_pb2.TradeOffPoint(
        method=to_message(Method(point.method)),
        interval_low=point.interval[0],
        interval_high=point.interval[1],
        **point.model_dump(exclude={"method", "interval"}),
    )


def _scenario(scenario: ScenarioRecord) -> result_pb2.Scenario:
    return result_pb2.Scenario(
        shift=_vector(scenario.shift_mm),
        blur=_vector(scenario.blur_mm),
        goals=map(_goal_value, scenario.goals),
        implied_goals=map(_goal_value, scenario.implied_goals),
        reported_goals=map(_goal_value, scenario.reported_goals),
        **scenario.model_dump(include={"name", "range_error_percent", "dose_file", "plan_file", "same_as"}),
    )


def _goal_summary(result: Result, goal: GoalSummary) -> result_pb2.GoalSummary:
    return result_pb2.GoalSummary(
        goal=goal_message(goal.goal),
        text=goal.goal,
        interval_low=goal.interval[0],
        interval_high=goal.interval[1],
        robust=is_robust(result, goal),
        **goal.model_dump(include={"role", "unit", "sampled", "price", "binds", "conflicts", "priority", "written"}),
    )


def _distribution(record: GoalDistribution) -> result_pb2.GoalDistribution:
    return result_pb2.GoalDistribution(
        goal=goal_message(record.goal),
        text=record.goal,
        part=to_message(Part(record.part or Part.WHOLE)),
        percentiles=_percentiles(record.percentiles),
        eqd2_gy=_percentiles(record.eqd2_gy) if record.eqd2_gy else None,
        **record.model_dump(include={"role", "kind", "unit", "courses", "met"}),
    )


def _percentiles(values: tuple[float, float, float]) -> result_pb2.Percentiles:
    return result_pb2.Percentiles(p10=values[0], p50=values[1], p90=values[2])


def _goal_value(record: GoalRecord) -> result_pb2.GoalValue:
    return result_pb2.GoalValue(
        goal=goal_message(record.goal),
        text=record.goal,
        implied=to_message(Implied(record.implied) if record.implied else None),
        part=to_message(Part(record.part or Part.WHOLE)),
        **record.model_dump(include={"role", "value", "unit", "met", "required", "written"}),
    )


def _implied_goal(goal: ImpliedGoal) -> result_pb2.ImpliedGoal:
    return result_pb2.ImpliedGoal(
        goal=goal_message(goal.goal),
        text=goal.goal,
        implied=to_message(Implied(goal.implied)),
        part=to_message(Part(goal.part or Part.WHOLE)),
        **goal.model_dump(include={"role", "robust", "price", "sampled"}),
    )


def _concession(concession: Concession) -> result_pb2.Concession:
    return result_pb2.Concession(
        goal=_goal_value(concession.goal), to=map(_goal_value, concession.to), still_counts=concession.still_counts
    )


def _objective(objective: ObjectiveRecord) -> result_pb2.ObjectiveValue:
    metric, argument = metric_fields(objective.metric, objective.unit)
    return result_pb2.ObjectiveValue(
        metric=metric,
        argument=argument,
        text=objective.metric,
        **objective.model_dump(include={"role", "weight", "value", "unit"}),
    )


def _plan_checks(checks: PlanChecksRecord) -> result_pb2.PlanChecks:
    return result_pb2.PlanChecks(hot_spot=_vector(checks.hot_spot_mm), **checks.model_dump(exclude={"hot_spot_mm"}))


def _beam(beam: BeamRecord) -> result_pb2.Beam:
    return result_pb2.Beam(isocenter=_vector(beam.isocenter_mm), **beam.model_dump(exclude={"isocenter_mm"}))


def _broken_promise(promise: BrokenPromise) -> result_pb2.BrokenPromise:
    return result_pb2.BrokenPromise(scenario=promise.scenario, goal=_goal_value(promise.goal))


def _vector(mm: tuple[float, float, float]) -> protocol_pb2.Vector:
    return protocol_pb2.Vector(x_mm=mm[0], y_mm=mm[1], z_mm=mm[2])


def _rotation(deg: tuple[float, float, float]) -> protocol_pb2.Rotation:
    return protocol_pb2.Rotation(x_deg=deg[0], y_deg=deg[1], z_deg=deg[2])
