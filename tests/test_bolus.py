"""A bolus is there for the beams that refer to it, and for no others."""

from dataclasses import replace

import numpy as np
import pydicom
import pytest

import leeway
from importers import check_dciodvfy, read_back
from leeway.anatomy.patient import water_patient
from leeway.delivery.beam_setup import _shared_boluses
from leeway.dose.fast.dose import FastDose, trace
from leeway.dose.final.dose import FinalDose
from leeway.dose.interpolate import values_at
from leeway.dose.region import Region
from leeway.machines.file import DEFAULT_MACHINE, load_machine
from leeway.model.choices import Modality
from leeway.model.geometry import Bolus
from leeway.model.plan import Motion, Plan
from leeway.support.errors import InputError
from phantoms import QUICK_PROTOCOL, dose_gy, open_field, prism, rectangle, small_case, with_plan, with_structures

Z_MM = np.arange(-36.0, 37, 3)
# Its face lies inside a voxel, which the bolus must fill up.
BLOCK, THICKER = (prism("External", [rectangle(-40, 40, top, 50)], Z_MM, kind="EXTERNAL") for top in (-41.0, -51.0))
SLAB = replace(prism("Slab", [rectangle(-40, 40, -51, -41)], Z_MM, kind="BOLUS"), number=4)
AXIS_MM = np.array(np.broadcast_arrays(-1.25, np.arange(-38.75, 45, 2.5), 1.25))


def under(beam, number=4):
    return replace(beam, geometry=replace(beam.geometry, boluses=(Bolus(number, "FLAB"),)))


def arc_of(beam):
    (segment,) = beam.segments
    ends = (replace(beam.geometry, gantry_deg=deg) for deg in (-10.0, 10.0))
    return replace(beam, is_arc=True, segments=(replace(segment, motion=Motion(*ends, segment.jaws_mm, None)),))


def along_the_axis_gy(beams, body, others=(), modality=Modality.PHOTON, warnings=None):
    patient = water_patient([body, *others], body, modality, [] if warnings is None else warnings, beams=beams)
    final = FinalDose(Plan("", modality, 1, tuple(beams)), load_machine(DEFAULT_MACHINE[modality]), patient.medium)
    return values_at(final.in_region(Region.of(patient.medium.grid)), AXIS_MM)


@pytest.mark.parametrize("kind", ["photon", "arc", "proton"])
def test_a_bolus_of_water_gives_the_dose_of_a_patient_who_is_that_much_thicker(kind):
    modality, shaped = Modality(kind.replace("arc", "photon")), arc_of if kind == "arc" else lambda beam: beam
    beam, warnings = open_field(0, 100.0, modality), []
    found_gy = along_the_axis_gy([shaped(under(beam))], BLOCK, [SLAB], modality, warnings)
    thicker_gy, bare_gy = (along_the_axis_gy([shaped(beam)], body, (), modality) for body in (THICKER, BLOCK))
    assert np.abs(found_gy - thicker_gy).max() < 0.005 * thicker_gy.max() < 0.05 * np.abs(found_gy - bare_gy).max()
    assert warnings == ['The bolus "Slab" is in 1 of the RTPLAN\'s 1 beams, as water, for want of a density.']


def test_only_the_beams_that_refer_to_it_cross_it_in_both_engines():
    beam, dense, warnings = open_field(0, 100.0), replace(SLAB, density_override=1.5), []
    both_gy = along_the_axis_gy([beam, under(beam)], BLOCK, [dense])
    bare_gy = along_the_axis_gy([beam], BLOCK, [dense], warnings=warnings)
    assert both_gy == pytest.approx(bare_gy + along_the_axis_gy([under(beam)], BLOCK, [dense]), rel=1e-4)
    assert "no beam refers to it" in warnings[0]
    plan = Plan("", Modality.PHOTON, 1, (beam, under(beam)))
    medium = water_patient([BLOCK, dense], BLOCK, Modality.PHOTON, [], beams=plan.beams).medium
    bare_mm, covered_mm = trace(medium, FastDose.of(plan, load_machine("generic-6mv")).beams, AXIS_MM).depths_mm
    assert (covered_mm - bare_mm)[2:] == pytest.approx(15, abs=0.3)


@pytest.mark.parametrize(("number", "words"), [(9, "has no such ROI"), (1, '"External" there, which is no contoured')])
def test_a_reference_to_anything_but_a_bolus_is_refused(number, words):
    with pytest.raises(InputError, match=f"G0.* ROI number {number}.*{words}"):
        along_the_axis_gy([under(open_field(0, 100.0), number)], replace(BLOCK, number=1), [SLAB])


def test_new_directions_get_a_bolus_only_if_all_the_old_ones_had_it():
    beam, warnings = open_field(0, 100.0), []
    assert _shared_boluses((under(beam), under(beam)), warnings) == (Bolus(4, "FLAB"),)
    assert not warnings
    assert _shared_boluses((under(beam), beam), warnings) == ()
    assert "differ in their boluses" in warnings[0]


def test_a_new_plan_keeps_the_bolus_and_its_dose_is_that_of_its_file(tmp_path):
    flab = prism("Flab", [rectangle(-30, 30, -81, -71)], Z_MM[3:-3], kind="BOLUS")
    case = with_plan([under(open_field(0, 100.0))], tmp_path / "case", with_structures(small_case(), flab))
    (tmp_path / "p.toml").write_text(QUICK_PROTOCOL)
    result = leeway.plan(case, out := tmp_path / "out", protocol=tmp_path / "p.toml")
    assert result.beams[0].boluses == ["FLAB"]
    assert read_back(out / "plan.dcm").beams[0].geometry.boluses == (Bolus(4, "FLAB"),)
    leeway.compute_dose(case, tmp_path / "with.dcm", plan=out / "plan.dcm")
    plan = pydicom.dcmread(out / "plan.dcm")
    plan.BeamSequence[0].NumberOfBoli, plan.BeamSequence[0].ReferencedBolusSequence = 0, []
    plan.save_as(tmp_path / "bare.dcm")
    leeway.compute_dose(case, tmp_path / "without.dcm", plan=tmp_path / "bare.dcm")
    means_gy = [
        leeway.dvh(case, tmp_path / name)["rois"][0]["metrics"]["Dmean"] for name in ("with.dcm", "without.dcm")
    ]
    assert means_gy[0] == pytest.approx(result.rois["tumour"].mean_dose_gy, abs=0.02)
    assert 1.02 < means_gy[1] / means_gy[0] < 1.06  # 6 MV loses about 4 % in a cm
    assert dose_gy(tmp_path / "with.dcm").max() > 30
    check_dciodvfy(out / "plan.dcm")
