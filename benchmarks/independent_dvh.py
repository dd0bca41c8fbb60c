"""Check a result's required goals with dicompyler-core, which shares no code with Leeway.

It needs an older pydicom, so run it in an environment of its own:

    python3 -m venv /tmp/dicompyler
    /tmp/dicompyler/bin/pip install dicompyler-core 'pydicom<3' 'numpy<2' scipy
    /tmp/dicompyler/bin/python benchmarks/independent_dvh.py RTSTRUCT OUT [OUT ...]
"""

import copy
import json
import logging
import re
import sys
from pathlib import Path

import numpy as np
import pydicom
from dicompylercore import dvhcalc
from scipy.ndimage import map_coordinates


def value_of(dvh, goal):
    metric = goal["goal"].split()[0]
    if metric in ("Dmin", "Dmax", "Dmean"):
        return getattr(dvh, metric[1:])
    number = float(re.search(r"[\d.]+", metric)[0])
    if metric.startswith("D"):
        return dvh.dose_constraint(number, "cc" if metric.endswith("cc") else None).value
    return (dvh if goal["unit"] == "cc" else dvh.relative_volume).volume_constraint(number, "Gy").value


def refined(dose, structures, roi_number, factor=4):
    """The dose around an ROI on finer pixels. dicompyler counts whole pixels by their centres, so it would miss the
    ROI's rim; and its own interpolation misplaces the dose by up to a pixel."""
    drawn = next(roi for roi in structures.ROIContourSequence if roi.ReferencedROINumber == roi_number)
    corners = np.vstack([np.reshape(contour.ContourData, (-1, 3)) for contour in drawn.ContourSequence])[:, :2]
    origin, step = np.array(dose.ImagePositionPatient, float), float(dose.PixelSpacing[0])
    first, last = (corners.min(axis=0) - origin[:2]) // step - 1, (corners.max(axis=0) - origin[:2]) // step + 2
    columns, rows = (np.arange(a, b, 1 / factor) for a, b in zip(first, last, strict=True))
    places = np.meshgrid(rows, columns, indexing="ij")
    fine = copy.deepcopy(dose)
    fine.PixelData = np.array([map_coordinates(frame, places, order=1) for frame in dose.pixel_array]).tobytes()
    fine.Rows, fine.Columns, fine.PixelSpacing = len(rows), len(columns), [step / factor] * 2
    fine.ImagePositionPatient = [*(origin[:2] + first * step), origin[2]]
    return fine


def differences(structures, folder):
    """For each required goal, dicompyler's value minus ours in every scenario."""
    result = json.loads((folder / "result.json").read_text())
    numbers = {roi.ROIName: roi.ROINumber for roi in structures.StructureSetROISequence}
    found = {}
    for scenario in {(*s["shift_mm"], s["range_error_percent"]): s for s in reversed(result["scenarios"])}.values():
        dose, dvhs = pydicom.dcmread(folder / scenario["dose_file"]), {}
        for goal in (goal for goal in scenario["goals"] if goal["required"]):
            roi = result["rois"][goal["role"]]
            if goal["role"] not in dvhs:
                grid = refined(dose, structures, numbers[roi["name"]]) if roi["robust"] else dose
                dvhs[goal["role"]] = dvhcalc.get_dvh(structures, grid, numbers[roi["name"]])
            found.setdefault(f"{goal['role']} {goal['goal']}", []).append(
                value_of(dvhs[goal["role"]], goal) - goal["value"]
            )
    return found


def main():
    logging.disable(logging.WARNING)  # it remarks on every body contour beyond the dose grid
    structures = pydicom.dcmread(sys.argv[1])
    for folder in sys.argv[2:]:
        print(folder)
        for goal, gaps in differences(structures, Path(folder)).items():
            print(f"  {goal:<32} {np.min(gaps):+.2f} to {np.max(gaps):+.2f}")


if __name__ == "__main__":
    main()
