"""Dose-volume histograms: the nominal curve, the band over all scenarios, and the goals."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from leeway.evaluate.dvh import Dvh
from leeway.evaluate.goal_counts import GoalCount
from leeway.evaluate.outcomes import Outcome
from leeway.model.goal import Goal, Statistic
from leeway.protocols.goal_syntax import parse_goal
from leeway.report.figures import LINE_STYLES, new_figure, panels_of
from leeway.results.schema import Result
from leeway.support.arrays import Floats


def draw_dvhs(result: Result, outcomes: Sequence[Outcome], colours: Mapping[str, str], unit: str) -> Figure:
    doses_gy = _axis_gy([dvh for outcome in outcomes for dvh in outcome.dvhs.values()])
    figure = new_figure(4.6)
    (panel,) = panels_of(figure, 1, 1, (0.7, 2.0, 0.55, 0.15))
    for number, (role, colour) in enumerate(colours.items()):
        curves = np.array([_percent(outcome.dvhs[role], doses_gy) for outcome in outcomes])
        panel.fill_between(doses_gy, curves.min(axis=0), curves.max(axis=0), color=colour, alpha=0.18, linewidth=0)
        panel.plot(doses_gy, curves[0], color=colour, linestyle=LINE_STYLES[number // 2 % 4], label=role)
    _finish(panel, result, outcomes[0].dvhs, colours, doses_gy, unit)
    panel.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return figure


def draw_dvhs_by_method(
    result: Result, counts: Mapping[str, Sequence[GoalCount]], colours: Mapping[str, str], unit: str
) -> Figure:
    """The paper's Figure 4. Each method has a goal count at the optimized scenarios, and one at the largest errors."""
    doses_gy = _axis_gy(
        [dvh for method_counts in counts.values() for t in method_counts for dvhs in t.dvhs.values() for dvh in dvhs]
    )
    figure = new_figure(7.4)
    panels = panels_of(figure, 2, 2, (0.7, 0.2, 0.55, 0.75))
    for panel, (method, (at_optimized, at_bounds)) in zip(panels, counts.items(), strict=True):
        for goal_count, style in ((at_bounds, ":"), (at_optimized, "-")):
            for role, dvhs in goal_count.dvhs.items():
                curves = np.array([_percent(dvh, doses_gy) for dvh in dvhs]).T
                panel.plot(doses_gy, curves, style, color=colours[role], linewidth=1.1)
        _finish(panel, result, {role: dvhs[0] for role, dvhs in at_bounds.dvhs.items()}, colours, doses_gy, unit)
        panel.set_title(method)
    keys = [Line2D([], [], color=colours[role], linewidth=3, label=role) for role in result.uncertainty_sets]
    keys += [Line2D([], [], color="black", label="nominal and optimized scenarios")]
    keys += [Line2D([], [], color="black", linestyle=":", label="largest errors")]
    figure.legend(handles=keys, loc="upper center", ncols=6, frameon=False)
    return figure


def _axis_gy(dvhs: Sequence[Dvh]) -> Floats:
    return np.linspace(0, 1.05 * max(1e-3, *(dvh.doses_gy[-1] for dvh in dvhs)), 600)


def _finish(
    panel: Axes, result: Result, dvhs: Mapping[str, Dvh], colours: Mapping[str, str], doses_gy: Floats, unit: str
) -> None:
    for role, goal in ((summary.role, parse_goal(summary.goal)) for summary in result.goals if summary.role in dvhs):
        if (percent := _goal_percent(goal, dvhs[role])) is not None:
            marker = "v" if goal.is_upper else "^"
            panel.plot(goal.dose_gy, percent, marker, color=colours[role], markeredgecolor="black", markersize=8)
    panel.set(xlabel=f"Dose ({unit})", ylabel="Volume (%)", xlim=(0, doses_gy[-1]), ylim=(-2, 102))
    panel.grid(alpha=0.3)


def _percent(dvh: Dvh, doses_gy: Floats) -> Floats:
    return np.interp(doses_gy, dvh.doses_gy, dvh.volumes_cc) / dvh.volume_cc * 100


def _goal_percent(goal: Goal, dvh: Dvh) -> float | None:
    """The height of the goal's point on the plot. A mean dose has none."""
    metric = goal.as_dose_goal().metric
    if metric.statistic is Statistic.DOSE_AT_VOLUME:
        return metric.argument / dvh.volume_cc * 100 if metric.in_cc else metric.argument
    return {Statistic.MIN: 100.0, Statistic.MAX: 0.0}.get(metric.statistic)
