"""Each goal's distribution over the courses: a table's row with a small histogram.

The histograms are SVG paths, since a neck has dozens and matplotlib is slow with many panels.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from leeway.evaluate.distributions import Distributions
from leeway.model.goal import Goal, Tolerance, with_unit
from leeway.protocols.goal_syntax import parse_goal
from leeway.results import wording
from leeway.results.schema import GoalDistribution, Result
from leeway.support.arrays import Floats

_BINS = 40
_OUTLIERS_PERCENT = 0.5  # at each end; one bad course must not squeeze the others into one bar
_FARTHEST_LIMIT = 1.5  # times the values' own span; a limit beyond that is only pointed to
_LEAST_SPAN = {"Gy": 1.0, "%": 1.0, "cc": 0.1, "": 0.02}  # so that noise is not drawn as scatter
_TALLEST_BAR, _LOWEST_BAR = 24.0, 1.2


@dataclass(frozen=True)
class Histogram:
    """SVG `paths` by their class in the style sheet, and the values at the `ends` of the axis."""

    WIDTH: ClassVar = 272
    HEIGHT: ClassVar = 34
    LEFT: ClassVar = 36
    RIGHT: ClassVar = 236
    BASE: ClassVar = 27

    paths: dict[str, str]
    ends: tuple[str, str]


@dataclass(frozen=True)
class DistributionRow:
    """`percentiles` has each as text, and whether it meets the goal."""

    record: GoalDistribution
    written: str
    remark: str
    percentiles: list[tuple[str, bool]]
    histogram: Histogram | None


def distribution_rows(result: Result, distributions: Distributions | None) -> dict[str, list[DistributionRow]]:
    """By role, in the order of the protocol. Without `distributions`, the rows have no histograms."""
    by_goal = distributions.values if distributions else {}
    values = {(role, str(goal), str(goal.part)): found for (role, goal), found in by_goal.items()}
    rows: dict[str, list[DistributionRow]] = {role: [] for role in result.rois}
    for record in result.distributions:
        rows[record.role].append(_row(result, record, values.get((record.role, record.goal, record.part or ""))))
    return {role: of_role for role, of_role in rows.items() if of_role}


def _row(result: Result, record: GoalDistribution, values: Floats | None) -> DistributionRow:
    goal, tolerance = parse_goal(record.goal), Tolerance(**result.tolerance.model_dump())
    nominal = result.scenarios[0]
    of_kind = {"implied": nominal.implied_goals, "reported": nominal.reported_goals}.get(record.kind, nominal.goals)
    same = next((g for g in of_kind if (g.role, g.goal, g.part) == (record.role, record.goal, record.part)), None)
    written, implied = same and same.written, same and same.implied
    kind = f"implied {implied.replace('_', ' ')}" if implied else record.kind * (record.kind != "goal")
    remarks = [kind, wording.PARTS.get(record.part or "", "")]
    return DistributionRow(
        record,
        written=record.goal if implied else written or record.goal,
        remark=", ".join(filter(None, [record.goal if written and not implied else "", *remarks])),
        percentiles=[
            (with_unit(f"{value:.{1 if record.unit else 3}f}", record.unit), goal.is_met(value, tolerance))
            for value in record.percentiles
        ],
        histogram=None if values is None or not len(values) else histogram(values, goal, tolerance, record.percentiles),
    )


def histogram(values: Floats, goal: Goal, tolerance: Tolerance, percentiles: tuple[float, ...]) -> Histogram:
    """The outer two of the `percentiles` are marked. A value that is not finite, as an index may be, has no bar."""
    values = values[np.isfinite(values)]
    low, high = _axis(values, goal)
    left, right, base = Histogram.LEFT, Histogram.RIGHT, Histogram.BASE

    def place(value: float) -> float:
        return float(np.interp(value, (low, high), (left, right)))

    def counted(some: Floats) -> Floats:
        return np.histogram(np.clip(some, low, high), _BINS, (low, high))[0].astype(float)

    def bars(counts: Floats) -> str:
        width, heights = (right - left) / _BINS, np.maximum(_TALLEST_BAR * counts / tallest, _LOWEST_BAR)
        return "".join(
            f"M{left + n * width:g},{base}v-{heights[n]:.1f}h{width - 0.5:g}V{base}z" for n in np.flatnonzero(counts)
        )

    every = counted(values)
    tallest = max(every.max(), 1.0)
    is_missed = (values - goal.limit) * (1 if goal.is_upper else -1) > goal.allowance(tolerance)
    if low <= goal.limit <= high:
        limit = f"M{place(goal.limit):.1f},0V{base + 2}"
    else:
        limit = f"M{right + 6},3l6,4l-6,4" if goal.limit > high else f"M{left - 6},3l-6,4l6,4"
    marked = [value for value in (percentiles[0], percentiles[-1]) if np.isfinite(value)]
    paths = {
        "held": bars(every),  # the missed ones cover its foot
        "failed": bars(counted(values[is_missed])),
        "axis": f"M{left},{base}H{right}",
        "limit": limit,
        "percentile": "".join(f"M{place(value):.1f},{base}l4,7h-8z" for value in marked),
    }
    decimals = max(0, 1 - int(np.floor(np.log10(high - low))))
    return Histogram(paths, (f"{low:.{decimals}f}", f"{high:.{decimals}f}"))


def _axis(values: Floats, goal: Goal) -> tuple[float, float]:
    ends = (_OUTLIERS_PERCENT, 100 - _OUTLIERS_PERCENT)
    low, high = np.percentile(values, ends).tolist() if len(values) else (goal.limit, goal.limit)
    least_span = _LEAST_SPAN[goal.metric.unit]
    reach = _FARTHEST_LIMIT * max(high - low, least_span)
    if low - reach <= goal.limit <= high + reach:
        low, high = min(low, goal.limit), max(high, goal.limit)
    margin = max(0.03 * (high - low), (least_span - (high - low)) / 2)
    return max(low - margin, 0.0), min(high + margin, 100.0 if goal.metric.unit == "%" else np.inf)
