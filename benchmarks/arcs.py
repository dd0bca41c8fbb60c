"""The figures of docs/arcs.md.

Usage: python benchmarks/arcs.py OUT PART [CASE]...
`plans` writes into OUT, and `promises` and `accuracy` read from there. `speed` and `vendors` stand alone.
"""

import os
import subprocess
import sys
import time
from pathlib import Path
from unittest.mock import patch

import numpy as np

import cases
import leeway
from leeway.dicom.files import scan
from leeway.dicom.read_case import read_treatment
from leeway.dicom.read_plan import read_plan
from leeway.dose import arcs
from leeway.dose.final.dose import DoseRequest, FinalDose
from leeway.evaluate.delivery_figures import edge_metric_per_mm
from leeway.model.scenario import Scenario
from leeway.protocols.file import load_protocol
from leeway.protocols.write import protocol_text
from leeway.support.picks import Picks
from leeway.support.run import Run
from leeway.support.threads import one_blas_thread
from leeway.workflows.steps.options import PlanOptions
from leeway.workflows.steps.prepare import prepare_case
from robustness import shifts_inside

DATA = cases.PATIENT.parent
CASES = cases.CASES | {"neck-66": (DATA / "necks/neck-66", "head-neck"), "lung-001": (DATA / "lung-001", "lung")}
BOUNDS_MM = {"head-neck": 4.0, "lung": 5.0}


def case_of(out, name):
    """The folder, and a protocol for the likeliest plan under systematic shifts alone."""
    case, protocol = CASES[name]
    if protocol not in BOUNDS_MM:
        return case, protocol
    removed = dict.fromkeys(("probability", "random_sigma_mm", "rotation_sigma_deg"))
    (out / f"{protocol}.toml").write_text(cases.builtin(protocol, bound_mm=BOUNDS_MM[protocol], **removed))
    return case, out / f"{protocol}.toml"


VENDOR_ARCS = "monaco5-lung/VMAT/2018CompLung_VMAT.dcm", "monaco-fff-vmat/vmat_example.dcm"


def plans(out, name):
    case, protocol = case_of(out, name)
    free = out / f"{name}-free.toml"
    free.write_text(protocol_text(load_protocol(protocol)).replace("\nmax_segments", "\nedge_weight = 0\nmax_segments"))
    kinds = {"vmat": (protocol, "vmat"), "step-and-shoot": (protocol, None), "free": (free, None)}
    for kind, (goals, technique) in kinds.items():
        result = leeway.plan(case, out / f"{name}-{kind}", protocol=goals, technique=technique, overwrite=True)
        found, delivery = result.probability, result.delivery
        means = ", ".join(f"{role} {roi.mean_dose_gy:.1f}" for role, roi in result.rois.items() if not roi.target)
        print(
            f"{name}, {kind}: claimed {found.claimed:.3f}, sampled {found.sampled:.3f}, {len(result.unmet_goals)} unmet"
            f", {len(result.broken_promises)} broken, edges {delivery.edge_metric_per_mm:.3f} per mm, "
            f"{delivery.mu_per_gy:.0f} MU/Gy, delivered in {delivery.time_s:.0f} s, planned in "
            f"{result.timing_s['total']:.0f} s\n  {means}\n  {result.warning_kinds}"
        )


def _final_doses(out, name):
    """From the written file: by sectors, and by a fixed field for every 2 degrees."""
    (case, protocol), path = case_of(out, name), out / f"{name}-vmat" / "plan.dcm"
    prepared, _ = prepare_case(case, PlanOptions.load(protocol, {}, None, None, None), Run(None))
    given = read_treatment(case, True, [], Picks(path)).plan, prepared.setup.machine, prepared.evaluator.patient.medium
    with patch.object(arcs, "_FEWEST_FIELDS", np.inf):
        by_fields = FinalDose(*given)
    return prepared.evaluator, FinalDose(*given), by_fields


def promises(out, name):
    evaluator, *doses = _final_doses(out, name)
    shifts_mm = shifts_inside(leeway.Result.load(out / f"{name}-vmat"), 20, seed=1)
    for title, dose in zip(("sectors", "fields"), doses, strict=True):
        doses_gy = list(dose.each([DoseRequest(evaluator.near, Scenario(shift_mm)) for shift_mm in shifts_mm]))
        misses = np.array([max(evaluator.worst_miss(role, gy) for role in evaluator.surroundings) for gy in doses_gy])
        print(f"{name}, {title}: goals met at {np.sum(misses <= 1)} of 20; worst {misses.max():.2f} of the tolerance")


def accuracy(out, name):
    evaluator, *doses = _final_doses(out, name)
    found, expected = (dose.in_region(evaluator.region, Scenario((2.0, -3.0, 1.0))).values for dose in doses)
    gaps = 100 * (found - expected) / expected.max()
    high, lit = (gaps[expected > share * expected.max()] for share in (0.8, 0.2))
    print(
        f"{name}, in % of the maximum: mean {high.mean():+.2f} above 80 %; above 20 %, rms "
        f"{np.sqrt(np.mean(lit**2)):.2f}, 99.9th percentile {np.percentile(np.abs(lit), 99.9):.1f}, "
        f"largest {np.abs(lit).max():.1f}"
    )


def speed(out, repeats=3):
    """Each in a process of its own, on two threads. The kernels must have been compiled."""
    rows = []
    for _ in range(repeats):
        rows.append([])
        for technique in ("step-and-shoot", "vmat"):
            command = ["plan", cases.PATIENT, "-o", out / "timed", "--protocol", "prostate-tight", "--overwrite"]
            started, settings = time.perf_counter(), os.environ | {"NUMBA_NUM_THREADS": "2"}
            words = [sys.executable, Path(__file__).with_name("memory.py"), *command, "--technique", technique]
            printed = subprocess.run(words, env=settings, capture_output=True, check=True).stdout
            rows[-1] += [time.perf_counter() - started, float(printed.split()[-1])]
        print("step and shoot {:.0f} s, {:.2f} GiB; VMAT {:.0f} s, {:.2f} GiB".format(*rows[-1]))
    print(f"median ratio {np.median([row[2] / row[0] for row in rows]):.2f}")


def vendors(_):
    for name in VENDOR_ARCS:
        with scan(DATA / "vendor-files" / name) as found:
            print(f"{name}: edges {edge_metric_per_mm(read_plan(found.files[0], 'HFS', [])):.3f} per mm")


def main(out, part, *names):
    sys.stdout.reconfigure(line_buffering=True)
    Path(out).mkdir(parents=True, exist_ok=True)
    with one_blas_thread():
        if part in ("speed", "vendors"):
            globals()[part](Path(out))
        for name in (names or CASES) if part in ("plans", "promises", "accuracy") else ():
            globals()[part](Path(out), name)


if __name__ == "__main__":
    main(*sys.argv[1:])
