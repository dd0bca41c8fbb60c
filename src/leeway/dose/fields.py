"""From a photon beam's control points to fluence maps, one for each direction that it shines from."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import ceil

import numpy as np

from leeway.machines.photon import PhotonMachine, equivalent_square_mm
from leeway.model.arrays import Floats, vector
from leeway.model.geometry import BeamGeometry
from leeway.model.plan import PhotonBeam, Segment

CELL_MM = 1.0
ARC_STEP_DEG = 4.0
_JAW_STEP_MM = 2.0


@dataclass(frozen=True, eq=False)
class Field:
    """MU over the whole course (w, u), on cells of 1 mm between the edges. `side_mm` is the jaws' equivalent square."""

    geometry: BeamGeometry
    w_edges_mm: Floats
    u_edges_mm: Floats
    fluence_mu: Floats
    side_mm: float


@dataclass(frozen=True, eq=False)
class _Piece:
    """A part of a segment in which only the leaves move noticeably."""

    meterset: float
    pose: Floats
    jaws_mm: Floats
    leaves_mm: tuple[Floats, Floats] | None


def fields_of(beam: PhotonBeam, machine: PhotonMachine, fractions: int) -> list[Field]:
    """An arc becomes a field for every few degrees, aimed where its MU are given on average."""
    groups: dict[tuple[float, ...], list[_Piece]] = {}
    for segment in beam.segments:
        for piece in _pieces(segment, beam.geometry):
            if piece.meterset > 0 and (piece.jaws_mm[1::2] > piece.jaws_mm[::2]).all():
                key = np.floor(piece.pose / [1, 1, 1, ARC_STEP_DEG, ARC_STEP_DEG, ARC_STEP_DEG] + 1e-6)
                groups.setdefault(tuple(key), []).append(piece)
    return [_field(pieces, beam, machine, fractions) for pieces in groups.values()]


def _pose(geometry: BeamGeometry) -> Floats:
    return np.array([*geometry.isocenter_mm, geometry.gantry_deg, geometry.collimator_deg, geometry.couch_deg])


def _pieces(segment: Segment, geometry: BeamGeometry) -> Iterator[_Piece]:
    motion, jaws_mm, leaves_mm = segment.motion, np.array(segment.jaws_mm, float), segment.leaves_mm
    if motion is None:
        yield _Piece(segment.meterset, _pose(geometry), jaws_mm, None if leaves_mm is None else (leaves_mm, leaves_mm))
        return
    pose, swing, jaw_travel_mm = _pose(motion.start), _pose(motion.end) - _pose(motion.start), motion.jaws_mm - jaws_mm
    count = max(ceil(np.abs(swing).max() / (ARC_STEP_DEG / 2)), ceil(np.abs(jaw_travel_mm).max() / _JAW_STEP_MM), 1)
    for index in range(count):
        middle, ends = (index + 0.5) / count, None
        if leaves_mm is not None:
            travel_mm = 0.0 if motion.leaves_mm is None else motion.leaves_mm - leaves_mm
            ends = leaves_mm + travel_mm * index / count, leaves_mm + travel_mm * (index + 1) / count
        yield _Piece(segment.meterset / count, pose + middle * swing, jaws_mm + middle * jaw_travel_mm, ends)


def _field(pieces: list[_Piece], beam: PhotonBeam, machine: PhotonMachine, fractions: int) -> Field:
    metersets, jaws_mm = np.array([piece.meterset for piece in pieces]), np.array([piece.jaws_mm for piece in pieces])
    u_edges_mm, w_edges_mm = (
        CELL_MM * np.arange(np.floor(mm.min() / CELL_MM), np.ceil(mm.max() / CELL_MM) + 1)
        for mm in np.hsplit(jaws_mm, 2)
    )
    leakage, offset_mm = machine.collimators.leaf_transmission, machine.collimators.leaf_offset_mm
    passed: Floats
    fluence_mu = np.zeros((len(w_edges_mm) - 1, len(u_edges_mm) - 1))
    for piece in pieces:
        x1, x2, y1, y2 = piece.jaws_mm
        passed = np.outer(_between(w_edges_mm, y1, y2), _between(u_edges_mm, x1, x2))
        if piece.leaves_mm is not None and beam.leaf_edges_mm is not None:
            rows_mm = np.clip(beam.leaf_edges_mm, y1, y2)
            opened = _swept(u_edges_mm, piece.leaves_mm, offset_mm, (x1, x2))
            passed = leakage * passed + (1 - leakage) * _between(w_edges_mm, rows_mm[:-1], rows_mm[1:]).T @ opened
        fluence_mu += piece.meterset * machine.output(equivalent_square_mm((x1, x2, y1, y2))) * passed
    radius_mm = np.hypot(w_edges_mm[:-1, None] + CELL_MM / 2, u_edges_mm[:-1] + CELL_MM / 2)
    pose = np.average([piece.pose for piece in pieces], axis=0, weights=metersets) if beam.is_arc else pieces[0].pose
    geometry = replace(
        beam.geometry, isocenter_mm=vector(pose[:3]), gantry_deg=pose[3], collimator_deg=pose[4], couch_deg=pose[5]
    )
    side_mm = equivalent_square_mm(tuple(np.average(jaws_mm, axis=0, weights=metersets)))
    return Field(geometry, w_edges_mm, u_edges_mm, fractions * fluence_mu * machine.off_axis(radius_mm), side_mm)


def _between(edges_mm: Floats, low_mm: Floats | float, high_mm: Floats | float) -> Floats:
    """The share of each cell (last axis) that lies between each low and high."""
    low, high = np.asarray(low_mm)[..., None], np.asarray(high_mm)[..., None]
    return np.maximum(np.minimum(edges_mm[1:], high) - np.maximum(edges_mm[:-1], low), 0) / CELL_MM


def _swept(
    edges_mm: Floats, leaves_mm: tuple[Floats, Floats], offset_mm: float, jaws_mm: tuple[float, float]
) -> Floats:
    """The share of the time that each cell is open, with the leaves at a steady speed, in steps of one cell."""
    start_mm, travel_mm = leaves_mm[0] + np.array([[-offset_mm], [offset_mm]]), leaves_mm[1] - leaves_mm[0]
    steps = int(np.clip(ceil(np.abs(travel_mm).max() / CELL_MM), 1, 400))
    moments = (np.clip(start_mm + travel_mm * (step + 0.5) / steps, *jaws_mm) for step in range(steps))
    return sum((_between(edges_mm, *tips_mm) for tips_mm in moments), np.zeros(1)) / steps
