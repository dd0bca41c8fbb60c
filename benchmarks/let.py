"""A proton plan's LET against MCsquare's, in each ROI. The table is in docs/accuracy.md.

Usage: let.py MCSQUARE CASE RESULT, from the project's root. tools/fit_let.py says what the first is; RESULT is the
output folder of a proton plan for CASE, with the built-in machine and no range shifter.

MCsquare gives the LET in the medium, and Leeway that in water. So its LET is divided by the relative stopping power,
and voxels with any gas are left out.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pydicom
import SimpleITK

import leeway
from leeway.dicom.read_case import read_treatment
from leeway.support.picks import Picks
from leeway.workflows.steps.treatment import machine_for, patient_of

sys.path.insert(0, "../shared/tools")
from mcsquare import monte_carlo_dose, read_dose, roi_mask

PROTONS, SEEDS, LEAST_STOPPING_POWER = 250_000, (1, 2), 0.9

if __name__ == "__main__":
    mcsquare, case, out = map(Path, sys.argv[1:])
    with tempfile.TemporaryDirectory() as folder:
        grid, let_file = Path(folder, "dose.dcm"), Path(folder, "let.nrrd")
        leeway.compute_dose(case, grid, plan=out / "plan.dcm", physical=True, let=let_file)
        (ours_gy, axes), ours = read_dose(grid), SimpleITK.GetArrayFromImage(SimpleITK.ReadImage(let_file))
        runs = [monte_carlo_dose(mcsquare, case, out / "plan.dcm", grid, PROTONS, seed=s, let=True) for s in SEEDS]
    treatment = read_treatment(case, True, [], Picks(plan=out / "plan.dcm"))
    stopping_power = patient_of(treatment, machine_for(treatment, None, []), []).medium.values
    files = (pydicom.dcmread(path, stop_before_pixels=True) for path in case.rglob("*.dcm"))
    structures = next(file for file in files if file.Modality == "RTSTRUCT")
    numbers = {roi.ROIName: roi.ROINumber for roi in structures.StructureSetROISequence}
    for role, roi in leeway.Result.load(out).rois.items():
        if roi.name in numbers:
            mask = roi_mask(structures, numbers[roi.name], axes) & (stopping_power > LEAST_STOPPING_POWER)
            found = np.average(ours[mask], weights=ours_gy[mask])
            theirs = [np.average(let[mask] / stopping_power[mask], weights=dose[mask]) for dose, let in runs]
            print(
                f"{role}: {found:.2f} keV/um; MCsquare {np.mean(theirs):.2f}, its two runs {np.ptp(theirs):.2f} apart; "
                f"{found / np.mean(theirs) - 1:+.1%}"
            )
