"""Planning a case: the paper's method from DICOM in to DICOM out."""

from pathlib import Path

from threadpoolctl import threadpool_limits

from leeway.anatomy.patient import prepare_patient
from leeway.anatomy.truncation import check_entrance
from leeway.dicom.read_case import read_case
from leeway.dose.extent import dose_region
from leeway.evaluate.goals import Judge
from leeway.evaluate.probability import Probability
from leeway.evaluate.promises import note_shortfalls, tolerated_sets
from leeway.evaluate.sampling import sample_goals
from leeway.model.arrays import Floats
from leeway.model.choices import Modality
from leeway.model.result import Result
from leeway.model.uncertainty import SetupError, directions_of
from leeway.optimize.apertures import Apertures
from leeway.optimize.course import Course, aim_points_mm, arrange_course
from leeway.optimize.delivery import Delivery
from leeway.optimize.fluence import Fluence
from leeway.optimize.problem import Problem, State
from leeway.optimize.spots import Spots
from leeway.optimize.stages import maximize_probability, minimize_healthy_dose, start_at_largest_sets
from leeway.protocols.matching import match_roles
from leeway.workflows.dose import calibration_of
from leeway.workflows.findings import Findings, write_findings
from leeway.workflows.options import PlanOptions
from leeway.workflows.run import Run, Stage

_READ = Stage("Reading the case", "read", (0.0, 0.04))
_PREPARE = Stage("Rasterizing the ROIs", "prepare", (0.04, 0.10))
_TRACE = Stage("Tracing the beams", "trace", (0.10, 0.14))
_START = Stage("Starting at the largest errors", "optimize", (0.14, 0.16))
_FLUENCE = Stage("Stage 1: fluence and distances", "optimize", (0.16, 0.30))
_SEGMENTS = Stage("Stage 1: segments and distances", "optimize", (0.30, 0.55))
_SPOTS = Stage("Stage 1: spots and distances", "optimize", (0.16, 0.55))
_SPARE = Stage("Stage 2: sparing the organs", "optimize", (0.55, 0.72))
_SAMPLE = Stage("Sampling setup errors", "sample", (0.72, 0.82))


def plan_case(case_path: Path, folder: Path, options: PlanOptions, run: Run) -> Result:
    """Plan the case, and write all results into `folder`."""
    with threadpool_limits(limits=1, user_api="blas"):  # BLAS threads would fight numba's for the cores
        with run.stage(_READ):
            case, source = read_case(case_path, run.warnings)
            protocol, machine = options.protocol, options.machine_for(case.plan)
            matched = match_roles(protocol, case.structures, options.rois, run.warnings)

        with run.stage(_PREPARE):
            patient = prepare_patient(
                case, protocol.roles, matched, Modality(machine.modality), run.warnings, calibration_of(machine)
            )
            course = arrange_course(patient, case.patient_position, case.plan, protocol, machine, run.warnings)
            error, aim_mm = protocol.setup_error, aim_points_mm(patient)
            for beam in course.beams:
                check_entrance(beam, min(course.sad_mm), aim_mm, case.ct_hu, patient.medium)
            region = dose_region(patient, [beam.geometry for beam in course.beams], course.sad_mm, max(error.bound_mm))
            judge = Judge(patient, region, protocol.tolerance)

        problem, state = _optimize(judge, course, error, aim_mm, run)

        with run.stage(_SAMPLE):
            plan, final = state.delivery.plan(state.variables), problem.calibrate(state)
            assert plan is not None
            assert final is not None
            sets = tolerated_sets(judge, problem.estimate, final, problem.sets(state.distances_mm))
            note_shortfalls(problem.sets(state.distances_mm), sets, run.warnings)
            sample = sample_goals(judge, problem.estimate, error, run.advance)

        findings = Findings(protocol, machine.name, plan, final, sets, sample)
        return write_findings(findings, judge, case.ct_hu, source, folder, run)


def _optimize(judge: Judge, course: Course, error: SetupError, aim_mm: Floats, run: Run) -> tuple[Problem, State]:
    with run.stage(_TRACE):
        delivery: Delivery
        if course.modality is Modality.PHOTON:
            delivery = Fluence(course, aim_mm, error)
        else:
            delivery = Spots(course, judge.patient.medium, aim_mm, error, run.warnings)
        problem = Problem(judge, course, error, delivery, aim_mm)
    probability = Probability(error, nodes_per_angle=5)

    def on_step(state: State, share_done: float) -> None:
        sets = problem.sets(state.distances_mm).items()
        distances_mm = {role: {str(d): own[d] for d in directions_of(error.axes)} for role, own in sets}
        run.iterate(share_done, distances_mm, probability(state.distances_mm))

    with run.stage(_START):
        state = start_at_largest_sets(problem, delivery, on_step)

    # Stage 1, (A1): the plan and the sets together, for the highest probability.
    if isinstance(delivery, Fluence):
        with run.stage(_FLUENCE):
            state = maximize_probability(problem, state, on_step)
            segments = Apertures(course, delivery, state.variables)
            state = State(segments, segments.start, state.distances_mm)
    with run.stage(_SEGMENTS if isinstance(delivery, Fluence) else _SPOTS):
        state = maximize_probability(problem, state, on_step)

    # Stage 2, (3.2): the sets fixed, for the lowest dose to healthy tissue.
    with run.stage(_SPARE):
        state = minimize_healthy_dose(problem, state, on_step)
    return problem, state
