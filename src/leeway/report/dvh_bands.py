"""Dose-volume histograms: the nominal curve, the band over all scenarios, and the goals."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from leeway.evaluate.dvh import Dvh
from leeway.evaluate.scenarios import Outcome
from leeway.model.arrays import Floats
from leeway.model.goal import Goal, Statistic


def draw_dvhs(outcomes: Sequence[Outcome], colours: Mapping[str, str], unit: str) -> Figure:
    nominal = outcomes[0]
    highest_gy = max(dvh.doses_gy[-1] for outcome in outcomes for dvh in outcome.dvhs.values())
    doses_gy = np.linspace(0, 1.05 * max(highest_gy, 1e-3), 600)
    figure = Figure(figsize=(11, 5), layout="constrained")
    panel = figure.subplots()
    for role, colour in colours.items():
        curves = np.array([_percent(outcome.dvhs[role], doses_gy) for outcome in outcomes])
        panel.fill_between(doses_gy, curves.min(axis=0), curves.max(axis=0), color=colour, alpha=0.2, linewidth=0)
        panel.plot(doses_gy, curves[0], color=colour, label=role)
    for verdict in nominal.verdicts:
        if (percent := _goal_percent(verdict.goal, nominal.dvhs[verdict.role])) is not None:
            marker = "v" if verdict.goal.is_upper else "^"
            style = {"color": colours[verdict.role], "markeredgecolor": "black", "markersize": 8}
            panel.plot(verdict.goal.dose_gy, percent, marker, scalex=False, **style)  # type: ignore[arg-type]
    panel.set(xlabel=f"Dose ({unit})", ylabel="Volume (%)", xlim=(0, doses_gy[-1]), ylim=(-2, 102))
    panel.grid(alpha=0.3)
    panel.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return figure


def _percent(dvh: Dvh, doses_gy: Floats) -> Floats:
    return np.interp(doses_gy, dvh.doses_gy, dvh.volumes_cc) / dvh.volume_cc * 100


def _goal_percent(goal: Goal, dvh: Dvh) -> float | None:
    """The height of the goal's point on the plot. A mean dose has none."""
    metric = goal.as_dose_goal().metric
    if metric.statistic is Statistic.DOSE_AT_VOLUME:
        return metric.argument / dvh.volume_cc * 100 if metric.in_cc else metric.argument
    return {Statistic.MIN: 100.0, Statistic.MAX: 0.0}.get(metric.statistic)
