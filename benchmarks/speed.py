"""The figures of docs/performance.md, side by side in one run. It needs Linux and two idle cores.

Usage: python benchmarks/speed.py PYTHON_WITH_PYRADPLAN [REPEATS]
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numba
import numpy as np

import cases
import kernels
import leeway
import scaling
from leeway.support.threads import one_blas_thread
from nominal import NominalProblem

# The dose models differ, and so do their minima. Both must come this close to the higher of the two.
_COMMON_VALUE_SHARE, _ROUNDS = 1.05, 20
_HERE = Path(__file__).parent
_TASKS_IN_THE_NARROWEST_KERNEL = 8


def spread(values, digits=1):
    return f"{np.median(values):.{digits}f} ({min(values):.{digits}f} to {max(values):.{digits}f})"


def whole_plan(modality, out, threads=2):
    """In a process of its own, as a user runs it. Returns the wall time in s and the peak memory in GiB."""
    command = ["plan", cases.PATIENT, "-o", out, "--modality", modality, "--protocol", "prostate-tight", "--overwrite"]
    started, settings = time.perf_counter(), os.environ | {"NUMBA_NUM_THREADS": str(threads)}
    printed = subprocess.run(
        [sys.executable, _HERE / "memory.py", *command], env=settings, capture_output=True, check=True
    )
    return time.perf_counter() - started, float(printed.stdout.split()[-1])


def peer_plan(python, modality, folder, *more):
    command = [python, _HERE / "pyradplan_run.py", folder / "case.npz", modality, folder / "peer.json", *more]
    subprocess.run(command, check=True, capture_output=True)
    return json.loads((folder / "peer.json").read_text())


def seconds_to_the_same_value(peer, ours):
    """The peer's evaluations take equally long, so its time is read off their count."""
    value = _COMMON_VALUE_SHARE * max(min(peer["values"]), min(found for _, found in ours))
    share = (np.argmax(np.array(peer["values"]) <= value) + 1) / len(peer["values"])
    return peer["set_up_s"] + share * peer["optimize_s"], next(s for s, found in ours if found <= value), value


def side_by_side(python, modality, repeats, folder):
    problem, out, rows = NominalProblem(modality), folder / "out", []
    problem.save(folder / "case.npz")
    list(problem.solve(1))
    whole_plan(modality, out)  # so that every kernel is compiled
    for _ in range(repeats):
        peer, one_thread_s = peer_plan(python, modality, folder), whole_plan(modality, out, threads=1)[0]
        nominal = seconds_to_the_same_value(peer, list(problem.solve(_ROUNDS)))
        rows.append([peer["set_up_s"] + peer["optimize_s"], one_thread_s, *whole_plan(modality, out), *nominal])
    peer_s, one_s, ours_s, peak_gib, peer_nominal_s, our_nominal_s, value = np.array(rows).T
    result, serial = leeway.Result.load(out), np.clip(2 / np.median(one_s / ours_s) - 1, 0, 1)
    print(f"== {modality}: medians of {repeats} (least to most)")
    print(f"pyRadPlan's nominal plan {spread(peer_s)} s, of which set-up {peer['set_up_s']:.1f} s")
    print(f"our whole plan {spread(ours_s)} s: ratio {spread(ours_s / peer_s, 2)}; peak {spread(peak_gib, 2)} GiB")
    print(
        f"to the objective {value[0]:.0f}: {spread(peer_nominal_s)} s against our {spread(our_nominal_s, 2)} s,",
        end=" ",
    )
    print(f"{spread(peer_nominal_s / our_nominal_s, 0)} times")
    print(f"one thread {spread(one_s)} s: {spread(one_s / ours_s, 2)} times as long")
    best_s, worst_s = (np.median(one_s) * (serial + (1 - serial) / n) for n in (32, _TASKS_IN_THE_NARROWEST_KERNEL))
    print(f"Amdahl's estimate for 32 cores: {best_s:.0f} to {worst_s:.0f} s, with a serial share of {serial:.2f}")
    cut = peer_plan(python, modality, folder, "narrow")
    print(f"pyRadPlan has {peer['weights']} weights. With narrow cut-offs: {cut['set_up_s'] + cut['optimize_s']:.1f} s")
    means = ", ".join(f"{role} {roi.mean_dose_gy:.1f}" for role, roi in result.rois.items())
    print(f"stages in s: {result.timing_s}\nsampled {result.probability.sampled}; mean doses in Gy: {means}")


def main(python, repeats=3):
    sys.stdout.reconfigure(line_buffering=True)
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])  # for the peer too
    numba.set_num_threads(2)
    with one_blas_thread(), tempfile.TemporaryDirectory() as folder:
        for modality in ("photon", "proton"):
            side_by_side(python, modality, int(repeats), Path(folder))
        kernels.report()
        scaling.report()


if __name__ == "__main__":
    main(*sys.argv[1:])
