"""Whatever is written is read back the same."""

from dataclasses import replace

import numpy as np
import pydicom
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from leeway.anatomy.solid import solid_of
from leeway.anatomy.voxels import VOXEL_CC, partial_volumes
from leeway.dicom.files import scan
from leeway.dicom.header import Instance, PatientStudy
from leeway.dicom.read_dose import read_dose
from leeway.dicom.read_plan import read_plan
from leeway.dicom.write_dose import write_dose
from leeway.dicom.write_plan import write_plan
from leeway.model.choices import Modality
from leeway.model.geometry import PATIENT_POSITIONS, BeamGeometry
from leeway.model.goal import Goal, Metric, Statistic
from leeway.model.grid import Grid, Volume
from leeway.model.plan import Layer, PhotonBeam, Plan, ProtonBeam, Segment
from leeway.model.protocol import Protocol, Role
from leeway.protocols.file import load_protocol
from leeway.protocols.goal_syntax import parse_goal
from leeway.protocols.write import protocol_text
from leeway.support.toml_file import TomlFile
from phantoms import prism

SOURCE = PatientStudy({}, "1.2.4")
places = st.tuples(*[st.floats(-1500, 1500)] * 3)
hundredths = st.integers(1, 10_000).map(lambda n: n / 100)
metrics = st.builds(
    Metric, st.sampled_from([Statistic.DOSE_AT_VOLUME, Statistic.VOLUME_AT_DOSE]), hundredths, st.booleans()
)
goals = st.builds(Goal, metrics | st.just(Metric(Statistic.MEAN)), st.booleans(), hundredths)
geometries = st.builds(BeamGeometry, places, *[st.floats(0, 359.9)] * 3, st.sampled_from(list(PATIENT_POSITIONS)))


@given(goals)
def test_a_goal_in_any_case_and_spacing(goal):
    assert parse_goal(str(goal)) == parse_goal(f" {str(goal).upper().replace(' ', '')}\t") == goal


@given(st.lists(goals, unique=True, max_size=3), st.text(), st.text(min_size=1))
def test_a_protocol_with_any_names(more, roi_name, name):
    protocol = Protocol(name, (Role("body", (parse_goal("Dmin >= 1 Gy"), *more), True, (roi_name,)),), 5)
    assert load_protocol(TomlFile("p", "protocol", protocol_text(protocol, [roi_name]).encode())) == protocol


@settings(max_examples=15)
@given(st.lists(st.floats(4, 30), min_size=5, max_size=12), places, st.integers(1, 5))
def test_the_voxels_of_a_star_hold_its_volume(radii_mm, centre_mm, planes):
    turns = np.linspace(0, 2 * np.pi, len(radii_mm), endpoint=False)
    star_mm = np.column_stack([np.cos(turns), np.sin(turns)]) * np.array(radii_mm)[:, None] + centre_mm[:2]
    solid = solid_of(prism("star", [star_mm], centre_mm[2] + 3.0 * np.arange(planes)))
    shares = partial_volumes(solid, Grid.covering(*(solid.bounds_mm + np.array([[-5], [5]]))))
    area_mm2 = np.sin(turns[1]) / 2 * np.dot(radii_mm, np.roll(radii_mm, 1))
    assert shares.sum() * VOXEL_CC == pytest.approx(area_mm2 * 3 * planes / 1000, rel=0.01)
    assert 0 <= shares.min() <= shares.max() < 1.01


@settings(max_examples=25)
@given(places, st.floats(0.3, 9), st.floats(1e-3, 1e3), st.integers(0, 99))
def test_a_dose_of_any_size_and_place(tmp_path_factory, origin_mm, step_mm, top_gy, seed):
    grid, path = (
        Grid(*(at + step_mm * np.arange(n) for n, at in enumerate(origin_mm, 2))),
        tmp_path_factory.getbasetemp() / "d",
    )
    dose_gy = Volume(grid, np.random.default_rng(seed).uniform(0, top_gy, grid.shape))
    write_dose(dose_gy, Modality.PHOTON, "1.2.3", SOURCE, Instance.new(""), path)
    with scan(path) as found:
        read = read_dose(found.files[0], [])
    assert read.values == pytest.approx(dose_gy.values, abs=top_gy / 65000)
    assert np.concatenate(read.grid.axes_mm) == pytest.approx(np.concatenate(grid.axes_mm), abs=1e-4)
    decimals = [
        own for e in pydicom.dcmread(path).iterall() if e.VR == "DS" for own in (e.value if e.VM > 1 else [e.value])
    ]
    assert max(len(str(own)) for own in decimals) <= 16


@settings(max_examples=25)
@given(geometries, st.sampled_from(Modality), st.integers(0, 99))
def test_a_plan_in_any_position(tmp_path_factory, geometry, modality, seed):
    rng, path = np.random.default_rng(seed), tmp_path_factory.getbasetemp() / "p"
    segments = tuple(
        Segment(rng.uniform(1, 99), (-50, 60, -7, 8), np.sort(rng.uniform(-50, 50, (2, 4)), axis=0)) for _ in range(3)
    )
    layers = tuple(Layer(rng.uniform(70, 220), rng.uniform(-99, 99, (4, 2)), rng.uniform(1, 9, 4)) for _ in range(3))
    beam = (
        PhotonBeam(name="b", geometry=geometry, leaf_edges_mm=np.arange(-10.0, 11, 5), segments=segments)
        if modality is Modality.PHOTON
        else ProtonBeam(name="b", geometry=geometry, layers=layers)
    )
    write_plan(Plan("p", modality, 3, (beam,)), SOURCE, Instance.new(""), path)
    with scan(path) as found:
        (read,) = read_plan(found.files[0], "", []).beams

    def values(own):
        parts = getattr(own, "segments", None) or own.layers
        angles = own.geometry.gantry_deg, own.geometry.collimator_deg, own.geometry.couch_deg
        numbers = [np.ravel(value) for part in parts for value in vars(part).values() if value is not None]
        return np.concatenate([own.geometry.isocenter_mm, angles, *numbers])

    if modality is Modality.PROTON:  # spots are placed in the gantry's axes, so the angle is not read
        beam = replace(beam, geometry=replace(geometry, collimator_deg=0.0))
    assert values(read) == pytest.approx(values(beam), rel=1e-6, abs=1e-5)
    assert (read.geometry.patient_position, read.unmodelled) == (geometry.patient_position, ())
