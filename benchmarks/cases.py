"""Cases for the benchmarks, besides the sample and pelvis-003."""

import re
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pydicom

from leeway.anatomy.outline import structure_above_zero
from leeway.anatomy.phantom import Pelvis, pelvis_case
from leeway.model.case import Case
from leeway.model.grid import Grid, Volume
from leeway.protocols.file import BUILTIN_FOLDER

ROOT = Path(__file__).resolve().parents[1]
SAMPLE, PATIENT = ROOT / "sample_dicom", ROOT.parent / "shared/data/pelvis-003"
# Each with its protocol. The paper's own goals barely conflict on pelvis-003, whose rectum is large.
CASES = {"sample": (SAMPLE, "prostate"), "pelvis-003": (PATIENT, "prostate-tight")}

C_SHAPE_PROTOCOL = """
format = 1
name = "c-shape"
fractions = 25
setup_error = { sigma_mm = 3.0, bound_mm = 6.0 }
roles.target = { robust = true, goals = ["D95% >= 50 Gy", "D10% <= 55 Gy"] }
roles.cord = { robust = true, goals = ["Dmax <= 42 Gy"] }
roles.gland = { robust = true, goals = ["Dmean <= 28 Gy"] }
roles.body = { goals = ["Dmax <= 58 Gy"] }
"""

LUNG_PROTOCOL = """
format = 1
fractions = 30
setup_error = { sigma_mm = 2.5, bound_mm = 5.0 }
beams = { photon_gantry_deg = [0, 40, 80, 120, 160, 200, 320], proton_gantry_deg = [90, 180] }
roles.ctv = { roi_names = ["CTV-1"], robust = true, goals = ["D98% >= 57 Gy", "D2% <= 64.2 Gy"] }
roles.cord = { roi_names = ["Spinal cord"], robust = true, goals = ["D0.1cc <= 45 Gy"] }
roles.lung_left = { roi_names = ["Lung L"], goals = ["Dmean <= 30 Gy"] }
roles.lung_right = { roi_names = ["Lung R"], goals = ["V20Gy <= 20%"] }
roles.body = { goals = ["D0.1cc <= 66 Gy"] }
"""

# The hard goals of AAPM TG-119, which its institutions did not meet either.
HARD_C_SHAPE_PROTOCOL = """
format = 1
fractions = 25
setup_error = { sigma_mm = 1.0, bound_mm = 2.0 }
beams = { photon_gantry_deg = [0, 40, 80, 120, 160, 200, 240, 280, 320], max_segments = 90 }
roles.ptv = { robust = true, goals = ["D95% >= 50 Gy", "D10% <= 55 Gy"] }
roles.core = { goals = ["D5% <= 10 Gy"] }
roles.body = { goals = ["Dmax <= 60 Gy"] }
"""


def builtin(name, **keys):
    """With these keys of [setup_error] set, or with None removed."""
    text = (BUILTIN_FOLDER / f"{name}.toml").read_text()
    for key, value in keys.items():
        text = re.sub(rf"(?m)^{key} = .*\n", "", text)
        text = text if value is None else text.replace("[setup_error]\n", f"[setup_error]\n{key} = {value}\n")
    return text


def other_sites():
    """By name, the folder and the protocol's text."""
    data = PATIENT.parent
    necks = {path.name[:-12]: path for path in sorted((data / "necks").glob("*-robust.toml"))}
    return {name: (path.with_name(name), path.read_text()) for name, path in necks.items()} | {
        "lung-001": (data / "lung-001", LUNG_PROTOCOL),
        "tg119-c-shape": (data / "tg119-c-shape", HARD_C_SHAPE_PROTOCOL),
    }


def varied_pelvis(seed):
    """Another size, gland and rectum. Every third one has a titanium hip."""
    rng, usual = np.random.default_rng(seed), Pelvis()
    pelvis = Pelvis(
        tuple(np.array(usual.body_half_axes_mm) * rng.uniform([0.92, 0.92], [1.08, 1.07])),
        tuple(np.array(usual.gland_half_axes_mm) * rng.uniform(0.8, 1.25) * rng.uniform(0.93, 1.07, 3)),
        usual.rectum_radius_mm * rng.uniform(0.8, 1.25),
    )
    case = pelvis_case(pelvis)
    if seed % 3:
        return case
    z, y, x = np.meshgrid(*case.ct_hu.grid.axes_mm[::-1], indexing="ij", sparse=True)
    head = (x - 88) ** 2 + (y + 6) ** 2 + (z - 16) ** 2 < 18**2
    stem = ((x - 127) ** 2 + (y - 6) ** 2 < 7**2) & (z < -10)
    return replace(case, ct_hu=Volume(case.ct_hu.grid, np.where(head | stem, np.float32(7000), case.ct_hu.values)))


def c_shape():
    """A target that wraps round a cord, 5 mm from it, with a gland at its side. The sizes are those of AAPM TG-119."""
    grid = Grid(np.arange(-130.0, 131, 2), np.arange(-100.0, 101, 2), np.arange(-75.0, 76, 3))
    z, y, x = np.meshgrid(*grid.axes_mm[::-1], indexing="ij")
    radius = np.hypot(x, y - 15)
    shapes = {
        "Target": np.minimum.reduce([radius - 15, 37 - radius, 20 - y, 20 * (40 - np.abs(z))]),
        "Cord": np.minimum(10 - radius, 20 * (52 - np.abs(z))),
        "Gland": 17 - np.sqrt((x - 55) ** 2 + (y + 5) ** 2 + z**2),
        "External": 85 * (1 - np.hypot(x / 115, y / 85)),
    }
    ct_hu = np.where(shapes["External"] > 0, 0, -1000) + 500 * ((radius > 10) & (radius < 14))
    structures = tuple(
        structure_above_zero(name, "EXTERNAL" if name == "External" else "ORGAN", Volume(grid, shape))
        for name, shape in shapes.items()
    )
    return Case(Volume(grid, ct_hu.astype(np.float32)), "HFS", structures)


TCIA_NAMES = {
    "prostata": "Prostate",
    "vescica": "Bladder",
    "RettoAno": "Rectum",
    "femoreSin": "Femur_Head_L",
    "femoreDes": "Femur_Head_R",
}


def as_tcia_download(case, names, root, patient="Prostate-AEC-001"):
    """The CT and the named ROIs alone, renamed, in nested folders with spaces. Returns the patient's folder."""
    collection = root / "Prostate-Anatomical-Edge-Cases"
    study = collection / patient / "01-01-2000-NA-RX SIMULATION-12345"
    images, contours = study / "2.000000-Pelvis 3.0 Br40-23456", study / "1.000000-Contours for RT-34567"
    images.mkdir(parents=True)
    contours.mkdir()
    (collection / "LICENSE").write_text("A licence.")
    (root / "metadata.csv").write_text("Series UID,Collection\n")
    for number, path in enumerate(sorted(case.rglob("*.dcm")), start=1):
        dataset = pydicom.dcmread(path, stop_before_pixels=True)
        if dataset.Modality == "CT":
            shutil.copyfile(path, images / f"1-{number:03d}.dcm")
        elif dataset.Modality == "RTSTRUCT":
            kept = {roi.ROINumber: roi for roi in dataset.StructureSetROISequence if roi.ROIName in names}
            for roi in kept.values():
                roi.ROIName = names[roi.ROIName]
            dataset.StructureSetROISequence = list(kept.values())
            for keyword in ("ROIContourSequence", "RTROIObservationsSequence"):
                dataset[keyword].value = [entry for entry in dataset[keyword] if entry.ReferencedROINumber in kept]
            dataset.save_as(contours / "1-1.dcm")
    return collection / patient
