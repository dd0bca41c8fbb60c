"""The hot kernels on the arrays of a real run: gain from a second thread, vector instructions, share of the limits."""

import re
import time
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from pickle import dumps
from unittest.mock import patch

import numba
import numpy as np

import cases
from leeway.dose import rays
from leeway.dose.fast import lookup, proton
from leeway.dose.final import pencil_beam, transport
from leeway.evaluate import dvh
from leeway.model.choices import Scenarios
from leeway.model.scenario import Scenario
from leeway.optimize.formulation import maximize_probability
from leeway.optimize.planner import Planner
from leeway.optimize.scan import scan
from leeway.support.run import Run
from leeway.support.threads import side_by_side
from leeway.uncertainty.lattice import lattice_places
from leeway.workflows.api import plan_options
from leeway.workflows.steps.prepare import prepare_case

_REPEATS = 10
_REACHED = 0.7  # of the planes, on average, before a layer stops


@dataclass
class Hot:
    """`flops` and `bytes` are per item, counted from the source; bytes are those that the kernel reads and writes.

    Most of them come from the caches, so a kernel can pass the memory's limit.
    """

    name: str
    call: object
    items: float
    flops: float
    bytes: int
    is_a_task: bool = False


@numba.njit(fastmath={"contract"}, parallel=True)
def _multiply_add(values, rounds):
    for row in numba.prange(len(values)):
        row_values = values[row]
        for _ in range(rounds):
            for n in range(len(row_values)):
                x = row_values[n]
                for _ in range(16):
                    x = x * np.float32(0.999) + np.float32(0.001)
                row_values[n] = x


@numba.njit(fastmath=True, parallel=True)
def _stream(target, source):
    for n in numba.prange(len(target)):
        target[n] += source[n]


def best_times_s(call, seconds=2.0):
    """On one thread and on two, taken in turns. Other load on the machine can only add to a time."""
    call()
    found, started = {1: [], 2: []}, time.perf_counter()
    while time.perf_counter() - started < seconds:
        for threads, times_s in found.items():
            numba.set_num_threads(threads)
            call()
            before = time.perf_counter()
            call()
            times_s.append(time.perf_counter() - before)
    return min(found[1]), min(found[2])


def largest_call(module, name, action):
    """The kernel, bound to the largest arguments that `action` gave it."""
    with patch.object(module, name, wraps=getattr(module, name)) as spy:
        action()
    return partial(
        getattr(module, name), *max((call.args for call in spy.call_args_list), key=lambda args: len(dumps(args)))
    )


def timed_call(hot):
    """A task runs on one thread, beside others that have arrays of their own. Returns a call, and its items."""
    if not hot.is_a_task:
        return hot.call, hot.items
    tasks = [partial(hot.call.func, *deepcopy(hot.call.args)) for _ in range(2)]

    def repeat(task):
        for _ in range(_REPEATS):
            task()

    return lambda: list(side_by_side(repeat, tasks)), 2 * _REPEATS * hot.items


def started(modality):
    """Sequenced open beams on the real patient, with the constraints around them."""
    case, _ = prepare_case(cases.PATIENT, plan_options(modality, "prostate-tight", None, None, None), Run(None))
    planner = Planner(case, lattice_places(case.error.axes, Scenarios.ADAPTIVE, 5, 120), Run(None))
    iterate = planner.start.deliverable(planner.geometry.ideal).iterate
    final = planner.calibration.calibrate(iterate, None)
    formulation = maximize_probability(planner.geometry, case.evaluator, planner.lattice)
    return formulation, iterate, planner.calibration, lambda: final.in_region(case.evaluator.near, Scenario((0, 1, 0)))


def hot_kernels():
    problem, iterate, calibration, final_dose = started("photon")
    points = scan(problem, iterate, {}, calibration.estimate).points
    shifts_mm, layouts = problem.lattice.shifts_mm(iterate.distances_mm), iterate.delivery.layouts
    tables, gradient = iterate.delivery.tables(iterate.variables), layouts.new_tables()
    pairs, dose_gradient = points.depths_mm.size, np.ones(len(points.scenario), np.float32)
    sweeps, sample = (largest_call(*target, final_dose) for target in ((transport, "_run"), (rays, "_sample")))
    ramps = largest_call(dvh, "sum_ramps", lambda: problem.evaluator.dvh("rectum", final_dose()))
    _, spots, _, proton_dose = started("proton")
    follow, fill = (
        largest_call(pencil_beam, "_follow_rays", proton_dose),
        largest_call(proton, "_fill", lambda: spots.delivery.tables(spots.variables)),
    )
    look_up = largest_call(lookup, "_look_up", lambda: lookup.look_up(tables, layouts, points, shifts_mm))
    adjoint = largest_call(
        lookup,
        "_back_project",
        lambda: lookup.back_project(tables, layouts, points, shifts_mm, dose_gradient, gradient),
    )
    in_depth, along_w, along_u, spots_mu, table = fill.args
    products = len(in_depth) * in_depth.shape[2] * (spots_mu.size + along_w[0].size * spots_mu.shape[1])
    products += table.size * along_u.shape[1]
    return [
        Hot("Cone sweeps", sweeps, sweeps.args[1].size * len(sweeps.args[0].directions), 28, 36, is_a_task=True),
        Hot("Sampling rays", sample, sample().size, 39, 40, is_a_task=True),
        Hot(
            "Proton rays",
            follow,
            np.count_nonzero(follow.args[0].fluence_mu) * follow.args[2].shape[1] * _REACHED,
            40,
            80,
            True,
        ),
        Hot("Look-up", look_up, pairs, 72, 44),
        Hot("Adjoint", adjoint, pairs, 150, 120),
        Hot("Proton tables", fill, table.size, 2 * products / table.size, 12),
        Hot("Histogram", ramps, ramps.args[0].cells[:, 2].sum(), 26, 56),
    ]


def vector_instructions(call):
    """The floating-point arithmetic in a kernel's assembly, with all that it calls: on wide registers, and in all."""
    kernel = call.func
    fresh = numba.njit(fastmath=kernel.targetoptions["fastmath"], error_model="numpy")(kernel.py_func)
    fresh(*call.args)  # a cached kernel shows no assembly
    text = fresh.inspect_asm(fresh.signatures[0])
    arithmetic = re.findall(r"^\s*v(?:add|sub|mul|div|min|max|fn?m\w+?)[ps][sd]\s.*", text, re.MULTILINE)
    return sum(bool(re.search("[yz]mm", line)) for line in arithmetic), len(arithmetic)


def report():
    small, large = np.ones((2, 2048), np.float32), np.ones((2, 2**26), np.float32)
    one_s, two_s = best_times_s(lambda: _multiply_add(small, 2000))
    flops, bandwidth = small.size * 2000 * 32 / two_s, 3 * large[0].nbytes / best_times_s(lambda: _stream(*large))[1]
    print(f"Limits: {flops / 1e9:.0f} GFLOP/s ({one_s / two_s:.2f} x one thread), {bandwidth / 1e9:.0f} GB/s")
    print("| Kernel | Two threads | ns per item | Of arithmetic limit | Of memory limit | Wide instructions |")
    for hot in hot_kernels():
        call, items = timed_call(hot)
        (one_s, two_s), (wide, count) = best_times_s(call, 4.0), vector_instructions(hot.call)
        rate = items / two_s
        shares = f"{rate * hot.flops / flops:.1%} | {rate * hot.bytes / bandwidth:.0%}"
        print(f"| {hot.name} | {one_s / two_s:.2f} x | {1e9 / rate:.2f} | {shares} | {wide} of {count} |")
