"""From fluence maps to a few MLC openings whose weighted sum comes closest to them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from leeway.support.arrays import Floats, Ints
from leeway.support.kernels import kernel

_TRIAL_LEVELS = np.linspace(0.1, 0.9, 9)
_POLISHING_ROUNDS = 3
_NEGLIGIBLE_GAIN = 1e-5


@dataclass(frozen=True, eq=False)
class Openings:
    """One beam's segments. In segment s, row r is open from cell `spans[s, r, 0]` up to `spans[s, r, 1]`."""

    weights: Floats
    spans: Ints

    def masks(self, columns: int) -> Floats:
        cells = np.arange(columns)
        return ((self.spans[..., :1] <= cells) & (cells < self.spans[..., 1:])).astype(float)

    def fluence(self, columns: int) -> Floats:
        return np.tensordot(self.weights, self.masks(columns), axes=1)


def sequence(maps: Sequence[Floats], most_segments: int, least_weight: float) -> list[Openings]:
    """Greedily give the next segment to the beam that gains most by it. Every beam first gets one."""
    empty = [Openings(np.empty(0), np.empty((0, len(fluence), 2), dtype=int)) for fluence in maps]
    chosen = [_with_one_more(none, fluence, least_weight) for none, fluence in zip(empty, maps, strict=True)]
    offers = [_with_one_more(openings, fluence, least_weight) for openings, fluence in zip(chosen, maps, strict=True)]
    total = sum(float(np.sum(fluence**2)) for fluence in maps)
    for _ in range(most_segments - len(maps)):
        gains = [
            _misfit(now, fluence) - _misfit(then, fluence)
            for now, then, fluence in zip(chosen, offers, maps, strict=True)
        ]
        beam = int(np.argmax(gains))
        if gains[beam] <= _NEGLIGIBLE_GAIN * total:
            break
        chosen[beam], offers[beam] = offers[beam], _with_one_more(offers[beam], maps[beam], least_weight)
    return [_without_shut_segments(openings) for openings in chosen]


def _misfit(openings: Openings, fluence: Floats) -> float:
    return float(np.sum((fluence - openings.fluence(fluence.shape[1])) ** 2))


def _with_one_more(openings: Openings, fluence: Floats, least_weight: float) -> Openings:
    columns = fluence.shape[1]
    rest = fluence - openings.fluence(columns)
    trials = [
        Openings(np.append(openings.weights, level), np.concatenate([openings.spans, _best_spans(rest, level)[None]]))
        for level in np.maximum(_TRIAL_LEVELS * rest.max(), least_weight)
    ]
    # The new segment may also take over part of an old one, which the polishing then reshapes.
    if len(openings.weights):
        weights, heaviest = openings.weights.copy(), int(openings.weights.argmax())
        weights[heaviest] = max(weights[heaviest] / 2, least_weight)
        split = Openings(
            np.append(weights, weights[heaviest]), np.concatenate([openings.spans, openings.spans[[heaviest]]])
        )
        trials = [min(trials, key=lambda trial: _misfit(trial, fluence)), split]
    return min((_polished(trial, fluence, least_weight) for trial in trials), key=lambda trial: _misfit(trial, fluence))


def _polished(openings: Openings, fluence: Floats, least_weight: float) -> Openings:
    """Alternate between the best opening for each segment, given the others, and the best weights."""
    weights, spans, columns = openings.weights, openings.spans.copy(), fluence.shape[1]
    for _ in range(_POLISHING_ROUNDS):
        _reshape_each(fluence - Openings(weights, spans).fluence(columns), weights, spans)
        masks = Openings(weights, spans).masks(columns).reshape(len(weights), -1).T
        weights = least_weight + nnls(masks, fluence.ravel() - least_weight * masks.sum(axis=1))[0]
    return Openings(weights, spans)


def _without_shut_segments(openings: Openings) -> Openings:
    is_open = (openings.spans[..., 1] > openings.spans[..., 0]).any(axis=1) & (openings.weights > 0)
    return Openings(openings.weights[is_open], openings.spans[is_open])


@kernel
def _reshape_each(rest: Floats, weights: Floats, spans: Ints) -> None:
    for segment, weight in enumerate(weights):
        _add(rest, spans[segment], weight)
        spans[segment] = _best_spans(rest, weight)
        _add(rest, spans[segment], -weight)


@kernel
def _add(fluence: Floats, spans: Ints, weight: float) -> None:
    for row in range(len(fluence)):
        for cell in range(spans[row, 0], spans[row, 1]):
            fluence[row, cell] += weight


@kernel
def _best_spans(rest: Floats, weight: float) -> Ints:
    """Opening a cell lowers the misfit by weight (2 rest - weight), so each row takes its largest such running sum."""
    spans = np.zeros((len(rest), 2), dtype=np.int64)
    for row in range(len(rest)):
        best, running, start = 0.0, 0.0, 0
        for cell in range(rest.shape[1]):
            if running <= 0:
                running, start = 0.0, cell
            running += 2 * rest[row, cell] - weight
            if running > best:
                best, spans[row, 0], spans[row, 1] = running, start, cell + 1
    return spans
