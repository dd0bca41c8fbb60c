"""What coverage costs: the organs' mean doses against the probability of target coverage, for each method."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from leeway.model.choices import Method, Modality
from leeway.model.protocol import BODY
from leeway.results import wording
from leeway.results.schema import Comparison, Result

_MOST_ORGANS = 6


@dataclass(frozen=True)
class Point:
    """One plan. Nothing is `asked` of a method's main plan, which has a report of its own."""

    asked: float | None
    sampled: float
    interval: tuple[float, float]
    coverage: float | None
    mean_dose_gy: Mapping[str, float]
    is_possible: bool


class TradeOff:
    """Each method's `points`: those for the aims in rising order, then its main plan."""

    HEADINGS = ("Method", "Aim", "Robust goals", "Coverage")

    def __init__(self, comparison: Comparison, results: Mapping[str, Result], most_organs: int = _MOST_ORGANS) -> None:
        self._ours = results[Method.OPTIMIZED]
        self.points: dict[str, list[Point]] = {method: [] for method in results}
        for one in sorted(comparison.trade_off, key=lambda one: one.asked):
            point = Point(one.asked, one.sampled, one.interval, one.coverage, one.mean_dose_gy, one.is_possible)
            self.points[one.method].append(point)
        for method, result in results.items():
            self.points[method].append(_main_point(result))
        self._every = [point for points in self.points.values() for point in points]
        self.organs = self._most_affected(most_organs)

    def _most_affected(self, count: int) -> list[str]:
        """By the span of their mean dose over the plans. The body is always among them."""
        points = [point for point in self._every if point.is_possible] or self._every
        organs = [role for role, roi in self._ours.rois.items() if role == BODY or not roi.target]
        organs = [role for role in organs if all(role in point.mean_dose_gy for point in self._every)]
        organs.sort(key=lambda role: -np.ptp([point.mean_dose_gy[role] for point in points]))
        kept = sorted(organs, key=lambda role: role != BODY)[:count]
        return [role for role in organs if role in kept]

    @property
    def rows(self) -> list[list[str]]:
        """Under the `HEADINGS`, and then the `organs`."""
        return [
            [
                str(method),
                ("main" if point.asked is None else f"{100 * point.asked:g}%") + " *" * (not point.is_possible),
                f"{wording.percent(point.sampled)} ({wording.interval_in_words(point.interval)})",
                "" if point.coverage is None else wording.percent(point.coverage),
                *(f"{point.mean_dose_gy[role]:.1f}" for role in self.organs),
            ]
            for method, points in self.points.items()
            for point in points
        ]

    @property
    def note(self) -> str:
        unit = "Gy(RBE)" if self._ours.modality == Modality.PROTON else "Gy"
        return (
            '"Robust goals" is their sampled probability, with its 95% interval. "Coverage" counts only those that ask '
            f'for dose. Each organ has its mean dose without error, in {unit}. "main" is the plan that was written.'
        ) + " * marks a plan that misses a goal without error." * any(not point.is_possible for point in self._every)


def _main_point(result: Result) -> Point:
    found, means_gy = result.probability, {role: roi.mean_dose_gy for role, roi in result.rois.items()}
    return Point(None, found.sampled, found.interval, found.coverage, means_gy, not wording.failed_goals(result))
