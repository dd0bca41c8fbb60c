"""Photon beams as step-and-shoot segments, with free weights and leaf positions."""

from dataclasses import replace
from itertools import cycle
from typing import NamedTuple, cast

import numpy as np

from leeway.delivery.delivery import Discretization, MachineDelivery
from leeway.delivery.fluence import PARKED_UNDER_JAW_MM, BeamletGrid, Fluence, mu_per_gy
from leeway.delivery.sequencing import Openings, sequence
from leeway.dose.fast.photon import FluenceKernel
from leeway.dose.fast.table import Detail
from leeway.machines.photon import PhotonMachine
from leeway.model.plan import Beam, Plan, Segment
from leeway.support.arrays import Floats, Ints
from leeway.support.kernels import inline_kernel, kernel

_CELL_MM = 1.0
_GY_PER_WEIGHT_STEP = 0.15
_MM_PER_LEAF_STEP = 1.0


class _Gaps(NamedTuple):
    """The open leaf pairs of one beam's segments. Positions count cells from the X1 jaw."""

    segment: Ints
    row: Ints
    left: Floats
    right: Floats


class _ApertureBeam:
    """One beam's variables: segment weights, then each open pair's middle, then its half-width.

    In this form the machine's least gap is a simple bound. So is its least area, once each pair answers for a share of
    it. Pairs that sequencing left shut stay shut.
    """

    def __init__(self, field: BeamletGrid, openings: Openings, machine: PhotonMachine, fractions: int) -> None:
        self.field, self._leakage = field, machine.collimators.leaf_transmission
        self._offset_mm = machine.collimators.leaf_offset_mm
        self._x1_mm, x2_mm = field.jaws_mm[:2]
        width_mm = x2_mm - self._x1_mm
        edges_mm = np.linspace(self._x1_mm, x2_mm, round(width_mm / _CELL_MM) + 1)
        self.kernel = FluenceKernel(
            machine, field.beam.geometry, (field.w_edges_mm, edges_mm), fractions, Detail.OPTIMIZING
        )
        self._mu_per_step = mu_per_gy(machine, fractions) * _GY_PER_WEIGHT_STEP
        self._factor = field.fluence_factor(machine, edges_mm) * self._mu_per_step
        self._segment, self._row = (
            np.ascontiguousarray(i) for i in np.nonzero(openings.spans[..., 1] > openings.spans[..., 0])
        )
        left_mm, right_mm = field.u_edges_mm[openings.spans[self._segment, self._row]].T - self._x1_mm
        segments, pairs = len(openings.weights), len(self._row)
        self._kinds = slice(segments), slice(segments, segments + pairs), slice(segments + pairs, None)
        gaps_mm = right_mm - left_mm - 2 * self._offset_mm
        areas_mm2 = np.bincount(self._segment, gaps_mm * np.diff(field.w_edges_mm)[self._row])
        shares = 100 * machine.collimators.min_segment_area_cm2 / areas_mm2[self._segment]
        least_gaps_mm = np.maximum(shares * gaps_mm, max(machine.collimators.min_leaf_gap_mm, 0.1))
        width = width_mm / _MM_PER_LEAF_STEP
        least_halves = np.minimum((least_gaps_mm / 2 + self._offset_mm) / _MM_PER_LEAF_STEP, width / 2)
        least_weight = max(machine.collimators.min_segment_mu, 0.01) / self._mu_per_step
        self.lower = np.concatenate([np.full(segments, least_weight), least_halves, least_halves])
        self.upper = np.concatenate([np.full(segments, np.inf), width - least_halves, np.full(pairs, width / 2)])
        tips = np.concatenate([left_mm + right_mm, right_mm - left_mm]) / 2 / _MM_PER_LEAF_STEP
        self.start = np.clip(np.concatenate([openings.weights / _GY_PER_WEIGHT_STEP, tips]), self.lower, self.upper)

    def _unpack(self, variables: Floats) -> tuple[Floats, _Gaps]:
        weights, middles, halves = (variables[span] for span in self._kinds)
        cells = _MM_PER_LEAF_STEP / _CELL_MM
        return weights, _Gaps(self._segment, self._row, (middles - halves) * cells, (middles + halves) * cells)

    def fill(self, variables: Floats, table: Floats) -> None:
        weights, gaps = self._unpack(variables)
        opened = np.zeros(self._factor.shape)
        _open(gaps, weights, opened)
        self.kernel.fill((self._leakage * weights.sum() + (1 - self._leakage) * opened) * self._factor, table)

    def pull_back(self, variables: Floats, table_gradient: Floats) -> Floats:
        weights, gaps = self._unpack(variables)
        by_fluence = self.kernel.pull_back(table_gradient) * self._factor
        by_weight, by_left, by_right = _open_adjoint(gaps, weights, (1 - self._leakage) * by_fluence)
        by_tips = np.concatenate([by_right + by_left, by_right - by_left]) * _MM_PER_LEAF_STEP / _CELL_MM
        return np.concatenate([by_weight + self._leakage * by_fluence.sum(), by_tips])

    def beam(self, variables: Floats) -> Beam:
        weights, gaps = self._unpack(variables)
        field = self.field
        assert field.beam.leaf_edges_mm is not None
        x1_mm, x2_mm = field.jaws_mm[:2]
        # Closed leaf pairs leak between their tips, so they are parked under a jaw.
        parked_mm = x1_mm - PARKED_UNDER_JAW_MM if abs(x1_mm) <= abs(x2_mm) else x2_mm + PARKED_UNDER_JAW_MM
        leaves_mm = np.full((len(weights), 2, len(field.beam.leaf_edges_mm) - 1), parked_mm)
        # The variables are the edges of the radiation, which lie the offset beyond the tips.
        inwards_mm = np.array([[self._offset_mm], [-self._offset_mm]])
        left_mm, right_mm = np.clip(x1_mm + np.array([gaps.left, gaps.right]) * _CELL_MM, x1_mm, x2_mm) + inwards_mm
        # Rounding outwards keeps the minimum leaf gap.
        leaves_mm[gaps.segment, 0, gaps.row + field.first_pair] = np.floor(left_mm * 100) / 100
        leaves_mm[gaps.segment, 1, gaps.row + field.first_pair] = np.ceil(right_mm * 100) / 100
        metersets = np.ceil(weights * self._mu_per_step * 1000) / 1000
        segments = tuple(
            Segment(float(mu), field.jaws_mm, leaves) for mu, leaves in zip(metersets, leaves_mm, strict=True)
        )
        return replace(field.beam, meterset=float(metersets.sum()), segments=segments)


class StepAndShoot(Fluence):
    limits_left_out = "the protocol's max_segments, and the machine's least MU, area and leaf gap"

    def discretized(self, variables: Floats) -> Discretization:
        """Leaf sequencing: each beam's segments, by their weights and open spans."""
        machine, found = cast(PhotonMachine, self.setup.machine), dict[str, Floats | Ints]()
        least_gy = machine.collimators.min_segment_mu / mu_per_gy(machine, self.setup.fractions)
        sequenced = sequence(self.maps_gy(variables), self.setup.settings.max_segments, least_gy)
        for number, (field, openings) in enumerate(zip(self.fields, sequenced, strict=True)):
            openings = _large_enough(openings if len(openings.weights) else _smallest(field, least_gy), field, machine)
            found |= {f"{number}/weights": openings.weights, f"{number}/spans": openings.spans}
        return found

    def deliverable(self, discretization: Discretization) -> "Apertures":
        return Apertures(self, discretization)


class Apertures(MachineDelivery):
    proximal_weight = 1e-3  # moving a leaf moves its penumbra, and with it the dose correction

    def __init__(self, fluence: Fluence, discretization: Discretization) -> None:
        setup, self.discretization = fluence.setup, discretization
        self._parts = [
            _ApertureBeam(
                field,
                Openings(discretization[f"{number}/weights"], discretization[f"{number}/spans"]),
                cast(PhotonMachine, setup.machine),
                setup.fractions,
            )
            for number, field in enumerate(fluence.fields)
        ]
        self._splits = np.cumsum([len(part.start) for part in self._parts])[:-1]
        start, lower, upper = (
            np.concatenate([getattr(p, name) for p in self._parts]) for name in ("start", "lower", "upper")
        )
        super().__init__(setup, [part.kernel.layout for part in self._parts], start, lower, upper)

    def fill(self, variables: Floats, tables: Floats) -> None:
        for part, beam_variables, table in zip(
            self._parts, np.split(variables, self._splits), self.layouts.split(tables), strict=True
        ):
            part.fill(beam_variables, table)

    def pull_back(self, variables: Floats, table_gradient: Floats) -> Floats:
        beams = zip(self._parts, np.split(variables, self._splits), self.layouts.split(table_gradient), strict=True)
        return np.concatenate([part.pull_back(beam_variables, table) for part, beam_variables, table in beams])

    def roughness(self, variables: Floats) -> tuple[float, Floats]:
        return 0.0, np.zeros(len(variables))

    def plan(self, variables: Floats) -> Plan:
        return self.setup.plan(
            [
                p.beam(beam_variables)
                for p, beam_variables in zip(self._parts, np.split(variables, self._splits), strict=True)
            ]
        )


def _smallest(field: BeamletGrid, least_weight: float) -> Openings:
    """One open beamlet, for a beam with zero fluence. The plan keeps every beam that it was asked for."""
    rows, columns = field.is_open.shape
    spans = np.zeros((1, rows, 2), dtype=int)
    spans[0, rows // 2] = columns // 2, columns // 2 + 1
    return Openings(np.array([least_weight]), spans)


def _large_enough(openings: Openings, field: BeamletGrid, machine: PhotonMachine) -> Openings:
    """Small segments grow, sideways and then by whole rows, and give up weight in return."""
    least_cm2, (rows, columns) = machine.collimators.min_segment_area_cm2, field.is_open.shape
    weights, all_spans = openings.weights.copy(), openings.spans.copy()

    def area_cm2(spans: Ints) -> float:
        gaps_mm = np.diff(field.u_edges_mm[spans])[:, 0] - 2 * machine.collimators.leaf_offset_mm
        return float(gaps_mm * (spans[:, 1] > spans[:, 0]) @ np.diff(field.w_edges_mm)) / 100

    for segment, spans in enumerate(all_spans):
        before_cm2, turns = area_cm2(spans), cycle([(0, 1), (-1, 0), (1,), (-1,)])
        while area_cm2(spans) < least_cm2:
            turn, opened = next(turns), np.flatnonzero(spans[:, 1] > spans[:, 0])
            if len(turn) == 2:
                spans[opened] = np.clip(spans[opened] + turn, 0, columns)
            else:
                beside = np.clip(opened + turn[0], 0, rows - 1)
                is_shut = spans[beside, 1] <= spans[beside, 0]
                spans[beside[is_shut]] = spans[opened[is_shut]]
        weights[segment] *= max(before_cm2, 0) / area_cm2(spans)
    return Openings(weights, all_spans)


@inline_kernel
def _past(cells: float) -> float:
    """The open share of a cell whose middle lies this far past a leaf tip. The tip is blurred by one cell, which makes
    the derivative continuous."""
    cells = min(max(cells, -1.0), 1.0)
    return 0.5 + cells - 0.5 * cells * abs(cells)


@inline_kernel
def _cells_touched(gaps: _Gaps, pair: int, cells: int) -> tuple[int, int]:
    return max(int(gaps.left[pair] - 0.5), 0), min(int(gaps.right[pair] + 1.5), cells)


@kernel
def _open(gaps: _Gaps, weights: Floats, fluence: Floats) -> None:
    for pair in range(len(gaps.row)):
        first, last = _cells_touched(gaps, pair, fluence.shape[1])
        for cell in range(first, last):
            share = _past(cell + 0.5 - gaps.left[pair]) - _past(cell + 0.5 - gaps.right[pair])
            fluence[gaps.row[pair], cell] += weights[gaps.segment[pair]] * share


@kernel
def _open_adjoint(gaps: _Gaps, weights: Floats, by_fluence: Floats) -> tuple[Floats, Floats, Floats]:
    by_weight, by_left, by_right = np.zeros(len(weights)), np.zeros(len(gaps.row)), np.zeros(len(gaps.row))
    for pair in range(len(gaps.row)):
        first, last = _cells_touched(gaps, pair, by_fluence.shape[1])
        for cell in range(first, last):
            past_left, past_right = cell + 0.5 - gaps.left[pair], cell + 0.5 - gaps.right[pair]
            by_cell, segment = by_fluence[gaps.row[pair], cell], gaps.segment[pair]
            by_weight[segment] += by_cell * (_past(past_left) - _past(past_right))
            by_left[pair] -= by_cell * weights[segment] * max(1 - abs(past_left), 0.0)
            by_right[pair] += by_cell * weights[segment] * max(1 - abs(past_right), 0.0)
    return by_weight, by_left, by_right
