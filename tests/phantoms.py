"""Small inputs with known answers."""

from dataclasses import replace

import numpy as np
import pydicom

from leeway.model.case import Case
from leeway.model.grid import Grid, Volume
from leeway.model.structure import ContourPlane, Structure

SMALL_PROTOCOL = """
format = 1
fractions = 10
[setup_error]
axes = "ap"
sigma_mm = 3.0
bound_mm = 5.0
[beams]
photon_gantry_deg = [0, 120, 240]
max_segments = 12
[roles.tumour]
robust = true
goals = ["D95% >= 30 Gy"]
[roles.cord]
robust = true
goals = ["Dmax <= 22 Gy"]
[roles.body]
goals = ["Dmax <= 36 Gy"]
"""


# For tests that need many runs, and only that each succeeds.
QUICK_PROTOCOL = """
format = 1
fractions = 10
setup_error = { axes = "ap", bound_mm = 2.0 }
beams = { photon_gantry_deg = [0], max_segments = 1 }
roles.tumour = { robust = true, goals = ["Dmean >= 30 Gy"] }
"""


def circle(radius_mm, centre_mm=(0.0, 0.0), corners=90):
    angles = np.linspace(0, 2 * np.pi, corners, endpoint=False)
    return np.column_stack([np.cos(angles), np.sin(angles)]) * radius_mm + centre_mm


def rectangle(x1, x2, y1, y2):
    return np.array([[x1, y1], [x2, y1], [x2, y2], [x1, y2]], dtype=float)


def stack(name, polygons_by_z, thickness_mm=3.0, **more):
    planes = tuple(ContourPlane(float(z), tuple(polygons)) for z, polygons in sorted(polygons_by_z.items()))
    return Structure(name, planes, (thickness_mm,) * len(planes), (thickness_mm,) * len(planes), **more)


def prism(name, polygons, z_mm, **more):
    return stack(name, dict.fromkeys(z_mm, polygons), **more)


def ball(name, radius_mm, centre_mm=(0.0, 0.0, 0.0), thickness_mm=3.0):
    heights = np.arange(-(radius_mm // thickness_mm), radius_mm // thickness_mm + 1) * thickness_mm
    rings = {
        centre_mm[2] + h: [circle(np.sqrt(radius_mm**2 - h**2), centre_mm[:2])] for h in heights if abs(h) < radius_mm
    }
    return stack(name, rings, thickness_mm)


def small_case():
    """A water cylinder with a bone rod on one side, a round tumour, and a cord behind it."""
    grid = Grid(np.arange(-78.0, 79, 4), np.arange(-82.0, 83, 4), np.arange(-36.0, 37, 3))
    x, y = np.meshgrid(grid.x_mm, grid.y_mm)
    plane = np.where(np.hypot(x, y) < 70, 0, -1000) + 700 * (np.hypot(x - 42, y + 6) < 9)
    ct_hu = Volume(grid, np.broadcast_to(plane, grid.shape).astype(np.float32))
    structures = (
        ball("Tumour", 11.0),
        prism("Cord", [circle(5.0, (0, 23))], grid.z_mm[4:-4]),
        prism("External", [circle(70.0)], grid.z_mm, kind="EXTERNAL"),
    )
    return Case(ct_hu, "HFS", structures)


def with_structures(case, *more):
    return replace(case, structures=(*case.structures, *more))


def water(half_size_mm=100.0):
    """A cube of water around the origin, with empty voxels outside it."""
    grid = Grid.covering(np.full(3, -half_size_mm - 5), np.full(3, half_size_mm + 5))
    return Volume(grid, np.pad(np.ones(np.array(grid.shape) - 4, dtype=np.float32), 2))


def edit(path, change):
    dataset = pydicom.dcmread(path)
    change(dataset)
    dataset.save_as(path)


def dose_gy(path):
    dataset = pydicom.dcmread(path)
    return dataset.pixel_array * float(dataset.DoseGridScaling)
