"""The uncertainty sets over the sampled shifts."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes as Panel
from matplotlib.figure import Figure

from leeway.evaluate.sampling import Sample
from leeway.model.choices import Axes
from leeway.model.setup_error import Direction
from leeway.report.figures import LINE_STYLES, new_figure, panels_of
from leeway.results.schema import Result
from leeway.support.arrays import Floats
from leeway.uncertainty.sets import stretched

_SIDES = ("right", "left"), ("anterior", "posterior"), ("inferior", "superior")
_PLANES = (0, 1), (0, 2), (1, 2)


def draw_sets(result: Result, sample: Sample, colours: Mapping[str, str]) -> Figure:
    is_on_a_line = result.setup_error.axes == Axes.AP
    figure = new_figure(2.4 if is_on_a_line else 4.1)
    panels = panels_of(figure, 1, 1 if is_on_a_line else 3, (0.7, 0.2, 0.55, 0.55))
    for panel, plane in zip(panels, _PLANES, strict=False):
        _draw(panel, result, sample, colours, plane)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="upper center", ncols=6, frameon=False)
    return figure


def draw_sets_by_method(
    results: Mapping[str, Result], samples: Mapping[str, Sample], colours: Mapping[str, str]
) -> Figure:
    figure = new_figure(3.5)
    panels = panels_of(figure, 1, len(results), (0.7, 0.2, 0.55, 0.75))
    for panel, (method, result) in zip(panels, results.items(), strict=True):
        _draw(panel, result, samples[method], colours, _PLANES[2])
        panel.set(title=method, ylabel=panel.get_ylabel() if panel is panels[0] else "")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="upper center", ncols=6, frameon=False)
    return figure


def _draw(panel: Panel, result: Result, sample: Sample, colours: Mapping[str, str], plane: tuple[int, int]) -> None:
    sets = {
        role: np.array([by_direction[f"{d}_mm"] for d in Direction])
        for role, by_direction in result.uncertainty_sets.items()
    }
    reach_mm = 1.08 * max(result.setup_error.bound_mm)
    if result.setup_error.axes == Axes.AP:
        spread = np.random.default_rng(0).uniform(0, 1, len(sample.passed))  # only so that the marks do not overlap
        _scatter(panel, np.column_stack([sample.shifts_mm[:, 1], spread]), sample)
        for row, (role, distances_mm) in enumerate(sets.items(), start=1):
            ends_mm = [-distances_mm[Direction.ANTERIOR.value], distances_mm[Direction.POSTERIOR.value]]
            panel.plot(ends_mm, [-0.15 * row] * 2, marker="|", **_line(role, row - 1, colours))
        panel.set(xlim=(-reach_mm, reach_mm), xlabel=_label(1), yticks=[])
        panel.spines["left"].set_visible(False)
        return
    _scatter(panel, sample.shifts_mm[:, plane], sample)
    turns, circle = np.linspace(0, 2 * np.pi, 181), np.zeros((181, 3))
    circle[:, plane] = np.column_stack([np.cos(turns), np.sin(turns)])
    for number, (role, distances_mm) in enumerate(sets.items()):
        panel.plot(*stretched(circle, distances_mm)[:, plane].T, **_line(role, number, colours))
    limits_mm = -reach_mm, reach_mm
    panel.set(xlim=limits_mm, ylim=limits_mm, aspect="equal", xlabel=_label(plane[0]), ylabel=_label(plane[1]))
    if plane[1] == 1:
        panel.invert_yaxis()
        panel.set_ylabel("posterior \N{LEFT RIGHT ARROW} anterior (mm)")


def _scatter(panel: Panel, places: Floats, sample: Sample) -> None:
    panel.plot(*places[sample.passed].T, ".", color="#9aa4ae", markersize=4, label="robust goals met")
    panel.plot(*places[~sample.passed].T, "x", color="black", markersize=4, markeredgewidth=0.9, label="one missed")


def _line(role: str, number: int, colours: Mapping[str, str]) -> dict[str, Any]:
    style = LINE_STYLES[number % len(LINE_STYLES)]
    return {"color": colours[role], "linestyle": style, "linewidth": 2.2, "label": f"set of {role}"}


def _label(axis: int) -> str:
    return " \N{LEFT RIGHT ARROW} ".join(_SIDES[axis]) + " (mm)"
