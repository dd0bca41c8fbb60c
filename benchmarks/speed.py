"""Each stage's time, the peak memory, and how the kernels gain from a second thread.

Usage: python benchmarks/speed.py [CASE]      The default is pelvis-003 in ../shared/data. Leave the machine idle.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numba
import numpy as np
from threadpoolctl import threadpool_limits

import leeway
from leeway.anatomy.patient import prepare_patient
from leeway.dicom.read_case import read_case, read_treatment
from leeway.dose.extent import dose_region
from leeway.dose.fast import FastDose, trace
from leeway.dose.final import FinalDose
from leeway.dose.lookup import back_project, look_up
from leeway.evaluate.goals import Judge
from leeway.machines.file import load_machine
from leeway.model.choices import Modality
from leeway.optimize.course import aim_points_mm, arrange_course
from leeway.optimize.fluence import Fluence
from leeway.optimize.problem import Problem, State
from leeway.protocols.file import load_protocol
from leeway.protocols.matching import match_roles
from leeway.workflows.dose import case_of

CASE = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).resolve().parents[2] / "shared/data/pelvis-003"
PROTOCOL = "prostate-tight"


def whole_plan(modality):
    """In a process of its own, as a user runs it. Returns the result, wall time in s, peak memory in GiB and plan."""
    with tempfile.TemporaryDirectory() as folder:
        out, started = Path(folder, "out"), time.perf_counter()
        command = ["plan", str(CASE), "-o", str(out), "--modality", modality, "--protocol", PROTOCOL]
        process = subprocess.Popen(
            [sys.executable, "-m", "leeway", *command], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        )
        usage = os.wait4(process.pid, 0)[2]
        bytes_per_unit = 1 if sys.platform == "darwin" else 1024
        wall_s = time.perf_counter() - started
        return (
            leeway.Result.load(out),
            wall_s,
            usage.ru_maxrss * bytes_per_unit / 2**30,
            read_treatment(CASE, out / "plan.dcm", True, []),
        )


def kernels():
    """The hot kernels, on the arrays of a real photon run."""
    case, _ = read_case(CASE, [])
    protocol, machine = load_protocol(PROTOCOL), load_machine("generic-6mv")
    patient = prepare_patient(case, protocol.roles, match_roles(protocol, case.structures, {}, []), Modality.PHOTON, [])
    course, error = arrange_course(patient, case.patient_position, None, protocol, machine, []), protocol.setup_error
    region = dose_region(patient, [beam.geometry for beam in course.beams], course.sad_mm, 10)
    judge, aim_mm = Judge(patient, region, protocol.tolerance), aim_points_mm(patient)
    fluence = Fluence(course, aim_mm, error)
    problem = Problem(judge, course, error, fluence, aim_mm)
    state = State(fluence, problem.open_beams, np.tile(error.limits_mm, (len(problem.robust_roles), 1)))
    points, shifts_mm = problem.linearize(state)[0].points, problem.shifts_mm(state.distances_mm)
    layouts = fluence.layouts
    tables, gradient, pulls = layouts.new_tables(), layouts.new_tables(), np.ones(len(points.scenario), np.float32)
    fluence.fill(state.variables, tables)
    return {
        "ray tracing": lambda: trace(patient.medium, fluence.beams, region.positions_mm),
        "look-up": lambda: look_up(tables, layouts, points, shifts_mm),
        "adjoint": lambda: back_project(tables, layouts, points, shifts_mm, pulls, gradient),
    }


def thread_timings_s(kernel):
    """The best times for one and two threads, taken in turns. Other load on the machine can only add to a time."""
    kernel()
    seconds, started = {1: [], 2: []}, time.perf_counter()
    while time.perf_counter() - started < 5:
        for threads, found in seconds.items():
            numba.set_num_threads(threads)
            kernel()
            before = time.perf_counter()
            kernel()
            found.append(time.perf_counter() - before)
    return min(seconds[1]), min(seconds[2])


def final_dose(treatment, machine):
    """Its cost over the whole body, and how far the fast dose is from it."""
    protocol = load_protocol(PROTOCOL)
    matched = match_roles(protocol, treatment.structures, {}, [])
    patient = prepare_patient(case_of(treatment), protocol.roles, matched, treatment.plan.modality, [])
    region, fast = dose_region(patient), FastDose(treatment.plan, machine, patient.medium)
    points = fast.trace(region)
    for shift_mm in ((0, 0, 0), (0, 10, 0)):
        started = time.perf_counter()
        final_gy = FinalDose(treatment.plan, machine, patient.medium).in_region(region, shift_mm).values[region.mask]
        seconds, gaps_gy = (
            time.perf_counter() - started,
            (fast.at(points, shift_mm) - final_gy)[final_gy > final_gy.max() / 2],
        )
        print(
            f"  final dose at {shift_mm} mm: {seconds:.1f} s. Fast minus final above half the maximum: mean "
            f"{gaps_gy.mean():+.2f}, rms {np.sqrt(np.mean(gaps_gy**2)):.2f}, worst {np.abs(gaps_gy).max():.1f} Gy"
        )


def main():
    """Run it twice after a change, so that the kernels are compiled."""
    for modality in Modality:
        result, wall_s, peak_gib, treatment = whole_plan(modality)
        stages = ", ".join(f"{stage} {seconds:.1f}" for stage, seconds in result.timing_s.items() if stage != "total")
        print(f"{modality}: {wall_s:.1f} s wall, peak memory {peak_gib:.2f} GiB; stages in s: {stages}")
        with threadpool_limits(limits=1, user_api="blas"):
            final_dose(treatment, load_machine(result.machine))
    with threadpool_limits(limits=1, user_api="blas"):
        for name, kernel in kernels().items():
            one_s, two_s = thread_timings_s(kernel)
            print(f"{name}: {1e3 * one_s:.2f} ms on one thread, {1e3 * two_s:.2f} on two, {one_s / two_s:.2f} x")


if __name__ == "__main__":
    main()
