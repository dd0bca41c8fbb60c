"""A machine's limits, checked on written DICOM with pydicom alone."""

from itertools import pairwise

import numpy as np
import pydicom

from leeway.machines.file import load_machine


def check_machine_limits(out, machine=None, max_segments=50):
    shifted = list(out.glob("shifted-plans/*.dcm"))
    assert shifted
    for path in (out / "plan.dcm", *shifted):
        plan = pydicom.dcmread(path)
        metersets = [float(beam.BeamMeterset) for beam in plan.FractionGroupSequence[0].ReferencedBeamSequence]
        assert metersets
        if "IonBeamSequence" in plan:
            for beam, meterset in zip(plan.IonBeamSequence, metersets, strict=True):
                _check_spots(beam, meterset, load_machine(machine or "generic-proton"))
        else:
            limits = load_machine(machine or "generic-6mv").collimators
            counts = [_check_segments(beam, mu, limits) for beam, mu in zip(plan.BeamSequence, metersets, strict=True)]
            assert 0 < sum(counts) <= max_segments


def _check_spots(beam, meterset, machine):
    weights = np.hstack([point.ScanSpotMetersetWeights for point in beam.IonControlPointSequence])
    assert weights[weights > 0].min() * meterset / beam.FinalCumulativeMetersetWeight >= machine.min_spot_mu - 1e-5
    for point in beam.IonControlPointSequence:
        assert machine.source.energy_mev[0] <= point.NominalBeamEnergy <= machine.source.energy_mev[-1]
        assert (np.abs(np.reshape(point.ScanSpotPositionMap, (-1, 2))) <= machine.max_half_field_mm).all()


def _check_segments(beam, meterset, limits):
    (mlc,) = (device for device in beam.BeamLimitingDeviceSequence if device.RTBeamLimitingDeviceType == "MLCX")
    positions, segments = {}, []
    for start, end in pairwise(beam.ControlPointSequence):
        for device in start.get("BeamLimitingDevicePositionSequence", []):
            positions[device.RTBeamLimitingDeviceType] = np.array(device.LeafJawPositions, dtype=float)
        if (
            share := (end.CumulativeMetersetWeight - start.CumulativeMetersetWeight)
            / beam.FinalCumulativeMetersetWeight
        ):
            leaves_mm = positions["MLCX"].reshape(2, -1)
            gaps_mm, heights_mm = (
                leaves_mm[1] - leaves_mm[0],
                np.diff(np.clip(mlc.LeafPositionBoundaries, *positions["ASYMY"])),
            )
            open_mm = np.diff(np.clip(leaves_mm, *positions["ASYMX"]), axis=0)[0]
            under_a_jaw = (leaves_mm[0] < positions["ASYMX"][0]) | (leaves_mm[0] > positions["ASYMX"][1])
            assert share * meterset >= limits.min_segment_mu - 1e-5
            assert open_mm @ heights_mm / 100 >= limits.min_segment_area_cm2 - 1e-6
            assert (((gaps_mm == 0) & under_a_jaw) | (gaps_mm >= limits.min_leaf_gap_mm - 1e-6)).all()
            segments.append(leaves_mm)
    assert np.ptp(segments, axis=(0, 2)).max() <= limits.max_leaf_travel_mm
    return len(segments)
