"""Time and memory with ten times the voxels, scenarios or spots, over a fixed amount of planning on a small case."""

import json
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

import cases
from leeway.dicom.write_case import write_case
from leeway.model.choices import Scenarios
from leeway.model.grid import Grid, Volume
from leeway.model.structure import ContourPlane
from leeway.optimize.formulation import maximize_probability
from leeway.optimize.planner import Planner
from leeway.optimize.solver import solve
from leeway.support.run import Run
from leeway.support.threads import one_blas_thread
from leeway.uncertainty.lattice import lattice_places
from leeway.workflows.api import plan_options
from leeway.workflows.steps.prepare import prepare_case
from memory import peak_gib

_SIDE = 10 ** (1 / 3)
# The modality, and what changes from the smaller run to the larger.
PAIRS = {
    "voxels": ("photon", {"scale": 0.7}, {"scale": 0.7 * _SIDE}),
    "scenarios": ("photon", {"steps": 5}, {"steps": 50}),
    "spots": ("proton", {"spacing_mm": 7.0}, {"spacing_mm": 7.0 / _SIDE}),
}


def scaled(case, by):
    structures = tuple(
        replace(
            structure,
            planes=tuple(ContourPlane(p.z_mm * by, tuple(q * by for q in p.polygons_mm)) for p in structure.planes),
        )
        for structure in case.structures
    )
    ct_hu = Volume(Grid(*(axis * by for axis in case.ct_hu.grid.axes_mm)), case.ct_hu.values)
    return replace(case, ct_hu=ct_hu, structures=structures)


def work(folder, modality, scale=1.0, steps=5, spacing_mm=5.0):
    """From DICOM through a round, two scans of the sets and a calibration. Returns the seconds and the counts."""
    write_case(scaled(cases.c_shape(), scale), "SCALED", folder)
    beams = f"beams = {{ spot_spacing_mm = {spacing_mm}, layer_spacing_mm = {spacing_mm} }}"
    (folder / "p.toml").write_text(cases.C_SHAPE_PROTOCOL + beams)
    started, options = time.perf_counter(), plan_options(modality, folder / "p.toml", None, None, None)
    case, _ = prepare_case(folder, options, Run(None))
    places = lattice_places(case.error.axes, Scenarios.ADAPTIVE, steps, 24 * steps)
    planner = Planner(case, places, Run(None))
    ideal, formulation = planner.geometry.ideal, maximize_probability(planner.geometry, case.evaluator, planner.lattice)
    state = solve(formulation, planner.start, planner.calibration, most_rounds=1).state
    planner.calibration.calibrate(state.deliverable(ideal).iterate, ())
    counts = {"voxels": int(np.sum(case.evaluator.region.mask)), "scenarios": len(places), "spots": len(ideal.start)}
    return {"seconds": time.perf_counter() - started, **counts}


def report():
    for what, (modality, *settings) in PAIRS.items():
        commands = ([sys.executable, __file__, modality, json.dumps(setting)] for setting in settings)
        small, large = (json.loads(subprocess.check_output(command)) for command in commands)
        ratios = ", ".join(f"{key} x {large[key] / small[key]:.1f}" for key in (what, "seconds", "peak memory"))
        print(f"{small[what]:,} to {large[what]:,} {what}: {ratios}")


if __name__ == "__main__":
    with one_blas_thread(), tempfile.TemporaryDirectory() as scratch:
        work(Path(scratch, "warm-up"), sys.argv[1], scale=0.7, steps=1, spacing_mm=10.0)
        found = work(Path(scratch, "timed"), sys.argv[1], **json.loads(sys.argv[2]))
    print(json.dumps(found | {"peak memory": peak_gib()}))
