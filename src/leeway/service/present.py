"""Jobs and results as messages."""

from google.protobuf.timestamp_pb2 import Timestamp

from leeway.model.choices import Axes, Method, Modality, StopReason
from leeway.results.schema import BrokenPromise, Comparison, GoalRecord, Result
from leeway.results.wording import answer, engine_in_words
from leeway.service.goals import goal_message
from leeway.service.store import Job, State
from leeway.support.progress import Progress
from leeway.v1 import job_pb2, protocol_pb2, result_pb2
from leeway.v1.enums import to_message

STATES = {state: job_pb2.JobState.Value(f"JOB_STATE_{state.name}") for state in State}
_LONGEST_MESSAGE = 4000


def job_message(job: Job, progress: Progress | None, lifetime_s: float) -> job_pb2.Job:
    """Without the result and the files."""
    message = job_pb2.Job(
        job_id=job.job_id,
        request_id=job.request_id or "",
        kind=job.kind,
        state=STATES[job.state],
        create_time=_timestamp(job.created),
        attempts=job.attempts,
    )
    if job.ended is not None:
        message.end_time.CopyFrom(_timestamp(job.ended))
        message.expire_time.CopyFrom(_timestamp(job.ended + lifetime_s))
    if progress is not None and job.state is State.RUNNING:
        message.progress.CopyFrom(_progress(progress))
    if job.failure is not None:
        message.failure.cause = job_pb2.FailureCause.Value(f"FAILURE_CAUSE_{job.failure.cause.name}")
        message.failure.message = job.failure.message[:_LONGEST_MESSAGE]
    return message


def file_message(job: Job, name: str) -> job_pb2.ResultFile:
    size_bytes, sha256 = job.files[name]
    return job_pb2.ResultFile(name=name, size_bytes=size_bytes, sha256=sha256)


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
        ),
        uncertainty_sets={
            role: result_pb2.UncertaintySet(**distances_mm) for role, distances_mm in result.uncertainty_sets.items()
        },
        unmet_goals=map(_goal_value, result.unmet_goals),
        broken_promises=map(_broken_promise, result.broken_promises),
        scenarios=[
            result_pb2.Scenario(
                name=scenario.name,
                shift=_vector(scenario.shift_mm),
                range_error_percent=scenario.range_error_percent,
                dose_file=scenario.dose_file,
                plan_file=scenario.plan_file,
                goals=map(_goal_value, scenario.goals),
            )
            for scenario in result.scenarios
        ],
        rois={role: roi.name for role, roi in result.rois.items()},
        warnings=result.warnings,
        warning_kinds=result.warning_kinds,
        summary=" ".join(answer(result)),
        method=to_message(Method(result.method) if result.method else None),
        goals=[
            result_pb2.GoalSummary(
                text=goal.goal,
                interval_low=goal.interval[0],
                interval_high=goal.interval[1],
                **goal.model_dump(include={"role", "sampled", "price", "binds", "conflicts"}),
            )
            for goal in result.goals
        ],
        min_max_files=result.min_max_files,
        solves=[
            result_pb2.Solve(**solve.model_dump() | {"stop_reason": to_message(StopReason(solve.stop_reason))})
            for solve in result.solves
        ],
    )


def comparison_message(comparison: Comparison) -> result_pb2.Comparison:
    methods = [
        result_pb2.MethodResult(
            method=to_message(Method(name)),
            interval_low=found.interval[0],
            interval_high=found.interval[1],
            unmet_goals=map(_goal_value, found.unmet_goals),
            broken_promises=map(_broken_promise, found.broken_promises),
            **found.model_dump(include={"goals_met", "sampled", "every_goal", "mean_dose_gy", "folder"}),
        )
        for name, found in comparison.methods.items()
    ]
    return result_pb2.Comparison(
        methods=methods,
        goals_counted=comparison.goals_counted,
        warnings=comparison.warnings,
        warning_kinds=comparison.warning_kinds,
    )


def _progress(progress: Progress) -> job_pb2.Progress:
    return job_pb2.Progress(
        stage=progress.stage,
        fraction_done=progress.fraction_done,
        iteration=progress.iteration,
        uncertainty_sets={
            role: result_pb2.UncertaintySet(**{f"{direction}_mm": mm for direction, mm in distances_mm.items()})
            for role, distances_mm in progress.distances_mm.items()
        },
        probability=progress.probability,
        input_checked=progress.input_checked,
    )


def _goal_value(record: GoalRecord) -> result_pb2.GoalValue:
    return result_pb2.GoalValue(
        role=record.role,
        goal=goal_message(record.goal),
        text=record.goal,
        value=record.value,
        met=record.met,
        required=record.required,
    )


def _broken_promise(promise: BrokenPromise) -> result_pb2.BrokenPromise:
    return result_pb2.BrokenPromise(scenario=promise.scenario, goal=_goal_value(promise.goal))


def _vector(mm: tuple[float, float, float]) -> protocol_pb2.Vector:
    return protocol_pb2.Vector(x_mm=mm[0], y_mm=mm[1], z_mm=mm[2])


def _timestamp(seconds: float) -> Timestamp:
    return Timestamp(seconds=int(seconds), nanos=int(seconds % 1 * 1e9))
