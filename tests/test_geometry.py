"""Where dose lands, worked out by hand from IEC 61217.

In the room, X points to the right of someone facing the gantry, Y towards the gantry, and Z up. The gantry turns
clockwise for that person, so at 90 degrees the source is at +X. Collimator and couch turn counter-clockwise as seen
from the source and from above. Head first and supine, the patient's left is at +X, the head at +Y and the front at +Z.
"""

import numpy as np
import pytest

from leeway.dicom.files import scan
from leeway.dicom.header import Instance, PatientStudy
from leeway.dicom.read_plan import read_plan
from leeway.dicom.write_plan import write_plan
from leeway.dose.final.dose import FinalDose
from leeway.dose.region import Region
from leeway.machines.file import load_machine
from leeway.model.choices import Modality
from leeway.model.geometry import BeamGeometry
from leeway.model.grid import Grid
from leeway.model.plan import Layer, PhotonBeam, Plan, ProtonBeam, Segment
from leeway.model.scenario import Scenario
from phantoms import water

LEFT, POSTERIOR, SUPERIOR = np.eye(3)
RIGHT, ANTERIOR, INFERIOR = -np.eye(3)
HALF, ROOT = 0.5, np.sqrt(3) / 2

# Gantry, collimator, couch, position; then, in the patient, the directions of collimator X, collimator Y and source.
WORKED_OUT = [
    (0, 0, 0, "HFS", LEFT, SUPERIOR, ANTERIOR),
    # The source swings to the patient's left, and X, which pointed there, swings down.
    (90, 0, 0, "HFS", POSTERIOR, SUPERIOR, LEFT),
    # X turns to where Y was, and Y to where -X was.
    (0, 90, 0, "HFS", SUPERIOR, RIGHT, ANTERIOR),
    # The head swings from +Y to -X, so the feet are at +X and the patient's left at +Y.
    (0, 0, 90, "HFS", INFERIOR, LEFT, ANTERIOR),
    # The vertex field: the head swings to +X, where the source is, and the patient's right to +Y.
    (90, 0, 270, "HFS", POSTERIOR, RIGHT, SUPERIOR),
    # PatientStudy at +X, the feet. Before the collimator turns, X points down and Y to the patient's left.
    (90, 90, 90, "HFS", LEFT, ANTERIOR, INFERIOR),
    # With the couch at 90, the room's X, Y, Z are inferior, left, anterior. Gantry 30 puts the source at
    # (1/2, 0, root) and the gantry's X at (root, 0, -1/2). Collimator 60 mixes that X with Y.
    (
        *(30, 60, 90, "HFS"),
        HALF * (ROOT * INFERIOR - HALF * ANTERIOR) + ROOT * LEFT,
        -ROOT * (ROOT * INFERIOR - HALF * ANTERIOR) + HALF * LEFT,
        HALF * INFERIOR + ROOT * ANTERIOR,
    ),
    (90, 0, 0, "FFS", POSTERIOR, INFERIOR, RIGHT),
    (0, 0, 0, "HFP", RIGHT, SUPERIOR, POSTERIOR),
    (0, 0, 0, "FFP", LEFT, INFERIOR, POSTERIOR),
    # Lying on the left side, the right side is up and the front faces +X.
    (0, 0, 0, "HFDL", ANTERIOR, SUPERIOR, RIGHT),
    (0, 0, 0, "FFDR", ANTERIOR, INFERIOR, LEFT),
]
ISOCENTER = np.array([4.0, -7.0, 9.0])


def through_dicom(plan, folder):
    write_plan(plan, PatientStudy({}, "1.2.3"), Instance.new("test"), folder / "plan.dcm")
    with scan(folder / "plan.dcm") as found:
        return read_plan(found.files[0], "HFS", [])


def dose_at(dose, point_mm):
    return dose.in_region(Region.of(Grid(*(np.array([mm, mm + 1]) for mm in point_mm)))).values[0, 0, 0]


@pytest.mark.parametrize(("gantry", "collimator", "couch", "position", "x", "y", "source"), WORKED_OUT)
def test_an_asymmetric_field_lands_where_iec_61217_says(gantry, collimator, couch, position, x, y, source, tmp_path):
    # Jaws X 0 to 50 and Y -10 to 30; the leaves of the pairs above Y = 10 open only to X = 20. An L shape.
    leaves_mm = np.array([[-5.0, -5, -5, -5], [60, 60, 20, 20]])
    beam = PhotonBeam(
        name="L",
        geometry=BeamGeometry(tuple(ISOCENTER), gantry, collimator, couch, position),
        leaf_edges_mm=np.array([-20.0, 0, 10, 20, 40]),
        segments=(Segment(100.0, (0, 50, -10, 30), leaves_mm),),
    )
    plan = through_dicom(Plan("L", Modality.PHOTON, 1, (beam,)), tmp_path)
    dose = FinalDose(plan, load_machine("generic-6mv"), water())

    def at(along_x, along_y, height=0.0):
        return dose_at(dose, ISOCENTER + along_x * x + along_y * y + height * source)

    assert min(at(10, 0), at(40, 0), at(10, 20)) > 0.5
    assert max(at(40, 22), at(-12, 0), at(10, -22), at(-10, -20), at(62, 0)) < 0.1
    assert at(50, 0) == pytest.approx(at(35, 0) / 2, rel=0.1)
    assert at(10, 0, height=40) > 1.3 * at(10, 0, height=-40)


@pytest.mark.parametrize(
    ("gantry", "collimator", "couch", "position", "x", "y", "source"), WORKED_OUT[:2] + WORKED_OUT[3:5]
)
def test_a_spot_lands_where_iec_61217_says(gantry, collimator, couch, position, x, y, source, tmp_path):
    machine = load_machine("generic-proton")
    layer = Layer(120.0, np.array([[30.0, -15.0]]), np.array([100.0]))
    geometry = BeamGeometry((0.0, 0.0, 0.0), gantry, collimator, couch, position)
    beam = ProtonBeam(name="spot", geometry=geometry, sad_mm=machine.sad_mm, layers=(layer,))
    medium = water()
    dose = FinalDose(through_dicom(Plan("spot", Modality.PROTON, 1, (beam,)), tmp_path), machine, medium)
    values = dose.in_region(Region.of(medium.grid)).values
    k, j, i = np.unravel_index(values.argmax(), values.shape)
    peak_mm = np.array([medium.grid.x_mm[i], medium.grid.y_mm[j], medium.grid.z_mm[k]])
    # 120 MeV protons peak at 104 mm in water (range 106.6 mm, NIST PSTAR), and the surface is 100 mm from the centre.
    assert peak_mm == pytest.approx(30 * x - 15 * y - 4 * source, abs=2.0)


def test_an_anterior_isocentre_shift_moves_the_dose_to_smaller_y():
    beam = PhotonBeam(
        name="", geometry=BeamGeometry((0.0, 0.0, 0.0), 90), segments=(Segment(100.0, (-10, 10, -10, 10)),)
    )
    dose = FinalDose(Plan("", Modality.PHOTON, 1, (beam,)), load_machine("generic-6mv"), water())
    grid = Grid(np.array([0.0, 1]), np.arange(-40.0, 41), np.array([0.0, 1]))
    profile = dose.in_region(Region.of(grid), Scenario((0.0, -8.0, 0.0))).values[0, :, 0]
    assert grid.y_mm[profile > profile.max() / 2].mean() == pytest.approx(-8, abs=0.5)
