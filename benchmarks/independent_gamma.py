"""Check Leeway's gamma against pymedphys's. Usage: python benchmarks/independent_gamma.py PYTHON

PYTHON is the interpreter of an environment with `pip install pymedphys numpy scipy numba`. The criteria are tight
enough for some voxels to fail, or the two could not differ.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from accuracy import recomputed
from leeway.evaluate.gamma import gamma_index

THEIRS = """
import sys, numpy as np, pymedphys
a, (percent, mm, cutoff) = np.load(sys.argv[1]), map(float, sys.argv[2:])
gamma = pymedphys.gamma((a["z"], a["y"], a["x"]), a["reference"], (a["oz"], a["oy"], a["ox"]), a["other"], percent, mm,
                        lower_percent_dose_cutoff=cutoff, max_gamma=1.1, interp_fraction=10, random_subset=20000)
print(np.mean(gamma[~np.isnan(gamma)] <= 1))
"""

for modality, all_criteria in (("proton", ((3, 3, 10), (1, 1, 10))), ("photon", ((5, 3, 20), (1, 1, 20)))):
    reference, other, _ = recomputed(modality)
    axes = dict(zip(("x", "y", "z", "ox", "oy", "oz"), (*reference.grid.axes_mm, *other.grid.axes_mm), strict=True))
    with tempfile.TemporaryDirectory() as folder:
        np.savez(
            file := Path(folder, "doses.npz"),
            reference=reference.values.astype(float),
            other=other.values.astype(float),
            **axes,
        )
        for criteria in all_criteria:
            done = subprocess.run(
                [sys.argv[1], "-c", THEIRS, file, *map(str, criteria)], stdout=subprocess.PIPE, check=True
            )
            ours = np.mean(gamma_index(reference, other, *criteria) <= 1)
            print(f"{modality}, {criteria[0]} %/{criteria[1]} mm: ours {ours:.1%}, pymedphys {float(done.stdout):.1%}")
